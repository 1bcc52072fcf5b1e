import pytest
from support import experiment, write_study

from dstorm.base.errors import DstormError
from dstorm.study.grid import build_grid
from dstorm.study.load import load_study


def loaded(folder, vary, only=(), top=None, **changes):
    experiments = {"e": experiment(vary=vary, **changes), "plain": experiment()}
    return load_study([write_study(folder, experiments, **top or {})], only=only)


def test_each_combination_is_an_experiment_and_the_name_stands_for_all(tmp_path):
    vary = {"graph.kind": ["ring", "star"], "partition.alpha": [0.1, 1]}
    sweeps = {"s": {"experiments": ["e"], "setting": "partition.alpha"}}
    file = loaded(tmp_path, vary, ["e"], {"report": {"sweeps": sweeps}}, partition="dirichlet")
    found = [(one.graph.kind, one.partition.alpha) for one in file.selected.values()]
    assert found == [("ring", 0.1), ("ring", 1), ("star", 0.1), ("star", 1)]
    assert next(iter(file.selected)) == "e (graph.kind=ring; partition.alpha=0.1)"
    assert file.study.report.sweeps["s"].experiments == list(file.selected)
    assert file.study.experiments["plain"].graph.kind == "ring"


def test_whole_sections_by_name_and_parameters_of_methods(tmp_path):
    methods = {label: {"kind": "dsgt", "step": 1} for label in ("v1", "v1.5")}
    vary = {
        "network": {"ideal": None, "lossy": {"link_failure": 0.3}},
        "method.batch": [4],
        "methods.v1.5.step": [0.5],
    }
    ideal, lossy, _ = loaded(tmp_path, vary, methods=methods).selected.values()
    assert (ideal.network, lossy.network.link_failure) == (None, 0.3)
    chosen = [grid.candidates[0] for grid in lossy.methods.values()]
    assert [(one.batch, one.step) for one in chosen] == [(4, 1), (4, 0.5)]


def test_a_case_changes_several_settings_together(tmp_path):
    cases = {"as it is": {}, "big": {"graph.agents": 6, "method.step": {"grid": [1, 2]}}}
    file = loaded(tmp_path, {"case": cases, "graph.kind": ["star"]})
    same, big, plain = file.selected.values()
    assert list(file.selected)[1] == "e (case=big; graph.kind=star)"
    assert (same.graph.agents, same.methods) == (plain.graph.agents, plain.methods)
    assert (big.graph.kind, big.graph.agents) == ("star", 6)
    assert big.methods["storm"].axes() == {"step": [1, 2]}


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"case": ["ring"]}, "each case should hold settings"),
        ({"case": {"a": {"seeds": 2}}, "seeds": [1]}, "seeds is varied both"),
        ({"graph.agents": 4}, "should give each key its values"),
        ({"graph.agents": [4, 4.0]}, "lists a value twice"),
        ({"graph": {"kind": "ring", "agents": 3}}, "is one value"),
        ({"graph.agnets": [4]}, "did you mean 'agents'"),
        ({"methods.strom.step": [1]}, "did you mean 'storm'"),
        ({"record_every.passes": [1]}, "which has no keys"),
        ({"seeds": list(range(1, 40)), "graph.agents": list(range(2, 40))}, "the limit is 1,000"),
    ],
)
@pytest.mark.slow
def test_faults_are_named(tmp_path, vary, message):
    with pytest.raises(DstormError, match=message):
        loaded(tmp_path, vary)


def values(name, low, high, per_decade):
    grid = {"grid": {"from": low, "to": high, "per_decade": per_decade}}
    return build_grid({"kind": "dsgt", "step": 1, name: grid}, None).axes()[name]


def test_a_range_has_both_ends_and_keeps_its_values_when_it_grows():
    assert values("step", 0.1, 1, 4) == [0.1, 0.178, 0.316, 0.562, 1]
    assert values("step", 1, 5, 2) == [1, 3.16, 5]
    assert values("batch", 1, 10, 4) == [1, 2, 3, 6, 10]
    assert set(values("step", 0.03, 3, 4)) < set(values("step", 0.003, 30, 8))
    with pytest.raises(DstormError, match=r"step.grid: a range is three positive numbers"):
        values("step", 0, 1, 4)
