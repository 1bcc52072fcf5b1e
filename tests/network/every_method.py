"""Run by mpiexec: every variant, with each rank's calls to MPI noted while it iterates."""

import json
import sys
from pathlib import Path

import torch
from torch import nn

import dstorm
from dstorm.network.world import MpiWorld, join
from dstorm.training.assembly import make_task
from dstorm.training.loop import Loop

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import VARIANTS

GRAPH = {"kind": "ladder", "agents": 8}
L1 = {"kind": "l1", "strength": 1e-2}


class Spy:
    def __init__(self, comm):
        self.comm, self.calls = comm, []

    def __getattr__(self, name):
        def noted(*arguments):
            point_to_point = name in ("Isend", "Irecv")
            self.calls.append(
                [name, arguments[1], arguments[0].shape] if point_to_point else [name]
            )
            return getattr(self.comm, name)(*arguments)

        return noted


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

runs = {
    name: dstorm.train(mlp, data, method=method, iterations=12, **common)
    for name, method in VARIANTS.items()
}
runs["dropout"] = dstorm.train(dropout, data, method=storm, iterations=12, **common)
streams = {agent: iter([shard(agent, 64 * (14 if agent == 5 else 30))]) for agent in own}
runs["stream"] = dstorm.train(mlp, streams, method=storm, evaluation=shard(8, 50), **common)
runs["diverged"] = dstorm.train(
    mlp, data, method={"kind": "dpsgd", "step": 1e12}, iterations=99, graph=GRAPH, record_every=5
)

calls = {}
if world.size > 1:
    spy = Spy(world.comm)
    for name, method in VARIANTS.items():
        task = make_task(mlp, data, GRAPH, method, L1, iterations=99, world=MpiWorld(spy))
        loop = Loop(task)
        loop.begin()
        spy.calls, before = [], loop.network.counts["rounds"]
        for _ in range(5):
            loop.step()
        calls[name] = {"calls": spy.calls.copy(), "rounds": loop.network.counts["rounds"] - before}

report = {"runs": {name: outcome(result) for name, result in runs.items()}, "calls": calls}
report["loaded MPI"] = "mpi4py" in sys.modules
Path(sys.argv[1], f"{world.rank}.json").write_text(json.dumps(report))
