"""The checks that every method of dstorm passes, for you to run on your own."""

import copy
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError, Faults
from dstorm.base.seeding import UserGenerators
from dstorm.methods import METHODS, Method
from dstorm.network.transport.threads import in_threads
from dstorm.network.transport.world import World
from dstorm.training.assembly import make_task
from dstorm.training.loop import Loop, run
from dstorm.training.storage.checkpoint import Checkpoint, Identity, split_state
from dstorm.training.task import Task

AGENTS, FEATURES, STRENGTH, SHORT = 5, 6, 0.02, 12


def check_method(
    method: Method | Mapping[str, Any],
    *,
    iterations: int = 1000,
    tolerance: float = 0.01,
    counts: Mapping[str, float] | None = None,
) -> None:
    """Raise a DstormError that names each part of the contract which `method` breaks.

    A method keeps all that it knows in its state, and leaves the state that it is given unchanged.
    So it repeats itself, resumes from a checkpoint, and gives the same run at every rank count.
    It averages globally only if marked `centralized`. And it converges: on a lasso problem with
    smoothness near 1, over a path of 5 agents with unlike shards of at least 512 samples.

    Args:
        method: With a step that suits that problem.
        iterations: The budget for converging.
        tolerance: The share of the first gap in the objective that may be left.
        counts: What you expect of `gradients`, `rounds`, `bytes` or `passes` after 12 iterations.
    """
    rule, faults = METHODS.build(method), Faults()
    checks: dict[str, Callable[[], None]] = {
        "state": lambda: _keeps_state_explicit(rule),
        "repeatable": lambda: _same(_short_run(rule), _short_run(rule), 0, "a second run"),
        "resume": lambda: _resumes(rule),
        "ranks": lambda: _same_at_every_rank_count(rule),
        "counts": lambda: _counts(rule, counts or {}),
        "convergence": lambda: _converges(rule, iterations, tolerance),
    }
    with UserGenerators().kept():  # threads would restore each other's
        for name, check in checks.items():
            faults.attempt(name, check)
    faults.raise_any(f"{type(rule).__name__} breaks the contract:")


def _data() -> list[tuple[Tensor, Tensor]]:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    truth = normal(FEATURES, 1) * (torch.arange(FEATURES) % 2)[:, None]
    inputs = [0.6 * normal(512 + 32 * agent, FEATURES) for agent in range(AGENTS)]
    return [(x, x @ (truth + 0.2 * normal(FEATURES, 1)) + 0.1 * normal(len(x), 1)) for x in inputs]


def _task(method: Method, iterations: int = SHORT, world: World | None = None) -> Task:
    module = nn.Linear(FEATURES, 1, bias=False, dtype=torch.float64)
    nn.init.constant_(module.weight, 0.5)
    return make_task(
        module,
        _data(),
        graph={"kind": "path", "agents": AGENTS},
        method=copy.deepcopy(method),
        regularizer={"kind": "l1", "strength": STRENGTH},
        loss=nn.functional.mse_loss,
        iterations=iterations,
        record_every=iterations,
        execution={"device": "cpu"},
        world=world,
    )


def _short_run(method: Method, world: World | None = None) -> Tensor:
    return run(_task(method, world=world)).weights


def _same(first: Tensor, second: Tensor, tolerance: float, what: str) -> None:
    if not torch.allclose(first, second, rtol=0, atol=tolerance):
        raise DstormError(f"{what} ends {float((first - second).abs().max()):.3g} away")


def _keeps_state_explicit(method: Method) -> None:
    loop = Loop(_task(method))
    loop.begin()
    for _ in range(SHORT):
        given, before = loop.now.state, copy.deepcopy(split_state(loop.now.state))
        loop.step()
        rows, numbers = split_state(given)
        unchanged = rows.keys() == before[0].keys() and numbers == before[1]
        if not (unchanged and all(torch.equal(rows[name], before[0][name]) for name in rows)):
            raise DstormError("update changed the state that it was given; return a new one")


def _resumes(method: Method) -> None:
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Checkpoint(
            Path(folder, "checkpoint"), Identity("contract", {}, []), 60, World()
        )
        loop = Loop(_task(method))
        loop.begin()
        for _ in range(SHORT // 2 - 1):
            loop.step()
        checkpoint.save(loop.snapshot())
        resumed = run(_task(method), checkpoint).weights
    _same(_short_run(method), resumed, 0, "a run resumed from its checkpoint")


def _same_at_every_rank_count(method: Method) -> None:
    alone = _short_run(method)
    for ranks in (2, AGENTS):
        weights = in_threads(ranks, lambda world: _short_run(method, world))
        _same(alone, weights[0], 1e-10, f"a run over {ranks} ranks")


def _counts(method: Method, expected: Mapping[str, float]) -> None:
    last = run(_task(method)).history[-1]
    if not (last["gradients"] and last["rounds"]):
        raise DstormError("gradients must come from the problem, and messages from the network")
    for name, value in expected.items():
        if abs(last[name] - value) > 1e-9 * value:
            raise DstormError(f"{name} is {last[name]:g} after {SHORT} iterations, not {value:g}")


def _converges(method: Method, iterations: int, tolerance: float) -> None:
    data = _data()
    hessian = 2 * torch.stack([x.T @ x / len(x) for x, _ in data]).mean(0)
    pull = 2 * torch.stack([x.T @ y / len(x) for x, y in data]).mean(0)
    best = torch.zeros_like(pull)
    for _ in range(200):
        best = nn.functional.softshrink(best - hessian @ best + pull, STRENGTH)
    losses = [float((x @ best - y).square().mean()) for x, y in data]
    least = sum(losses) / AGENTS + STRENGTH * float(best.abs().sum())
    first, last = (record["objective"] - least for record in run(_task(method, iterations)).history)
    if not last <= tolerance * first:
        raise DstormError(
            f"{last / first:.3g} of the first gap in the objective is left after {iterations}"
            f" iterations, and at most {tolerance:g} may be"
        )
