"""Trying a module and its loss on a few samples, to learn what is safe to do with them."""

from contextlib import suppress

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.seeding import UserGenerators
from dstorm.problem.gradients.autograd import CHANGES_WEIGHTS, MODEL_FAILS, Autograd
from dstorm.problem.gradients.operations import NOT_BY_SAMPLE, operations_of
from dstorm.problem.module_state import copy_of, unchanged
from dstorm.problem.samples.batch import Batch
from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import Samples, Tree, call, count, leaves, mapped, rows_of

CONFIRM_BYTES = 2**31
"""The most activations that `confirm_chunks` may hold. A larger set is tried on its first rows."""


def tolerance(dtype: torch.dtype) -> float:
    """The relative gap that rounding may leave between two ways to one gradient."""
    return {torch.float64: 1e-9, torch.float32: 2e-4}.get(dtype, 0.05)


def gradient_tolerance(share: float) -> float:
    """The relative gap to allow between gradients, if `share` is allowed between losses.

    Rounding can tip a ReLU or a pooling window, which moves a gradient far more than a loss.
    """
    return min(10 * share, 0.1)


def is_close(first: Tensor, second: Tensor, share: float) -> bool:
    """Whether the norm of their difference is at most this share of the norm of `second`."""
    first, second = first.double(), second.double()
    return bool((first - second).norm() <= share * second.norm())


def perturbed(row: Tensor, seed: int = 0, size: float = 0.02) -> Tensor:
    """A fixed point nearby. At the start itself, zero weights may hide much."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(row.shape, generator=generator, dtype=torch.float64)
    return row + size * noise.to(row)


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
    _try_first_step(autograd, start, example)
    row = _trial_point(autograd, start, example)
    narrowest = min(autograd.parameters, key=lambda parameter: parameter.itemsize)
    share = tolerance(narrowest.dtype)
    gradient, is_random = _repeatable_gradient(autograd, row, example, share)
    _try_evaluation(autograd, row, example)
    _try_chunks(autograd, row, example, share, is_random)
    _check_copy(autograd, start, row, example, share)
    if sparse:
        _try_sparse(autograd, row, example, share)

    if autograd.buffers.rows:
        autograd.buffers.track(agents)
        autograd.buffers.load(None)
    autograd.layout.write(autograd.module, start)
    gradient = gradient.double()
    direction = perturbed(torch.zeros_like(gradient), seed=1, size=1.0)
    return [float(gradient.norm()), float(gradient @ direction / direction.norm())]


def _try_first_step(autograd: Autograd, start: Tensor, example: Samples) -> None:
    """Refuse a module that changes its weights, and find the buffers that training updates."""
    module, buffers = autograd.module, autograd.buffers
    _training_gradient(autograd, start, example)
    replaced = set(map(id, autograd.parameters)) - set(map(id, module.parameters()))
    if replaced or not unchanged(autograd.layout.read(module), start):
        raise DstormError(CHANGES_WEIGHTS)
    buffers.moving = set(buffers.moved())
    if buffers.moving:
        buffers.track(1)


def _trial_point(autograd: Autograd, start: Tensor, example: Samples) -> Tensor:
    """A point near the start; or the start, for a module that needs its weights in some range."""
    nearby = perturbed(start)
    with suppress(DstormError):
        if _training_gradient(autograd, nearby, example).isfinite().all():
            return nearby
    return start


def _repeatable_gradient(
    autograd: Autograd, row: Tensor, example: Samples, share: float
) -> tuple[Tensor, bool]:
    """The gradient at `row`, which must repeat, and whether it depends on the seed."""
    first = _training_gradient(autograd, row, example, seed=0)
    other = _training_gradient(autograd, row, example, seed=1)
    again = _training_gradient(autograd, row, example, seed=0)
    if first.isfinite().all() and not is_close(again, first, share):
        raise DstormError(
            "the model or the loss gives another gradient on a second call with the same batch and"
            " seed, so it keeps state that the agents would share: make that state a buffer, and"
            " draw random numbers from the global generators"
        )
    return first, not is_close(other, first, share)


def _try_evaluation(autograd: Autograd, row: Tensor, example: Samples) -> None:
    """Set `gives_outputs` and `widens`, and refuse a module that fails in evaluation mode."""
    with autograd.evaluating(row), suppress(Exception):
        autograd.outputs(example[0])
        autograd.gives_outputs = True
    autograd.widens = any(parameter.itemsize < 4 for parameter in autograd.parameters)
    try:
        autograd.totals(row, *example, gradient=True)
    except DstormError:
        autograd.widens = False  # the loss has half-precision weights of its own
        autograd.totals(row, *example, gradient=True)


def _try_chunks(
    autograd: Autograd, row: Tensor, example: Samples, share: float, is_random: bool
) -> None:
    """Set `chunks_in_evaluation` and `chunks_in_training`."""
    if count(example) <= 1 or _has_backward_hooks(autograd.module):
        return
    # A recording would make `torch.compile` compile the module once more.
    is_compiled = any(hasattr(layer, "_orig_mod") for layer in autograd.module.modules())
    if not is_compiled and NOT_BY_SAMPLE & operations_of(autograd, row, example):
        return
    with autograd.evaluating(row):
        autograd.chunks_in_evaluation = _chunks_agree(autograd, row, example, share)
    if not autograd.chunks_in_evaluation or autograd.buffers.rows or batch_norms(autograd):
        return
    with autograd.generators.kept():
        if is_random:  # random masks cannot be compared
            autograd.chunks_in_training = autograd.loss.terms(*example) is not None
        else:
            autograd.chunks_in_training = _chunks_agree(autograd, row, example, share)


def confirm_chunks(autograd: Autograd, example: Samples, sets: list[Samples]) -> tuple[bool, bool]:
    """Whether chunks give the outputs of these whole sets, in evaluation and in training.

    A user's own `forward` may tie samples together only in a large batch, or only for rare ones.
    """
    in_evaluation = autograd.chunks_in_evaluation
    in_training = autograd.chunks_in_training
    large = [samples for samples in sets if _has_several_chunks(autograd, samples)]
    if not (large and autograd.gives_outputs) or all(map(_is_stock, autograd.module.modules())):
        return in_evaluation, in_training
    row = autograd.layout.read(autograd.module)
    affordable = CONFIRM_BYTES // activation_bytes(autograd, row, example)
    limit = autograd.unchunked_limit(large[0][0], affordable)
    share = gradient_tolerance(tolerance(row.dtype))
    with torch.no_grad(), autograd.generators.kept(), blamed(MODEL_FAILS):
        for samples in large:
            inputs, _ = rows_of(samples, slice(limit))
            with autograd.evaluating(perturbed(row)):
                in_evaluation = _outputs_agree(autograd, inputs, share, may_be_random=False)
            if not in_evaluation:
                in_training = False
                break
            if in_training:
                in_training = _outputs_agree(autograd, inputs, share, may_be_random=True)
    autograd.layout.write(autograd.module, row)
    return in_evaluation, in_training


def _has_several_chunks(autograd: Autograd, samples: Samples) -> bool:
    size = autograd.evaluation_chunk_size(samples[0])
    return size is not None and count(samples) > size


def _outputs_agree(autograd: Autograd, inputs: Tree, share: float, may_be_random: bool) -> bool:
    """Whether the module, in its present mode, gives the same outputs in chunks as at once."""
    at_once = leaves(call(autograd.module, autograd.model_inputs(inputs)))
    again = leaves(call(autograd.module, autograd.model_inputs(inputs)))
    if may_be_random and not all(map(unchanged, at_once, again)):
        return True  # random masks cannot be compared
    for chunked, whole in zip(leaves(autograd.outputs(inputs)), at_once, strict=True):
        if chunked.shape != whole.shape:
            return False
        largest = float(whole.nan_to_num(nan=0, posinf=0, neginf=0).abs().max())
        if not chunked.allclose(whole, rtol=0, atol=share * largest, equal_nan=True):
            return False
    return True


def activation_bytes(autograd: Autograd, row: Tensor, example: Samples) -> int:
    """How many bytes the backward pass keeps for each sample, apart from the weights."""
    saved: list[int] = []
    weights = {id(parameter) for parameter in autograd.parameters}

    def note(x: Tensor) -> None:
        if id(x) not in weights and id(x._base) not in weights:
            saved.append(x.numel() * x.itemsize)

    with (
        autograd.evaluating(row),
        torch.autograd.graph.saved_tensors_hooks(note, lambda never_read: never_read),
        torch.enable_grad(),
        blamed(MODEL_FAILS),
    ):
        autograd.loss.value(autograd.module, *mapped(torch.clone, example))
    return max(1, sum(saved) // count(example))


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


def _is_stock(layer: nn.Module) -> bool:
    """Whether the layer is PyTorch's or dstorm's, unaltered."""
    altered = layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer)
    return not altered and type(layer).__module__.startswith(("torch.nn.", "dstorm."))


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


def _chunks_agree(autograd: Autograd, row: Tensor, example: Samples, share: float) -> bool:
    """Whether two unequal chunks give the loss and the gradient of all the samples at once."""

    def means(size: int | None) -> tuple[Tensor, Tensor]:
        totals = autograd.sums(row, example, size, seeds=int, gradient=True)
        assert totals.gradient is not None
        return torch.as_tensor(totals.loss / totals.terms), totals.gradient / totals.terms

    with suppress(Exception):
        chunked_loss, chunked_gradient = means(max(1, 3 * count(example) // 4))
        loss, gradient = means(None)
        same_loss = is_close(chunked_loss, loss, share)
        return same_loss and is_close(chunked_gradient, gradient, gradient_tolerance(share))
    return False


def _check_copy(
    autograd: Autograd, start: Tensor, row: Tensor, example: Samples, share: float
) -> None:
    """The trained model is a copy, which must compute with its own weights."""
    uncopied = "the model cannot be copied, and the trained model is a copy"
    with autograd.evaluating(row), blamed(uncopied):
        twin = copy_of(autograd.module)
    if not autograd.gives_outputs:
        return
    with autograd.evaluating(row), blamed(MODEL_FAILS), torch.no_grad():
        expected = call(autograd.module, mapped(torch.clone, example[0]))
    # The original now has other weights than the copy, so any use of them shows.
    with autograd.evaluating(start), blamed(MODEL_FAILS), torch.no_grad():
        UserGenerators(row.device, twin.modules()).seed(0)
        found = call(twin, mapped(torch.clone, example[0]))
    for ours, theirs in zip(leaves(found), leaves(expected), strict=True):
        if (
            isinstance(ours, Tensor)
            and theirs.isfinite().all()
            and not is_close(ours, theirs, share)
        ):
            raise DstormError(
                "a copy of the model computes with the original's weights, through a closure or a"
                " global name, so the trained model would be wrong: let `forward` and its hooks"
                " reach the weights through `self`, or the layer that they are given"
            )
