"""Inputs that are mostly zeros, held as compressed sparse rows (CSR)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dstorm.base.deferred import Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.to_device import to_device
from dstorm.problem.samples.pixels import Pixels

MAX_DENSE_VALUES = 2**30


def check_dense_size(shape: Sequence[int], why: str) -> None:
    """Refuse to make this much sparse data dense. `why` completes the message."""
    if torch.Size(shape).numel() > MAX_DENSE_VALUES:
        raise DstormError(
            f"sparse data is made dense {why}, and the shape {list(shape)} is beyond the limit of"
            f" {MAX_DENSE_VALUES:,} values: use fewer rows or features"
        )


def _starts(lengths: Tensor) -> Tensor:
    """Where rows of these lengths start, and then where the last one ends."""
    return torch.nn.functional.pad(lengths.cumsum(0), (1, 0))


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Row i has `values[starts[i]:starts[i + 1]]`, at those `columns`, which ascend.

    It has the few attributes of a tensor that a leaf of a tree of samples needs. `starts` stays
    on the host, which so knows the size of any rows without waiting for a GPU.
    """

    starts: Tensor
    columns: Tensor
    values: Tensor
    width: int
    ndim = 2

    @classmethod
    def of_dense(cls, rows: Tensor) -> "SparseRows":
        kept = rows != 0
        return cls(_starts(kept.sum(1)).cpu(), kept.nonzero()[:, 1], rows[kept], rows.shape[1])

    @classmethod
    def joined(cls, parts: Sequence["SparseRows"]) -> "SparseRows":
        lengths = torch.cat([part.starts.diff() for part in parts])
        columns = torch.cat([part.columns for part in parts])
        values = torch.cat([part.values for part in parts])
        return cls(_starts(lengths), columns, values, parts[0].width)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def device(self) -> Any:
        return self.values.device

    def is_floating_point(self) -> bool:
        return self.values.is_floating_point()

    def to(self, type_or_device: Any) -> "SparseRows":
        values = self.values.to(type_or_device)
        return SparseRows(self.starts.cpu(), self.columns.to(values.device), values, self.width)

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.starts, self.columns, self.values

    def with_values(self, values: Tensor) -> "SparseRows":
        return replace(self, values=values)

    def __getitem__(self, rows: Any) -> "SparseRows":
        """A range of rows, which is not copied; or those of a list of numbers on the host."""
        if isinstance(rows, slice):
            first, last, _ = rows.indices(len(self))
            starts = self.starts[first : max(first, last) + 1]
            span = slice(int(starts[0]), int(starts[-1]))
            return SparseRows(starts - starts[0], self.columns[span], self.values[span], self.width)
        rows = to_device(rows, self.starts.device)
        old_starts = self.starts.index_select(0, rows)
        lengths = self.starts.index_select(0, rows + 1) - old_starts
        starts = _starts(lengths)
        # Each value lies as far from its new place as its row's start does.
        shifts = to_device(old_starts - starts[:-1], self.device)
        lengths = to_device(lengths, self.device)
        places = shifts.repeat_interleave(lengths, output_size=int(starts[-1]))
        places += torch.arange(len(places), device=self.device)
        columns = self.columns.index_select(0, places)
        values = self.values.index_select(0, places)
        return SparseRows(starts, columns, values, self.width)

    def row_numbers(self) -> Tensor:
        """The row that each value is in."""
        lengths = to_device(self.starts.diff(), self.device)
        return torch.repeat_interleave(lengths, output_size=len(self.values))

    def as_tensor(self) -> Tensor:
        """A sparse COO tensor, with its own copy of the values."""
        places = torch.stack([self.row_numbers(), self.columns.long()])
        return torch.sparse_coo_tensor(
            places, self.values.clone(), self.shape, is_coalesced=True, check_invariants=False
        )

    def dense(self, why: str = "for a model that does not begin with a dense layer") -> Tensor:
        check_dense_size(self.shape, why)
        return self.values.new_zeros(self.shape).index_put_(
            (self.row_numbers(), self.columns.long()), self.values
        )


def dense(part: Any) -> Tensor:
    """Any leaf of a tree of samples as a plain tensor."""
    return part.dense() if isinstance(part, SparseRows | Pixels) else part
