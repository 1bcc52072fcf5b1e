"""A stack of dense layers and its loss, with the backward pass written out.

Only PyTorch operations are used, and none reads a value back, so this serves any device and type.
Activations are (agents × points) × units × samples, so few classes cost few operations.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from dstorm.problem.gradients.backend import Batch, Gradients, Totals
from dstorm.problem.gradients.recognise import Criterion, Stack, Unsuited
from dstorm.problem.losses import OfOutputs, hits
from dstorm.problem.samples.sparse import SparseRows, dense

SAMPLES = 2048
"""At a time, in the sums over a set."""
CPU_VALUES, DEVICE_VALUES = 2**19, 2**26
"""Agents are taken in blocks of about this many values: on the CPU, what the cache holds."""

_aten: Any = torch.ops.aten
# From x and the parameter p, the value y; and from the slopes in y, x, y and p, those in x.
_ACTIVATIONS: dict[str, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    "identity": (lambda x, p: x, lambda g, x, y, p: g),
    "tanh": (lambda x, p: x.tanh_(), lambda g, x, y, p: _aten.tanh_backward(g, y)),
    "leaky_relu": (
        functional.leaky_relu,
        lambda g, x, y, p: _aten.leaky_relu_backward(g, x, p, False),
    ),
    "elu": (functional.elu, lambda g, x, y, p: _aten.elu_backward(g, p, 1, 1, False, x)),
    "sigmoid": (lambda x, p: x.sigmoid_(), lambda g, x, y, p: _aten.sigmoid_backward(g, y)),
    "silu": (lambda x, p: functional.silu(x), lambda g, x, y, p: _aten.silu_backward(g, x)),
    "softplus": (
        lambda x, p: functional.softplus(x),
        lambda g, x, y, p: _aten.softplus_backward(g, x, 1, 20),
    ),
    "gelu": (lambda x, p: functional.gelu(x), lambda g, x, y, p: _aten.gelu_backward(g, x)),
}
# From the outputs, the targets and the parameter.
_SLOPES: dict[str, Callable[[Tensor, Tensor, float], Tensor]] = {
    "mse": lambda o, t, p: (o - t).mul_(2),
    "huber": lambda o, t, p: (o - t).clamp_(-p, p),
    "phase_retrieval": lambda o, t, p: (o * o).sub_(t).mul_(o).mul_(4),
    "logistic": lambda o, t, p: o.sigmoid().sub_(t.clamp(min=p)),
}


class Batched(Gradients):
    def __init__(self, model: Stack, criterion: Criterion, loss: OfOutputs, like: Tensor) -> None:
        self.layers, self.size, self.criterion, self.loss = (
            model.layers,
            model.size,
            criterion,
            loss,
        )
        self.outputs = model.layers[-1].units
        self.budget = CPU_VALUES if like.is_cpu else DEVICE_VALUES
        self.activations = sum(layer.units for layer in model.layers)
        self.classes = torch.arange(self.outputs, device=like.device)[:, None]
        self.weights = like.new_tensor(criterion.weights or [1] * self.outputs)[:, None]

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        return [self._in_blocks(batch, scale, 0.0, point) for point in points]

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        return self._in_blocks(batch, scale, keep, x, x_old, d)

    def totals(self, row: Tensor, inputs: Any, targets: Tensor, gradient: bool) -> Totals:
        sums = row.new_zeros(4, dtype=torch.float64)
        total = row.new_zeros(row.shape) if gradient else None
        for start in range(0, len(targets), SAMPLES):
            chunk, wanted = inputs[start : start + SAMPLES], targets[start : start + SAMPLES]
            first = _first_layer(chunk, 1, len(wanted))
            scores, terms, back = self._forward([row[None]], first, wanted[None])
            value = terms * self.loss.of(scores.T.contiguous(), _shaped(wanted, self.outputs))
            counts = hits(self.loss, scores.T, _shaped(wanted, self.outputs), sums)
            terms = sums.new_zeros(()) + terms
            sums += torch.stack([value.double().where(terms > 0, 0), terms, *counts])
            if total is not None:
                back(total[None], terms.to(row.dtype), 0.0)
        return Totals(sums[0], sums[2], total, sums[1], sums[3])

    def _in_blocks(self, batch: Batch, scale: float, keep: float, *rows: Tensor) -> Tensor:
        dense_inputs = self.layers[0].inputs * isinstance(batch.source[0], Tensor)
        values = 2 * self.size + batch.size * (dense_inputs + 4 * self.activations)
        work = partial(self._block, scale, keep)
        return batch.in_blocks(max(1, self.budget // values), work, *rows)[0]

    def _block(self, scale: float, keep: float, batch: Batch, *rows: Tensor) -> list[Tensor]:
        """`scale` × the mean gradient at x; or, given x, x₋ and d, the recursion."""
        source, index = batch.source[0], batch.index
        if isinstance(source, SparseRows) and index is not None:
            inputs: Any = source[index.reshape(-1)]
        else:
            inputs = batch.inputs
        first = _first_layer(inputs, batch.agents, batch.size)
        out = (rows[2] * keep).contiguous() if rows[2:] else rows[0].new_zeros(rows[0].shape)
        self._forward(rows[:2], first, batch.targets, False)[2](out, scale, keep)
        return [out]

    def _forward(
        self, points: Sequence[Tensor], first: Any, targets: Tensor, measures: bool = True
    ) -> tuple[Tensor, Any, Callable[..., None]]:
        """The first agent's outputs and number of terms, if it `measures`; and the way back,
        which adds scale × (g(x) − keep · g(x₋)) to its first argument."""
        head, (agents, samples), count = self.layers[0], targets.shape[:2], len(points)
        cut = head.units * head.inputs
        values = first.times([point[:, :cut] for point in points], head.units)
        rest = torch.stack([point[:, cut:] for point in points], 1).flatten(0, 1)
        seen, weights = [], rest
        for layer in self.layers:
            end, below = layer.start + layer.units * layer.inputs - cut, values
            if layer is not head:
                weights = rest[:, layer.start - cut : end].view(-1, layer.units, layer.inputs)
                values = torch.bmm(weights, below)
            if layer.biased:
                values += rest[:, end : end + layer.units, None]
            name, parameter = layer.activation
            before, values = values, _ACTIVATIONS[name][0](values, parameter)
            seen.append((layer, weights, below, before, values))
        scores = values.view(agents, count, self.outputs, samples)
        aims, terms = self._aims(targets, scores)

        def back(out: Tensor, scale: Any, keep: float) -> None:
            slopes = self._slopes(scores, aims, terms, scale)
            if count == 2:
                slopes[:, 1].mul_(-keep)
            slopes, parts = slopes.view(values.shape), []
            for layer, weights, below, before, after in reversed(seen):
                name, parameter = layer.activation
                slopes = _ACTIVATIONS[name][1](slopes, before, after, parameter)
                if layer.biased:
                    parts.append(slopes.sum(2))
                if layer is not head:
                    parts.append(torch.bmm(slopes, below.mT).flatten(1))
                    slopes = torch.bmm(weights.mT, slopes)
            if parts:
                out[:, cut:].add_(_over_points(torch.cat(parts[::-1], 1), count))
            # The points have the same inputs, so the largest product is needed only once.
            first.add_gradient(out[:, :cut], _over_points(slopes, count))

        if not measures:
            return values, None, back
        return values[0], samples if terms is None else terms.reshape(()), back

    def _aims(self, targets: Tensor, scores: Tensor) -> tuple[Tensor, Tensor | None]:
        """The targets in the shape of the scores; for classes, weighted and smoothed, and with
        what each agent's loss is a mean over."""
        agents, _, outputs, samples = scores.shape
        name, ignored, smoothing, weights = self.criterion
        if name != "cross_entropy":
            return targets.reshape(agents, 1, samples, outputs).mT.to(scores.dtype), None
        labels = targets[:, None, None]
        aims, all_count = (labels == self.classes).to(scores.dtype), False
        if labels.is_cpu:  # elsewhere, `Loss.check` has seen all labels before the run
            numbers = labels.numpy()
            unusual = numbers[(numbers < 0) | (numbers >= outputs) | (numbers == ignored)]
            if (unusual != ignored).any():
                raise Unsuited("a label is no class")
            all_count = not len(unusual)
        if 0 <= ignored < outputs:
            aims[:, :, int(ignored)] = 0
        if weights:
            aims *= self.weights
        terms = aims.sum((2, 3), keepdim=True)
        if smoothing:
            spread = self.weights * (smoothing / outputs)
            aims.mul_(1 - smoothing).add_(spread if all_count else spread * (labels != ignored))
        return aims, terms

    def _slopes(self, scores: Tensor, aims: Tensor, terms: Tensor | None, scale: Any) -> Tensor:
        if terms is None:
            slopes = _SLOPES[self.criterion.name](scores, aims, self.criterion.parameter)
            return slopes.mul_(scale / (scores.shape[2] * scores.shape[3])).contiguous()
        slopes = scores.softmax(2).mul_(aims.sum(2, keepdim=True)).sub_(aims)
        return slopes.mul_(scale).div_(terms.clamp(min=torch.finfo(terms.dtype).tiny))


def _over_points(values: Tensor, count: int) -> Tensor:
    return values if count == 1 else values[::2] + values[1::2]


def _shaped(targets: Tensor, outputs: int) -> Tensor:
    return targets if targets.ndim == 1 else targets.reshape(-1, outputs)


def _first_layer(inputs: Any, agents: int, samples: int) -> "_DenseInputs | _SparseInputs":
    if isinstance(inputs, SparseRows):
        return _SparseInputs(inputs, agents, samples)
    return _DenseInputs(dense(inputs).reshape(agents, samples, -1))


class _DenseInputs:
    def __init__(self, inputs: Tensor) -> None:
        self.inputs = inputs

    def times(self, weights: list[Tensor], units: int) -> Tensor:
        agents, samples, features = self.inputs.shape
        together = torch.cat(weights, 1).view(agents, -1, features)
        return torch.bmm(together, self.inputs.mT).view(-1, units, samples)

    def add_gradient(self, out: Tensor, slopes: Tensor) -> None:
        out.add_(torch.bmm(slopes, self.inputs).flatten(1))


class _SparseInputs:
    """One agent and unit at a time, so that nothing is larger than the non-zeros."""

    def __init__(self, inputs: SparseRows, agents: int, samples: int) -> None:
        parts = (inputs[agent * samples : (agent + 1) * samples] for agent in range(agents))
        self.parts = [(part.row_numbers(), part.columns.long(), part.values) for part in parts]
        self.samples, self.width = samples, inputs.width

    def times(self, weights: list[Tensor], units: int) -> Tensor:
        scores = weights[0].new_zeros(len(self.parts), len(weights), units, self.samples)
        for agent, (rows, columns, values) in enumerate(self.parts):
            for point, of_point in zip(weights, scores[agent], strict=True):
                for unit, score in zip(point[agent].split(self.width), of_point, strict=True):
                    score.index_add_(0, rows, unit.index_select(0, columns).mul_(values))
        return scores.flatten(0, 1)

    def add_gradient(self, out: Tensor, slopes: Tensor) -> None:
        for (rows, columns, values), row, own in zip(self.parts, out, slopes, strict=True):
            for unit, slope in zip(row.split(self.width), own, strict=True):
                unit.index_add_(0, columns, slope.index_select(0, rows).mul_(values))
