"""The checks that every method of dstorm passes, for you to run on your own."""

import copy
import tempfile
from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dstorm.base.errors import DstormError, Faults
from dstorm.base.seeding import UserGenerators
from dstorm.methods import METHODS, Method
from dstorm.network.transport.world import World
from dstorm.study.method_trial import (
    AGENTS,
    SHORT_ITERATIONS,
    check_rank_counts,
    draws_globally,
    l1_strength,
    lasso_data,
    lasso_task,
)
from dstorm.training.loop import Loop, Outcome, draws_over_ranks, run
from dstorm.training.run_options import Budget
from dstorm.training.storage.checkpoint import Checkpoint, Identity, split_state
from dstorm.training.task import Task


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

    Example:
        >>> method = {"kind": "dpsgd", "step": 0.05}
        >>> dstorm.check_method(method, iterations=400, counts={"rounds": 12})
    """
    method = METHODS.build(method)
    contract = _Contract(method)
    checks: dict[str, Callable[[], None]] = {
        "state": contract.leaves_state_unchanged,
        "repeatable": contract.repeats,
        "resume": contract.resumes,
        "ranks": contract.ignores_rank_count,
        "counts": lambda: contract.has_counts(counts or {}),
        "convergence": lambda: contract.converges(iterations, tolerance),
    }
    faults = Faults()
    with UserGenerators().kept():
        for name, check in checks.items():
            faults.attempt(name, check)
    faults.raise_any(f"{type(method).__name__} breaks the contract:")


class _Contract:
    """The checks of one method. Each raises a DstormError if it fails."""

    def __init__(self, method: Method) -> None:
        self._method = method

    def leaves_state_unchanged(self) -> None:
        loop = Loop(self._fresh_task())
        loop.begin()
        for _ in range(SHORT_ITERATIONS):
            state = loop.now.state
            old_tensors, old_numbers = copy.deepcopy(split_state(state))
            loop.step()
            tensors, numbers = split_state(state)
            same_tensors = tensors.keys() == old_tensors.keys() and all(
                torch.equal(tensors[name], old_tensors[name]) for name in tensors
            )
            if not (same_tensors and numbers == old_numbers):
                raise DstormError("update changed the state that it was given; return a new one")

    def repeats(self) -> None:
        self._compare(run(self._fresh_task()), "a second run")

    def resumes(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            identity = Identity("contract", {}, [])
            checkpoint = Checkpoint(Path(folder, "checkpoint"), identity, 60, World())
            loop = Loop(self._fresh_task())
            loop.begin()
            for _ in range(SHORT_ITERATIONS // 2 - 1):
                loop.step()
            checkpoint.save(loop.snapshot())
            resumed = run(self._fresh_task(), checkpoint)
        self._compare(resumed, "a run resumed from its checkpoint")

    def ignores_rank_count(self) -> None:
        task = self._fresh_task()
        if task.users_steps() and draws_globally(task):
            raise draws_over_ranks(task)
        check_rank_counts(self._method, partial(lasso_task, self._method), self._plain_run)

    def has_counts(self, expected: Mapping[str, float]) -> None:
        last = self._plain_run.history[-1]
        if not (last["gradients"] and last["rounds"]):
            raise DstormError("gradients must come from the problem, and messages from the network")
        for name, value in expected.items():
            if abs(last[name] - value) > 1e-9 * value:
                raise DstormError(
                    f"{name} is {last[name]:g} after {SHORT_ITERATIONS} iterations, not {value:g}"
                )

    def converges(self, iterations: int, tolerance: float) -> None:
        history = run(self._fresh_task(iterations)).history
        least = _least_objective(l1_strength(self._method))
        first_gap = history[0]["objective"] - least
        last_gap = history[-1]["objective"] - least
        if not last_gap <= tolerance * first_gap:
            raise DstormError(
                f"{last_gap / first_gap:.3g} of the first gap in the objective is left after"
                f" {iterations} iterations, and at most {tolerance:g} may be"
            )

    def _compare(self, outcome: Outcome, what: str) -> None:
        expected = self._plain_run.weights
        if not torch.equal(expected, outcome.weights):
            distance = float((expected - outcome.weights).abs().max())
            raise DstormError(f"{what} ends {distance:.3g} away")

    @cached_property
    def _plain_run(self) -> Outcome:
        """A short run in one process, with which the others are compared."""
        return run(self._fresh_task())

    @cached_property
    def _probed_task(self) -> Task:
        task = lasso_task(self._method, World())
        task.evaluator()
        return task

    def _fresh_task(self, iterations: int = SHORT_ITERATIONS) -> Task:
        """A task with a new copy of the method. Probing the model again would outlast the run."""
        task = copy.copy(self._probed_task)
        task.method = copy.deepcopy(self._method)
        task.start = task.start.clone()
        task.budget = Budget.parse({"iterations": iterations})
        task.setup = task.setup.model_copy(update={"record_every": iterations})
        return task


@cache
def _least_objective(strength: float) -> float:
    """The lasso's minimum, by proximal gradient descent with step 1."""
    data = lasso_data()
    hessian = 2 * torch.stack([x.T @ x / len(x) for x, _ in data]).mean(0)
    linear_term = 2 * torch.stack([x.T @ y / len(x) for x, y in data]).mean(0)
    best = torch.zeros_like(linear_term)
    for _ in range(200):
        best = nn.functional.softshrink(best - hessian @ best + linear_term, strength)
    losses = [float((x @ best - y).square().mean()) for x, y in data]
    return sum(losses) / AGENTS + strength * float(best.abs().sum())
