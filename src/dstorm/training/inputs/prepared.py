"""A prepared data set, as the data of one rank's agents."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dstorm.data.dataset import Dataset
from dstorm.data.partitions import Shards
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import dense
from dstorm.problem.samples.trees import Samples, rows_of

READ_BYTES = 2**25


class Dealt(NamedTuple):
    data: dict[int, Samples]
    test: Samples | None
    """The partition's validation rows, if it has any."""


def dealt(dataset: Dataset, shards: Shards, own: range, dtype: torch.dtype) -> Dealt:
    def read(inputs: Any, targets: Any, rows: np.ndarray) -> Samples:
        x = as_inputs(dataset.preparation, inputs, rows, dtype)
        if dataset.reproduces_inputs:
            return x, x
        kind = torch.int64 if dataset.classes else dtype
        return x, None if targets is None else _read(targets, rows, kind)

    train, rows = (dataset.train_inputs, dataset.train_targets), shards.rows[own.start : own.stop]
    mine, ends = read(*train, np.concatenate(rows)), np.cumsum([0, *map(len, rows)]).tolist()
    data = {agent: rows_of(mine, slice(*ends[i : i + 2])) for i, agent in enumerate(own)}
    if len(shards.validation):
        return Dealt(data, read(*train, shards.validation))
    tested = np.arange(dataset.test_rows)
    return Dealt(
        data, read(dataset.test_inputs, dataset.test_targets, tested) if len(tested) else None
    )


def as_inputs(
    preparation: dict[str, Any], stored: Any, rows: np.ndarray, dtype: torch.dtype
) -> Any:
    """These rows of prepared inputs: a tensor, `Pixels`, or a sparse matrix that is cast later."""
    if not isinstance(stored, np.ndarray):
        return stored[rows]
    if stored.dtype != np.uint8:
        return _read(stored, rows, dtype)
    whole = preparation["whole"]
    mean, std = (
        torch.tensor(whole[key], dtype=dtype)
        .view(-1, 1, 1)
        .expand(whole["shape"])
        .reshape(stored.shape[1:])
        for key in ("mean", "std")
    )
    return Pixels(_read(stored, rows, torch.uint8), mean, std)


def dense_inputs(preparation: dict[str, Any], stored: Any, rows: slice) -> Tensor:
    """A few rows, in the type of their real numbers."""
    chosen = stored[rows] if isinstance(stored, np.ndarray) else stored[rows].toarray()
    dtype = getattr(torch, preparation.get("dtype", "float32"))
    return dense(as_inputs(preparation, np.array(chosen), np.arange(len(chosen)), dtype))


def _read(array: Any, rows: np.ndarray, dtype: torch.dtype) -> Tensor:
    """Just these rows. A stored array is mapped piece by piece, so it is never held twice."""
    result = torch.empty(len(rows), *array.shape[1:], dtype=dtype)
    order = np.argsort(rows)
    step = max(1, READ_BYTES // array[:1].nbytes)
    for piece in np.split(order, np.searchsorted(rows[order], range(step, len(array), step))):
        if len(piece):
            file = getattr(array, "filename", None)
            source = np.load(str(file), mmap_mode="r") if file else array
            result[piece] = torch.from_numpy(source[rows[piece]]).to(dtype)
    return result
