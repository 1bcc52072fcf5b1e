"""What the problem asks of any way of computing gradients."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Protocol

from torch import Tensor

from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import Samples, Tree, leaves, mapped, rows_of

SHARD_CHUNK = 2048
"""Samples at a time in the gradient of a whole shard."""
Seeds = Callable[[int], int]


class Batch:
    """Samples for each agent of this process.

    With an `index` (agents × samples), they are those rows of the given tensors, which are copied
    out only when asked for: the kernels read them where they lie.
    """

    def __init__(
        self,
        inputs: Tree,
        targets: Tree,
        noise: Seeds,
        index: Tensor | None = None,
        place: tuple[int, int] | None = None,
    ) -> None:
        """`noise` gives, for a row of this batch, the seed of its dropout masks. `place` is the
        number of its first agent among those of all ranks, and how many those are."""
        self.source, self.noise, self.index = (inputs, targets), noise, index
        self.agents, self.size = (leaves(inputs)[0] if index is None else index).shape[:2]
        self.place = place or (0, self.agents)

    @classmethod
    def of(cls, samples: Samples, noise: Seeds, place: tuple[int, int] | None = None) -> "Batch":
        return cls(*samples, noise, place=place)

    @cached_property
    def inputs(self) -> Tree:
        """agents × samples × the shape of a sample"""
        return mapped(self._chosen, self.source[0])

    @cached_property
    def targets(self) -> Tree:
        """agents × samples (× the shape of a target)"""
        return mapped(self._chosen, self.source[1])

    def of_agent(self, row: int) -> Samples:
        """Sparse inputs stay sparse here."""
        if self.index is not None and isinstance(self.source[0], SparseRows):
            return rows_of(self.source, self.index[row])
        return rows_of((self.inputs, self.targets), row)

    def in_blocks(
        self, most: int, work: Callable[..., list[Tensor]], *rows: Tensor
    ) -> list[Tensor]:
        """`work(batch, *rows)`, on at most `most` agents at a time.

        PyTorch may round by a tensor's shape, and by a value's place in it. So on the CPU the
        blocks are cut from all ranks' agents, and a rank fills in for those that it lacks.
        """
        first, total = self.place if rows[0].is_cpu else (0, self.agents)
        if self.agents == total <= most:
            return work(self, *rows)
        size, results = math.ceil(total / math.ceil(total / most)), list[Tensor]()
        for start in range(first // size * size - first, self.agents, size):
            agents = range(start, min(start + size, total - first))
            own = range(max(start, 0), min(agents.stop, self.agents))
            taken = [min(max(agent, own[0]), own[-1]) for agent in agents]
            pick = slice(own.start, own.stop) if own == agents else taken
            source, index = (
                (rows_of(self.source, pick), None)
                if self.index is None
                else (self.source, self.index[pick])
            )
            block = Batch(source[0], source[1], partial(self._noise_of, taken), index)
            parts = work(block, *(one[pick] for one in rows))
            results = results or [part.new_empty(self.agents, part.shape[1]) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[own.start : own.stop] = part[own.start - start : own.stop - start]
        return results

    def _noise_of(self, agents: list[int], row: int) -> int:
        return self.noise(agents[row])

    def _chosen(self, rows: Tensor) -> Tensor:
        if self.index is None:
            return rows
        if isinstance(rows, SparseRows):
            return rows[self.index.reshape(-1)].dense().unflatten(0, self.index.shape)
        return rows.index_select(0, self.index.reshape(-1)).view(
            self.agents, self.size, *rows.shape[1:]
        )


class Totals(NamedTuple):
    """Sums over some samples."""

    loss: Tensor | float
    correct: Tensor | float
    gradient: Tensor | None
    terms: Tensor | float
    """What `loss` and `gradient` are divided by, for their means."""
    judged: Tensor | float
    """The labels that `correct` is out of; 0 unless the targets are classes."""


class Gradients(Protocol):
    """Results are new tensors, and an agent's row never depends on the other rows."""

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        """For each point (agents × parameters), `scale` × each agent's mean-loss gradient."""

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        """g(x) + keep · (d − g(x_old)), where g is what `gradients` gives."""
        g, g_old = self.gradients((x, x_old), batch, scale)
        return g.sub_(g_old.sub_(d), alpha=keep)

    def totals(self, row: Tensor, inputs: Tree, targets: Tree, gradient: bool) -> Totals:
        """Sums over any number of samples at one row, in evaluation mode."""


class Backend(Gradients, Protocol):
    compiled: bool = False
    """Whether the kernels are loaded for every batch, so that mixing may as well use them."""
    takes_shards: bool = False
    """Whether `gradients` is faster for small shards too, given as one batch."""
    account: str = ""
    """For the log: how the gradients are taken, and why."""

    def shard_gradients(
        self, rows: Sequence[Tensor], agent: int, shard: Samples, noise: Seeds, scale: float
    ) -> list[Tensor]:
        """As `gradients`, for one local agent on all its samples. `noise` takes a chunk's start."""
