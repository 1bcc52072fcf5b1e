"""Run on each rank: `every_kind.py CASES FOLDER` trains with each entry of a JSON file.

Under MPI, some also run with `transport: torch`. Under torchrun, one runs in a script's own group.
"""

import json
import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist

import dstorm
from dstorm.network.transport.world import join

cases = json.loads(Path(sys.argv[1]).read_text())
first = next(iter(cases))
data = {}
for agent in dstorm.local_agents(8):
    rows = torch.randn(96, 6, generator=torch.Generator().manual_seed(agent)).double()
    data[agent] = rows[:, 1:], rows[:, :1] + agent * rows[:, 1:2]
report = {"runs": {}, "again": {}, "refusals": []}


def train(name, **execution):
    torch.manual_seed(0)
    result = dstorm.train(
        torch.nn.Linear(5, 1).double(),
        data,
        iterations=5,
        execution={"fast_paths": False, "device": "cpu"} | execution,
        progress=False,
        **cases[name],
    )
    weights = torch.nn.utils.parameters_to_vector(result.model.parameters())
    return [*result.history.drop(columns="seconds").to_numpy().ravel(), *weights.tolist()]


def refuse(**execution):
    try:
        train(first, **execution)
    except dstorm.DstormError as error:
        report["refusals"].append(str(error))


if "TORCHELASTIC_RUN_ID" in os.environ:
    dist.init_process_group("gloo")
    own_group, other = dist.group.WORLD, 1 - dist.get_rank()
    letter = torch.zeros(1)
    pending = dist.irecv(letter, other)  # which must not get a message of dstorm's
    launched = os.environ.pop("TORCHELASTIC_RUN_ID")  # so only the group tells of other ranks
    report["again"][first] = train(first)
    os.environ["TORCHELASTIC_RUN_ID"] = launched
    dist.send(torch.tensor([7.0]), other)
    pending.wait()
    report["own group"] = [dist.group.WORLD is own_group, letter.item()]
    dist.destroy_process_group()
    refuse(transport="mpi")

report["runs"] = {name: train(name) for name in cases}

world = join()
if "mpi4py.MPI" in sys.modules:
    refuse(transport="torch" if world.rank else "mpi")
    type(world.comm).Isend = None  # no row may travel by MPI now
    report["again"] = {name: train(name, transport="torch") for name in list(cases)[::10]}
    report["world afterwards"] = type(join()).__name__
Path(sys.argv[2], f"{world.rank}.json").write_text(json.dumps(report))
