"""Gradients by the Numba kernels in `dstorm.kernels`: float32 on the CPU."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dstorm.base.threads import VALUE_COST, threads_for
from dstorm.problem.gradients.backend import GradientPath, Totals, Unsuited
from dstorm.problem.gradients.recognise import LENET_INPUT, Criterion, Stack
from dstorm.problem.samples.batch import Batch
from dstorm.problem.samples.sparse import dense
from dstorm.problem.samples.trees import Samples

CHUNK = 4096
"""Samples summed in float32 before their total joins one in float64."""
CALL_VALUES = 2**24
"""A call takes chunks until their gradients, and any copied inputs, have so many values."""


class _Source(NamedTuple):
    """Samples as the kernel reads them."""

    fields: tuple[int, int, int]
    """The addresses of the inputs and of the targets, and the number of rows."""
    tensors: tuple[Tensor, Tensor]
    """What lies at those addresses, and so must stay alive."""


class Compiled(GradientPath):
    """Checks each tensor, and hands its address to the kernel for dense layers or for LeNet."""

    batched_shard_size = CHUNK

    def __init__(self, model: Stack, criterion: Criterion) -> None:
        from dstorm.kernels.samples import CALL
        from dstorm.kernels.team import Team

        kernel = import_module(f"dstorm.kernels.{'lenet' if model.convolutions else 'dense'}")
        self._team = Team(kernel.run, CALL, partial(kernel.plan, model=model, criterion=criterion))
        self._size = model.size
        self._classifies = criterion.name in ("cross_entropy", "logistic")
        self._input_width = math.prod(LENET_INPUT) if model.convolutions else model.layers[0].inputs
        self._target_width = 1 if criterion.name == "cross_entropy" else model.layers[-1].units
        self._in_order = torch.arange(CHUNK, device="cpu")
        # Indexed batches nearly always come from the same inputs and targets.
        self._cached: tuple[Tensor, Tensor, _Source] | None = None

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        return [self._call(batch, scale, point) for point in points]

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        count = batch.agents * self._size
        x_old = checked(x_old, torch.float32, count)
        d = checked(d, torch.float32, count)
        return self._call(batch, scale, x, x_old.data_ptr(), d.data_ptr(), keep)

    def totals(self, row: Tensor, inputs: Tensor, targets: Tensor, gradient: bool) -> Totals:
        return next(self.totals_of_each(row, [(inputs, targets)], gradient))

    def totals_of_each(
        self, row: Tensor, parts: Sequence[Samples], gradient: bool
    ) -> Iterator[Totals]:
        """The chunks of all parts go to the kernel together, so that threads can share them."""
        row = checked(row, torch.float32, self._size)
        width = self._target_width  # the kernel has a term for each entry of a target
        results = self._chunk_results(row, parts, gradient)
        for _, targets in parts:
            loss = correct = judged = terms = 0.0
            total = np.zeros(self._size) if gradient else None
            for sums, mean in islice(results, math.ceil(targets.shape[0] / CHUNK)):
                loss += sums[0]
                correct += sums[1]
                judged += sums[2]
                terms += sums[3]
                if total is not None:
                    with np.errstate(invalid="ignore"):  # a run may have diverged
                        total += np.multiply(mean, sums[3] / width, dtype=np.float64)
            yield Totals(
                loss=loss / width,
                correct=correct if self._classifies else 0.0,
                gradient=None if total is None else torch.from_numpy(total),
                terms=terms / width,
                judged=judged if self._classifies else 0.0,
            )

    def _chunk_results(
        self, row: Tensor, parts: Sequence[Samples], gradient: bool
    ) -> Iterator[tuple[list[float], np.ndarray]]:
        """Each chunk's `kernels.samples.SUMS`, and its mean gradient."""
        waiting: list[_Source] = []
        values = 0
        for inputs, targets in _chunks(parts):
            source = self._source(dense(inputs), targets)
            waiting.append(source)
            values += self._size + (0 if source.tensors[0] is inputs else source.tensors[0].numel())
            if values >= CALL_VALUES:
                yield from self._measure(row, waiting, gradient)
                waiting = []
                values = 0
        if waiting:
            yield from self._measure(row, waiting, gradient)

    def _measure(
        self, row: Tensor, chunks: list[_Source], gradient: bool
    ) -> Iterator[tuple[list[float], np.ndarray]]:
        table = np.array([chunk.fields for chunk in chunks], np.int64)
        sums = np.empty((len(chunks), 4))
        means = np.empty((len(chunks), self._size if gradient else 0), np.float32)
        weights = (row.data_ptr(), 0, 0, means.ctypes.data if gradient else 0, 1.0, 0.0)
        samples = (0, 0, 0, self._in_order.data_ptr(), 0, 0, table.ctypes.data, sums.ctypes.data)
        work = self._size * sum(chunk.fields[2] for chunk in chunks)
        if not self._team.run(len(chunks), *threads_for(work), *weights, *samples):
            raise Unsuited("a label is no class")
        return zip(sums.tolist(), means, strict=True)

    def _call(
        self, batch: Batch, scale: float, x: Tensor, x_old: int = 0, d: int = 0, keep: float = 0.0
    ) -> Tensor:
        """`scale` × the mean gradient; or the recursion, given the addresses of `x_old` and `d`."""
        inputs, targets = batch.source
        agents, size, index = batch.agents, batch.size, batch.index
        if index is None:
            index = torch.arange(agents * size, device="cpu").view(agents, -1)
            source = self._source(inputs, targets)
        else:
            cached = self._cached
            if cached is None or inputs is not cached[0] or targets is not cached[1]:
                cached = self._cached = (inputs, targets, self._source(inputs, targets))
            source = cached[2]
        pitch, step = index.stride()
        if index.dtype is not torch.int64 or not index.is_cpu or step != 1:
            index = checked(index, torch.int64, agents * size)
            pitch = size
        x = checked(x, torch.float32, agents * self._size)
        out = torch.empty_like(x)
        # The fields of a `kernels.samples.CALL`. The address 0 stands for what is not there.
        weights = (x.data_ptr(), x_old, d, out.data_ptr(), scale, keep)
        samples = (*source.fields, index.data_ptr(), size, pitch, 0, 0)
        threads, openmp = threads_for(agents * self._size * (size + VALUE_COST))
        if not self._team.run(agents, threads, openmp, *weights, *samples):
            raise Unsuited("a label is no class, or an index no row")
        return out

    def _source(self, inputs: Tensor, targets: Tensor) -> _Source:
        rows = targets.numel() // self._target_width
        inputs = checked(inputs, torch.float32, rows * self._input_width)
        targets = checked(targets.float(), torch.float32, rows * self._target_width)
        return _Source((inputs.data_ptr(), targets.data_ptr(), rows), (inputs, targets))


def _chunks(parts: Sequence[Samples]) -> Iterator[Samples]:
    for inputs, targets in parts:
        size = targets.shape[0]
        if 0 < size <= CHUNK:  # slicing would take longer than the kernel on a small shard
            yield inputs, targets
        else:
            for start in range(0, size, CHUNK):
                yield inputs[start : start + CHUNK], targets[start : start + CHUNK]


def checked(tensor: Tensor, dtype: torch.dtype, count: int) -> Tensor:
    """The tensor, contiguous. The kernels read through bare pointers, so any other is refused."""
    if tensor.dtype is not dtype or not tensor.is_cpu or tensor.numel() != count:
        raise ValueError(
            f"expected {count} values of {dtype} on the CPU,"
            f" got {tensor.dtype} of shape {list(tensor.shape)} on {tensor.device}"
        )
    return tensor if tensor.is_contiguous() else tensor.contiguous()
