"""DEEPSTORM v2 on random data of the real shapes, by dstorm and by plain PyTorch.

As a script, it plays the parts of the benchmark that need a process of their own.
"""

import copy
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from dstorm.methods.storm_weights import diminishing
from dstorm.network.world import MpiWorld, World, join
from dstorm.problem.models import MLP, LeNet
from dstorm.training.assembly import make_task
from dstorm.training.loop import Loop
from dstorm.training.task import Task

AGENTS, BATCH, STEP, L1 = 8, 64, 0.1, 1e-4


class Workload(NamedTuple):
    build: Callable[[], nn.Module]
    shape: tuple[int, ...]
    classes: int
    shard: int


def _own_model() -> nn.Module:
    layers = nn.Linear(123, 64), nn.LayerNorm(64), nn.ReLU(), nn.Dropout(0.1), nn.Linear(64, 2)
    return nn.Sequential(*layers)


A9A = Workload(lambda: MLP().build((123,), 2), (123,), 2, 4070)
MNIST = Workload(lambda: LeNet().build((1, 28, 28), 10), (1, 28, 28), 10, 1875)  # a quarter
OWN = A9A._replace(build=_own_model)


def started(
    workload: Workload,
    agents: int = AGENTS,
    graph: str = "ladder",
    world: World | None = None,
    network: dict[str, Any] | None = None,
) -> Loop:
    """The product's training loop, after iteration 0. Its `step` records no further metrics."""
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    module, size = workload.build(), workload.shard
    data = [
        (torch.randn(size, *workload.shape), torch.randint(workload.classes, (size,)))
        for _ in range(agents)
    ]
    task = make_task(
        module,
        data,
        graph={"kind": graph, "agents": agents},
        method={"kind": "deepstorm", "estimator": "v2", "batch": BATCH, "step": STEP},
        regularizer={"kind": "l1", "strength": L1},
        iterations=10**9,
        record_every=10**9,
        execution={"device": "cpu"},
        world=world,
        network=network,
    )
    loop = Loop(task)
    loop.begin()
    return loop


def ring(agents: int, network: dict[str, Any] | None = None) -> Loop:
    return started(A9A._replace(shard=256), agents, "ring", network=network)


class Baseline:
    """One module for each agent, autograd and a Python loop; the same batches and update."""

    def __init__(self, task: Task) -> None:
        self.data, self.k, self.x = task.data, 0, task.start.clone()
        self.modules = [copy.deepcopy(task.module) for _ in self.x]
        self.mixing = torch.tensor(task.topology.weights, dtype=torch.float32)
        self.schedule = diminishing(STEP, task.topology.rho)
        self.d = self.gradients(self.x, *self.batch())
        self.y = self.mixing @ self.d

    def batch(self) -> tuple[Tensor, Tensor]:
        index = self.data.index(self.k * BATCH, BATCH)
        return self.data.inputs[index], self.data.targets[index]

    def gradients(self, x: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
        rows = []
        for module, row, samples, labels in zip(self.modules, x, inputs, targets, strict=True):
            vector_to_parameters(row, module.parameters())
            module.zero_grad()
            nn.functional.cross_entropy(module(samples), labels).backward()
            rows.append(parameters_to_vector(cast(Tensor, p.grad) for p in module.parameters()))
        return torch.stack(rows)

    def step(self) -> None:
        alpha, beta = self.schedule.step(self.k), self.schedule.weight(self.k)
        self.k += 1
        batch = self.batch()
        x = nn.functional.softshrink(self.mixing @ self.x - alpha * self.y, alpha * L1)
        d = self.gradients(x, *batch) + (1 - beta) * (self.d - self.gradients(self.x, *batch))
        self.x, self.d, self.y = x, d, self.mixing @ (self.y + d - self.d)


def check_same_update(loop: Loop, baseline: Baseline) -> None:
    for _ in range(2):
        loop.step()
        baseline.step()
    for name in "xdy":
        ours, theirs = loop.now.state[name], getattr(baseline, name)
        if not (ours - theirs).norm() <= 0.01 * theirs.norm():  # pooling may break a near tie
            raise RuntimeError(f"the baseline and dstorm disagree on {name}")


def _compare_ranks(rounds: int = 30, steps: int = 60) -> None:
    """Under mpiexec: print the median seconds of an iteration on rank 0 alone, and on all."""
    world = join(2)
    assert isinstance(world, MpiWorld)
    alone, together = started(A9A), started(A9A, world=world)
    times: tuple[list[float], list[float]] = [], []
    for _ in range(rounds):
        for loop, record in zip((alone, together), times, strict=True):
            start = time.perf_counter()
            for _ in range(steps if loop is together or world.rank == 0 else 0):
                loop.step()
            record.append((time.perf_counter() - start) / steps)
            arrived = world.comm.Ibarrier()
            while loop is alone and not arrived.Test():
                time.sleep(0.001)  # a spinning rank would slow the one being timed
            arrived.Wait()
            world.comm.Barrier()
    if world.rank == 0:
        print(*map(statistics.median, times))


if __name__ == "__main__":
    if sys.argv[1] == "ranks":
        _compare_ranks()
    else:
        ring_loop = ring(int(sys.argv[2]))
        for _ in range(5):
            ring_loop.step()
