"""A last trial of chunks, on a batch that is larger than any of them.

A user's own `forward` may tie samples together only in a large batch, or only beside an extreme
value. The trial has a fixed size, so that a run's start does not grow with its data.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.plugins import blamed
from dstorm.problem.gradients.autograd import MODEL_FAILS, Autograd
from dstorm.problem.gradients.probe import gradient_tolerance, perturbed, plainly, tolerance_of
from dstorm.problem.module_state import unchanged
from dstorm.problem.outputs import joined_outputs, tensors_in
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import SparseRows, dense
from dstorm.problem.samples.trees import Samples, Tree, count, joined, leaves, mapped, rows_of

MOST_ROWS = 1024
"""The size of that batch, unless two chunks' bytes hold fewer samples."""


def confirm_chunks(autograd: Autograd, example: Samples, sets: list[Samples]) -> tuple[bool, bool]:
    """Whether chunks are right for these sets too, in evaluation and in training."""
    in_evaluation = autograd.chunks_in_evaluation
    in_training = autograd.chunks_in_training
    largest = max(map(count, sets), default=0)
    if not (in_evaluation and autograd.gives_outputs):
        return in_evaluation, in_training
    inputs = example[0]
    chunk = autograd.evaluation_chunk_size(inputs) or largest
    if largest <= chunk or all(map(_is_stock, autograd.module.modules())):
        return in_evaluation, in_training

    rows = min(largest, MOST_ROWS, 2 * autograd.chunking.rows(training=False))
    copies = math.ceil(rows / count(inputs))
    extremes = _extremes([part for part, _ in sets if _shapes(part) == _shapes(inputs)])
    row = autograd.layout.read(autograd.module)
    with (
        plainly(autograd, example),
        torch.no_grad(),
        autograd.generators.kept(),
        blamed(MODEL_FAILS),
    ):
        with autograd.evaluating(perturbed(row)):
            in_evaluation = _outputs_agree(autograd, inputs, copies, extremes)
        if in_training:
            in_training = in_evaluation and _outputs_agree(autograd, inputs, copies, extremes)
    autograd.layout.write(autograd.module, row)
    return in_evaluation, in_training


def _outputs_agree(autograd: Autograd, inputs: Tree, copies: int, extremes: list[Tree]) -> bool:
    """Whether copies of the inputs and the extremes give in one batch what they give apart."""

    def outputs(batch: Tree) -> list[Tensor]:
        """Without scalars, such as a loss of the model's own, which belong to no sample."""
        return [part for part in tensors_in(autograd.forward(batch)) if part.ndim]

    alone = outputs(inputs)
    if autograd.module.training and not all(map(unchanged, alone, outputs(inputs))):
        return True  # random masks cannot be compared
    at_once = outputs(joined([inputs] * copies + extremes))
    apart = joined_outputs([alone] * copies + list(map(outputs, extremes)))
    share = gradient_tolerance(tolerance_of(autograd))
    for chunked, whole in zip(apart, at_once, strict=True):
        if chunked.shape != whole.shape:
            return False
        pairs = zip(chunked.split(count(inputs)), whole.split(count(inputs)), strict=True)
        if not all(_nearly_equal(first, second, share) for first, second in pairs):
            return False
    return True


def _nearly_equal(first: Tensor, second: Tensor, share: float) -> bool:
    largest = float(second.nan_to_num(nan=0, posinf=0, neginf=0).abs().max())
    return first.allclose(second, rtol=0, atol=share * largest, equal_nan=True)


def _extremes(sets: list[Tree]) -> list[Tree]:
    """The samples with the least and the greatest value of each input, as one batch or none."""
    return [_extreme_rows(joined(list(map(_extreme_rows, sets))))] if sets else []


def _extreme_rows(inputs: Tree) -> Tree:
    rows = [row for part in leaves(inputs) for row in _rows_of_extremes(part)]
    return mapped(dense, rows_of(inputs, rows))


def _rows_of_extremes(part: Any) -> list[int]:
    """NaN counts as both extremes."""
    if isinstance(part, SparseRows):
        if not len(part.values):
            return [0, 0]
        places = torch.stack([part.values.argmin(), part.values.argmax()])
        return (torch.searchsorted(part.starts, places, right=True) - 1).tolist()
    values = part.bytes if isinstance(part, Pixels) else part
    if values.dtype == torch.bool or values.is_complex() or not values.numel():
        return [0, 0]
    by_row = values.reshape(len(values), -1)
    return [int(by_row.amin(1).argmin()), int(by_row.amax(1).argmax())]


def _shapes(inputs: Tree) -> Tree:
    return mapped(lambda part: tuple(part.shape[1:]), inputs)


def _is_stock(layer: nn.Module) -> bool:
    """Whether the layer is PyTorch's or dstorm's, unaltered."""
    altered = layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer)
    return not altered and type(layer).__module__.startswith(("torch.nn.", "dstorm."))
