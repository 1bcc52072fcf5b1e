"""On a GPU, every registered kind takes the CPU's steps, and no step makes the host wait."""

from contextlib import nullcontext
from functools import partial
from itertools import cycle, islice

import pytest
import torch
from laws.registries import (
    AGENT_RULES,
    AGENTS,
    COMPRESSIONS,
    GRAPHS,
    LINKS,
    LOSSES,
    METHODS,
    METRICS,
    PENALTIES,
    REGULARIZERS,
    entries,
)
from pretend_gpu import pretend_gpu
from tasks import build_task
from torch import nn
from torch.utils.data import Dataset

from dstorm.methods.optimizers import OPTIMIZERS
from dstorm.training.devices import settings_kept
from dstorm.training.inputs import user_data
from dstorm.training.loop import Loop

pytestmark = [pytest.mark.gpu, pytest.mark.slow]
STEPS = 5
SGD = {"kind": "dpsgd", "step": 0.05, "batch": 4}
PUSH = SGD | {"kind": "sgp"}


def shards(agents=3, shape=(5,), targets=lambda x: (x.flatten(1)[:, 0] > 0).long()):
    inputs = torch.randn(agents, 12, *shape, dtype=torch.float64)
    return [(x, targets(x)) for x in inputs]


class Noisy(Dataset):
    def __len__(self):
        return 12

    def __getitem__(self, row):
        return torch.randn(5, dtype=torch.float64) + row % 2, row % 2


class Own(nn.Module):
    """No written-out path knows it."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(5, 2)

    def forward(self, x):
        return 2 * self.layer(x)


class Attention(nn.TransformerEncoderLayer):
    def __init__(self):
        super().__init__(2, 1, 4, dropout=0, batch_first=True)

    def forward(self, x):
        return super().forward(x).mean(1)


def of_method(entry):
    large_batch = {"large_batch": 8} if "large_batch" in entry else {}
    return {"method": entry | {"batch": 4} | large_batch}


def of_problem(loss, regularizer, penalty):
    keys = {"loss": loss, "regularizer": regularizer, "penalty": penalty}
    if regularizer["kind"] == "box":
        keys["regularizer"] = regularizer | {"upper": 0.1}
    if loss["kind"] != "cross_entropy":
        keys["data"] = shards(targets=lambda x: (x[:, :3] > 0).double())
    return keys


def of_compression(entry):
    return {"network": {"compression": entry, "consensus_step": 0.1, "link_failure": 0.3}}


def of_rule(network):
    return {"network": network, "graph": GRAPHS["ring"], "data": shards(AGENTS)}


def of_graph(entry):
    return {"graph": entry, "method": PUSH, "data": shards(AGENTS)}


def with_sparse(**keys):
    return {"data": [(x.relu().to_sparse(), y) for x, y in shards()]} | keys


def side_by_side(*families):
    """Tuples in which each entry of each family occurs."""
    rows = zip(*(cycle(family.values()) for family in families), strict=False)
    return list(islice(rows, max(map(len, families))))


# Each case makes its arguments anew, since a stream is read once.
CASES = {
    **{name: partial(of_method, entry) for name, entry in METHODS.items()},
    **{f"links {name}": partial(dict, network=entry) for name, entry in LINKS.items()},
    **{f"sending {name}": partial(of_compression, entry) for name, entry in COMPRESSIONS.items()},
    **{f"rule {name}": partial(of_rule, network) for name, network in AGENT_RULES.items()},
    **{
        f"optimizer {name}": partial(dict, method=SGD | {"optimizer": entry, "clip": 0.1})
        for name, entry in entries(OPTIMIZERS).items()
    },
    **{f"graph {name}": partial(of_graph, entry) for name, entry in GRAPHS.items()},
    **{
        ", ".join(entry["kind"] for entry in parts): partial(of_problem, *parts)
        for parts in side_by_side(LOSSES, REGULARIZERS, PENALTIES)
    },
    "vmap": lambda: {"model": Own()},
    "autograd": lambda: {"model": Own(), "execution": {"fast_paths": False}},
    "attention": lambda: {"model": Attention(), "data": shards(shape=(3, 2))},
    "class weights": lambda: {"loss": nn.CrossEntropyLoss(torch.tensor([1.0, 2.0, 3.0]).double())},
    "batch norm": lambda: {
        "model": nn.Sequential(nn.Linear(5, 2), nn.BatchNorm1d(2)),
        "batch_norm": "local",
    },
    "whole shards": lambda: {"method": SGD | {"batch": "full"}},
    "sparse": with_sparse,
    "sparse, whole shards": lambda: with_sparse(method=SGD | {"batch": "full"}),
    "sparse by autograd": lambda: with_sparse(model=Own()),
    "sparse by autograd, whole shards": lambda: with_sparse(
        model=Own(), method=SGD | {"batch": "full"}
    ),
    "streams": lambda: {
        "data": [iter([shard] * 9) for shard in shards()],
        "evaluation": shards()[0],
    },
    "random data": lambda: {"data": [Noisy()] * 3},
    "augment": lambda: {
        "model": nn.Sequential(nn.Flatten(), nn.Linear(16, 2)),
        "data": shards(shape=(1, 4, 4)),
        "augment": {"crop": 1, "flip": True},
    },
    "metrics": lambda: {
        "model": nn.Linear(5, 2),
        "metrics": list(METRICS.values()),
        "measure": {"per_agent": True, "rows": 4},
        "test": shards()[0],
    },
}


def run(case, device):
    """The weights after a few steps, the first record, and where the host had to wait."""
    torch.manual_seed(0)
    keys = {
        "model": nn.Linear(5, 3),  # with two outputs, top-k would meet ties
        "data": shards(),
        "graph": {"kind": "ring", "agents": 3},
        "method": SGD,
        "dtype": "float64",
        "iterations": 100,
    } | CASES[case]()
    keys["execution"] = keys.get("execution", {}) | {"device": device}
    with pretend_gpu() if device == "cuda" else nullcontext() as machine, settings_kept():
        task = build_task(**keys)
        if task.setup.needs_reference():
            task.reference = torch.ones_like(task.start[0])
        assert task.sparse == case.startswith("sparse")
        loop = Loop(task)
        loop.begin()
        waits = machine.waits if machine else {}
        waits.clear()
        for _ in range(STEPS):
            loop.step()
        waits = dict(waits)
        assert loop.now.state["x"].device.type == device
        return loop.now.state["x"].cpu(), loop.now.history[0] | {"seconds": 0}, waits


@pytest.mark.parametrize("case", CASES)
def test_a_gpu_takes_the_same_steps_and_the_host_never_waits(case, monkeypatch):
    monkeypatch.setattr(user_data, "SPARSE_FROM", 1)
    expected, expected_record, _ = run(case, "cpu")
    weights, record, waits = run(case, "cuda")
    assert not waits
    torch.testing.assert_close(weights, expected)
    assert record == pytest.approx(expected_record, nan_ok=True)
