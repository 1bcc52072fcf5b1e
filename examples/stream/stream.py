"""Sparse regression on streams that are read once:  mpiexec -n 2 python stream.py"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

import dstorm

AGENTS = 8
TRUTH = torch.tensor([3.0, -2.0, *[0.0] * 18])


def measure(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    inputs = torch.randn(count, 20, generator=generator)
    return inputs, (inputs @ TRUTH + 0.1 * torch.randn(count, generator=generator))[:, None]


def sensor(agent: int) -> Iterator[tuple[Tensor, Tensor]]:
    generator = torch.Generator().manual_seed(agent)
    for _ in range(500 + 50 * agent):  # the run ends with the shortest stream
        yield measure(4, generator)


mine = dstorm.local_agents(AGENTS)
result = dstorm.train(
    nn.Linear(20, 1, bias=False),
    {agent: sensor(agent) for agent in mine},
    graph={"kind": "ring", "agents": AGENTS},
    method={"kind": "deepstorm", "batch": 4, "step": 0.05},
    regularizer={"kind": "l1", "strength": 0.1},
    loss=nn.functional.mse_loss,
    evaluation=measure(1000, torch.Generator().manual_seed(AGENTS)),
)
if 0 in mine:
    print(result.history[["iteration", "train_loss", "nonzeros_pct"]])
    weights = next(result.model.parameters())[0, :3].tolist()
    print(result.status, [round(weight, 2) for weight in weights])
