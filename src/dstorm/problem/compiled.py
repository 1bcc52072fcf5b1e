"""The Numba kernels as a backend: float32 on the CPU, with class numbers as targets."""

from collections.abc import Sequence
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.problem.backend import Batch, Gradients, Totals
from dstorm.problem.layout import Layout
from dstorm.problem.recognise import LENET_CONVOLUTIONS, OtherTargets
from dstorm.problem.sparse import dense

CHUNK = 4096
"""Samples summed in float32 before their total joins one in float64."""
_NO_MEASURES = np.zeros(0)

Samples = tuple[Tensor, Tensor, Tensor | None]
"""Inputs and targets, by agent; or in one list, with an index (agents × samples) into it."""


class Compiled(Gradients):
    """`kernel` names a module of `kernels`, and `width` is the number of values in a sample."""

    def __init__(self, kernel: str, layout: Layout, width: int) -> None:
        shapes = [slot.shape for slot in layout.slots]
        (units, features), (classes, _) = shapes[-4], shapes[-2]
        expected: list[tuple[int, ...]] = [
            (units, features),
            (units,),
            (classes, units),
            (classes,),
        ]
        if kernel == "lenet":
            expected = LENET_CONVOLUTIONS + expected
        fits = (width, features) == (28 * 28, 256) if kernel == "lenet" else width == features
        if shapes != expected or not fits or 0 in (units, features, classes):
            raise ValueError(f"the {kernel} kernel would misread weights of the shapes {shapes}")
        self.kernel, self.sizes = kernel, (features, units, classes)
        self.width, self.parameters = width, layout.size

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        results = []
        for i in range(0, len(points), 2):
            pair = points[i : i + 2]
            results += self._call(pair, len(pair), _samples(batch), scale)
        return results

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        if self.kernel == "mlp":
            return self._call((x, x_old, d), 1, _samples(batch), scale, keep)[0]
        return super().recursion(x, x_old, d, keep, batch, scale)

    def totals(self, row: Tensor, inputs: Tensor, targets: Tensor, gradient: bool) -> Totals:
        measures, total = np.zeros(2), torch.zeros_like(row, dtype=torch.float64)
        for start in range(0, len(inputs), CHUNK):
            chunk = None, slice(start, start + CHUNK)
            samples = dense(inputs[chunk]), targets[chunk], None
            count = min(CHUNK, len(inputs) - start)
            for part in self._call([row[None]], int(gradient), samples, count, measures=measures):
                total += part[0]
        loss, correct = torch.from_numpy(measures).to(row.dtype)
        rows = len(targets)
        return Totals(loss, correct, total.to(row.dtype) if gradient else None, rows, rows)

    def _call(
        self,
        rows: Sequence[Tensor],
        wanted: int,
        samples: Samples,
        scale: float,
        keep: float = 0.0,
        measures: np.ndarray = _NO_MEASURES,
    ) -> list[Tensor]:
        """`scale` × the mean gradients at the first `wanted` of one or two `rows`; or, with d as a
        third, the recursion. The loss and the correct count are added to any `measures`."""
        inputs, targets, index = samples
        agents, size = (targets if index is None else index).shape
        count = targets.numel()
        rows = [_checked(row, torch.float32, agents * self.parameters) for row in rows]
        inputs = _checked(inputs, torch.float32, count * self.width)
        targets = _checked(targets, torch.int64, count)
        order = 0, size
        if index is not None:
            if index.dtype != torch.int64 or not index.is_cpu or index.stride(1) != 1:
                index = _checked(index, torch.int64, agents * size)
            order = index.data_ptr(), index.stride(0)
        source = inputs.data_ptr(), targets.data_ptr(), count, self.width, *order, agents, size
        results = [torch.empty_like(rows[0]) for _ in range(wanted)]
        run, scratch, _ = self._loaded
        at = _addresses(rows, 3), _addresses(results, 2)
        if not run(*at, source, scale / size, float(keep), measures, self.sizes, scratch):
            raise OtherTargets
        return results

    @cached_property
    def _loaded(self) -> tuple[Any, tuple[int, ...], list[Tensor]]:
        """The kernel, the addresses of its buffers, and the buffers, which must stay alive."""
        module = import_module(f"dstorm.kernels.{self.kernel}")
        sizes = module.buffers(*self.sizes)
        buffers = [torch.zeros(size, dtype=torch.float32, device="cpu") for size in sizes]
        return module.run, _addresses(buffers, len(buffers)), buffers


def _samples(batch: Batch) -> Samples:
    return *batch.source, batch.index


def _checked(tensor: Tensor, dtype: torch.dtype, count: int) -> Tensor:
    """The kernels read through bare pointers, so nothing else may reach them."""
    if tensor.dtype != dtype or not tensor.is_cpu or tensor.numel() != count:
        raise ValueError(
            f"expected {count} values of {dtype} on the CPU,"
            f" got {tensor.dtype} of shape {list(tensor.shape)} on {tensor.device}"
        )
    return tensor if tensor.is_contiguous() else tensor.contiguous()


def _addresses(tensors: Sequence[Tensor], length: int) -> tuple[int, ...]:
    """Filled up with zeros, so that a kernel is compiled once for all its uses."""
    return (*map(Tensor.data_ptr, tensors), *[0] * (length - len(tensors)))
