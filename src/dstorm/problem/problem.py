"""The problem as a method sees it. It counts every sample and gradient."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.randomness import derived_seed, stream
from dstorm.problem.gradients.backend import SHARD_CHUNK, Backend, Batch
from dstorm.problem.penalties import BoundPenalty
from dstorm.problem.samples.augmentation import Augment
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sampling import BLOCK, Numbers, Resident, Streams
from dstorm.problem.samples.sparse import dense
from dstorm.problem.samples.trees import Samples, count, joined, rows_of, stacked


class NeedsAllData(DstormError):
    """A method asked a stream for a full gradient."""


class Everything(NamedTuple):
    """The batch of all samples. The `moment` at which it was drawn keys its random numbers."""

    moment: int


class Problem:
    """Batches, gradients and the proximal map, for the agents that this process holds.

    Every tensor has one row for each of those agents and one column for each parameter.
    """

    shard_size: float
    """The mean number of samples of an agent; NaN for streams."""
    regularized: bool = True
    """Whether there is a regulariser."""

    def __init__(
        self,
        data: Resident | Streams,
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
        """`agents` is their number on all ranks, if `own` is not all. `spent` gives the share used
        of a budget that is not in iterations."""
        self._iterations, self.shard_size = iterations, data.mean_size
        self._told_budget = False  # until then, this is also the beginning of any longer run
        self._place = own.start, agents or own.stop
        self.counts = {"drawn": 0.0, "sweeps": 0.0, "gradients": 0.0}
        self.last_prox: Tensor | None = None
        self._data, self._backend, self._prox = data, backend, prox
        self._own, self._seed, self._scale = own, seed, loss_scale
        self._spent, self._penalty, self._augment = spent, penalty, augment
        self._keys = Numbers(self._block_of_keys, torch.device("cpu"))

    def draw(self, size: int | Literal["full"]) -> Batch | Everything:
        """A fresh batch of `size` samples for each agent, or all of its samples."""
        if size == "full":
            self.counts["sweeps"] += 1
            return Everything(int(self.counts["gradients"]))
        position = int(self.counts["drawn"])
        self.counts["drawn"] += size
        data, noise = self._data, partial(self._noise, 0, (position,))
        if not isinstance(data, Resident):
            batch = Batch.of(data.take(size), noise, self._place)
        elif data.readers:
            rows = (
                data.index(position, size).cpu() - torch.tensor(data.starts[:-1])[:, None]
            ).tolist()
            parts = zip(data.readers, rows, self._keys.at(position, size).tolist(), strict=True)
            samples = stacked([read(chosen, keys) for read, chosen, keys in parts])
            batch = Batch.of(samples, noise, self._place)
        elif isinstance(data.inputs, Pixels):
            pixels, targets = rows_of((data.inputs, data.targets), data.index(position, size))
            batch = Batch(pixels.dense(), targets, noise, place=self._place)
        else:
            batch = Batch(data.inputs, data.targets, noise, data.index(position, size), self._place)
        if self._augment:
            keys = self._keys.at(position, size).to(batch.inputs.device, non_blocking=True)
            return Batch(self._augment(batch.inputs, keys), batch.targets, noise, place=self._place)
        return batch

    def gradient(self, x: Tensor, batch: Batch | Everything) -> Tensor:
        """g(x; B): each agent's gradient of its mean loss on the batch, and of the penalty."""
        return self.gradients(batch, x)[0]

    def gradients(self, batch: Batch | Everything, *points: Tensor) -> list[Tensor]:
        """g(x; B) at several points, faster than one by one. All see the same random numbers."""
        if isinstance(batch, Everything):
            self.counts["gradients"] += len(points) * self.shard_size
            results = self._on_shards(points, batch.moment)
        else:
            self.counts["gradients"] += len(points) * batch.size
            results = self._backend.gradients(points, batch, self._scale)
        if self._penalty:
            for result, point in zip(results, points, strict=True):
                self._penalty.add_gradient(result, point, self._scale)
        return results

    def recursion(
        self, d: Tensor, x: Tensor, x_old: Tensor, keep: float, batch: Batch | Everything
    ) -> Tensor:
        """g(x; B) + keep · (d − g(x₋; B)), faster than from the two gradients."""
        if isinstance(batch, Everything):
            g, g_old = self.gradients(batch, x, x_old)
            return g.sub_(g_old.sub_(d), alpha=keep)
        self.counts["gradients"] += 2 * batch.size
        result = self._backend.recursion(x, x_old, d, keep, batch, self._scale)
        if self._penalty:
            self._penalty.add_gradient(result, x, self._scale)
            self._penalty.add_gradient(result, x_old, -keep * self._scale)
        return result

    def full_gradient(self, x: Tensor, *, counts_as_pass: bool = True) -> Tensor:
        """Each agent's gradient on its whole shard."""
        self.counts["sweeps"] += counts_as_pass
        return self.gradient(x, Everything(int(self.counts["gradients"])))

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

    def normal(self, like: Tensor, k: int, draw: int = 0) -> Tensor:
        """Standard normal noise in the shape of `like`, each row from its agent's own stream.

        It follows from the seed, the iteration k, and `draw`, for several in an iteration.
        """
        rngs = (stream(self._seed, "noise", agent, k, draw) for agent in self._own)
        return torch.as_tensor(np.stack([rng.standard_normal(like.shape[1:]) for rng in rngs])).to(
            like
        )

    def passes(self) -> float:
        return self.counts["drawn"] / self.shard_size + self.counts["sweeps"]

    @property
    def iterations(self) -> int | None:
        """K, if the budget is in iterations."""
        self._told_budget = True
        return self._iterations

    def spent(self, k: int) -> float:
        """The share of the budget that is used up, at the start of iteration k."""
        if self.iterations:
            return k / self.iterations
        if not self._spent:
            raise DstormError(
                "this schedule follows the budget, and there is none: give iterations"
            )
        return min(self._spent(), 1.0)

    def _on_shards(self, points: Sequence[Tensor], moment: int) -> list[Tensor]:
        """Neighbouring agents with small shards of one size go together, as a batch."""
        if not isinstance(data := self._data, Resident):
            raise NeedsAllData
        backend, parts = self._backend, []
        as_held = not (data.readers or self._augment or isinstance(data.inputs, Pixels))
        for rows, size, place in data.groups:
            if backend.takes_shards and as_held and size <= SHARD_CHUNK:
                ends = data.starts[rows.start], data.starts[rows.stop]
                index = torch.arange(*ends, device=points[0].device).view(-1, size)
                noise = partial(self._noise, rows.start, (moment, 0))
                batch = Batch(data.inputs, data.targets, noise, index, place)
                own = [point[rows.start : rows.stop] for point in points]
                parts.append(backend.gradients(own, batch, self._scale))
            else:
                parts += [rows_of(self._on_shard(points, data, row, moment), None) for row in rows]
        return list(joined(parts) if len(parts) > 1 else parts[0])

    def _on_shard(
        self, points: Sequence[Tensor], data: Resident, row: int, moment: int
    ) -> list[Tensor]:
        def noise(start: int) -> int:
            return self._noise(row, (moment, start), 0)

        rows, shard = [point[row] for point in points], self._varied(data.shard(row), row, moment)
        return self._backend.shard_gradients(rows, row, shard, noise, self._scale)

    def _varied(self, shard: Samples, row: int, moment: int) -> Samples:
        readers = getattr(self._data, "readers", None)
        if not (readers or self._augment):
            return shard
        rng = stream(self._seed, "variations of a shard", self._own[row], moment)
        keys = rng.integers(2**32, size=count(shard))
        inputs, targets = readers[row](list(range(len(keys))), keys.tolist()) if readers else shard
        if self._augment:
            inputs = self._augment(dense(inputs), torch.from_numpy(keys).to(inputs.device))
        return inputs, targets

    def _block_of_keys(self, block: int) -> np.ndarray:
        """A random integer for each sample that an agent draws, which sets how it varies."""
        rngs = (stream(self._seed, "variations", agent, block) for agent in self._own)
        return np.stack([rng.integers(2**32, size=BLOCK) for rng in rngs])

    def _noise(self, first_row: int, keys: tuple[int, ...], row: int) -> int:
        return derived_seed(self._seed, "dropout", self._own[first_row + row], *keys)
