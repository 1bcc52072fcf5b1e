"""What the problem and the metrics ask of any way of computing gradients."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dstorm.problem.gradients.chunks import in_blocks
from dstorm.problem.samples.batch import Batch, Seeds
from dstorm.problem.samples.trees import Samples, Tree

SHARD_CHUNK = 2048
"""The most samples at a time in the gradient of a whole shard."""


class Unsuited(Exception):
    """A fast path cannot take this module, loss or batch. The message says why."""


class Totals(NamedTuple):
    """Sums over some samples."""

    loss: Tensor | float
    correct: Tensor | float
    gradient: Tensor | None
    """Of shape (parameters,), if it was asked for."""
    terms: Tensor | float
    """What `loss` and `gradient` are divided by, for their means."""
    judged: Tensor | float
    """The labels that `correct` is out of; 0 unless the targets are classes."""

    def mean_gradient(self, scale: float, dtype: torch.dtype) -> Tensor:
        """`scale` × the gradient of the mean loss."""
        assert self.gradient is not None
        result = torch.empty_like(self.gradient, dtype=dtype)
        for block, part in in_blocks(result, self.gradient):
            block.copy_(part * (scale / self.terms))
        return result


class GradientPath(Protocol):
    """One way to compute gradients. Results are new tensors, and no row depends on another."""

    batched_shard_size: int = SHARD_CHUNK
    """Up to this size, whole shards go to `gradients` as one batch. Larger ones go in chunks."""

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        """For each point (agents, parameters), `scale` × each agent's gradient of its mean loss."""

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        """g(x) + keep · (d − g(x_old)), where g is what `gradients` gives."""
        g, g_old = self.gradients((x, x_old), batch, scale)
        return g.sub_(g_old.sub_(d), alpha=keep)

    def totals(self, row: Tensor, inputs: Tree, targets: Tree, gradient: bool) -> Totals:
        """Sums over any number of samples at the weights `row`, in evaluation mode."""


class Backend(GradientPath, Protocol):
    """What a run uses. Unlike a fast path alone, it takes every batch, and whole shards too."""

    compiled: bool = False
    """Whether the kernels are loaded for every batch, so that mixing may as well use them."""
    batched_shard_size: int = 0
    description: str = ""
    """For the log: how the gradients are taken, and why."""

    def shard_gradients(
        self, rows: Sequence[Tensor], agent: int, shard: Samples, seeds: Seeds, scale: float
    ) -> list[Tensor]:
        """As `gradients`, for one local agent on all its samples. `seeds` takes a chunk's start."""

    def totals_of_each(
        self, row: Tensor, parts: Sequence[Samples], gradient: bool
    ) -> Iterator[Totals]:
        """The `totals` of each part of one set, in order."""
        return (self.totals(row, *part, gradient) for part in parts)
