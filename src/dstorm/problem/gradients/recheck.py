"""Comparing a fast path with autograd again during a run, on one agent's real batch.

A check changes nothing in the run. If it fails, the run stops: the steps since the last check may
be wrong too, so going on by autograd would not mend it.
"""

import random
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.probe import gradient_tolerance, perturbed, tolerance
from dstorm.problem.samples.batch import Batch

# Batches between checks. They are primes, so that no cycle of a method always steps over them.
WRITTEN_OUT_PERIOD = 4001
VECTORISED_PERIOD = 211
DIVERGED = 1e8
"""Weights or gradients of this size are not compared, since each way overflows in its own place."""
NUDGE = 100
"""How far the weights are moved to see what rounding can do, in units of their last place."""
NUDGE_DIRECTIONS = 3


class Recheck:
    """Checks every `period`-th batch of a run, by the batch's number alone."""

    def __init__(self, autograd: Autograd, period: int) -> None:
        self.autograd = autograd
        self.period = period
        self._start = autograd.layout.read(autograd.module)

    def is_due(self, batch: Batch) -> bool:
        return batch.number % self.period == 0 and batch.number > 0 and not self._start.is_meta

    def require(
        self,
        found: Tensor,
        terms: Sequence[tuple[float, Tensor]],
        batch: Batch,
        offset: Tensor | None = None,
    ) -> None:
        """Raise unless `found` is `offset` plus each term's factor × the gradient at its point.

        One agent is drawn from those of all ranks, and only the rank that holds it does the work.
        """
        first, total = batch.place
        agent = random.Random(batch.number).randrange(total) - first
        if not 0 <= agent < batch.agents:
            return
        own = batch.of_rows(slice(agent, agent + 1), [agent])
        rows = [(factor, point[agent]) for factor, point in terms]
        parts = [factor * self._gradient(row, own) for factor, row in rows]
        if offset is not None:
            parts.append(offset[agent])
        size = sum(map(_norm, parts))
        if not size + sum(_norm(row) for _, row in rows) < DIVERGED:  # or NaN
            return
        gap = _norm(found[agent] - sum(parts))
        allowed = gradient_tolerance(tolerance(found.dtype)) * size
        if gap <= allowed:
            return
        allowed += sum(abs(factor) * self._rounding(row, own) for factor, row in rows)
        if not gap <= allowed:
            raise DstormError(
                f"on batch {batch.number}, the fast path's gradient differs from autograd's by"
                f" {gap:.3g} in a norm of {size:.3g}, so earlier steps may be wrong too: run it"
                " again from the start, without any checkpoint, with `fast_paths: false` under"
                " `execution`"
            )

    def _rounding(self, row: Tensor, batch: Batch) -> float:
        """How far apart two right gradients at `row` may lie, however small they are."""
        gradient = self._gradient(row, batch)
        # Rounding can tip a ReLU or a pooling window, and is all that is left of an exact fit.
        jumps = []
        size = NUDGE * torch.finfo(row.dtype).eps
        for seed in range(NUDGE_DIRECTIONS):
            nudge = row * perturbed(torch.zeros_like(row), seed, size)
            for nearby in row + nudge, row - nudge:
                jumps.append(_norm(self._gradient(nearby, batch) - gradient))
        # A saturated unit's derivative is rounded at the scale that it has before it saturates.
        usual = [0.0]
        for unsaturated in self._start, torch.zeros_like(row):
            with suppress(DstormError):  # the module may need its weights in some range
                there = self._gradient(perturbed(unsaturated), batch)
                usual.append(_norm(there.nan_to_num(nan=0, posinf=0, neginf=0)))
        return 4 * max(jumps) + tolerance(row.dtype) * max(usual)

    def _gradient(self, row: Tensor, batch: Batch) -> Tensor:
        return self.autograd.gradients([row[None]], batch, scale=1.0)[0][0]


def _norm(values: Tensor) -> float:
    return float(values.double().norm())
