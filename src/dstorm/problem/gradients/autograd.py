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
from dstorm.problem.gradients.backend import SHARD_CHUNK, Backend, Batch, Seeds, Totals
from dstorm.problem.layout import Layout
from dstorm.problem.losses import Loss, OfOutputs, hits
from dstorm.problem.module_state import training_modes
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
DENSE_CHUNK_VALUES = 2**24
"""Of sparse inputs that are made dense, at a time."""
FAILS = "the model or the loss fails on the data"
CHANGES_WEIGHTS = (
    "the model changes its own weights as it runs, as Embedding(max_norm=…) or a first-call"
    " initialisation does, and a method would not see that: initialise it first, and state a"
    " constraint as the regularizer"
)


class Autograd(Backend):
    """The module itself, into which each agent loads its weights and buffers in turn.

    It takes samples all at once, which is right for any module and loss, until `probe.examine`
    has shown that chunks give the same.
    """

    def __init__(self, module: nn.Module, loss: Loss) -> None:
        self.module, self.loss, self.layout = module, loss, Layout(module)
        self.parameters = self.layout.parameters(module)
        self.modes = list(zip(module.modules(), training_modes(module), strict=True))
        self.generators = UserGenerators(self.parameters[0].device, module.modules())
        self.buffers = Buffers(module)
        self._recurrent = [layer for layer in module.modules() if _is_recurrent(layer)]
        self.chunks_in_training = self.chunks_in_evaluation = False
        self.gives_outputs = self.widens = self.takes_sparse = False
        self._enter_training()

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        results = [torch.empty_like(point) for point in points]
        weights = [list(zip(*self.layout.split(point.detach()), strict=True)) for point in points]
        with self._training():
            for agent in range(len(points[0])):
                seed, samples = batch.noise(agent), batch.of_agent(agent)
                for point in reversed(range(len(points))):  # the first point's buffers are kept
                    self.buffers.load(agent)
                    self._load(weights[point][agent])
                    self.generators.seed(seed)
                    value = self._value(samples)[0]
                    self._backward([value], None, out=results[point][agent])
                self.buffers.store(agent)
        return results if scale == 1 else [result.mul_(scale) for result in results]

    def shard_gradients(
        self, rows: Sequence[Tensor], agent: int, shard: Samples, noise: Seeds, scale: float
    ) -> list[Tensor]:
        results, size = [], self.chunk(shard[0], SHARD_CHUNK) if self.chunks_in_training else None
        with self._training():
            for row in reversed(rows):
                self.buffers.load(agent)
                totals = self.sums(row, shard, size, noise, True)
                assert totals.gradient is not None
                results.append((totals.gradient * (scale / totals.terms)).to(row.dtype))
            self.buffers.store(agent)
        return results[::-1]

    def totals(self, row: Tensor, inputs: Tree, targets: Tree, gradient: bool) -> Totals:
        with self.evaluating(row), blamed(FAILS):
            size = self.chunk(inputs, CHUNK) if self.chunks_in_evaluation else None
            return self.sums(row, (inputs, targets), size, int, gradient)

    def outputs(self, inputs: Tree) -> Any:
        """Of the module as it is, without gradients."""
        size = self.chunk(inputs, CHUNK) if self.chunks_in_evaluation else None
        with torch.no_grad():
            parts = [self._forward(chunk) for _, chunk in _chunks(inputs, size)]
        return joined(parts) if len(parts) > 1 else parts[0]

    def chunk(self, inputs: Tree, usual: int) -> int:
        """The rows to take at a time."""
        if not isinstance(inputs, SparseRows):
            return usual
        if self.takes_sparse:  # each chunk costs a pass over the first layer's weights
            return max(usual, inputs.width)
        return min(usual, max(2, DENSE_CHUNK_VALUES // inputs.width))

    def given(self, inputs: Tree) -> Tree:
        """A copy for the module, which may work in place."""
        if isinstance(inputs, SparseRows):
            return inputs.as_tensor() if self.takes_sparse else inputs.dense()
        return inputs.dense() if isinstance(inputs, Pixels) else mapped(torch.clone, inputs)

    @contextmanager
    def evaluating(self, row: Tensor) -> Iterator[None]:
        """The module as a user would get it: with these weights and the agents' mean buffers."""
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
        self, row: Tensor, samples: Samples, size: int | None, noise: Seeds, gradient: bool
    ) -> Totals:
        """In the module's present mode, in chunks of `size`, and added up in float64."""
        self._load(self.layout.split(row))
        chunks = _chunks(samples, size)
        if len(chunks) > 1 and self.loss.terms(*chunks[0][1]) is None:
            return self._in_two_passes(row, samples, chunks, noise, gradient)
        sums, total = row.new_zeros(4, dtype=torch.float64), torch.zeros_like(row).double()
        for start, chunk in chunks:
            self.generators.seed(noise(start))
            with torch.set_grad_enabled(gradient):
                value, outputs = self._value(chunk, wide=True)
            terms = self.loss.terms(*chunk)
            weight = sums.new_zeros(()) + (count(chunk) if terms is None else terms)
            if gradient:  # a chunk with no terms has no mean
                total += (weight * self._backward([value], None).double()).where(weight > 0, 0)
            elif outputs is None and self.gives_outputs:
                outputs = self.outputs(chunk[0])
            loss = (weight * value.detach().double()).where(weight > 0, 0)
            sums += torch.stack([loss, weight, *hits(self.loss, outputs, chunk[1], sums)])
        return Totals(sums[0], sums[2], total if gradient else None, sums[1], sums[3])

    def _in_two_passes(
        self, row: Tensor, samples: Samples, chunks: list[Any], noise: Seeds, gradient: bool
    ) -> Totals:
        """For any function of the outputs: it sees them all, and its slopes go back in chunks."""
        assert isinstance(self.loss, OfOutputs)

        def forward(start: int, chunk: Samples) -> Any:
            self.generators.seed(noise(start))
            outputs = self._forward(chunk[0])
            return widened(outputs) if self.widens else outputs

        with torch.no_grad():
            whole = joined([forward(*chunk) for chunk in chunks])
        rows, targets = count(samples), mapped(torch.clone, samples[1])
        with torch.set_grad_enabled(gradient):
            whole = mapped(lambda part: part.requires_grad_(part.is_floating_point()), whole)
            value = self.loss.of(
                mapped(torch.clone, whole), widened(targets) if self.widens else targets
            )
            total = self._backward([value], None).double() if gradient else None
            done, boost = [0] * len(leaves(whole)), 2 ** len(chunks).bit_length()
            for chunk in chunks if total is not None else ():
                parts, slopes = [], []
                pairs = zip(leaves(forward(*chunk)), leaves(whole), strict=True)
                for number, (part, full) in enumerate(pairs):
                    done[number] += len(part)
                    if part.requires_grad and full.grad is not None:
                        parts.append(part)  # boosted, or they would underflow in half precision
                        slopes.append(boost * full.grad[done[number] - len(part) : done[number]])
                total = total + self._backward(parts, slopes).double() / boost
        correct, judged = hits(self.loss, whole, samples[1], row.new_zeros((), dtype=torch.float64))
        loss = rows * value.detach().double().reshape(())
        return Totals(loss, correct, None if total is None else rows * total, rows, judged)

    def _forward(self, inputs: Tree) -> Any:
        return call(self.module, self.given(inputs))

    def _value(self, samples: Samples, wide: bool = False) -> tuple[Tensor, Any]:
        """The loss, and the outputs if it is a function of them."""
        targets, outputs = mapped(torch.clone, samples[1]), None
        if isinstance(self.loss, OfOutputs):
            outputs = self._forward(samples[0])
            value = self.loss.of(
                *widened((outputs, targets)) if wide and self.widens else (outputs, targets)
            )
        else:
            value = self.loss.value(self.module, self.given(samples[0]), targets)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = (
                f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise DstormError(f"the loss must give the batch's mean as one tensor, not {found}")
        return value.reshape(()) if value.ndim else value, outputs

    def _backward(
        self, values: list[Tensor], slopes: list[Tensor] | None, out: Tensor | None = None
    ) -> Tensor:
        if self._versions != [parameter._version for parameter in self.parameters]:
            raise DstormError(CHANGES_WEIGHTS)
        for parameter in self.parameters:
            parameter.grad = None
        torch.autograd.backward(values, slopes)
        parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters]
        flat = [(part.to_dense() if part.is_sparse else part).reshape(-1) for part in parts]
        return torch.cat(flat, out=out)

    def _load(self, weights: Sequence[Tensor]) -> None:
        with torch.no_grad():
            torch._foreach_copy_(self.parameters, list(weights))
        self._versions = [parameter._version for parameter in self.parameters]

    def _enter_training(self) -> None:
        self.module.train()
        for layer, mode in self.modes:
            layer.training = mode

    @contextmanager
    def _training(self) -> Iterator[None]:
        frozen = not all(layer.training for layer in self._recurrent)
        with self.generators.kept(), torch.enable_grad(), blamed(FAILS), _without_cudnn(frozen):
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


def _chunks(tree: Tree, size: int | None) -> list[tuple[int, Tree]]:
    if size is None:
        return [(0, tree)]
    # No chunk has just one row, which `squeeze()` would take for no batch at all.
    starts = range(0, max(count(tree) - 1, 1), size)
    return [(at, rows_of(tree, slice(at, at + size if at < starts[-1] else None))) for at in starts]
