"""From arrays, tables and their tuples or dicts to trees of tensors, each of its own type."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import SparseRows, check_dense_size
from dstorm.problem.samples.trees import Samples, Tree, leaves, mapped

MAX_PARTS = 8


def _is_sparse(given: Any) -> bool:
    return hasattr(given, "toarray") or getattr(given, "layout", torch.strided) != torch.strided


def _as_sparse_rows(given: Any, name: str) -> SparseRows | Tensor:
    """From a SciPy matrix or a PyTorch tensor, in any sparse format."""
    if isinstance(given, Tensor):
        entries = given.detach().to_sparse_coo().coalesce()
        if entries.dense_dim():
            return as_tensor(given)
        rows, columns = entries.indices()
        starts = torch.searchsorted(rows, torch.arange(len(given) + 1, device=rows.device))
        values = entries.values()
    else:
        if not (matrix := given.tocsr()).has_canonical_format:
            (matrix := matrix.copy()).sum_duplicates()
        parts = matrix.indptr, matrix.indices[: matrix.nnz], matrix.data[: matrix.nnz]
        starts, columns, values = map(as_tensor, parts)
    if len(columns) and not 0 <= columns.min() <= columns.max() < given.shape[1]:
        raise DstormError(f"{name} is a sparse matrix with entries outside its shape")
    return SparseRows(starts.long(), columns, values, given.shape[1])


def as_tensor(given: Any) -> Tensor:
    if _is_sparse(given):
        check_dense_size(given.shape, "unless it is one matrix of all the inputs")
        given = given.toarray() if hasattr(given, "toarray") else given.to_dense()
    if isinstance(given, Tensor):
        return given.detach()
    try:
        array = np.asarray(given)
        if array.dtype == object and not any(isinstance(one, str) for one in array.flat):
            array = array.astype(np.float64)  # a table whose columns differ in type
        if array.dtype.kind == "u" and array.itemsize > 1:
            array = array.astype(np.int64)  # which PyTorch can index
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError):
        shown = " ".join(repr(given).split())
        raise DstormError(
            f"data must be numbers in rows of one shape, but this is {shown:.80}:"
            " number any labels and categories from 0, fill in gaps, and pad sequences"
        ) from None


def _is_parts(given: Any) -> bool:
    return isinstance(given, tuple | list) and any(
        hasattr(part, "shape") or isinstance(part, Mapping) or _is_parts(part) for part in given[:1]
    )


def as_tree(given: Any) -> Tree:
    """A sequence of arrays is taken for several inputs, and one of numbers for a vector."""
    if isinstance(given, Mapping):
        return {key: as_tree(part) for key, part in given.items()}
    if _is_parts(given) and not isinstance(given[0], np.generic):
        parts = map(as_tree, given)
        return given._make(parts) if hasattr(given, "_make") else tuple(parts)
    return given if given is None or isinstance(given, Pixels) else as_tensor(given)


def as_pair(given: Any) -> tuple[Any, Any]:
    """Inputs on their own have no targets."""
    if not isinstance(given, tuple | list):
        return given, None
    if len(given) not in (1, 2):
        raise DstormError(
            f"data must come as (inputs, targets), not as {len(given)} parts: put several inputs"
            " in a tuple or dict, as in ((a, b), targets)"
        )
    return given[0], given[1] if len(given) == 2 else None


def as_samples(given: Any, name: str) -> Samples:
    """A whole set. A sequence with one array for each sample is stacked."""
    pair = as_pair(given)

    def converted(part: Any, other: Any) -> Tree:
        one_each = _is_parts(part) and hasattr(other, "__len__") and len(part) == len(other)
        if one_each and (hasattr(other, "shape") or not _is_parts(other) or len(part) > MAX_PARTS):
            return as_tensor(part)
        return as_tree(part)

    stays_sparse = _is_sparse(pair[0]) and len(pair[0].shape) == 2
    inputs = _as_sparse_rows(pair[0], name) if stays_sparse else converted(*pair)
    samples = inputs, converted(*pair[::-1])
    if (
        not leaves(samples[0])
        or len(rows := {part.shape[:1] for part in leaves(samples)}) > 1
        or rows & {(), (0,)}
    ):
        shapes = mapped(lambda part: list(part.shape), samples)
        raise DstormError(
            f"{name} needs as many targets as inputs, and at least one, but their shapes are"
            f" {shapes[0]} and {shapes[1]}"
        )
    return samples


def cast(samples: Samples, like: Samples, name: str) -> Samples:
    """With the types and device of `like`. Only the rounding of real numbers may change a value."""

    def one(example: Tensor, given: Any) -> Any:
        if isinstance(given, Pixels):
            if example.is_floating_point():
                return given.to(example.dtype).to(example.device)
            given = given.dense()
        if isinstance(given, SparseRows):
            return given.with_values(one(example, given.values)).to(example.device)
        result = given.to(example.dtype)
        if result is not given:
            rounds = result.is_floating_point() and not given.is_complex()
            kept = result.isinf() == given.isinf() if rounds else result.to(given.dtype) == given
            if not kept.all():
                raise DstormError(
                    f"{name} has the value {given[~kept][0].item():g}, which is no {example.dtype},"
                    " the type in which the model takes the training data: convert or scale it"
                )
        return result.to(example.device)

    if (found := shapes_of(samples, sizes=False)) != (wanted := shapes_of(like, sizes=False)):
        raise DstormError(
            f"a sample of {name} has the parts {found}, but one of the training data has {wanted}"
        )
    return mapped(one, like, samples)


def shapes_of(samples: Samples, sizes: bool = True) -> Tree:
    """The shape of a sample's every part; or, without `sizes`, just how the parts are nested."""
    return mapped(lambda part: list(part.shape[1:]) if sizes else "…", samples)
