"""What the problem asks of any way of computing gradients."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

from torch import Tensor

from dstorm.problem.sparse import SparseRows
from dstorm.problem.trees import Samples, Tree, leaves, mapped, rows_of

SHARD_CHUNK = 2048
"""Samples at a time in the gradient of a whole shard."""
Seeds = Callable[[int], int]


class Batch:
    """Samples for each agent of this process.

    With an `index` (agents × samples), they are those rows of the given tensors, which are copied
    out only when asked for: the kernels read them where they lie.
    """

    def __init__(
        self, inputs: Tree, targets: Tree, noise: Seeds, index: Tensor | None = None
    ) -> None:
        """`noise` gives, for a row of this batch, the seed of its dropout masks."""
        self.source, self.noise, self.index = (inputs, targets), noise, index
        self.size = (leaves(inputs)[0] if index is None else index).shape[1]
        self.scalar_targets = getattr(targets, "ndim", 0) == (2 if index is None else 1)

    @classmethod
    def of(cls, samples: Samples, noise: Seeds) -> "Batch":
        return cls(*samples, noise)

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

    def _chosen(self, rows: Tensor) -> Tensor:
        if self.index is None:
            return rows
        if isinstance(rows, SparseRows):
            return rows[self.index.reshape(-1)].dense().unflatten(0, self.index.shape)
        return rows.index_select(0, self.index.reshape(-1)).unflatten(0, self.index.shape)


class Totals(NamedTuple):
    """Sums over some samples, as tensors on their device."""

    loss: Tensor
    correct: Tensor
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

    def shard_gradients(
        self, rows: Sequence[Tensor], agent: int, shard: Samples, noise: Seeds, scale: float
    ) -> list[Tensor]:
        """As `gradients`, for one local agent on all its samples. `noise` takes a chunk's start."""
