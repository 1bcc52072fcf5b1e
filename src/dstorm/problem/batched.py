"""The linear model and the MLP under cross-entropy, with the backward pass written out.

Only PyTorch operations are used, and none reads a value back, so this serves any device and type.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dstorm.problem.backend import Batch, Gradients, Totals
from dstorm.problem.layout import Layout
from dstorm.problem.recognise import OtherTargets
from dstorm.problem.sparse import dense

SAMPLES = 1024
"""At a time, for each agent."""
CPU_VALUES, DEVICE_VALUES = 2**18, 2**26
"""Agents are taken in blocks of about this many values: on the CPU, what the cache holds."""


class Batched(Gradients):
    """Activations are (agents × points) × units × samples, so few classes cost few operations."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.has_hidden_layer = len(layout.slots) == 4
        self.units, self.features = layout.slots[0].shape
        self.classes = layout.slots[-1].shape[0]

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        agents, samples = batch.targets.shape
        inputs = batch.inputs.reshape(agents, samples, self.features)
        values = len(points) * (self.layout.size + min(samples, SAMPLES) * self.units)
        step = max(1, (CPU_VALUES if inputs.is_cpu else DEVICE_VALUES) // values)
        results = [point.new_empty(point.shape) for point in points]
        for first in range(0, agents, step):
            block = slice(first, first + step)
            rows = torch.stack([point[block] for point in points], 1)
            total = None
            for start in range(0, samples, SAMPLES):
                chunk = block, slice(start, start + SAMPLES)
                part = self._pass(rows, inputs[chunk], batch.targets[chunk], True)[1]
                assert part is not None
                total = part if total is None else total + part
            assert total is not None
            for point, result in enumerate(results):
                torch.mul(total[:, point], scale / samples, out=result[block])
        return results

    def totals(self, row: Tensor, inputs: Tensor, targets: Tensor, gradient: bool) -> Totals:
        loss, correct, total = row.new_zeros(()), row.new_zeros(()), torch.zeros_like(row)
        for at in range(0, len(inputs), SAMPLES):
            chunk, labels = dense(inputs[at : at + SAMPLES]), targets[at : at + SAMPLES]
            chunk = chunk.reshape(1, len(chunk), self.features)
            logs, part = self._pass(row.view(1, 1, -1), chunk, labels[None], gradient)
            loss -= logs[0].gather(0, labels[None]).sum()
            correct += (logs[0].max(0).indices == labels).sum()
            if part is not None:
                total += part[0, 0]
        return Totals(loss, correct, total if gradient else None, len(targets), len(targets))

    def _pass(
        self, rows: Tensor, inputs: Tensor, labels: Tensor, gradient: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The log-probabilities and the summed gradients at `rows` (agents × points × size)."""
        # Read as unsigned, a negative label is too large. Other devices check as they index.
        if labels.is_cpu and labels.numpy().view(np.uint64).max() >= self.classes:
            raise OtherTargets
        agents, points, _ = rows.shape
        samples, pairs = labels.shape[1], agents * points
        first, *others = self.layout.split(rows.flatten(0, 1))
        # One product serves all the points, since they share their inputs.
        scores = _product(first.reshape(agents, -1, self.features), inputs.mT)
        scores = scores.view(pairs, self.units, samples)
        if others:
            scores += others[0][..., None]
        if self.has_hidden_layer:
            hidden = scores.tanh_()
            scores = _product(others[1], hidden).add_(others[2][..., None])
        logs = scores.log_softmax(1)
        if not gradient:
            return logs, None

        slopes = logs.exp()
        own = labels[:, None, None].expand(agents, points, 1, samples)
        minus_one = slopes.new_full((), -1).expand(own.shape)
        slopes.view(agents, points, -1, samples).scatter_add_(2, own, minus_one)
        parts = []
        if self.has_hidden_layer:
            parts = [_product(slopes, hidden.mT), slopes.sum(2)]
            slopes = torch.ops.aten.tanh_backward(_product(others[1].mT, slopes), hidden)
        if others:
            parts.insert(0, slopes.sum(2))
        parts.insert(0, _product(slopes.view(agents, -1, samples), inputs))
        return logs, torch.cat([part.view(agents, points, -1) for part in parts], 2)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """`bmm`, which rounds a lone matrix-vector product otherwise than one of many."""
    if left.shape[1] == 1 or right.shape[2] == 1:
        return (left[:, :, None].contiguous() * right.mT[:, None].contiguous()).sum(3)
    return torch.bmm(left, right)
