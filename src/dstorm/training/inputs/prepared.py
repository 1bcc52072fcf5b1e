"""Reading a prepared data set as tensors: the shards of one rank's agents, and the test rows."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dstorm.data.dataset import Dataset
from dstorm.data.fitted import Images, Preparation
from dstorm.data.named_inputs import NamedInput
from dstorm.data.partitions import Shards
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import dense
from dstorm.problem.samples.trees import Samples, Tree, mapped, rows_of

READ_BYTES = 2**25
"""How much of a stored array is mapped into memory at a time."""


class RankData(NamedTuple):
    data: dict[int, Samples]
    """By agent, its training samples."""
    test: Samples | None
    """The partition's validation rows if it has any, and otherwise the test rows."""


def read_shards(dataset: Dataset, shards: Shards, own: range, dtype: torch.dtype) -> RankData:
    """The samples of the agents `own`, which are views of one tensor, and those to test on."""

    def read(inputs: Any, targets: Any, rows: np.ndarray) -> Samples:
        x = _read_inputs(dataset.preparation, inputs, rows, dtype)
        if dataset.reproduces_inputs:
            return x, x
        if targets is None:
            return x, None
        return x, _read_rows(targets, rows, torch.int64 if dataset.classes else dtype)

    own_shards = shards.rows[own.start : own.stop]
    samples = read(dataset.train_inputs, dataset.train_targets, np.concatenate(own_shards))
    ends = np.cumsum([0, *map(len, own_shards)]).tolist()
    data = {agent: rows_of(samples, slice(ends[i], ends[i + 1])) for i, agent in enumerate(own)}
    test = None
    if len(shards.validation):
        test = read(dataset.train_inputs, dataset.train_targets, shards.validation)
    elif dataset.test_rows:
        test = read(dataset.test_inputs, dataset.test_targets, np.arange(dataset.test_rows))
    return RankData(data, test)


def dense_inputs(preparation: Preparation, stored: Any, rows: slice) -> Tree:
    """A few rows of prepared inputs as a model sees them: dense, scaled, [rows, *shape]."""
    chosen = stored[rows] if isinstance(stored, np.ndarray) else stored[rows].toarray()
    dtype = getattr(torch, preparation.dtype)
    return mapped(dense, _read_inputs(preparation, np.array(chosen), np.arange(len(chosen)), dtype))


def _read_inputs(
    preparation: Preparation, stored: Any, rows: np.ndarray, dtype: torch.dtype
) -> Any:
    """These rows of prepared inputs: a tensor, a dict, `Pixels`, or a sparse matrix."""
    if not isinstance(stored, np.ndarray):
        return stored[rows]
    if preparation.named:
        exact = torch.promote_types(dtype, torch.float32)  # in which whole numbers were stored
        return _taken_apart(_read_rows(stored, rows, exact), preparation.named)
    images = preparation.whole
    if not isinstance(images, Images):
        return _read_rows(stored, rows, dtype)

    def for_each_pixel(by_channel: list[float]) -> Tensor:
        values = torch.tensor(by_channel, dtype=dtype).view(-1, 1, 1)
        return values.expand(images.shape).reshape(stored.shape[1:])

    pixels = _read_rows(stored, rows, torch.uint8)
    return Pixels(pixels, for_each_pixel(images.mean), for_each_pixel(images.std))


def _taken_apart(rows: Tensor, named: list[NamedInput]) -> dict[str, Tensor]:
    """The dict whose entries lie side by side in these rows."""
    parts = rows.split([prod(one.shape) for one in named], dim=1)
    types = {"real": rows.dtype, "integer": torch.int64, "bool": torch.bool}
    return {
        one.name: part.reshape(len(rows), *one.shape).to(types[one.kind]).contiguous()
        for one, part in zip(named, parts, strict=True)
    }


def _read_rows(array: Any, rows: np.ndarray, dtype: torch.dtype) -> Tensor:
    """Just these rows. A stored array is mapped piece by piece, so it is never held twice."""
    result = torch.empty(len(rows), *array.shape[1:], dtype=dtype)
    file = getattr(array, "filename", None)
    order = np.argsort(rows)
    step = max(1, READ_BYTES // array[:1].nbytes)
    cuts = np.searchsorted(rows[order], range(step, len(array), step))
    for piece in np.split(order, cuts):
        if len(piece):
            source = np.load(str(file), mmap_mode="r") if file else array
            result[piece] = torch.from_numpy(source[rows[piece]]).to(dtype)
    return result
