"""Two ways to write one setting give one run.

A range is the same in `vary` as in a grid. None, none and {kind: none} all switch a part off.
"""

import pytest
import torch
from jobs.studies import SYNTHETIC, new_jobs, plan_of
from support import experiment, write_study
from tasks import build_task

from dstorm.base.errors import DstormError
from dstorm.study.load import load_study
from dstorm.training import loop
from dstorm.training.setup import Setup

SGD = {"kind": "dpsgd", "step": 0.1, "batch": 4}
OFF = [None, "none", "None", {"kind": "none"}]
OPTIONAL = [
    key
    for key, field in Setup.model_fields.items()
    if field.default in (None, []) and key != "loss"
]
RANGE = {"from": 1, "to": 10, "per_decade": 3}


def loaded(folder, **changes):
    settings = experiment(**SYNTHETIC | {"methods": {"m": SGD}} | changes)
    return list(load_study([write_study(folder, {"e": settings})]).selected.values())


@pytest.mark.parametrize("off", OFF, ids=str)
@pytest.mark.parametrize("key", ["regularizer", "measure", *OPTIONAL])
def test_none_leaves_a_part_out(tmp_path, key, off):
    assert Setup.build({key: off}, tmp_path) == Setup()
    (plain,) = loaded(tmp_path, regularizer="none")
    assert loaded(tmp_path, **{"regularizer": "none", key: off}) == [plain]


@pytest.mark.parametrize(
    ("method", "key"),
    [
        (lambda value: SGD | {"step": value}, "step"),
        (lambda value: SGD | {"batch": value}, "batch"),
        (lambda value: SGD | {"schedule": {"kind": "cosine", "warmup": value}}, "schedule.warmup"),
        (
            lambda value: SGD | {"compression": {"kind": "qsgd", "levels": value}},
            "compression.levels",
        ),
    ],
)
def test_a_range_in_vary_is_that_of_a_grid(tmp_path, method, key):
    (tuned,) = loaded(tmp_path, methods={"m": method({"grid": RANGE})})
    varied = loaded(tmp_path, methods={"m": method(1)}, vary={f"method.{key}": RANGE})
    assert len(varied) == 4
    assert [one.methods["m"].candidates[0] for one in varied] == tuned.methods["m"].candidates


def test_a_range_of_counts_is_whole_in_any_section(tmp_path):
    vary = {"graph.agents": RANGE | {"from": 2}, "regularizer.strength": RANGE}
    varied = loaded(tmp_path, vary=vary)
    assert {one.graph.agents for one in varied} == {2, 4, 10}
    assert {one.regularizer.strength for one in varied} == {1, 2.15, 4.64, 10}
    for key in ("budget.iterations", "model.hidden", "data.synthetic.features", "record_every"):
        assert len(loaded(tmp_path, vary={key: RANGE})) == 4


@pytest.mark.parametrize("faulty", [{"from": 1, "to": 10}, {"from": 1, "to": 10, "step": 2}])
def test_a_faulty_range_is_not_taken_for_named_values(tmp_path, faulty):
    with pytest.raises(DstormError, match=r"method\.step: a range is three positive numbers"):
        loaded(tmp_path, vary={"method.step": faulty})


def test_a_key_of_all_methods_acts_within_a_section_of_one(tmp_path):
    vary = {"method.schedule.warmup": [3], "methods.a long label.schedule": ["cosine"]}
    (varied,) = loaded(tmp_path, methods={"a long label": SGD}, vary=vary)
    schedule = varied.methods["a long label"].candidates[0].schedule
    assert (schedule.kind, schedule.warmup) == ("cosine", 3)


def test_a_precision_is_its_name_or_its_type(tmp_path):
    by_name = Setup.build({"precision": "bfloat16"}, tmp_path)
    assert Setup.build({"precision": torch.bfloat16}, tmp_path) == by_name != Setup()


def test_measure_with_its_defaults_written_out_is_no_new_run(tmp_path):
    measure = {"rows": None, "stationarity": True, "per_agent": False}
    assert not new_jobs(plan_of(tmp_path), plan_of(tmp_path, measure=measure))


def test_records_in_iterations_are_those_of_a_bare_number(tmp_path):
    bare = plan_of(tmp_path, record_every=2)
    assert not new_jobs(bare, plan_of(tmp_path, record_every={"iterations": 2}))
    data = [(torch.eye(2), torch.tensor([0, 1]))] * 2
    graph = {"kind": "ring", "agents": 2}
    keys = {"iterations": 4, "record_every": {"iterations": 2}}
    history = loop.run(build_task("linear", data, graph, SGD | {"batch": 1}, **keys)).history
    assert [row["iteration"] for row in history] == [0, 2, 4]
