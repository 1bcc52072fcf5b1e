"""Run on each rank: every variant, with each rank's messages noted while it iterates."""

import json
import sys
from pathlib import Path

import torch
from spy import Spy
from torch import nn

import dstorm
from dstorm import api
from dstorm.network.transport.world import join
from dstorm.training.loop import Loop

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import VARIANTS

GRAPH = {"kind": "ladder", "agents": 8}
L1 = {"kind": "l1", "strength": 1e-2}


def shard(agent, size):
    inputs = torch.randn(size, 5, generator=torch.Generator().manual_seed(agent)).double()
    return inputs, (inputs[:, 0] > 0.1 * agent).long()


def outcome(result):
    history = result.history.drop(columns="seconds").to_numpy().tolist()
    weights = nn.utils.parameters_to_vector(result.model.parameters()).tolist()
    return {"history": history, "weights": weights, "status": result.status}


own, world = dstorm.local_agents(8), join()
torch.manual_seed(world.rank)  # only rank 0's start may count
mlp = nn.Sequential(nn.Flatten(), nn.Linear(5, 3), nn.Tanh(), nn.Linear(3, 2)).double()
dropout = nn.Sequential(
    nn.Linear(5, 3).requires_grad_(False), nn.Dropout(), nn.Linear(3, 2)
).double()
data = {agent: shard(agent, 100 + 7 * agent) for agent in own}
common = {"graph": GRAPH, "regularizer": L1, "record_every": 5, "test": shard(9, 21)}
storm = VARIANTS["deepstorm v2"]
# All on one rank and on three; elsewhere one for each way of talking.
FEW = ("deepstorm v2", "dsgt chebyshev", "sppdm", "central-sgd")
variants = {name: VARIANTS[name] for name in (VARIANTS if world.size in (1, 3) else FEW)}

NOTED_ITERATIONS = 5
spy = Spy(world) if world.size > 1 else None
runs, calls = {}, {}
plain_step = Loop.step


def noting_step(loop):
    """Note the messages in the first iterations of the variant `name`. None has a record."""
    noted = calls.setdefault(name, {"calls": [], "rounds": 0, "iterations": 0})
    spy.calls, rounds_before = [], loop.network.counts["rounds"]
    plain_step(loop)
    if noted["iterations"] < NOTED_ITERATIONS:
        noted["calls"] += spy.calls
        noted["rounds"] += loop.network.counts["rounds"] - rounds_before
        noted["iterations"] += 1


if spy:
    api.join = lambda: spy
    Loop.step = noting_step
for name, method in variants.items():
    runs[name] = dstorm.train(
        mlp, data, method=method, iterations=12, **common | {"record_every": 12}
    )
api.join, Loop.step = join, plain_step

runs["dropout"] = dstorm.train(dropout, data, method=storm, iterations=12, **common)
streams = {agent: iter([shard(agent, 64 * (14 if agent == 5 else 30))]) for agent in own}
runs["stream"] = dstorm.train(mlp, streams, method=storm, evaluation=shard(8, 50), **common)
runs["diverged"] = dstorm.train(
    mlp, data, method={"kind": "dpsgd", "step": 1e12}, iterations=99, graph=GRAPH, record_every=5
)


class Jittered(torch.utils.data.Dataset):
    def __init__(self, agent):
        self.inputs, self.labels = shard(agent, 70)

    def __len__(self):
        return 70

    def __getitem__(self, row):
        return self.inputs[row] + torch.randn(5), self.labels[row]


def largest(module, inputs, targets):
    return module(inputs).max()


normed = nn.Sequential(nn.Linear(5, 3), nn.BatchNorm1d(3), nn.Linear(3, 2)).double()
normed.register_buffer("offset", torch.randn(2), persistent=False)
normed.register_forward_hook(lambda layer, inputs, outputs: outputs + layer.offset)
runs["buffers"] = dstorm.train(
    normed,
    {agent: Jittered(agent) for agent in own},
    method=storm | {"batch": 4},
    iterations=6,
    batch_norm="local",
    sampling="without_replacement",
    metrics=["f1", largest],
    loss=nn.CrossEntropyLoss(torch.tensor([1.0, 3.0]).double()),
    **common,
)
runs["reference"] = dstorm.train(
    "linear",
    {"synthetic": {"kind": "logistic", "rows": 30, "features": 3}, "holdout": 0},
    graph=GRAPH,
    method=storm | {"batch": "full"},
    iterations=3,
    loss="logistic",
    dtype="float64",
    penalty={"kind": "squared_l2", "strength": 0.5},
    metrics=["suboptimality", largest],
)
half = dstorm.train(nn.Linear(5, 2).bfloat16(), data, method=storm, iterations=3, graph=GRAPH)
assert half.history.train_loss.is_monotonic_decreasing

odd, refusals = world.rank == 1, {}
unlike = {
    "graph": {"graph": {"kind": "ring" if odd else "ladder", "agents": 8}},
    "method.step": {"method": storm | {"step": 0.1 + odd}},
    "seed": {"seed": int(odd)},
    "regularizer.strength": {"regularizer": {"kind": "l1", "strength": 1.0 + odd}},
    "budget": {"iterations": 1 + odd},
    "test": {"test": shard(int(odd), 9)},
    "model.0.p": {"model": nn.Sequential(nn.Dropout(0.1 + 0.1 * odd), nn.Linear(5, 2))},
    "model.weight": {"model": nn.Linear(5, 2 + odd)},
    "the loss": {"loss": lambda *pair: (1 + odd) * nn.functional.cross_entropy(*pair)},
}
for name, changes in unlike.items() if world.size > 1 else ():
    try:
        dstorm.train(
            **{"model": mlp, "data": data, "method": storm, "iterations": 1} | common | changes
        )
    except dstorm.DstormError as error:
        refusals[name] = str(error)

report = {"runs": {name: outcome(result) for name, result in runs.items()}, "calls": calls}
report["refusals"] = refusals
report["loaded MPI"] = "mpi4py" in sys.modules
Path(sys.argv[1], f"{world.rank}.json").write_text(json.dumps(report))
