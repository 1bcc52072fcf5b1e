"""A stack of dense layers and its loss, with the backward pass written out.

Only PyTorch operations are used, and none reads a value back, so this serves any device and type.
The exception is a linear model on large float64 shards on the CPU, which has a kernel.
Activations have the shape (agents × points, units, samples), with the samples last so that few
classes cost few operations. A name that ends in `grad` is the loss's gradient in such a tensor.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from dstorm.base.threads import threads_for
from dstorm.problem.gradients.backend import GradientPath, Totals, Unsuited
from dstorm.problem.gradients.compiled import checked
from dstorm.problem.gradients.recognise import Criterion, Dense, Stack
from dstorm.problem.losses import OutputLoss, count_correct
from dstorm.problem.samples.batch import Batch
from dstorm.problem.samples.sparse import SparseRows, dense

CHUNK = 2048
"""Samples at a time in the sums over a set."""
# Agents are taken in blocks of about this many values: on the CPU, what the cache holds.
CPU_VALUES = 2**19
DEVICE_VALUES = 2**26
SHARD_VALUES = 2**22
"""The most inputs and activations of a float64 shard that is taken at once."""
ONE_PASS_OUTPUTS = 3
ONE_PASS_VALUES = 2**18
"""A linear model's float64 shards go to a kernel if it has few outputs, and they many values."""

_aten: Any = torch.ops.aten
# Each activation's output y, from its input x and its parameter p. It may overwrite x.
_FORWARD: dict[str, Callable[..., Tensor]] = {
    "identity": lambda x, p: x,
    "tanh": lambda x, p: x.tanh_(),
    "leaky_relu": functional.leaky_relu,
    "elu": functional.elu,
    "sigmoid": lambda x, p: x.sigmoid_(),
    "silu": lambda x, p: functional.silu(x),
    "softplus": lambda x, p: functional.softplus(x),
    "gelu": lambda x, p: functional.gelu(x),
}
# The gradient in x, from the gradient in y.
_BACKWARD: dict[str, Callable[..., Tensor]] = {
    "identity": lambda grad, x, y, p: grad,
    "tanh": lambda grad, x, y, p: _aten.tanh_backward(grad, y),
    "leaky_relu": lambda grad, x, y, p: _aten.leaky_relu_backward(grad, x, p, False),
    "elu": lambda grad, x, y, p: _aten.elu_backward(grad, p, 1, 1, False, x),
    "sigmoid": lambda grad, x, y, p: _aten.sigmoid_backward(grad, y),
    "silu": lambda grad, x, y, p: _aten.silu_backward(grad, x),
    "softplus": lambda grad, x, y, p: _aten.softplus_backward(grad, x, 1, 20),
    "gelu": lambda grad, x, y, p: _aten.gelu_backward(grad, x),
}
# The derivative of each entry's loss, where p is the criterion's parameter.
_LOSS_DERIVATIVES: dict[str, Callable[[Tensor, Tensor, float], Tensor]] = {
    "mse": lambda output, target, p: (output - target).mul_(2),
    "huber": lambda output, target, p: (output - target).clamp_(-p, p),
    "phase_retrieval": lambda output, target, p: (
        (output * output).sub_(target).mul_(output).mul_(4)
    ),
    "logistic": lambda output, target, p: output.sigmoid().sub_(target.clamp(min=p)),
}
# And its second derivative.
_LOSS_CURVATURES: dict[str, Callable[[Tensor, Tensor, float], Tensor]] = {
    "mse": lambda output, target, p: torch.full_like(output, 2),
    "huber": lambda output, target, p: ((output - target).abs() <= p).to(output.dtype),
    "phase_retrieval": lambda output, target, p: 12 * output * output - 4 * target,
    "logistic": lambda output, target, p: output.sigmoid() * (-output).sigmoid(),
}


class _Saved(NamedTuple):
    """What a layer's backward pass needs. The first layer's uses no `weights` or `inputs`."""

    layer: Dense
    weights: Tensor
    inputs: Tensor
    pre_activations: Tensor
    outputs: Tensor


class Batched(GradientPath):
    """All agents' dense layers as batched matrix products, of the type and device of `like`."""

    def __init__(self, model: Stack, criterion: Criterion, loss: OutputLoss, like: Tensor) -> None:
        self.layers = model.layers
        self.size = model.size
        self.criterion = criterion
        self.loss = loss
        self.outputs = model.layers[-1].units
        self.first_weights = model.layers[0].units * model.layers[0].inputs  # how many
        self.all_units = sum(layer.units for layer in model.layers)
        self.block_values = CPU_VALUES if like.is_cpu else DEVICE_VALUES
        if like.dtype == torch.float64:  # whose sums need no chunks to stay accurate
            self.batched_shard_size = max(
                CHUNK, SHARD_VALUES // (model.layers[0].inputs + 4 * self.all_units)
            )
        self.is_linear = len(model.layers) == 1 and model.layers[0].activation.name == "identity"
        self.is_small_linear = self.is_linear and self.outputs <= ONE_PASS_OUTPUTS
        self._team: Any = None
        self.classes = torch.arange(self.outputs, device=like.device)[:, None]
        self.class_weights = like.new_tensor(criterion.weights or [1] * self.outputs)[:, None]

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        if self._suits_one_pass(batch):
            return [self._in_one_pass(point, batch, scale) for point in points]
        return [self._in_blocks(batch, scale, 0.0, point) for point in points]

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        return self._in_blocks(batch, scale, keep, x, x_old, d)

    def totals(self, row: Tensor, inputs: Any, targets: Tensor, gradient: bool) -> Totals:
        sums = row.new_zeros(4, dtype=torch.float64)
        total = row.new_zeros(row.shape) if gradient else None
        for start in range(0, len(targets), CHUNK):
            chunk_targets = targets[start : start + CHUNK]
            samples = len(chunk_targets)
            chunk_inputs = _first_layer_inputs(inputs[start : start + CHUNK], 1, samples)
            saved = self._forward([row[None]], chunk_inputs)
            scores = saved[-1].outputs[None]
            aims, class_terms = self._aims(chunk_targets[None], scores)
            terms: Any = samples if class_terms is None else class_terms.reshape(())
            outputs = scores[0, 0].T
            shaped_targets = _shaped(chunk_targets, self.outputs)
            value = terms * self.loss.of(outputs.contiguous(), shaped_targets)
            counts = count_correct(self.loss, outputs, shaped_targets, sums)
            terms = sums.new_zeros(()) + terms
            sums += torch.stack([value.double().where(terms > 0, 0), terms, *counts])
            if total is not None:
                grad = self._scores_grad(scores, aims, class_terms, scale=terms.to(row.dtype))
                self._backward(total[None], grad, saved, chunk_inputs)
        loss, terms, correct, judged = sums
        return Totals(loss, correct, total, terms, judged)

    def curvatures(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, float]:
        """Each sample's Hessian of its loss in its `scores`, which are (outputs, samples).

        Returns:
            The Hessians, of shape (outputs, outputs, samples), and what their sum is divided by.
        """
        aims, class_terms = self._aims(targets[None], scores[None, None])
        if class_terms is not None:
            p = scores.softmax(0)
            covariances = p.T.diag_embed().permute(1, 2, 0) - p[:, None] * p
            return covariances * aims[0, 0].sum(0), float(class_terms)
        second = _LOSS_CURVATURES[self.criterion.name](scores, aims[0, 0], self.criterion.parameter)
        return second.T.diag_embed().permute(1, 2, 0), scores.numel()

    def _suits_one_pass(self, batch: Batch) -> bool:
        """Whether `kernels/linear.py` takes the batch. It goes by the agents of all ranks."""
        inputs = batch.source[0]
        if not self.is_small_linear or batch.index is not None or not isinstance(inputs, Tensor):
            return False
        is_large = batch.place[1] * batch.size * self.layers[0].inputs >= ONE_PASS_VALUES
        return is_large and inputs.is_cpu and inputs.dtype == torch.float64

    def _in_one_pass(self, x: Tensor, batch: Batch, scale: float) -> Tensor:
        """`scale` × the mean gradient, by the kernel."""
        from dstorm.kernels import linear
        from dstorm.kernels.team import Team

        layer, agents, samples = self.layers[0], batch.agents, batch.size
        if self._team is None:
            self._team = Team(linear.run, linear.CALL, partial(linear.plan, outputs=self.outputs))
        like_scores = x.new_empty(()).expand(agents, 1, self.outputs, samples)
        aims, terms = self._aims(batch.targets, like_scores)
        out = x.new_zeros(agents, self.size)
        tensors = (
            checked(x, torch.float64, agents * self.size),
            out,
            checked(batch.inputs, torch.float64, agents * samples * layer.inputs),
            checked(aims, torch.float64, like_scores.numel()),
        )
        sizes = (samples, layer.inputs, self.outputs, layer.biased)
        loss = (linear.LOSSES.index(self.criterion.name), self.criterion.parameter)
        threads, openmp = threads_for(agents * samples * self.size)
        self._team.run(agents, threads, openmp, *map(Tensor.data_ptr, tensors), *sizes, *loss)
        if terms is None:
            return out.mul_(scale / (self.outputs * samples))
        return out.mul_(scale).div_(terms.view(-1, 1).clamp(min=torch.finfo(x.dtype).tiny))

    def _in_blocks(self, batch: Batch, scale: float, keep: float, *rows: Tensor) -> Tensor:
        dense_inputs = self.layers[0].inputs if isinstance(batch.source[0], Tensor) else 0
        values_per_agent = 2 * self.size + batch.size * (dense_inputs + 4 * self.all_units)
        max_agents = max(1, self.block_values // values_per_agent)
        return batch.in_blocks(max_agents, partial(self._block, scale, keep), *rows)[0]

    def _block(self, scale: float, keep: float, batch: Batch, *rows: Tensor) -> list[Tensor]:
        """`scale` × the mean gradient if `rows` is (x,); the recursion if it is (x, x_old, d)."""
        if isinstance(batch.source[0], SparseRows) and batch.index is not None:
            samples: Any = batch.source[0][batch.index.reshape(-1)]
        else:
            samples = batch.inputs
        inputs = _first_layer_inputs(samples, batch.agents, batch.size)
        points = rows[:2]
        saved = self._forward(points, inputs)
        scores = saved[-1].outputs.view(batch.agents, len(points), self.outputs, batch.size)
        aims, terms = self._aims(batch.targets, scores)
        grad = self._scores_grad(scores, aims, terms, scale)
        if len(points) == 2:  # the backward pass is linear, so it gives g(x) − keep · g(x_old)
            grad[:, 1].mul_(-keep)
            out = (rows[2] * keep).contiguous()
        else:
            out = rows[0].new_zeros(rows[0].shape)
        self._backward(out, grad, saved, inputs)
        return [out]

    def _forward(self, points: Sequence[Tensor], inputs: "_Inputs") -> list[_Saved]:
        """Run the layers at one or two points, each of shape (agents, parameters)."""
        first, cut = self.layers[0], self.first_weights
        values = inputs.times([point[:, :cut] for point in points], first.units)
        # All other parameters, with a row for each pair of an agent and a point.
        rest = torch.stack([point[:, cut:] for point in points], 1).flatten(0, 1)
        weights = rest
        saved = []
        for layer in self.layers:
            start = layer.start - cut
            end = start + layer.units * layer.inputs
            below = values
            if layer is not first:
                weights = rest[:, start:end].view(-1, layer.units, layer.inputs)
                values = torch.bmm(weights, below)
            if layer.biased:
                values += rest[:, end : end + layer.units, None]
            name, parameter = layer.activation
            activated = _FORWARD[name](values, parameter)
            saved.append(_Saved(layer, weights, below, values, activated))
            values = activated
        return saved

    def _backward(self, out: Tensor, grad: Tensor, saved: list[_Saved], inputs: "_Inputs") -> None:
        """Add to `out` the parameters' gradient, summed over the points, from the scores'."""
        points = grad.shape[1]
        grad = grad.view(saved[-1].outputs.shape)
        parts = []  # the last parameter's gradient comes first
        for layer, weights, below, pre_activations, outputs in reversed(saved):
            name, parameter = layer.activation
            grad = _BACKWARD[name](grad, pre_activations, outputs, parameter)
            if layer.biased:
                parts.append(grad.sum(2))
            if layer is not self.layers[0]:
                parts.append(torch.bmm(grad, below.mT).flatten(1))
                grad = torch.bmm(weights.mT, grad)
        if parts:
            out[:, self.first_weights :].add_(_sum_over_points(torch.cat(parts[::-1], 1), points))
        # The points have the same inputs, so the largest product is needed only once.
        inputs.add_gradient(out[:, : self.first_weights], _sum_over_points(grad, points))

    def _aims(self, targets: Tensor, scores: Tensor) -> tuple[Tensor, Tensor | None]:
        """The targets, shaped to broadcast against `scores` (agents, points, outputs, samples).

        Labels become one-hot, weighted and smoothed. Only for them is there a second result: the
        sum of each agent's label weights, which its loss is divided by.
        """
        agents, _, outputs, samples = scores.shape
        name, ignored, smoothing, weights = self.criterion
        if name != "cross_entropy":
            return targets.reshape(agents, 1, samples, outputs).mT.to(scores.dtype), None
        labels = targets[:, None, None]
        aims = (labels == self.classes).to(scores.dtype)
        none_ignored = False
        if labels.is_cpu:  # elsewhere, `Loss.check` has seen all labels before the run
            numbers = labels.numpy()
            unusual = numbers[(numbers < 0) | (numbers >= outputs) | (numbers == ignored)]
            if (unusual != ignored).any():
                raise Unsuited("a label is no class")
            none_ignored = len(unusual) == 0
        if 0 <= ignored < outputs:
            aims[:, :, int(ignored)] = 0
        if weights:
            aims *= self.class_weights
        terms = aims.sum((2, 3), keepdim=True)
        if smoothing:
            spread = self.class_weights * (smoothing / outputs)
            aims.mul_(1 - smoothing).add_(spread if none_ignored else spread * (labels != ignored))
        return aims, terms

    def _scores_grad(
        self, scores: Tensor, aims: Tensor, terms: Tensor | None, scale: Any
    ) -> Tensor:
        """`scale` × the gradient of each agent's mean loss in its scores; see `_aims`."""
        if terms is None:
            grad = _LOSS_DERIVATIVES[self.criterion.name](scores, aims, self.criterion.parameter)
            return grad.mul_(scale / (scores.shape[2] * scores.shape[3])).contiguous()
        grad = scores.softmax(2).mul_(aims.sum(2, keepdim=True)).sub_(aims)
        return grad.mul_(scale).div_(terms.clamp(min=torch.finfo(terms.dtype).tiny))


def _sum_over_points(values: Tensor, points: int) -> Tensor:
    return values if points == 1 else values[::2] + values[1::2]


def _shaped(targets: Tensor, outputs: int) -> Tensor:
    return targets if targets.ndim == 1 else targets.reshape(-1, outputs)


def _first_layer_inputs(inputs: Any, agents: int, samples: int) -> "_Inputs":
    if isinstance(inputs, SparseRows):
        return _SparseInputs(inputs, agents, samples)
    return _DenseInputs(dense(inputs).reshape(agents, samples, -1))


class _DenseInputs:
    """The first layer's two products, with inputs of shape (agents, samples, features)."""

    def __init__(self, inputs: Tensor) -> None:
        self.inputs = inputs

    def times(self, weights: list[Tensor], units: int) -> Tensor:
        """The layer's values before its bias, from each point's flat weights."""
        agents, samples, features = self.inputs.shape
        together = torch.cat(weights, 1).view(agents, -1, features)
        return torch.bmm(together, self.inputs.mT).view(-1, units, samples)

    def add_gradient(self, out: Tensor, grad: Tensor) -> None:
        """Add the gradient in the flat weights, from `grad` (agents, units, samples)."""
        out.add_(torch.bmm(grad, self.inputs).flatten(1))


class _SparseInputs:
    """The same products, one agent and unit at a time, so that no tensor outgrows the non-zeros."""

    def __init__(self, inputs: SparseRows, agents: int, samples: int) -> None:
        parts = (inputs[agent * samples : (agent + 1) * samples] for agent in range(agents))
        self.parts = [(part.row_numbers(), part.columns.long(), part.values) for part in parts]
        self.samples = samples
        self.width = inputs.width

    def times(self, weights: list[Tensor], units: int) -> Tensor:
        scores = weights[0].new_zeros(len(self.parts), len(weights), units, self.samples)
        for agent, (rows, columns, values) in enumerate(self.parts):
            for point, of_point in zip(weights, scores[agent], strict=True):
                for unit, score in zip(point[agent].split(self.width), of_point, strict=True):
                    score.index_add_(0, rows, unit.index_select(0, columns).mul_(values))
        return scores.flatten(0, 1)

    def add_gradient(self, out: Tensor, grad: Tensor) -> None:
        for (rows, columns, values), row, agent_grad in zip(self.parts, out, grad, strict=True):
            for unit, unit_grad in zip(row.split(self.width), agent_grad, strict=True):
                unit.index_add_(0, columns, unit_grad.index_select(0, rows).mul_(values))


_Inputs = _DenseInputs | _SparseInputs
