"""No setting is idle.

A value other than the default changes the run, or an error or a warning names its key.
test_any_number_is_varied.py has the law's other half.
"""

from functools import cache
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest
import torch
from jobs.studies import SYNTHETIC
from laws import registries
from support import experiment, write_study
from tasks import build_task

import dstorm
from dstorm.base.errors import DstormError
from dstorm.base.settings import idle_settings, leaves_of
from dstorm.data.data_settings import DataSettings
from dstorm.data.partitions import PARTITIONS, split
from dstorm.data.preparation.prepare import prepare
from dstorm.graphs.kinds import GRAPHS
from dstorm.jobs.planning.plan import Plan
from dstorm.methods import METHODS
from dstorm.methods.step_schedules import Kind, Schedule
from dstorm.problem.losses import LOSSES
from dstorm.problem.models import MODELS, build_module
from dstorm.problem.penalties import PENALTIES
from dstorm.problem.regularizers import REGULARIZERS
from dstorm.study.load import load_study
from dstorm.study.schema import Experiment, Tuning
from dstorm.training.link_checks import conditions_for
from dstorm.training.run_options import Measure

SGD = {"kind": "dpsgd", "step": 0.1, "batch": 4}
ITERATIONS = 5
OTHER_VALUES = {
    "agents": [16],
    "aggregation": ["median"],
    "at": [0.2],
    "batch": [3],
    "channels": [[4]],
    "class_weights": [[1, 3]],
    "clip": [0.01],
    "compression": [{"kind": "top_k", "share": 0.3}],
    "degree": [3],
    "edges": [[[agent, (agent + 1) % 8] for agent in range(8)]],
    "file": ["missing.txt"],
    "graphs": [[[[agent, (agent + 1) % 8] for agent in range(8)]]],
    "k0": [5],
    "l1_ratio": [0.1],
    "lower": [-0.01],
    "min_rows": [15],
    "optimizer": [{"kind": "sgd", "momentum": 0.3}],
    "parameters": ["*3.weight"],
    "period": [2],
    "probability": [0.9],
    "radius": [0.7],
    "rows": [1],
    "schedule": ["cosine", {"warmup": 3}],
    "upper": [0.01],
    "warmup": [3],
    "weights": ["laplacian"],
    "within": ["ring"],
}
"""For the keys that `other_values` would give no value, or one with too small an effect."""


def other_values(declared, key, entry):
    """Values of a key that differ from its default, and from the one that `entry` gives it."""
    field = declared.model_fields[key]
    present = entry.get(key, field.default)
    leaves = list(leaves_of(field.annotation))
    if key in OTHER_VALUES:
        return OTHER_VALUES[key]
    if get_origin(field.annotation) is Literal:
        return [leaf for leaf in leaves if isinstance(leaf, str) and leaf != present][:2]
    if bool in leaves:
        return [not present]
    if float in leaves:
        return [present / 2 if isinstance(present, int | float) and present else 0.3]
    if int in leaves:
        return [present + 1 if isinstance(present, int) else 3]
    raise AssertionError(f"give {declared.__name__}.{key} an entry in OTHER_VALUES")


def changes(family, entry, without=()):
    """(key, entry with another value of it), for every parameter of the entry's kind."""
    declared = family.kinds[entry["kind"]]
    for key in declared.model_fields:
        if key not in ("kind", *without):
            for value in other_values(declared, key, entry):
                yield key, entry | {key: value}


def idle_keys(family, entry, outcome, without=()):
    """The keys that change nothing in `outcome(entry)` unannounced, or act although warned of."""
    plain = outcome(entry)
    found = []
    for key, changed in changes(family, entry, without):
        try:
            is_idle = outcome(changed) == plain
        except DstormError as error:
            # These keys may be refused for what they need of others, whose names are then given.
            needs_others = key in (
                "estimator",
                "agents",
                "directed",
                "compression",
                "consensus_step",
            )
            assert key in str(error) or needs_others, (key, error)
            continue
        if is_idle != (key in dict(idle_settings(family.build(changed)))):
            found.append(key)
    return found


@cache
def shards(shape):
    inputs = torch.randn(3, 40, *shape, generator=torch.Generator().manual_seed(0))
    return [(x, (x.flatten(1)[:, 0] > 0).long()) for x in inputs]


def task_with(model="linear", shape=(3,), real=False, **keys):
    data = [(x, x[:, :1].sign() if real else y) for x, y in shards(shape)]
    keys |= {"iterations": ITERATIONS, "execution": {"fast_paths": False}}
    return build_task(model, data, {"kind": "path", "agents": 3}, SGD, **keys)


plain_task = cache(task_with)


def trained(method=SGD, task=None, iterations=ITERATIONS):
    """The weights that a few iterations end in, and what they cost."""
    task = task or plain_task()  # the methods share it, since making one takes most of the time
    task.method = METHODS.build(method)
    task.conditions = conditions_for(task.method, None, Path(), "method")
    x, problem, network, _ = task.assemble()
    state = task.method.init(x, problem, network)
    for k in range(iterations):
        state = task.method.update(state, k, problem, network)
    return state.get("output", state["x"]).tolist(), dict(problem.counts), dict(network.counts)


def one_for_each_estimator():
    found = {}
    for entry in registries.METHODS.values():
        found.setdefault(f"{entry['kind']} {entry.get('estimator', '')}", entry | {"batch": 4})
    found["proxgt sr-o"] |= {"large_batch": 8}
    return found


METHOD_ENTRIES = one_for_each_estimator()


@pytest.mark.parametrize("name", METHOD_ENTRIES)
def test_every_parameter_of_a_method_acts(name):
    assert not idle_keys(METHODS, METHOD_ENTRIES[name], trained)


@pytest.mark.parametrize("kind", get_args(Kind))
@pytest.mark.parametrize("method", ["deepstorm", "central-storm", "dpsgd"])
def test_every_option_of_a_schedule_acts(method, kind):
    def outcome(schedule):
        return trained(SGD | {"kind": method, "schedule": schedule})[0]

    plain = outcome({"kind": kind})
    assert torch.tensor(plain).allclose(torch.tensor(outcome(kind)))
    for key in Schedule.model_fields.keys() - {"kind"}:
        (value,) = other_values(Schedule, key, {})
        try:
            assert outcome({"kind": kind, key: value}) != plain
        except DstormError as error:
            its_kind = "inverse" if key == "offset" else "steps"
            assert kind != its_kind and key != "warmup" and key in str(error)


@pytest.mark.parametrize("kind", ["deepstorm", "central-storm", "dsgt"])
def test_a_warm_up_scales_the_methods_own_diminishing_step(kind):
    def first_step(schedule):
        weights, *_ = trained(SGD | {"kind": kind, "schedule": schedule}, iterations=1)
        return torch.tensor(weights) - plain_task().start

    assert first_step({"warmup": 4}).allclose(first_step("diminishing") / 4, atol=1e-6)


PARTS = {
    "regularizer": (REGULARIZERS, registries.REGULARIZERS | {"box": {"kind": "box", "upper": 0.1}}),
    "penalty": (PENALTIES, registries.PENALTIES),
    "loss": (LOSSES, registries.LOSSES),
}


@pytest.mark.parametrize(
    ("key", "kind"), [(key, kind) for key, (_, entries) in PARTS.items() for kind in entries]
)
def test_every_parameter_of_the_objective_acts(key, kind):
    def outcome(entry):
        is_real = key == "loss" and kind != "cross_entropy"
        return trained(SGD, task_with({"kind": "mlp", "hidden": 3}, real=is_real, **{key: entry}))

    family, entries = PARTS[key]
    entry = entries[kind] | ({"radius": 0.1} if kind == "l2_ball" else {})
    # `class_axis` only says how to read a sequence's outputs, and is right for any others.
    assert not idle_keys(family, entry, outcome, without=["class_axis"])


@pytest.mark.parametrize(
    "entry", [*registries.entries(MODELS).values(), {"kind": "mlp", "hidden": []}], ids=str
)
def test_every_parameter_of_a_model_acts(entry):
    def outcome(entry):
        return repr(build_module(MODELS.build(entry), (1, 16, 16), 2, seed=0))

    assert not idle_keys(MODELS, entry, outcome)


@pytest.mark.parametrize("kind", registries.GRAPHS)
def test_every_parameter_of_a_graph_acts(kind):
    def outcome(entry):
        topology = GRAPHS.build(entry).build()
        return topology.weights.tolist(), topology.form

    # Rules for the weights coincide on some graphs, such as all three on a complete one.
    same_weights = ["weights"] if kind in ("complete", "star", "sequence") else []
    assert not idle_keys(GRAPHS, registries.GRAPHS[kind], outcome, without=same_weights)


@pytest.mark.parametrize("kind", sorted(PARTITIONS.kinds.keys() - {"column"}))
def test_every_parameter_of_a_partition_acts(tmp_path, kind):
    (tmp_path / "d.csv").write_text("x,y\n" + "".join(f"{i},{'ab'[i % 2]}\n" for i in range(64)))
    dataset = prepare(DataSettings.parse({"train": "d.csv", "target": "y"}), tmp_path, None, 1)

    def outcome(entry):
        return [rows.tolist() for rows in split(PARTITIONS.build(entry), dataset, 4, 0).rows]

    assert not idle_keys(PARTITIONS, {"kind": kind}, outcome)


def loaded(folder, top=None, **changes):
    settings = experiment(**SYNTHETIC | {"methods": {"m": SGD}} | changes)
    return load_study([write_study(folder, {"e": settings}, **top or {})])


def planned(folder, **changes):
    """The folders of a study's runs and choices, whose names are digests of all that they use."""
    plan = Plan(loaded(folder, **changes), folder / "results")
    plan.gather_selected()
    return {path for path, job in plan.jobs.items() if job.record.stage in ("train", "choose")}


TUNING = {
    "seeds": 3,
    "finalists": 1,
    "budget": {"iterations": 3},
    "score_on": "train",
    "validation": 0.3,
    "select": "objective",
}


@pytest.mark.parametrize("step", [0.1, {"grid": [0.1, 0.2]}], ids=["fixed", "tuned"])
@pytest.mark.parametrize("tuning", [{}, {"seeds": 2, "score_on": "train"}], ids=str)
def test_every_key_of_tuning_acts(tmp_path, caplog, step, tuning):
    methods = {"m": SGD | {"step": step}}
    plain = planned(tmp_path, methods=methods, tuning=tuning)
    for key in Tuning.model_fields.keys() - tuning.keys():
        caplog.clear()
        is_idle = planned(tmp_path, methods=methods, tuning=tuning | {key: TUNING[key]}) == plain
        assert is_idle == (f"tuning.{key}: has no effect" in caplog.text), key


EXPERIMENT = {
    "loss": "huber",
    "penalty": registries.PENALTIES["nonconvex"],
    "regularizer": "none",
    "start": "independent",
    "sampling": "without_replacement",
    "augment": {"flip": True},
    "batch_norm": "local",
    "network": {"link_failure": 0.3},
    "record_every": 3,
    "metrics": ["suboptimality"],
    "reference": {"file": "study.yaml"},
    "measure": {"rows": 2},
    "save": "trainable",
    "precision": "bfloat16",
    "seeds": 2,
    "data": {"synthetic": {"kind": "least_squares", "features": 2}},
    "partition": "sorted",
    "graph": {"kind": "star", "agents": 4},
    "model": "linear",
    "dtype": "float64",
    "budget": {"iterations": 7},
}


def test_every_key_of_an_experiment_reaches_its_runs(tmp_path):
    elsewhere = {"description", "window", "tuning", "methods", "execution", "report", "vary"}
    plain = planned(tmp_path)
    for key in Experiment.model_fields.keys() - elsewhere:
        assert planned(tmp_path, **{key: EXPERIMENT[key]}) != plain, key


@pytest.mark.parametrize("batch", [4, "full"])
@pytest.mark.parametrize("key", ["sampling", "augment"])
def test_how_samples_are_drawn_acts(tmp_path, caplog, key, batch):
    method = SGD | {"batch": batch}
    changed = task_with(shape=(1, 2, 2), **{key: EXPERIMENT[key]})
    is_idle = trained(method, changed) == trained(method, task_with(shape=(1, 2, 2)))
    loaded(tmp_path, methods={"m": method}, **{key: EXPERIMENT[key]})
    assert is_idle == (f"experiments.e.{key}: has no effect" in caplog.text)


def records(**keys):
    keys = {"graph": {"kind": "ring", "agents": 3}, "method": SGD, "iterations": 2} | keys
    result = dstorm.train("linear", shards((3,)), progress=False, **keys)
    return result.history.drop(columns="seconds").dropna(axis=1, how="all")


@pytest.mark.parametrize("test", [None, shards((3,))[0]], ids=["no test set", "test set"])
@pytest.mark.parametrize("key", Measure.model_fields)
def test_every_key_of_measure_acts(caplog, key, test):
    value = 3 if key == "rows" else not Measure.model_fields[key].default
    is_idle = records(measure={key: value}, test=test).equals(records(test=test))
    assert is_idle == (f"measure.{key}: has no effect" in caplog.text)


@pytest.mark.parametrize("fast_paths", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_precision_acts(tmp_path, caplog, dtype, fast_paths):
    def consensus(**keys):  # it follows from the training alone, and not from a record's own pass
        return records(dtype=dtype, execution={"fast_paths": fast_paths}, **keys).consensus.iloc[-1]

    is_idle = consensus(precision="bfloat16") == pytest.approx(consensus(), rel=1e-5)
    assert is_idle == ("precision: has no effect" in caplog.text)
    loaded(tmp_path, dtype=dtype, precision="bfloat16")
    assert is_idle == ("experiments.e.precision: has no effect" in caplog.text)


def test_a_study_warns_once_of_each_idle_key(tmp_path, caplog):
    method = SGD | {"kind": "deepstorm", "period": 4, "estimator": {"grid": ["v2", "v1-svrg"]}}
    sweeps = {"s": {"experiments": ["e"], "setting": "graph.agents", "cost": "bytes"}}
    top = {"report": {"sweeps": sweeps}}
    loaded(tmp_path, top, methods={"m": method}, vary={"graph.agents": [2, 3]})
    assert caplog.messages == [
        "report.sweeps.s.cost: has no effect without a `target`",
        "experiments.e.methods.m.period: has no effect with estimator v2",
    ]


def test_the_library_warns_of_an_idle_key(caplog):
    method = SGD | {"kind": "proxgt", "period": 1}
    graph = {"kind": "ring", "agents": 3}
    dstorm.train("linear", shards((3,)), graph=graph, method=method, iterations=1, progress=False)
    assert caplog.messages == ["method.batch: has no effect with period 1"]
