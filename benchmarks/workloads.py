"""DEEPSTORM v2 on random data of the real shapes, by dstorm and by plain PyTorch.

As a script, it plays the parts of the benchmark that need a process of their own.
"""

import copy
import dataclasses
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils._python_dispatch import TorchDispatchMode

from dstorm.methods.parts.storm_weights import diminishing
from dstorm.network.transport.world import MpiWorld, World, join
from dstorm.problem.models import MLP, Activation, LeNet
from dstorm.problem.samples.sources import ResidentShards
from dstorm.training.assembly import make_task
from dstorm.training.loop import Loop
from dstorm.training.spec import RunSpec
from dstorm.training.task import Task

AGENTS = 8
BATCH = 64
STEP = 0.1
L1 = 1e-4
IMAGE = (1, 28, 28)


class Workload(NamedTuple):
    """A model and the size of its data. The defaults are those of a9a in the paper."""

    build: Callable[[], nn.Module]
    shape: tuple[int, ...] = (123,)
    outputs: int = 2
    shard: int = 4070
    loss: str = "cross_entropy"
    agents: int = AGENTS
    batch: int = BATCH
    graph: str = "ladder"

    def widely(self) -> "Workload":
        """As many rows in all, on 100 agents with batches of 8."""
        return self._replace(agents=100, batch=8, shard=326, graph="ring")


class Own(nn.Module):
    """A user's module, for which no gradient is written out."""

    def __init__(self, dropout: float = 0.0) -> None:
        super().__init__()
        self.first = nn.Linear(123, 64)
        self.norm = nn.LayerNorm(64)
        self.last = nn.Linear(64, 2)
        self.dropout = dropout

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = nn.functional.gelu(self.norm(self.first(inputs)))
        if self.dropout:
            hidden = nn.functional.dropout(hidden, self.dropout, self.training)
        return self.last(hidden)


def mlp(activation: Activation, layers: int) -> Workload:
    return Workload(lambda: MLP(hidden=[64] * layers, activation=activation).build((123,), 2))


def lenet(activation: Activation) -> Workload:
    """On a quarter of MNIST's rows."""
    return Workload(lambda: LeNet(activation=activation).build(IMAGE, 10), IMAGE, 10, 1875)


A9A = mlp("tanh", 1)
MNIST = lenet("tanh")
OWN = Workload(Own)
LOGISTIC = Workload(lambda: nn.Linear(123, 2))
LEAST_SQUARES = Workload(lambda: nn.Linear(123, 1), outputs=1, loss="mse")


def task_of(workload: Workload, fast: bool = True, world: World | None = None, **keys: Any) -> Task:
    """A task that never ends or records. `keys` are further arguments of `dstorm.train`."""
    torch.manual_seed(0)
    module = workload.build()
    agents = workload.agents
    inputs = torch.randn(agents, workload.shard, *workload.shape)
    if workload.loss == "mse":
        inputs = inputs / 4
        targets = torch.randn(agents, workload.shard, workload.outputs)
    else:
        targets = torch.randint(workload.outputs, (agents, workload.shard))
    spec = RunSpec.parse(
        model=module,
        graph={"kind": workload.graph, "agents": agents},
        method={"kind": "deepstorm", "estimator": "v2", "batch": workload.batch, "step": STEP},
        regularizer={"kind": "l1", "strength": L1},
        loss=workload.loss,
        iterations=10**9,
        record_every=10**9,
        execution={"device": "cpu", "fast_paths": fast},
        **keys,
    )
    return make_task(spec, list(zip(inputs, targets, strict=True)), world=world)


def started(workload: Workload, **keys: Any) -> Loop:
    """The product's training loop, after iteration 0. Its `step` records no further metrics."""
    torch.set_flush_denormal(True)
    loop = Loop(task_of(workload, **keys))
    loop.begin()
    return loop


def operations_on_meta(workload: Workload, fast: bool = True) -> int:
    """What an iteration would ask of a GPU: all operations but views."""
    task = task_of(workload._replace(shard=BATCH), fast)
    agents = workload.agents
    counted = []
    samples = task.data.inputs.to("meta"), task.data.targets.to("meta")
    task = dataclasses.replace(
        task,
        example=(samples[0][:4], samples[1][:4]),
        module=task.module.to("meta"),
        start=task.start.to("meta"),
        data=ResidentShards(samples, [BATCH] * agents, range(agents), seed=0),
    )

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, op: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
            counted.append(not op.is_view and op is not torch.ops.aten._unsafe_view.default)
            return op(*args, **kwargs or {})

    start, problem, network, _ = task.assemble()
    state = task.method.init(start, problem, network)
    with Counter():
        task.method.update(state, 0, problem, network)
    return sum(counted)


def ring(agents: int, network: dict[str, Any] | None = None) -> Loop:
    return started(A9A._replace(shard=256, agents=agents, graph="ring"), network=network)


class Baseline:
    """One module for each agent, autograd and a Python loop; the same batches and update."""

    def __init__(self, task: Task) -> None:
        self.data = task.data
        self.k = 0
        self.x = task.start.clone()
        self.size = task.method.batch
        self.modules = [copy.deepcopy(task.module) for _ in self.x]
        self.mixing = torch.tensor(task.topology.weights, dtype=torch.float32)
        self.schedule = diminishing(STEP, task.topology.rho)
        self.d = self.gradients(self.x, *self.batch())
        self.y = self.mixing @ self.d

    def batch(self) -> tuple[Tensor, Tensor]:
        index = self.data.index(self.k * self.size, self.size)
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
        alpha = self.schedule.step(self.k)
        beta = self.schedule.weight(self.k)
        self.k += 1
        batch = self.batch()
        x = nn.functional.softshrink(self.mixing @ self.x - alpha * self.y, alpha * L1)
        d = self.gradients(x, *batch) + (1 - beta) * (self.d - self.gradients(self.x, *batch))
        self.y = self.mixing @ (self.y + d - self.d)
        self.x = x
        self.d = d


def check_same_update(loop: Loop, baseline: Baseline) -> None:
    """Make sure that the two compute the same, so that their times can be compared."""
    for _ in range(2):
        loop.step()
        baseline.step()
    for name in "xdy":
        ours = loop.now.state[name]
        theirs = getattr(baseline, name)
        if not (ours - theirs).norm() <= 0.01 * theirs.norm():  # pooling may break a near tie
            raise RuntimeError(f"the baseline and dstorm disagree on {name}")


def _compare_ranks(workload: Workload, rounds: int = 30, steps: int = 60) -> None:
    """Under mpiexec: print the median seconds of an iteration on rank 0 alone, and on all."""
    world = join(2)
    assert isinstance(world, MpiWorld)
    alone = started(workload)
    together = started(workload, world=world)
    times: tuple[list[float], list[float]] = [], []
    for _ in range(rounds):
        for loop, record in zip((alone, together), times, strict=True):
            start = time.perf_counter()
            if loop is together or world.rank == 0:
                for _ in range(steps):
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
        _compare_ranks(A9A)
        _compare_ranks(OWN, steps=20)
    else:
        ring_loop = ring(int(sys.argv[2]))
        for _ in range(5):
            ring_loop.step()
