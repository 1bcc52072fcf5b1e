"""The problem as a method sees it: batches, gradients and the proximal map, with their counts."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.randomness import stream
from dstorm.base.to_device import to_device
from dstorm.problem.gradients.backend import Backend
from dstorm.problem.layout import Layout
from dstorm.problem.penalties import BoundPenalty
from dstorm.problem.samples.augmentation import Augment
from dstorm.problem.samples.batch import Batch, FullBatch
from dstorm.problem.samples.sampler import Sampler
from dstorm.problem.samples.sources import ResidentShards, Streams
from dstorm.problem.samples.trees import joined


class NeedsAllData(DstormError):
    """A method asked a stream for a full gradient."""


class Problem:
    """Batches, gradients and the proximal map, for the agents that this process holds.

    dstorm makes it, and passes it to a method's `init` and `update`. Every tensor has the shape
    (local agents, parameters). The problem counts each sample and gradient that a method asks for.

    Example:
        In all the examples, four agents on a ring fit y = w·a by least squares, with an L1
        regulariser of strength 0.1, for 100 iterations. Agent i has 8 equal samples, a = (1, 0)
        and y = i, so its loss is (w₁ − i)². `x` holds their starts, all w = (0, 0).

        >>> x.shape, problem.shard_size, problem.regularized
        (torch.Size([4, 2]), 8.0, True)
        >>> g = problem.gradient(x, problem.draw(2))
        >>> problem.prox(x - 0.5 * g, 0.5)[:, 0]
        tensor([0.0000, 0.9500, 1.9500, 2.9500])
    """

    shard_size: float
    """The mean number of samples of an agent; NaN for streams."""
    regularized: bool = True
    """Whether there is a regulariser."""
    clip: float | None = None
    """The greatest norm of an agent's gradient, from the method's setting of that name."""
    layout: Layout
    """Which columns hold each of the module's parameters."""
    may_overwrite_state: bool = False
    """Whether nothing reads a state after its `update`, so that moments can change in place."""

    def __init__(
        self,
        data: ResidentShards | Streams,
        backend: Backend,
        prox: Callable[[Tensor, float], Tensor],
        own: range,
        seed: int,
        iterations: int | None,
        loss_scale: float,
        spent: Callable[[], float] | None = None,
        penalty: BoundPenalty | None = None,
        augment: Augment | None = None,
        agents: int | None = None,
    ) -> None:
        """Set up the problem of one rank.

        Args:
            data: The local agents' samples.
            backend: What computes the gradients.
            prox: The regulariser's proximal map, on whole rows.
            own: The numbers of the local agents.
            seed: The run's seed.
            iterations: The budget, if it is in iterations.
            loss_scale: A factor on every gradient.
            spent: Gives the share used of a budget that is not in iterations.
            penalty: A smooth term that joins every gradient.
            augment: Crops and flips for the samples that are drawn.
            agents: The number of agents on all ranks, if `own` is not all of them.
        """
        self.shard_size = data.mean_size
        # For each agent: the samples drawn in batches, the sweeps over its whole shard, and the
        # gradients of single samples. Checkpoints store these, and random streams follow from them.
        self.counts = {"drawn": 0.0, "sweeps": 0.0, "gradients": 0.0}
        self.last_prox: Tensor | None = None  # the metrics count its non-zeros
        self._data = data
        self._sampler = Sampler(data, own, agents or own.stop, seed, augment)
        self._backend = backend
        self._prox = prox
        self._penalty = penalty
        self._loss_scale = loss_scale
        self._own = own
        self._seed = seed
        self._iterations = iterations
        self._spent = spent
        # Until the method asks for the budget, this run is also the beginning of any longer one.
        self.asked_for_budget = False

    def draw(self, size: int | Literal["full"]) -> Batch | FullBatch:
        """Draw a fresh batch for each agent, to pass to `gradient`, `gradients` or `recursion`.

        Args:
            size: The number of samples for each agent, or "full" for its whole shard.

        Example:
            >>> problem.draw(3).inputs.shape  # agents, samples, features
            torch.Size([4, 3, 2])
        """
        if size == "full":
            self.counts["sweeps"] += 1
            return FullBatch(key=int(self.counts["gradients"]))
        position = int(self.counts["drawn"])
        self.counts["drawn"] += size
        return self._sampler.batch(position, size)

    def gradient(self, x: Tensor, batch: Batch | FullBatch) -> Tensor:
        """g(x; B): each agent's gradient of its mean loss on the batch, and of the penalty.

        Args:
            x: The point, with a row for each local agent.
            batch: What `draw` gave.

        Example:
            >>> problem.gradient(x, problem.draw(2))[:, 0]
            tensor([ 0., -2., -4., -6.])
        """
        return self.gradients(batch, x)[0]

    def gradients(self, batch: Batch | FullBatch, *points: Tensor) -> list[Tensor]:
        """g(x; B) at several points, faster than one by one. All see the same random numbers.

        Args:
            batch: What `draw` gave.
            *points: The points, each with a row for each local agent.

        Returns:
            A new tensor for each point.

        Example:
            >>> g, g_old = problem.gradients(problem.draw(2), x + 1, x)
            >>> (g - g_old)[:, 0]
            tensor([2., 2., 2., 2.])
        """
        if isinstance(batch, FullBatch):
            self.counts["gradients"] += len(points) * self.shard_size
            results = self._full_gradients(points, batch)
        else:
            self.counts["gradients"] += len(points) * batch.size
            results = self._backend.gradients(points, batch, self._loss_scale)
        if self._penalty:
            for result, point in zip(results, points, strict=True):
                self._penalty.add_gradient(result, point, self._loss_scale)
        if self.clip:
            for result in results:
                result.mul_((self.clip / _row_norms(result)).clamp_(max=1))
        return results

    def recursion(
        self, d: Tensor, x: Tensor, x_old: Tensor, keep: float, batch: Batch | FullBatch
    ) -> Tensor:
        """g(x; B) + keep · (d − g(x_old; B)), faster than from the two gradients.

        Args:
            d: The estimate of the gradient at `x_old`.
            x: The new point.
            x_old: The previous point.
            keep: 1 − β for STORM, and 1 for SARAH and SPIDER.
            batch: What `draw` gave.

        Example:
            >>> d = problem.full_gradient(x)
            >>> problem.recursion(d, x + 1, x, 0.9, problem.draw(2))[:, 0]
            tensor([ 2.,  0., -2., -4.])
        """
        if isinstance(batch, FullBatch) or self.clip:  # each gradient is clipped on its own
            g, g_old = self.gradients(batch, x, x_old)
            return g.sub_(g_old.sub_(d), alpha=keep)
        self.counts["gradients"] += 2 * batch.size
        result = self._backend.recursion(x, x_old, d, keep, batch, self._loss_scale)
        if self._penalty:
            self._penalty.add_gradient(result, x, self._loss_scale)
            self._penalty.add_gradient(result, x_old, -keep * self._loss_scale)
        return result

    def full_gradient(self, x: Tensor, *, counts_as_pass: bool = True) -> Tensor:
        """Each agent's gradient on its whole shard. A stream has none, so the run is refused.

        Args:
            x: The point, with a row for each local agent.
            counts_as_pass: False leaves it out of the cost `passes`, though not of `gradients`.

        Example:
            >>> problem.full_gradient(x)[:, 0]
            tensor([ 0., -2., -4., -6.])
        """
        if counts_as_pass:
            self.counts["sweeps"] += 1
        return self.gradient(x, FullBatch(key=int(self.counts["gradients"])))

    def prox(self, x: Tensor, step: float | list[float]) -> Tensor:
        """The proximal map of `step` × the regulariser, row by row, in a new tensor.

        Args:
            x: The point, with a row for each local agent.
            step: One step for all, or a list with one for each local agent.

        Example:
            >>> problem.prox(x + 1, [0, 1, 5, 20])[:, 0]
            tensor([1.0000, 0.9000, 0.5000, 0.0000])
        """
        if isinstance(step, list):
            self.last_prox = torch.cat(list(map(self._prox, x.split(1), step)))
        else:
            self.last_prox = self._prox(x, step)
        return self.last_prox

    def uniform(self, k: int) -> float:
        """A random number in [0, 1) that is the same for every agent.

        Args:
            k: The iteration. The number follows from it and the seed.

        Example:
            >>> problem.uniform(3) == problem.uniform(3) != problem.uniform(4)
            True
        """
        return float(stream(self._seed, "shared", k).random())

    def normal(self, like: Tensor, k: int, draw: int = 0) -> Tensor:
        """Standard normal noise, each row from its agent's own stream.

        Args:
            like: A tensor with a row for each local agent. The noise has its shape and type.
            k: The iteration. The noise follows from it, the seed and `draw`.
            draw: Tells several draws in one iteration apart.

        Example:
            >>> torch.equal(problem.normal(x, 3), problem.normal(x, 3, draw=1))
            False
        """
        rngs = (stream(self._seed, "noise", agent, k, draw) for agent in self._own)
        noise = np.stack([rng.standard_normal(like.shape[1:]) for rng in rngs])
        return to_device(noise, like.device, like.dtype)

    def passes(self) -> float:
        """The passes over the data so far. A batch counts once, at however many points.

        Example:
            >>> batch = problem.draw(2)
            >>> problem.passes()
            0.25
        """
        return self.counts["drawn"] / self.shard_size + self.counts["sweeps"]

    @property
    def iterations(self) -> int | None:
        """K, if the budget is in iterations, and otherwise None.

        Once a method has asked for this or for `spent`, a larger budget cannot continue its run.

        Example:
            >>> problem.iterations
            100
        """
        self.asked_for_budget = True
        return self._iterations

    def spent(self, k: int) -> float:
        """The share of the budget that is used up, from 0 to 1, whatever cost it is in.

        Args:
            k: The iteration that is starting.

        Example:
            >>> problem.spent(25)
            0.25
        """
        if self.iterations:
            return k / self.iterations
        if not self._spent:
            raise DstormError(
                "this schedule follows the budget, and there is none: give iterations"
            )
        return min(self._spent(), 1.0)

    def _full_gradients(self, points: Sequence[Tensor], full: FullBatch) -> list[Tensor]:
        """Consecutive agents with small shards of one size go together, as a batch."""
        if not isinstance(self._data, ResidentShards):
            raise NeedsAllData
        can_batch = self._sampler.uses_samples_as_held
        parts = []
        for group in self._data.groups:
            if can_batch and group.size <= self._backend.batched_shard_size:
                batch = self._sampler.shards_as_batch(group, full, self._data.index_device)
                rows = [point[group.rows.start : group.rows.stop] for point in points]
                parts.append(self._backend.gradients(rows, batch, self._loss_scale))
            else:
                parts += [self._shard_gradients(points, row, full) for row in group.rows]
        return list(joined(parts) if len(parts) > 1 else parts[0])

    def _shard_gradients(self, points: Sequence[Tensor], row: int, full: FullBatch) -> list[Tensor]:
        """One local agent's full gradient at each point, each of shape (1, parameters)."""
        shard, seeds = self._sampler.shard(row, full)
        rows = [point[row] for point in points]
        gradients = self._backend.shard_gradients(rows, row, shard, seeds, self._loss_scale)
        return [gradient[None] for gradient in gradients]


def _row_norms(rows: Tensor, block: int = 4096) -> Tensor:
    """Block by block, since one float32 sum of 30 million squares is off by 0.2% on a CPU."""
    whole_blocks = rows.shape[1] // block
    head = rows[:, : whole_blocks * block].unflatten(1, (whole_blocks, block))
    tail = rows[:, whole_blocks * block :]
    parts = torch.cat([torch.linalg.vector_norm(head, dim=2), tail], dim=1)
    return torch.linalg.vector_norm(parts, dim=1, keepdim=True)
