"""Gradients of any module by autograd: the general path, and the reference for the fast ones."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.randomness import derived_seed
from dstorm.base.seeding import UserGenerators
from dstorm.problem.base_loss import Loss, OutputLoss
from dstorm.problem.buffers import Buffers
from dstorm.problem.gradients.backend import SHARD_CHUNK, Backend, Totals
from dstorm.problem.gradients.chunks import Chunk, Chunking, cut, in_blocks
from dstorm.problem.gradients.repeatable import RepeatableBackward
from dstorm.problem.layout import Layout
from dstorm.problem.losses import count_correct
from dstorm.problem.module_state import training_modes
from dstorm.problem.outputs import in_float32, joined_outputs, map_outputs, tensors_in
from dstorm.problem.samples.batch import Batch, Seeds
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import Samples, Tree, call, count, mapped, widened

CHUNK = 512
"""The most samples at a time in evaluation."""
MODEL_FAILS = "the model or the loss fails on the data"
CHANGES_WEIGHTS = (
    "the model changes its own weights as it runs, as Embedding(max_norm=…) or a first-call"
    " initialisation does, and a method would not see that: initialise it first, and state a"
    " constraint as the regularizer"
)


class Autograd(Backend):
    """The module itself, into which each agent loads its weights and buffers in turn.

    It takes samples all at once, which is right for any module and loss, until `probe.examine`
    has shown that chunks give the same. With a `precision`, the module runs under autocast.
    """

    def __init__(self, module: nn.Module, loss: Loss, precision: torch.dtype | None = None) -> None:
        self.module = module
        self.loss = loss
        self.precision = precision
        self.layout = Layout(module)
        self.parameters = self.layout.parameters(module)
        self.modes = list(zip(module.modules(), training_modes(module), strict=True))
        """Each layer, and its `training` flag during training."""
        self.generators = UserGenerators(self.parameters[0].device, module.modules())
        self.buffers = Buffers(module)
        self._set_gradients = RepeatableBackward(module, self.parameters)
        self._recurrent = [layer for layer in module.modules() if _is_recurrent(layer)]
        self.chunking = Chunking(self.parameters)
        # `probe.examine` sets each of these, if it sees that it holds.
        self.chunks_in_training = False  # chunks give the same sums as all samples at once
        self.chunks_in_evaluation = False
        self.gives_outputs = False  # the module can be called on the inputs, without the loss
        self.widens = False  # half-precision outputs reach the loss as float32, in sums over a set
        self.takes_sparse = False  # the module takes a sparse tensor
        self.computes_in_half = False  # some of the module's arithmetic is in half precision
        self._enter_training()

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        results = [torch.empty_like(point) for point in points]
        # weights[point][agent] has a tensor for each parameter.
        weights = [list(zip(*self.layout.split(point.detach()), strict=True)) for point in points]
        with self._training():
            for agent in range(len(points[0])):
                seed = batch.seeds(agent)
                samples = batch.of_agent(agent)
                size = self._training_chunk_size(samples[0], most=batch.size)
                for point in reversed(range(len(points))):  # the first point's buffers are kept
                    self.buffers.load(agent)
                    if size is not None and size < batch.size:
                        seeds = partial(_chunk_seed, seed)
                        totals = self.sums(points[point][agent], samples, size, seeds, True)
                        results[point][agent] = totals.mean_gradient(1.0, results[point].dtype)
                        continue
                    self._load(weights[point][agent])
                    self.generators.seed(seed)
                    value, _ = self.loss_and_outputs(samples)
                    self._backward([value], out=results[point][agent])
                self.buffers.store(agent)
        return results if scale == 1 else [result.mul_(scale) for result in results]

    def shard_gradients(
        self, rows: Sequence[Tensor], agent: int, shard: Samples, seeds: Seeds, scale: float
    ) -> list[Tensor]:
        size = self._training_chunk_size(shard[0], self._rows_for(shard[0], SHARD_CHUNK))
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
        """What `forward` gives with the present weights and mode, without gradients."""
        size = self.evaluation_chunk_size(inputs)
        with torch.no_grad():
            return joined_outputs([self.forward(chunk) for _, chunk in cut(inputs, size)])

    def evaluation_chunk_size(self, inputs: Tree) -> int | None:
        """How many samples evaluation takes at a time. None stands for all."""
        size = self._rows_for(inputs, min(CHUNK, self.chunking.rows(training=False)))
        return self.chunking.allowed(size, count(inputs), self.chunks_in_evaluation)

    def _training_chunk_size(self, inputs: Tree, most: int) -> int | None:
        is_sparse = isinstance(inputs, SparseRows) and self.takes_sparse
        size = most if is_sparse else min(most, self.chunking.rows(training=True))
        return self.chunking.allowed(size, count(inputs), self.chunks_in_training)

    def _rows_for(self, inputs: Tree, usual: int) -> int:
        if isinstance(inputs, SparseRows) and self.takes_sparse:
            # Each chunk costs a pass over the first layer's weights.
            return max(usual, CHUNK, inputs.width)
        return usual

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
        chunks = cut(samples, size)
        if len(chunks) > 1 and self.loss.terms(*chunks[0][1]) is None:
            return self._sums_in_two_passes(row, samples, chunks, seeds, gradient)
        sums = row.new_zeros(4, dtype=torch.float64)
        total = row.new_zeros(len(row), dtype=torch.float64) if gradient else None
        for start, chunk in chunks:
            self.generators.seed(seeds(start))
            sums += self._add_chunk(chunk, sums, total)
        loss, terms, correct, judged = sums
        return Totals(loss, correct, total, terms, judged)

    def _add_chunk(self, chunk: Samples, like: Tensor, total: Tensor | None) -> Tensor:
        """One chunk's loss, terms, correct and judged labels. Its gradient is added to `total`."""
        with torch.set_grad_enabled(total is not None):
            value, outputs = self.loss_and_outputs(chunk, widen=self.widens)
        terms = self.loss.terms(*chunk)
        weight = like.new_zeros(()) + (count(chunk) if terms is None else terms)
        has_terms = weight > 0  # a chunk without any has no mean
        if total is not None:
            for block, part in in_blocks(total, self._backward([value])):
                block += (weight * part.double()).where(has_terms, 0)
        elif outputs is None and self.gives_outputs:
            outputs = self.outputs(chunk[0])
        loss = (weight * value.detach().double()).where(has_terms, 0)
        return torch.stack([loss, weight, *self._count_correct(outputs, chunk[1], like)])

    def _sums_in_two_passes(
        self, row: Tensor, samples: Samples, chunks: list[Chunk], seeds: Seeds, gradient: bool
    ) -> Totals:
        """For a function of the outputs that is no plain mean, and so must see them all.

        The first pass collects the outputs, without their activations. The second repeats each
        chunk, and sends its part of the loss's gradient back through the module.
        """
        assert isinstance(self.loss, OutputLoss)
        with torch.no_grad():
            outputs = joined_outputs([self._forward_chunk(chunk, seeds) for chunk in chunks])
        self.chunking.note_kept(tensors_in(outputs))
        targets = mapped(torch.clone, samples[1])
        if self.widens:
            targets = widened(targets)
        size = count(samples)
        total = None
        with torch.set_grad_enabled(gradient):
            parts = [part.requires_grad_(part.is_floating_point()) for part in tensors_in(outputs)]
            value = self.loss.of(map_outputs(torch.clone, outputs), targets)
            if gradient:
                total = size * self._backward_in_chunks(value, parts, chunks, seeds)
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
            pairs = zip(tensors_in(self._forward_chunk(chunk, seeds)), outputs, strict=True)
            for number, (part, whole) in enumerate(pairs):
                start = ends[number]
                ends[number] += len(part)
                if part.requires_grad and whole.grad is not None:
                    parts.append(part)
                    part_gradients.append(boost * whole.grad[start : ends[number]])
            total = total + self._backward(parts, part_gradients).double() / boost
        return total

    def autocast(self) -> AbstractContextManager[Any]:
        """Entered afresh for each call, since autocast caches its copies of the weights."""
        if self.precision is None:
            return nullcontext()
        return torch.autocast(self.parameters[0].device.type, self.precision)

    def forward(self, inputs: Tree) -> Any:
        """The module's outputs, as far as the loss needs them. After autocast they are float32."""
        with self.autocast():
            outputs = call(self.module, self.model_inputs(inputs))
        if isinstance(self.loss, OutputLoss):
            outputs = self.loss.needed(outputs)
        return in_float32(outputs) if self.precision else outputs

    def _forward_chunk(self, chunk: Chunk, seeds: Seeds) -> Any:
        start, (inputs, _) = chunk
        self.generators.seed(seeds(start))
        outputs = self.forward(inputs)
        return in_float32(outputs) if self.widens else outputs

    def loss_and_outputs(self, samples: Samples, widen: bool = False) -> tuple[Tensor, Any]:
        """The outputs are None unless the loss is a function of them."""
        inputs, targets = samples
        targets = mapped(torch.clone, targets)
        outputs = None
        if isinstance(self.loss, OutputLoss):
            outputs = self.forward(inputs)
            arguments = (in_float32(outputs), widened(targets)) if widen else (outputs, targets)
            value = self.loss.of(*arguments)
        else:
            with self.autocast():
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
        self._set_gradients(values, grad_tensors)
        parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters]
        flat = [(part.to_dense() if part.is_sparse else part).reshape(-1) for part in parts]
        for parameter in self.parameters:
            parameter.grad = None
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


def _chunk_seed(batch_seed: int, start: int) -> int:
    return derived_seed(batch_seed, "chunk", start)
