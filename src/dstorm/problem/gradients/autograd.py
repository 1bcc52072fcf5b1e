"""Gradients of any module by autograd: the general path, and the reference for the fast ones."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.seeding import UserGenerators
from dstorm.problem.buffers import Buffers
from dstorm.problem.gradients.backend import SHARD_CHUNK, Backend, Totals
from dstorm.problem.layout import Layout
from dstorm.problem.losses import Loss, OutputLoss, count_correct
from dstorm.problem.module_state import training_modes
from dstorm.problem.samples.batch import Batch, Seeds
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import (
    Samples,
    Tree,
    call,
    count,
    joined,
    leaves,
    mapped,
    rows_of,
    widened,
)

CHUNK = 512
"""Samples at a time in evaluation."""
DENSE_CHUNK_VALUES = 2**24
"""The most values of sparse inputs that are made dense at a time."""
MODEL_FAILS = "the model or the loss fails on the data"
CHANGES_WEIGHTS = (
    "the model changes its own weights as it runs, as Embedding(max_norm=…) or a first-call"
    " initialisation does, and a method would not see that: initialise it first, and state a"
    " constraint as the regularizer"
)
Chunk = tuple[int, Tree]
"""The number of its first sample, and its samples."""


class Autograd(Backend):
    """The module itself, into which each agent loads its weights and buffers in turn.

    It takes samples all at once, which is right for any module and loss, until `probe.examine`
    has shown that chunks give the same.
    """

    def __init__(self, module: nn.Module, loss: Loss) -> None:
        self.module = module
        self.loss = loss
        self.layout = Layout(module)
        self.parameters = self.layout.parameters(module)
        self.modes = list(zip(module.modules(), training_modes(module), strict=True))
        """Each layer, and its `training` flag during training."""
        self.generators = UserGenerators(self.parameters[0].device, module.modules())
        self.buffers = Buffers(module)
        self._recurrent = [layer for layer in module.modules() if _is_recurrent(layer)]
        # `probe.examine` sets each of these, if it sees that it holds.
        self.chunks_in_training = False  # chunks give the same sums as all samples at once
        self.chunks_in_evaluation = False
        self.gives_outputs = False  # the module can be called on the inputs, without the loss
        self.widens = False  # half-precision outputs reach the loss as float32, in sums over a set
        self.takes_sparse = False  # the module takes a sparse tensor
        self._enter_training()

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        results = [torch.empty_like(point) for point in points]
        # weights[point][agent] has a tensor for each parameter.
        weights = [list(zip(*self.layout.split(point.detach()), strict=True)) for point in points]
        with self._training():
            for agent in range(len(points[0])):
                seed = batch.seeds(agent)
                samples = batch.of_agent(agent)
                for point in reversed(range(len(points))):  # the first point's buffers are kept
                    self.buffers.load(agent)
                    self._load(weights[point][agent])
                    self.generators.seed(seed)
                    value, _ = self._loss_and_outputs(samples)
                    self._backward([value], out=results[point][agent])
                self.buffers.store(agent)
        return results if scale == 1 else [result.mul_(scale) for result in results]

    def shard_gradients(
        self, rows: Sequence[Tensor], agent: int, shard: Samples, seeds: Seeds, scale: float
    ) -> list[Tensor]:
        size = self._chunk_size(shard[0], SHARD_CHUNK) if self.chunks_in_training else None
        results = []
        with self._training():
            for row in reversed(rows):  # the first point's buffers are kept
                self.buffers.load(agent)
                totals = self.sums(row, shard, size, seeds, gradient=True)
                results.append(totals.mean_gradient(scale, row.dtype))
            self.buffers.store(agent)
        return results[::-1]

    def totals(self, row: Tensor, inputs: Tree, targets: Tree, gradient: bool) -> Totals:
        with self.evaluating(row), blamed(MODEL_FAILS):
            size = self.evaluation_chunk_size(inputs)
            return self.sums(row, (inputs, targets), size, int, gradient)

    def outputs(self, inputs: Tree) -> Any:
        """What the module gives with its present weights and mode, without gradients."""
        size = self.evaluation_chunk_size(inputs)
        with torch.no_grad():
            parts = [self._forward(chunk) for _, chunk in _chunks(inputs, size)]
        return joined(parts) if len(parts) > 1 else parts[0]

    def evaluation_chunk_size(self, inputs: Tree) -> int | None:
        """How many samples evaluation takes at a time. None stands for all."""
        return self._chunk_size(inputs, CHUNK) if self.chunks_in_evaluation else None

    def unchunked_limit(self, inputs: Tree, affordable: int) -> int:
        """How many samples to take at once, for a comparison with chunks, if `affordable` fit."""
        limit = max(2 * CHUNK, affordable)
        if isinstance(inputs, SparseRows) and not self.takes_sparse:
            return min(limit, 4 * _dense_chunk_size(inputs))
        return limit

    def _chunk_size(self, inputs: Tree, usual: int) -> int:
        if not isinstance(inputs, SparseRows):
            return usual
        if self.takes_sparse:  # each chunk costs a pass over the first layer's weights
            return max(usual, inputs.width)
        return min(usual, _dense_chunk_size(inputs))

    def model_inputs(self, inputs: Tree) -> Tree:
        """A copy of the inputs as the module takes them, since it may work in place."""
        if isinstance(inputs, SparseRows):
            return inputs.as_tensor() if self.takes_sparse else inputs.dense()
        return inputs.dense() if isinstance(inputs, Pixels) else mapped(torch.clone, inputs)

    @contextmanager
    def evaluating(self, row: Tensor) -> Iterator[None]:
        """Have the module as a user would get it: with these weights and the mean buffers."""
        with self.generators.kept(), _without_cudnn(bool(self._recurrent)):
            self.module.eval()
            self.buffers.load(None)
            self._load(self.layout.split(row))
            self.generators.seed(0)
            try:
                yield
            finally:
                self._enter_training()

    def sums(
        self, row: Tensor, samples: Samples, size: int | None, seeds: Seeds, gradient: bool
    ) -> Totals:
        """Totals in the module's present mode, from chunks of `size`, added up in float64."""
        self._load(self.layout.split(row))
        chunks = _chunks(samples, size)
        if len(chunks) > 1 and self.loss.terms(*chunks[0][1]) is None:
            return self._sums_in_two_passes(row, samples, chunks, seeds, gradient)
        sums = row.new_zeros(4, dtype=torch.float64)
        total = torch.zeros_like(row).double()
        for start, chunk in chunks:
            self.generators.seed(seeds(start))
            with torch.set_grad_enabled(gradient):
                value, outputs = self._loss_and_outputs(chunk, widen=self.widens)
            terms = self.loss.terms(*chunk)
            weight = sums.new_zeros(()) + (count(chunk) if terms is None else terms)
            if gradient:  # a chunk with no terms has no mean
                total += (weight * self._backward([value]).double()).where(weight > 0, 0)
            elif outputs is None and self.gives_outputs:
                outputs = self.outputs(chunk[0])
            loss = (weight * value.detach().double()).where(weight > 0, 0)
            sums += torch.stack([loss, weight, *self._count_correct(outputs, chunk[1], sums)])
        loss, terms, correct, judged = sums
        return Totals(loss, correct, total if gradient else None, terms, judged)

    def _sums_in_two_passes(
        self, row: Tensor, samples: Samples, chunks: list[Chunk], seeds: Seeds, gradient: bool
    ) -> Totals:
        """For a function of the outputs that is no plain mean, and so must see them all.

        The first pass collects the outputs, without their activations. The second repeats each
        chunk, and sends its part of the loss's gradient back through the module.
        """
        assert isinstance(self.loss, OutputLoss)
        with torch.no_grad():
            outputs = joined([self._forward_chunk(chunk, seeds) for chunk in chunks])
        targets = mapped(torch.clone, samples[1])
        if self.widens:
            targets = widened(targets)
        size = count(samples)
        total = None
        with torch.set_grad_enabled(gradient):
            outputs = mapped(lambda part: part.requires_grad_(part.is_floating_point()), outputs)
            value = self.loss.of(mapped(torch.clone, outputs), targets)
            if gradient:
                total = size * self._backward_in_chunks(value, leaves(outputs), chunks, seeds)
        like = row.new_zeros((), dtype=torch.float64)
        correct, judged = self._count_correct(outputs, samples[1], like)
        loss = size * value.detach().double().reshape(())
        return Totals(loss, correct, total, size, judged)

    def _count_correct(self, outputs: Any, targets: Tree, like: Tensor) -> tuple[Tensor, Tensor]:
        """Training reads no accuracy, for which a user's loss would be called a second time."""
        return count_correct(self.loss, None if self.module.training else outputs, targets, like)

    def _backward_in_chunks(
        self, value: Tensor, outputs: list[Tensor], chunks: list[Chunk], seeds: Seeds
    ) -> Tensor:
        """The gradient of `value`, which was computed from detached `outputs` of all the chunks."""
        total = self._backward([value]).double()  # the loss may use the weights directly too
        boost = 2 ** len(chunks).bit_length()  # or the gradients would underflow in half precision
        ends = [0] * len(outputs)
        for chunk in chunks:
            parts = []
            part_gradients = []
            pairs = zip(leaves(self._forward_chunk(chunk, seeds)), outputs, strict=True)
            for number, (part, whole) in enumerate(pairs):
                start = ends[number]
                ends[number] += len(part)
                if part.requires_grad and whole.grad is not None:
                    parts.append(part)
                    part_gradients.append(boost * whole.grad[start : ends[number]])
            total = total + self._backward(parts, part_gradients).double() / boost
        return total

    def _forward(self, inputs: Tree) -> Any:
        return call(self.module, self.model_inputs(inputs))

    def _forward_chunk(self, chunk: Chunk, seeds: Seeds) -> Any:
        start, (inputs, _) = chunk
        self.generators.seed(seeds(start))
        outputs = self._forward(inputs)
        return widened(outputs) if self.widens else outputs

    def _loss_and_outputs(self, samples: Samples, widen: bool = False) -> tuple[Tensor, Any]:
        """The outputs are None unless the loss is a function of them."""
        inputs, targets = samples
        targets = mapped(torch.clone, targets)
        outputs = None
        if isinstance(self.loss, OutputLoss):
            outputs = self._forward(inputs)
            arguments = widened((outputs, targets)) if widen else (outputs, targets)
            value = self.loss.of(*arguments)
        else:
            value = self.loss.value(self.module, self.model_inputs(inputs), targets)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = (
                f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise DstormError(f"the loss must give the batch's mean as one tensor, not {found}")
        if value.ndim:
            value = value.reshape(())
        return value, outputs

    def _backward(
        self,
        values: list[Tensor],
        grad_tensors: list[Tensor] | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        """Call `torch.autograd.backward`, and return the parameters' gradients as one row."""
        if self._versions != [parameter._version for parameter in self.parameters]:
            raise DstormError(CHANGES_WEIGHTS)
        for parameter in self.parameters:
            parameter.grad = None
        torch.autograd.backward(values, grad_tensors)
        parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters]
        flat = [(part.to_dense() if part.is_sparse else part).reshape(-1) for part in parts]
        return torch.cat(flat, out=out)

    def _load(self, weights: Sequence[Tensor]) -> None:
        with torch.no_grad():
            torch._foreach_copy_(self.parameters, list(weights))
        # PyTorch counts each tensor's changes in place, so `_backward` can tell of any more.
        self._versions = [parameter._version for parameter in self.parameters]

    def _enter_training(self) -> None:
        self.module.train()
        for layer, mode in self.modes:
            layer.training = mode

    @contextmanager
    def _training(self) -> Iterator[None]:
        any_in_eval = not all(layer.training for layer in self._recurrent)
        with (
            self.generators.kept(),
            torch.enable_grad(),
            blamed(MODEL_FAILS),
            _without_cudnn(any_in_eval),
        ):
            yield


def _is_recurrent(layer: nn.Module) -> bool:
    scripted = getattr(layer, "original_name", None)
    return isinstance(layer, nn.RNNBase) or scripted in ("RNN", "LSTM", "GRU")


@contextmanager
def _without_cudnn(needed: bool) -> Iterator[None]:
    """cuDNN refuses the backward pass of a recurrent layer that ran in evaluation mode."""
    switching = needed and torch.backends.cudnn.enabled
    try:
        if switching:
            torch.backends.cudnn.enabled = False
        yield
    finally:
        if switching:
            torch.backends.cudnn.enabled = True


def _dense_chunk_size(inputs: SparseRows) -> int:
    return max(2, DENSE_CHUNK_VALUES // inputs.width)


def _chunks(tree: Tree, size: int | None) -> list[Chunk]:
    if size is None:
        return [(0, tree)]
    # No chunk has just one row, which `squeeze()` would take for no batch at all.
    starts = range(0, max(count(tree) - 1, 1), size)
    bounds = zip(starts, [*starts[1:], None], strict=True)
    return [(start, rows_of(tree, slice(start, end))) for start, end in bounds]
