"""Gradients by the Numba kernels in `dstorm.kernels`: float32 on the CPU."""

import math
from collections.abc import Sequence
from importlib import import_module
from typing import NamedTuple

import torch
from torch import Tensor

from dstorm.problem.gradients.backend import GradientPath, Totals, Unsuited
from dstorm.problem.gradients.recognise import LENET_INPUT, Criterion, Stack
from dstorm.problem.samples.batch import Batch
from dstorm.problem.samples.sparse import dense

CHUNK = 4096
"""Samples summed in float32 before their total joins one in float64."""


class _Source(NamedTuple):
    """Samples as the kernel reads them."""

    fields: tuple[int, int, int, int]
    """The first four of `kernels.samples.Source`."""
    tensors: tuple[Tensor, Tensor]
    """What lies at those addresses, and so must stay alive."""


class Compiled(GradientPath):
    """Checks each tensor, and hands its address to the kernel for dense layers or for LeNet."""

    def __init__(self, model: Stack, criterion: Criterion) -> None:
        from dstorm.kernels.memory import Memory

        kernel = import_module(f"dstorm.kernels.{'lenet' if model.convolutions else 'dense'}")
        self._memory = Memory()
        stack, self._loss_record = kernel.plan(self._memory, model, criterion)
        self._run = kernel.run
        self._stack_address = stack.ctypes.data
        self._size = model.size
        self._classifies = criterion.name in ("cross_entropy", "logistic")
        self._input_width = math.prod(LENET_INPUT) if model.convolutions else model.layers[0].inputs
        self._target_width = int(self._loss_record["width"][0])
        self._in_order = torch.arange(CHUNK, device="cpu")
        # Indexed batches nearly always come from the same inputs and targets.
        self._cached: tuple[Tensor, Tensor, _Source] | None = None

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        return [self._call(batch, scale, point) for point in points]

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        return self._call(batch, scale, x, x_old, d, keep=keep)

    def totals(self, row: Tensor, inputs: Tensor, targets: Tensor, gradient: bool) -> Totals:
        record = self._loss_record  # while it is `measuring`, the kernel adds its sums to it
        for name in "total", "correct", "judged":
            record[name] = 0
        terms = 0.0
        row = _checked(row, torch.float32, self._size)
        total = torch.zeros_like(row, dtype=torch.float64) if gradient else None
        mean = torch.empty_like(row) if gradient else None
        record["measuring"] = 1
        try:
            for chunk in _chunks(inputs, targets):
                self._measure(row, *chunk, mean)
                chunk_terms = float(record["terms"][0])
                terms += chunk_terms
                if total is not None and mean is not None:
                    total.add_(mean, alpha=chunk_terms / self._target_width)
        finally:
            record["measuring"] = 0
        # The kernel has a term for each entry of a target, and `Totals` one for each sample.
        return Totals(
            loss=float(record["total"][0]) / self._target_width,
            correct=float(record["correct"][0]) if self._classifies else 0.0,
            gradient=total,
            terms=terms / self._target_width,
            judged=float(record["judged"][0]) if self._classifies else 0.0,
        )

    def _measure(self, row: Tensor, inputs: Tensor, targets: Tensor, mean: Tensor | None) -> None:
        """Run the kernel on one chunk, and put its mean gradient in `mean` if that is given."""
        source = self._source(dense(inputs), targets)
        size = targets.shape[0]
        data = (*source.fields, self._in_order.data_ptr(), size, 1, size)
        to = 0 if mean is None else mean.data_ptr()
        if not self._run(self._stack_address, row.data_ptr(), 0, 0, to, 1.0, 0.0, data):
            raise Unsuited("a label is no class")

    def _call(self, batch: Batch, scale: float, *rows: Tensor, keep: float = 0.0) -> Tensor:
        """`scale` × the mean gradient if `rows` is (x,); the recursion if it is (x, x_old, d)."""
        inputs, targets = batch.source
        index = batch.index
        if index is None:
            index = torch.arange(batch.agents * batch.size, device="cpu").view(batch.agents, -1)
            source = self._source(inputs, targets)
        else:
            cached = self._cached
            if cached is None or inputs is not cached[0] or targets is not cached[1]:
                cached = self._cached = (inputs, targets, self._source(inputs, targets))
            source = cached[2]
            if index.dtype is not torch.int64 or not index.is_cpu or index.stride(1) != 1:
                index = _checked(index, torch.int64, batch.agents * batch.size)
        count = batch.agents * self._size
        checked = [_checked(row, torch.float32, count) for row in rows]
        out = torch.empty_like(checked[0])
        # To the kernel, the address 0 stands for a tensor that is not there.
        x = checked[0].data_ptr()
        x_old, d = (checked[1].data_ptr(), checked[2].data_ptr()) if len(rows) == 3 else (0, 0)
        to = out.data_ptr()
        data = (*source.fields, index.data_ptr(), index.stride(0), batch.agents, batch.size)
        is_valid = self._run(self._stack_address, x, x_old, d, to, float(scale), float(keep), data)
        if not is_valid:
            raise Unsuited("a label is no class, or an index no row")
        return out

    def _source(self, inputs: Tensor, targets: Tensor) -> _Source:
        rows = targets.numel() // self._target_width
        inputs = _checked(inputs, torch.float32, rows * self._input_width)
        targets = _checked(targets.float(), torch.float32, rows * self._target_width)
        fields = (inputs.data_ptr(), targets.data_ptr(), rows, self._input_width)
        return _Source(fields, (inputs, targets))


def _chunks(inputs: Tensor, targets: Tensor) -> list[tuple[Tensor, Tensor]]:
    size = targets.shape[0]
    if 0 < size <= CHUNK:  # slicing would take longer than the kernel on a small shard
        return [(inputs, targets)]
    return [(inputs[at : at + CHUNK], targets[at : at + CHUNK]) for at in range(0, size, CHUNK)]


def _checked(tensor: Tensor, dtype: torch.dtype, count: int) -> Tensor:
    """The tensor, contiguous. The kernels read through bare pointers, so any other is refused."""
    if tensor.dtype is not dtype or not tensor.is_cpu or tensor.numel() != count:
        raise ValueError(
            f"expected {count} values of {dtype} on the CPU,"
            f" got {tensor.dtype} of shape {list(tensor.shape)} on {tensor.device}"
        )
    return tensor if tensor.is_contiguous() else tensor.contiguous()
