"""The points of a sweep, and the slope through them."""

import pytest
from analysis.made_up import edit_study, experiment, run, write_study

import dstorm
from dstorm.analysis.results import read_results
from dstorm.base.errors import SettingsError


@pytest.mark.parametrize(("values", "slope"), [([8, 4, 2, 1], -1), ([1, 1, 2, 900], None)])
def test_only_a_line_gets_a_slope(tmp_path, values, slope):
    experiments = {
        f"n{i}": experiment({"A": [run(stationarity=value)]}, agents=2**i)
        for i, value in enumerate(values)
    }
    sweeps = {"s": {"experiments": list(experiments), "setting": "graph.agents"}}
    (row,) = (
        dstorm.load_results(write_study(tmp_path, experiments, {"sweeps": sweeps}))
        .table("slopes")
        .itertuples()
    )
    assert row.slope == pytest.approx(slope) if slope else row.note == "not a line"


def local_steps_study(folder):
    """The stored settings of n1 leave out local_steps, which is at its default."""
    experiments = {
        f"n{steps}": experiment(
            {"A": [run(stationarity=1 / steps)]},
            {"A": {"kind": "dpsgd"} | ({"local_steps": steps} if steps > 1 else {})},
        )
        for steps in (1, 2, 4)
    }
    sweeps = {"s": {"experiments": list(experiments), "setting": "method.local_steps"}}
    return write_study(folder, experiments, {"sweeps": sweeps})


@pytest.mark.parametrize(
    "stored",
    [
        {"varied": {"e": {f"n{steps}": {"method.local_steps": steps} for steps in (1, 2, 4)}}},
        {"swept_defaults": {"n1": {"A": {"method.local_steps": 1}}}},
    ],
)
def test_a_value_that_equals_its_default_is_still_a_point(tmp_path, stored):
    with edit_study(local_steps_study(tmp_path)) as study:
        study["settings"] |= stored
    results = dstorm.load_results(tmp_path)
    assert list(results.table("sweeps").value) == [1, 2, 4]
    assert list(results.table("slopes").slope) == pytest.approx([-1])


def test_a_setting_that_is_nowhere_to_be_found_is_refused(tmp_path):
    with pytest.raises(SettingsError, match="is not a number for 'A' in 'n1'"):
        read_results(local_steps_study(tmp_path))
