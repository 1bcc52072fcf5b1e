"""Any number that can be set can be varied and swept, and in a method tuned, however deep."""

import json

import pytest
from jobs.studies import run_to_tables
from laws import registries
from laws.test_no_idle_setting import METHOD_ENTRIES, SGD, loaded, other_values

from dstorm.analysis.candidates import candidates_of
from dstorm.analysis.results import read_results
from dstorm.analysis.sweeps import measure_sweeps
from dstorm.base.errors import DstormError
from dstorm.methods import METHODS
from dstorm.network.compression import COMPRESSIONS


def numbers(family, entry):
    """For each number of the entry's kind that has a value or a default, that and another."""
    declared = family.kinds[entry["kind"]]
    for key, field in declared.model_fields.items():
        present = entry.get(key, field.default)
        if type(present) in (int, float):
            yield key, [present, *other_values(declared, key, entry)]


def numbers_of_methods():
    """(entry, key path, two values), with each parameter under the first kind that has it."""
    found = {}
    for entry in METHOD_ENTRIES.values():
        for key, values in numbers(METHODS, entry):
            found.setdefault(key, (entry, key, values))
    for entry in registries.COMPRESSIONS.values():
        for key, values in numbers(COMPRESSIONS, entry):
            found[f"compression.{key}"] = SGD | {"compression": entry}, f"compression.{key}", values
    for key, values in {"factor": [0.1, 0.5], "at": [0.2, 0.4]}.items():
        entry = SGD | {"schedule": {"kind": "steps", "at": 0.5}}
        found[f"schedule.{key}"] = entry, f"schedule.{key}", values
    found["schedule.offset"] = SGD | {"schedule": {"kind": "inverse"}}, "schedule.offset", [1, 5]
    for key in ("momentum", "weight_decay"):
        entry = SGD | {"optimizer": {"kind": "sgd"}}
        found[f"optimizer.{key}"] = entry, f"optimizer.{key}", [0, 0.5]
    found["schedule.warmup"] = SGD, "schedule.warmup", [0, 3]
    return found


def with_number(entry, path, value):
    key, _, rest = path.partition(".")
    return entry | {key: with_number(entry.get(key, {}), rest, value) if rest else value}


NUMBERS = numbers_of_methods()


@pytest.mark.parametrize("name", NUMBERS)
def test_every_number_of_a_method_can_be_tuned_varied_and_swept(tmp_path, name):
    entry, path, values = NUMBERS[name]
    top = {"report": {"sweeps": {"s": {"experiments": ["e"], "setting": f"method.{path}"}}}}
    tuned = loaded(tmp_path, top, methods={"m": with_number(entry, path, {"grid": values})})
    grid = tuned.selected["e"].methods["m"]
    assert grid.axes() == {path: values}
    varied = loaded(tmp_path, top, methods={"m": entry}, vary={f"method.{path}": values})
    assert [one.methods["m"].candidates[0] for one in varied.selected.values()] == grid.candidates
    loaded(tmp_path, top, methods={"m": entry})  # a default is swept too


@pytest.mark.parametrize(
    ("changes", "setting", "default"),
    [
        ({}, "network.repeats", 1),
        ({}, "augment.crop", 0),
        ({}, "method.rounds", 1),
        ({"network": {"compression": "qsgd"}}, "network.compression.levels", 16),
        ({"methods": {"m": SGD | {"schedule": "steps"}}}, "method.schedule.at.1", 0.75),
    ],
)
def test_the_default_of_a_part_that_is_not_written_out_is_swept(
    tmp_path, changes, setting, default
):
    top = {"report": {"sweeps": {"s": {"experiments": ["e"], "setting": setting}}}}
    study = loaded(tmp_path, top, **changes).study
    assert study.swept_defaults() == {"e": {"m": {setting: default}}}


def test_a_nested_axis_is_named_by_its_path(tmp_path):
    compression = {"kind": "top_k", "share": {"grid": [0.2, 0.5]}}
    method = SGD | {"step": {"grid": [0.01, 0.02]}, "compression": compression}
    sweep = {"experiments": ["e"], "setting": "method.compression.share"}
    keys = {"methods": {"m": method}, "budget": {"iterations": 3}, "model": "linear"}
    run_to_tables(loaded(tmp_path, {"report": {"sweeps": {"s": sweep}}}, **keys), tmp_path / "out")
    assert "step=0.01, compression.share=0.2" in (tmp_path / "out/tuning/e.csv").read_text()
    stored = json.loads((tmp_path / "out/study.json").read_text())["experiments"]["e"]
    assert stored["settings"]["methods"]["m"]["compression"] == compression
    assert "the chosen compression.share = " in stored["warnings"][1]
    results = read_results(tmp_path / "out")
    candidate = candidates_of(results.experiments["e"])["m"][0]  # as figures and margins take it
    assert candidate.values == {"step": 0.01, "compression.share": 0.2}
    assert measure_sweeps(results)[0].lines[0].points[0].x in (0.2, 0.5)


def test_a_grid_outside_a_method_is_refused_with_the_remedy(tmp_path):
    with pytest.raises(DstormError, match=r"regularizer\.strength: .* `vary` takes any"):
        loaded(tmp_path, regularizer={"kind": "l1", "strength": {"grid": [1, 2]}})
