"""No setting of the links is idle, and all ways to write a compression give one run."""

import copy
from functools import cache

import pytest
import torch
from laws.registries import AGENTS, COMPRESSIONS, LINKS, METHODS
from tasks import build_task

import dstorm
from dstorm.training.spec import RunSpec

GENERATOR = torch.Generator().manual_seed(0)
DATA = [torch.randn(96, 7, generator=GENERATOR).double().split(6, 1) for _ in range(AGENTS)]
START = torch.randn(6, generator=GENERATOR).double()
TOP_K = LINKS["compression"]
HALF_STEP = LINKS["consensus_step"]
NONE = ["none", "None", "NONE", {"kind": "none"}, {"kind": "None"}]
IN_A_METHOD = {"compression": TOP_K, "consensus_step": HALF_STEP, "rounds": {"rounds": 7}}
IGNORED_IF_CENTRALIZED = {"link_failure", "offline", "repeats", "compression", "consensus_step"}
MODEL = torch.nn.Linear(6, 1, bias=False).double()
RING = {"kind": "ring", "agents": AGENTS}


@cache
def plain_task():
    keys = {"loss": "mse", "iterations": 3, "start": START, "execution": {"fast_paths": False}}
    task = build_task(MODEL, DATA, RING, METHODS["dsgt"], **keys)
    task.evaluator()  # probing the model takes longer than a run, so all runs share it
    return task


def run(network=None, label="dsgt", **in_method):
    """The iterates and the network's costs after two iterations."""
    task = copy.copy(plain_task())
    method = METHODS[label] | {"batch": 4} | in_method
    spec = RunSpec.parse(model=MODEL, graph=task.topology, method=method, network=network)
    task.method, task.conditions = spec.method, spec.conditions
    start, problem, network, _ = task.assemble()
    state = task.method.init(start, problem, network)
    for k in range(2):
        network.end_iteration()
        state = task.method.update(state, k, problem, network)
    return state["x"].tolist(), network.counts


@pytest.mark.parametrize("label", METHODS)
def test_each_key_changes_the_run_or_is_refused_by_name(label):
    in_network = [(key, {"network": LINKS[key]}) for key in LINKS if key != "ideal"]
    plain = run(label=label)
    for key, given in [*in_network, *IN_A_METHOD.items()]:
        others = {name: value for name, value in given.get("network", {}).items() if name != key}
        try:
            is_idle = run(label=label, **given) == (run(others, label) if others else plain)
        except dstorm.DstormError as error:
            refusal = str(error)
        else:
            assert is_idle == (
                label.startswith(("central", "diloco")) and key in IGNORED_IF_CENTRALIZED
            ), key
            continue
        assert f"method.{key}" in refusal or "exact messages" in refusal


@pytest.mark.parametrize("key", IN_A_METHOD)
def test_a_centralised_method_refuses_each_key_by_its_name(key):
    with pytest.raises(dstorm.DstormError, match=f"method.{key}: a centralised"):
        run(None, "central-sgd", **IN_A_METHOD[key])


@pytest.mark.parametrize("kind", ["none", *COMPRESSIONS])
def test_a_compression_and_its_step_act_wherever_each_is_given(kind):
    compression = {"compression": COMPRESSIONS.get(kind, "none")}
    wanted = run(**compression, **HALF_STEP)
    assert run(compression | HALF_STEP) == wanted
    assert run(compression, **HALF_STEP) == wanted
    assert run(HALF_STEP, **compression) == wanted


def test_the_step_beside_the_networks_compression_goes_only_with_it():
    assert run(TOP_K | HALF_STEP, compression="half") == run(compression="half")


@pytest.mark.parametrize("none", NONE, ids=str)
def test_all_ways_to_write_none_give_the_plain_run(none):
    plain = run()
    assert run({"compression": none}) == plain
    assert run(TOP_K | HALF_STEP, compression=none) == plain


def test_none_takes_no_parameters():
    with pytest.raises(dstorm.DstormError, match=r"method\.compression"):
        run(compression={"kind": "none", "share": 0.1})
