"""The problem as a method sees it. It counts every sample and gradient."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.randomness import derived_seed, stream
from dstorm.problem.backend import Backend, Batch
from dstorm.problem.sampling import Resident, Streams

FULL_GRADIENT_CHUNK = 2048


class NeedsAllData(DstormError):
    """A method asked a stream for a full gradient."""


class Problem:
    """Batches, gradients and the proximal map, for the agents that this process holds.

    Every tensor has one row for each of those agents and one column for each parameter.
    """

    iterations: int | None
    """K, if the budget is a number of iterations."""
    shard_size: float
    """The mean number of samples of an agent; NaN for streams."""

    def __init__(
        self,
        data: Resident | Streams,
        backend: Backend,
        prox: Callable[[Tensor, float], Tensor],
        own: range,
        seed: int,
        iterations: int | None,
        loss_scale: float,
    ) -> None:
        self.iterations, self.shard_size = iterations, data.mean_size
        self.counts = {"drawn": 0.0, "sweeps": 0.0, "gradients": 0.0}
        self.last_prox: Tensor | None = None
        self._data, self._backend, self._prox = data, backend, prox
        self._own, self._seed, self._scale = own, seed, loss_scale

    def draw(self, size: int) -> Batch:
        """A fresh batch of `size` samples for each agent."""
        position = int(self.counts["drawn"])
        self.counts["drawn"] += size
        data, noise = self._data, partial(self._noise, 0, (position,))
        if isinstance(data, Resident):
            return Batch(data.inputs, data.targets, noise, data.index(position, size))
        return Batch(*data.take(position, size), noise)

    def gradient(self, x: Tensor, batch: Batch) -> Tensor:
        """g(x; B): each agent's gradient of its mean loss on the batch."""
        return self.gradients(batch, x)[0]

    def gradients(self, batch: Batch, *points: Tensor) -> list[Tensor]:
        """g(x; B) at several points, faster than one by one. All see the same dropout masks."""
        self.counts["gradients"] += len(points) * batch.size
        return self._backend.gradients(points, batch, self._scale)

    def recursion(self, d: Tensor, x: Tensor, x_old: Tensor, keep: float, batch: Batch) -> Tensor:
        """g(x; B) + keep · (d − g(x₋; B)), faster than from the two gradients."""
        self.counts["gradients"] += 2 * batch.size
        return self._backend.recursion(x, x_old, d, keep, batch, self._scale)

    def full_gradient(self, x: Tensor, *, counts_as_pass: bool = True) -> Tensor:
        """Each agent's gradient of its mean loss on its whole shard."""
        if not isinstance(self._data, Resident):
            raise NeedsAllData
        total, moment = torch.zeros_like(x), int(self.counts["gradients"])
        for row, (inputs, targets) in enumerate(self._data.shards()):
            for start in range(0, len(inputs), FULL_GRADIENT_CHUNK):
                part = slice(start, start + FULL_GRADIENT_CHUNK)
                noise = partial(self._noise, row, (moment, start))
                chunk = Batch(inputs[None, part], targets[None, part], noise)
                share = self._scale * chunk.inputs.shape[1] / len(inputs)
                total[row] += self._backend.gradients([x[row, None]], chunk, share)[0][0]
        self.counts["sweeps"] += counts_as_pass
        self.counts["gradients"] += self.shard_size
        return total

    def prox(self, x: Tensor, step: float | list[float]) -> Tensor:
        """The proximal map of `step` × the regulariser. A list gives each agent its own step."""
        if isinstance(step, list):
            self.last_prox = torch.cat(list(map(self._prox, x.split(1), step)))
        else:
            self.last_prox = self._prox(x, step)
        return self.last_prox

    def uniform(self, k: int) -> float:
        """A random number in [0, 1) for iteration k, the same for every agent."""
        return float(stream(self._seed, "shared", k).random())

    def passes(self) -> float:
        return self.counts["drawn"] / self.shard_size + self.counts["sweeps"]

    def _noise(self, first_row: int, keys: tuple[int, ...], row: int) -> int:
        return derived_seed(self._seed, "dropout", self._own[first_row + row], *keys)
