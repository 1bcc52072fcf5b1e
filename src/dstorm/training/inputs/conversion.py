"""From arrays, tables and their tuples or dicts to trees of tensors, each of its own type."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.to_device import to_device
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import SparseRows, check_dense_size
from dstorm.problem.samples.trees import Samples, Tree, leaves, mapped

MAX_PARTS = 8
"""Where both readings fit, a longer sequence of arrays is taken for samples, not for inputs."""


def as_tensor(values: Any) -> Tensor:
    """A dense tensor, from anything that NumPy can make an array of numbers."""
    if _is_sparse(values):
        check_dense_size(values.shape, "unless it is one matrix of all the inputs")
        values = values.toarray() if hasattr(values, "toarray") else values.to_dense()
    if isinstance(values, Tensor):
        return values.detach()
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(entry, str) for entry in array.flat):
            array = array.astype(np.float64)  # a table whose columns differ in type
        if array.dtype.kind == "u" and array.itemsize > 1:
            array = array.astype(np.int64)  # which PyTorch can index
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError):
        shown = " ".join(repr(values).split())
        raise DstormError(
            f"data must be numbers in rows of one shape, but this is {shown:.80}:"
            " number any labels and categories from 0, fill in gaps, and pad sequences"
        ) from None


def as_tree(values: Any) -> Tree:
    """A sequence of arrays is taken for several inputs, and one of numbers for a vector."""
    if values is None or isinstance(values, Pixels):
        return values
    if isinstance(values, Mapping) and not _is_sparse(values):  # SciPy's DOK is a dict
        return {key: as_tree(part) for key, part in values.items()}
    if _holds_arrays(values) and not isinstance(values[0], np.generic):
        parts = map(as_tree, values)
        is_named_tuple = hasattr(values, "_make")
        return values._make(parts) if is_named_tuple else tuple(parts)
    return as_tensor(values)


def as_pair(data: Any) -> tuple[Any, Any]:
    """(inputs, targets), where the targets are None if the data is inputs alone."""
    if not isinstance(data, tuple | list):
        return data, None
    if len(data) not in (1, 2):
        raise DstormError(
            f"data must come as (inputs, targets), not as {len(data)} parts: put several inputs"
            " in a tuple or dict, as in ((a, b), targets)"
        )
    return data[0], data[1] if len(data) == 2 else None


def as_samples(data: Any, name: str) -> Samples:
    """A whole set, in which every tensor has one row for each sample. `name` is for errors."""
    raw_inputs, raw_targets = as_pair(data)
    if _is_sparse(raw_inputs) and len(raw_inputs.shape) == 2:
        inputs = _as_sparse_rows(raw_inputs, name)
    else:
        inputs = _as_rows(raw_inputs, beside=raw_targets)
    samples = inputs, _as_rows(raw_targets, beside=raw_inputs)
    lengths = {part.shape[:1] for part in leaves(samples)}
    if not leaves(inputs) or len(lengths) > 1 or lengths & {(), (0,)}:
        shapes = mapped(lambda part: list(part.shape), samples)
        raise DstormError(
            f"{name} needs as many targets as inputs, and at least one, but their shapes are"
            f" {shapes[0]} and {shapes[1]}"
        )
    return samples


def cast(samples: Samples, template: Samples, name: str) -> Samples:
    """With the types and device of `template`. Only rounding a real number may change a value."""
    found = _nesting(samples)
    wanted = _nesting(template)
    if found != wanted:
        raise DstormError(
            f"a sample of {name} has the parts {found}, but one of the training data has {wanted}"
        )
    return mapped(lambda like, part: _cast_part(part, like, name), template, samples)


def sample_shapes(samples: Samples) -> Tree:
    """The shape of each part of one sample."""
    return mapped(lambda part: list(part.shape[1:]), samples)


def _nesting(samples: Samples) -> Tree:
    return mapped(lambda _: "…", samples)


def _cast_part(part: Any, like: Tensor, name: str) -> Any:
    if isinstance(part, Pixels):
        if like.is_floating_point():
            return part.to(like.dtype).to(like.device)
        part = part.dense()
    if isinstance(part, SparseRows):
        return part.with_values(_cast_part(part.values, like, name)).to(like.device)
    result = part.to(like.dtype)
    if result is not part:
        may_round = result.is_floating_point() and not part.is_complex()
        kept = result.isinf() == part.isinf() if may_round else result.to(part.dtype) == part
        if not kept.all():
            raise DstormError(
                f"{name} has the value {part[~kept][0].item():g}, which is no {like.dtype},"
                " the type in which the model takes the training data: convert or scale it"
            )
    return to_device(result, like.device)


def _holds_arrays(values: Any) -> bool:
    """Whether it is a tuple or list of arrays or dicts, at any depth, rather than of numbers."""
    if not (isinstance(values, tuple | list) and values):
        return False
    first = values[0]
    return hasattr(first, "shape") or isinstance(first, Mapping) or _holds_arrays(first)


def _as_rows(values: Any, beside: Any) -> Tree:
    """Inputs, beside their targets; or the reverse. One array for each sample is stacked."""
    if _holds_arrays(values) and len(values) == _length(beside):
        beside_has_rows = hasattr(beside, "shape") or not _holds_arrays(beside)
        if beside_has_rows or len(values) > MAX_PARTS:
            return as_tensor(values)
    return as_tree(values)


def _length(values: Any) -> int | None:
    if _is_sparse(values):  # SciPy refuses `len`, or counts the entries
        return int(values.shape[0])
    return len(values) if hasattr(values, "__len__") else None


def _is_sparse(values: Any) -> bool:
    return hasattr(values, "toarray") or getattr(values, "layout", torch.strided) != torch.strided


def _as_sparse_rows(matrix: Any, name: str) -> SparseRows | Tensor:
    """From a SciPy matrix or a PyTorch tensor, in any sparse format."""
    if isinstance(matrix, Tensor):
        entries = matrix.detach().to_sparse_coo().coalesce()
        if entries.dense_dim():
            return as_tensor(matrix)
        rows, columns = entries.indices()
        starts = torch.searchsorted(rows, torch.arange(len(matrix) + 1, device=rows.device))
        values = entries.values()
    else:
        csr = matrix.tocsr()
        if not csr.has_canonical_format:
            csr = csr.copy()  # the caller's matrix stays as it is
            csr.sum_duplicates()
        starts = as_tensor(csr.indptr)
        columns = as_tensor(csr.indices[: csr.nnz])
        values = as_tensor(csr.data[: csr.nnz])
    width = matrix.shape[1]
    if len(columns) and not 0 <= columns.min() <= columns.max() < width:
        raise DstormError(f"{name} is a sparse matrix with entries outside its shape")
    return SparseRows(starts.long().cpu(), columns, values, width)
