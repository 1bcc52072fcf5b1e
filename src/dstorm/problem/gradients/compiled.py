"""The Numba kernels as a backend: float32 on the CPU."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from dstorm.problem.gradients.backend import Batch, Gradients, Totals
from dstorm.problem.gradients.recognise import Criterion, Stack, Unsuited
from dstorm.problem.samples.sparse import dense

CHUNK = 4096
"""Samples summed in float32 before their total joins one in float64."""


class Compiled(Gradients):
    def __init__(self, model: Stack, criterion: Criterion) -> None:
        from dstorm.kernels.memory import Memory

        kernel = import_module(f"dstorm.kernels.{'lenet' if model.blocks else 'dense'}")
        self.size, self.criterion, self.memory = model.size, criterion, Memory()
        self.width = 28 * 28 if model.blocks else model.layers[0].inputs
        stack, self.loss = kernel.plan(self.memory, model, criterion)
        self.run, self.about = kernel.run, stack.ctypes.data
        self.target_width = int(self.loss["width"][0])
        self.known: tuple[Any, ...] = None, None, None

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        return [self._call(batch, scale, point) for point in points]

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        return self._call(batch, scale, x, x_old, d, keep=keep)

    def totals(self, row: Tensor, inputs: Tensor, targets: Tensor, gradient: bool) -> Totals:
        loss, terms = self.loss, 0.0
        total = torch.zeros_like(row, dtype=torch.float64) if gradient else None
        loss["measuring"], loss["total"], loss["correct"], loss["judged"] = 1, 0, 0, 0
        try:
            for start in range(0, len(inputs), CHUNK):
                chunk = slice(start, start + CHUNK)
                batch = Batch(dense(inputs[chunk])[None], targets[None, chunk], int)
                mean = self._call(batch, 1.0, row[None], gradient=gradient)
                terms += (more := float(loss["terms"][0]))
                if total is not None:
                    total.add_(mean[0], alpha=more / self.target_width)
        finally:
            loss["measuring"] = 0
        value, correct, judged = (float(loss[name][0]) for name in ("total", "correct", "judged"))
        classifies = self.criterion.name in ("cross_entropy", "logistic")
        summed, hits = value / self.target_width, correct * classifies
        return Totals(summed, hits, total, terms / self.target_width, judged * classifies)

    def _call(
        self, batch: Batch, scale: float, *rows: Tensor, keep: float = 0.0, gradient: bool = True
    ) -> Tensor:
        """`scale` × the mean gradient at x; or, given x, x₋ and d, the recursion. To the kernel,
        an address of 0 stands for a tensor that is not there."""
        (inputs, targets), index = batch.source, batch.index
        if index is None:
            index = torch.arange(batch.agents * batch.size, device="cpu").view(batch.agents, -1)
            source, _alive = self._source(inputs, targets)
        else:
            if inputs is not self.known[0] or targets is not self.known[1]:
                self.known = inputs, targets, self._source(inputs, targets)
            source = self.known[2][0]
            if index.dtype is not torch.int64 or not index.is_cpu or index.stride(1) != 1:
                index = _checked(index, torch.int64, batch.agents * batch.size)
        count = batch.agents * self.size
        checked = [_checked(row, torch.float32, count) for row in rows]
        x, x_old, d, *_ = *map(Tensor.data_ptr, checked), 0, 0
        out = torch.empty_like(checked[0])
        data = *source, index.data_ptr(), index.stride(0), batch.agents, batch.size
        to = out.data_ptr() if gradient else 0
        if not self.run(self.about, x, x_old, d, to, float(scale), float(keep), data):
            raise Unsuited("a label is no class, or an index no row")
        return out

    def _source(self, inputs: Tensor, targets: Tensor) -> tuple[tuple[int, ...], list[Tensor]]:
        """Where the kernel finds the samples, and the tensors there, which must stay alive."""
        rows = targets.numel() // self.target_width
        inputs = _checked(inputs, torch.float32, rows * self.width)
        targets = _checked(targets.float(), torch.float32, rows * self.target_width)
        return (inputs.data_ptr(), targets.data_ptr(), rows, self.width), [inputs, targets]


def _checked(tensor: Tensor, dtype: torch.dtype, count: int) -> Tensor:
    """The kernels read through bare pointers, so nothing else may reach them."""
    if tensor.dtype is not dtype or not tensor.is_cpu or tensor.numel() != count:
        raise ValueError(
            f"expected {count} values of {dtype} on the CPU,"
            f" got {tensor.dtype} of shape {list(tensor.shape)} on {tensor.device}"
        )
    return tensor if tensor.is_contiguous() else tensor.contiguous()
