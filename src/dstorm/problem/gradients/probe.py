"""Trying a module and its loss on a few samples, to learn what is safe to do with them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.seeding import UserGenerators
from dstorm.problem.base_loss import OutputLoss
from dstorm.problem.gradients.autograd import CHANGES_WEIGHTS, MODEL_FAILS, Autograd
from dstorm.problem.gradients.backend import Totals
from dstorm.problem.gradients.chunks import in_blocks
from dstorm.problem.gradients.footprint import footprint, uncompiled
from dstorm.problem.gradients.operations import NOT_BY_SAMPLE, operations_of
from dstorm.problem.module_state import copy_of, frozen_parameters, unchanged
from dstorm.problem.outputs import tensors_in
from dstorm.problem.samples.batch import Batch
from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import Samples, Tree, call, count, mapped, rows_of

LARGE_ROW = 2**19
"""From so many weights on, noise is drawn in float32, which is five times as fast."""
NO_TERMS = "the loss does not say how many `terms` it is the mean of"
TIED_SAMPLES = "a sample's outputs depend on the other samples of its batch"


def tolerance(dtype: torch.dtype) -> float:
    """The relative gap that rounding may leave between two ways to one gradient."""
    return {torch.float64: 1e-9, torch.float32: 2e-4}.get(dtype, 0.05)


def gradient_tolerance(share: float) -> float:
    """The relative gap to allow between gradients, if `share` is allowed between losses.

    Rounding can tip a ReLU or a pooling window, which moves a gradient far more than a loss.
    """
    return min(10 * share, 0.1)


def tolerance_of(autograd: Autograd) -> float:
    """`tolerance` for the narrowest type in which the module holds its weights or computes."""
    narrowest = min(autograd.parameters, key=lambda parameter: parameter.itemsize)
    return tolerance(torch.bfloat16 if autograd.computes_in_half else narrowest.dtype)


def is_close(first: Tensor, second: Tensor, share: float) -> bool:
    """Whether the norm of their difference is at most this share of the norm of `second`."""
    gap = size = 0.0
    for ours, theirs in in_blocks(first, second):
        gap = math.hypot(gap, (ours.double() - theirs.double()).norm())
        size = math.hypot(size, theirs.double().norm())
    return gap <= share * size


def perturbed(row: Tensor, seed: int = 0, size: float = 0.02) -> Tensor:
    """A fixed point nearby. At the start itself, zero weights may hide much."""
    result = row.clone(memory_format=torch.contiguous_format)
    for block, noise in _with_noise(result, seed):
        block += size * noise.to(block)
    return result


def _with_noise(row: Tensor, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Each block of the row, with standard normal numbers for it, which are on the CPU."""
    generator = torch.Generator().manual_seed(seed)
    dtype = torch.float32 if row.numel() >= LARGE_ROW else torch.float64
    for (block,) in in_blocks(row):
        yield block, torch.randn(len(block), generator=generator, dtype=dtype)


@contextmanager
def plainly(autograd: Autograd, example: Samples) -> Iterator[None]:
    """For trials: no `torch.compile`, and no autocast, whose rounding would hide differences."""
    precision = autograd.precision
    with uncompiled(autograd.module):
        try:
            if precision:
                autograd.precision = None
                try:
                    autograd.totals(autograd.layout.read(autograd.module), *example, gradient=False)
                except DstormError:  # its types fit together only under autocast
                    autograd.precision = precision
            yield
        finally:
            autograd.precision = precision


def batch_norms(autograd: Autograd) -> list[str]:
    """The names of the layers that normalise by their batch in training."""
    in_training = dict(autograd.modes)
    names = []
    for name, layer in autograd.module.named_modules():
        is_scripted = "BatchNorm" in getattr(layer, "original_name", "")  # as TorchScript has it
        is_batch_norm = is_scripted or isinstance(layer, nn.modules.batchnorm._BatchNorm)
        if is_batch_norm and (in_training[layer] or getattr(layer, "running_mean", None) is None):
            names.append(name)
    return names


def examine(autograd: Autograd, example: Samples, agents: int, sparse: bool = False) -> list[float]:
    """Set `autograd` up for this many local agents, or refuse what it would get wrong.

    Args:
        example: A few samples, dense.
        sparse: Whether some of the run's inputs are sparse.

    Returns:
        The trial gradient: its norm and one projection, which another problem would not give.
    """
    start = autograd.layout.read(autograd.module)
    if start.is_meta:
        return []
    with plainly(autograd, example):
        _try_first_step(autograd, start, example)
        measured = footprint(autograd, start, example)
        autograd.computes_in_half = measured.computes_in_half
        share = tolerance_of(autograd)
        row, gradient = _trial_point(autograd, start, example)
        is_random = _is_random(autograd, row, gradient, example, share)
        summary = _summary(gradient, is_large=measured.is_large or len(start) >= LARGE_ROW)
        in_evaluation = _try_evaluation(autograd, row, example)
        obstacle = _try_chunks_in_evaluation(autograd, row, example, in_evaluation)
        del in_evaluation
        if not obstacle:
            obstacle = _try_chunks_in_training(autograd, row, example, gradient, is_random)
        del gradient
        _check_copy(autograd, start, row, example, share)
        if sparse:
            _try_sparse(autograd, row, example, share)

    autograd.chunking.sample_bytes = measured.sample_bytes
    autograd.chunking.obstacle = obstacle
    if autograd.buffers.rows:
        autograd.buffers.track(agents)
        autograd.buffers.load(None)
    autograd.layout.write(autograd.module, start)
    return summary


def _summary(gradient: Tensor, is_large: bool) -> list[float]:
    """Its norm, and its projection on a fixed random direction.

    Earlier releases tried a large module in another way. A third number, the projection on equal
    weights, keeps such a trial from being compared with theirs.
    """
    sums = gradient.new_zeros(4, dtype=torch.float64)
    for block, noise in _with_noise(gradient, seed=1):
        values = block.double()
        direction = noise.to(values)
        parts = [values @ values, values @ direction, direction @ direction, values.sum()]
        sums += torch.stack(parts)
    square, product, direction_square, total = sums.tolist()
    summary = [math.sqrt(square), product / math.sqrt(direction_square)]
    return [*summary, total / math.sqrt(len(gradient))] if is_large else summary


def _try_first_step(autograd: Autograd, start: Tensor, example: Samples) -> None:
    """Refuse a module that changes its weights, and find the buffers that training updates."""
    module, buffers = autograd.module, autograd.buffers
    frozen_sums = _frozen_sums(module)
    _training_gradient(autograd, start, example)
    if not unchanged(_frozen_sums(module), frozen_sums):
        raise DstormError(
            "the model changes a frozen parameter as it runs, which the agents would share: make"
            " it a buffer, so that each has its own"
        )
    replaced = set(map(id, autograd.parameters)) - set(map(id, module.parameters()))
    if replaced or not unchanged(autograd.layout.read(module), start):
        raise DstormError(CHANGES_WEIGHTS)
    buffers.moving = set(buffers.moved())
    if buffers.moving:
        buffers.track(1)


def _frozen_sums(module: nn.Module) -> Tensor:
    """Numbers that change when a frozen parameter does, even through its `data`."""
    real = (part for part in frozen_parameters(module) if part.is_floating_point())
    return torch.tensor([float(part.sum()) for part in real if type(part) is nn.Parameter])


def _trial_point(autograd: Autograd, start: Tensor, example: Samples) -> tuple[Tensor, Tensor]:
    """A point near the start, and its gradient; the start, if the weights must lie in a range."""
    nearby = perturbed(start)
    with suppress(DstormError):
        gradient = _training_gradient(autograd, nearby, example)
        if gradient.isfinite().all():
            return nearby, gradient
    return start, _training_gradient(autograd, start, example)


def _is_random(
    autograd: Autograd, row: Tensor, first: Tensor, example: Samples, share: float
) -> bool:
    """Whether `first`, the gradient at `row`, depends on the seed. With its own it must repeat."""
    if is_close(_training_gradient(autograd, row, example, seed=1), first, share):
        return False
    again = _training_gradient(autograd, row, example, seed=0)
    if first.isfinite().all() and not is_close(again, first, share):
        raise DstormError(
            "the model or the loss gives another gradient on a second call with the same batch and"
            " seed, so it keeps state that the agents would share: make that state a buffer, and"
            " draw random numbers from the global generators"
        )
    return True


def _try_evaluation(autograd: Autograd, row: Tensor, example: Samples) -> Totals:
    """Set `gives_outputs` and `widens`, and refuse a module that fails in evaluation mode."""
    with autograd.evaluating(row), suppress(Exception):
        autograd.outputs(example[0])
        autograd.gives_outputs = True
    autograd.widens = any(parameter.itemsize < 4 for parameter in autograd.parameters)
    try:
        return autograd.totals(row, *example, gradient=True)
    except DstormError:
        autograd.widens = False  # the loss has half-precision weights of its own
        return autograd.totals(row, *example, gradient=True)


def _try_chunks_in_evaluation(
    autograd: Autograd, row: Tensor, example: Samples, at_once: Totals
) -> str | None:
    """Set `chunks_in_evaluation`, and return the reason if it stays false."""
    if count(example) <= 1:
        return "agent 0 has a single sample, on which chunks cannot be tried"
    has_hooks = _has_backward_hooks(autograd.module)
    if has_hooks or NOT_BY_SAMPLE & operations_of(autograd, row, example):
        return "a gradient hook, or `scale_grad_by_freq`, must see the whole gradient"
    with autograd.evaluating(row), suppress(Exception):
        chunked = _in_two_chunks(autograd, row, example)
        autograd.chunks_in_evaluation = same_means(chunked, at_once, tolerance_of(autograd))
    if autograd.chunks_in_evaluation:
        return None
    if isinstance(autograd.loss, OutputLoss) or autograd.loss.terms(*example) is not None:
        return "chunks gave another loss or gradient than one batch"
    return NO_TERMS


def _try_chunks_in_training(
    autograd: Autograd, row: Tensor, example: Samples, at_once: Tensor, is_random: bool
) -> str:
    """Set `chunks_in_training`. Returns why it is false, or why `confirm_chunks` may make it so."""
    if autograd.buffers.rows or batch_norms(autograd):
        return "batch norm, or another buffer that training updates, must see the whole batch"
    if is_random:  # random masks cannot be compared
        autograd.chunks_in_training = autograd.loss.terms(*example) is not None
        return TIED_SAMPLES if autograd.chunks_in_training else f"it is random, and {NO_TERMS}"
    with autograd.generators.kept(), suppress(Exception):
        chunked = _in_two_chunks(autograd, row, example).mean_gradient(1.0, row.dtype)
        share = gradient_tolerance(tolerance_of(autograd))
        autograd.chunks_in_training = is_close(chunked, at_once, share)
    return TIED_SAMPLES


def _in_two_chunks(autograd: Autograd, row: Tensor, example: Samples) -> Totals:
    """Of unequal sizes, in the module's present mode."""
    return autograd.sums(row, example, max(1, 3 * count(example) // 4), seeds=int, gradient=True)


def _try_sparse(autograd: Autograd, row: Tensor, example: Samples, share: float) -> None:
    """Set `takes_sparse`. A module that begins with a dense layer does; most others fail."""
    inputs, targets = example
    every_row = torch.arange(count(example), device=row.device)[None]

    def results(inputs: Tree) -> list[Tensor]:
        if autograd.buffers.rows:
            autograd.buffers.track(1)
        totals = autograd.totals(row, inputs, targets, gradient=True)
        assert totals.gradient is not None
        batch = Batch(inputs, targets, seeds=int, index=every_row)
        in_training = autograd.gradients([row[None]], batch, scale=1.0)[0]
        return [torch.as_tensor(totals.loss), totals.gradient, in_training]

    expected = results(inputs)
    autograd.takes_sparse = True
    try:
        pairs = zip(results(SparseRows.of_dense(inputs)), expected, strict=True)
        autograd.takes_sparse = all(is_close(found, wanted, share) for found, wanted in pairs)
    except DstormError:
        autograd.takes_sparse = False


def _training_gradient(autograd: Autograd, row: Tensor, example: Samples, seed: int = 0) -> Tensor:
    """One agent's gradient in training mode, from the initial buffers."""
    if autograd.buffers.rows:
        autograd.buffers.track(1)
    batch = Batch.of(rows_of(example, None), lambda _: seed)
    return autograd.gradients([row[None]], batch, scale=1.0)[0][0]


def _has_backward_hooks(module: nn.Module) -> bool:
    """A hook that clips must see a whole gradient, and a few samples may never show that."""
    names = ("_backward_hooks", "_backward_pre_hooks", "_post_accumulate_grad_hooks")
    parts = (*module.modules(), *module.parameters())
    return any(getattr(part, name, None) for part in parts for name in names)


def same_means(first: Totals, second: Totals, share: float) -> bool:
    """Whether they give one mean loss and gradient. Their gradients are divided in place."""
    assert first.gradient is not None and second.gradient is not None
    losses = [torch.as_tensor(totals.loss / totals.terms) for totals in (first, second)]
    first.gradient.div_(first.terms)
    second.gradient.div_(second.terms)
    same_loss = is_close(losses[0], losses[1], share)
    return same_loss and is_close(first.gradient, second.gradient, gradient_tolerance(share))


def _check_copy(
    autograd: Autograd, start: Tensor, row: Tensor, example: Samples, share: float
) -> None:
    """The trained model is a copy, which must compute with its own weights."""
    uncopied = "the model cannot be copied, and the trained model is a copy"
    with autograd.evaluating(row), blamed(uncopied):
        twin = copy_of(autograd.module, share_frozen=True)
    if not autograd.gives_outputs:
        return
    with autograd.evaluating(row), blamed(MODEL_FAILS), torch.no_grad(), autograd.autocast():
        expected = call(autograd.module, mapped(torch.clone, example[0]))
    # The original now has other weights than the copy, so any use of them shows.
    with autograd.evaluating(start), blamed(MODEL_FAILS), torch.no_grad(), autograd.autocast():
        UserGenerators(row.device, twin.modules()).seed(0)
        found = call(twin, mapped(torch.clone, example[0]))
    for ours, theirs in zip(tensors_in(found), tensors_in(expected), strict=True):
        if theirs.isfinite().all() and not is_close(ours, theirs, share):
            raise DstormError(
                "a copy of the model computes with the original's weights, through a closure or a"
                " global name, so the trained model would be wrong: let `forward` and its hooks"
                " reach the weights through `self`, or the layer that they are given"
            )
