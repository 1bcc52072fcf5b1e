"""Trying a module and its loss on a few samples, to learn what is safe to do with them."""

from contextlib import suppress

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.seeding import UserGenerators
from dstorm.problem.gradients import autograd as autograd_module
from dstorm.problem.gradients.autograd import CHANGES_WEIGHTS, FAILS, Autograd
from dstorm.problem.gradients.backend import Batch, Totals
from dstorm.problem.module_state import copy_of, unchanged
from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import Samples, Tree, call, count, leaves, mapped, rows_of

CONFIRM_BYTES = 2**31
"""Of activations. A set that would take more is confirmed on its first rows."""


def tolerance(dtype: torch.dtype) -> float:
    """The relative gap that rounding may leave between two ways to one gradient."""
    return {torch.float64: 1e-9, torch.float32: 2e-4}.get(dtype, 0.05)


def gradient_share(share: float) -> float:
    """Rounding can tip a ReLU or a pooling window, which moves a gradient far more than a loss."""
    return min(10 * share, 0.1)


def close(first: Tensor, second: Tensor, share: float) -> bool:
    first, second = first.double(), second.double()
    return bool((first - second).norm() <= share * second.norm())


def nudged(row: Tensor, seed: int = 0, size: float = 0.02) -> Tensor:
    """A fixed point nearby. At the start itself, zero weights may hide much."""
    noise = torch.randn(
        row.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )
    return row + size * noise.to(row)


def batch_norms(autograd: Autograd) -> list[str]:
    """The layers that normalise by their batch in training."""
    modes = dict(autograd.modes)
    return [
        name
        for name, layer in autograd.module.named_modules()
        if isinstance(layer, nn.modules.batchnorm._BatchNorm)
        or "BatchNorm" in getattr(layer, "original_name", "")  # as TorchScript has it
        if modes[layer] or getattr(layer, "running_mean", None) is None
    ]


def examine(autograd: Autograd, example: Samples, agents: int, sparse: bool = False) -> list[float]:
    """Set `autograd` up for this many local agents, or refuse what it would get wrong.

    `sparse` says whether some inputs are. The result is a few numbers of a training step, which
    another problem would not give.
    """
    module, buffers = autograd.module, autograd.buffers
    start = autograd.layout.read(module)
    if start.is_meta:
        return []
    _step(autograd, start, example, 0)
    replaced = {*map(id, autograd.parameters)} - {*map(id, module.parameters())}
    if replaced or not unchanged(autograd.layout.read(module), start):
        raise DstormError(CHANGES_WEIGHTS)
    buffers.moving = set(buffers.moved())
    if buffers.moving:
        buffers.track(1)
    row = start
    with suppress(DstormError):  # a module may need its weights in some range
        row = (
            nudged(start) if _step(autograd, nudged(start), example, 0).isfinite().all() else start
        )
    first, other, again = (_step(autograd, row, example, seed) for seed in (0, 1, 0))
    share = tolerance(min((p.dtype for p in autograd.parameters), key=lambda t: t.itemsize))
    if first.isfinite().all() and not close(again, first, share):
        raise DstormError(
            "the model or the loss gives another gradient on a second call with the same batch and"
            " seed, so it keeps state that the agents would share: make that state a buffer, and"
            " draw random numbers from the global generators"
        )
    with autograd.evaluating(row), suppress(Exception):
        autograd.outputs(example[0])
        autograd.gives_outputs = True
    autograd.widens = any(parameter.itemsize < 4 for parameter in autograd.parameters)
    try:
        autograd.totals(row, *example, True)
    except DstormError:
        autograd.widens = False  # the loss has half-precision weights of its own
        autograd.totals(row, *example, True)

    if count(example) > 1 and not _has_backward_hooks(module):
        with autograd.evaluating(row):
            autograd.chunks_in_evaluation = _chunks_agree(autograd, row, example, share)
        if autograd.chunks_in_evaluation and not (buffers.rows or batch_norms(autograd)):
            with autograd.generators.kept():
                autograd.chunks_in_training = (
                    _chunks_agree(autograd, row, example, share)
                    if close(other, first, share)
                    else autograd.loss.terms(*example)
                    is not None  # random masks cannot be compared
                )
    _check_copy(autograd, start, row, example, share)
    if sparse:
        _try_sparse(autograd, row, example, share)
    if buffers.rows:
        buffers.track(agents)
        buffers.load(None)
    autograd.layout.write(module, start)
    gradient = first.double()
    direction = nudged(torch.zeros_like(gradient), 1, 1.0)
    return [float(gradient.norm()), float(gradient @ direction / direction.norm())]


def confirm_chunks(autograd: Autograd, example: Samples, sets: list[Samples]) -> tuple[bool, bool]:
    """Whether chunks give the outputs of these whole sets, in evaluation and in training.

    A user's own `forward` may tie samples together only in a large batch, or only for rare ones.
    """
    module, verdict = autograd.module, [autograd.chunks_in_evaluation, autograd.chunks_in_training]
    row = autograd.layout.read(module)
    large = [one for one in sets if count(one) > autograd.chunk(one[0], autograd_module.CHUNK)]
    if not (verdict[0] and autograd.gives_outputs and large) or all(
        map(_is_stock, module.modules())
    ):
        return verdict[0], verdict[1]
    most = max(2 * autograd_module.CHUNK, CONFIRM_BYTES // activation_bytes(autograd, row, example))
    if isinstance(large[0][0], SparseRows) and not autograd.takes_sparse:
        most = min(most, 4 * max(2, autograd_module.DENSE_CHUNK_VALUES // large[0][0].width))

    def agree(inputs: Tree, must_repeat: bool) -> bool:
        whole, again = (call(module, autograd.given(inputs)) for _ in range(2))
        if not (must_repeat or all(map(unchanged, leaves(whole), leaves(again)))):
            return True  # random masks cannot be compared
        share = gradient_share(tolerance(row.dtype))
        pairs = zip(leaves(autograd.outputs(inputs)), leaves(whole), strict=True)
        return all(
            a.shape == b.shape
            and a.allclose(b, 0, share * float(b.nan_to_num(0, 0, 0).abs().max()), True)
            for a, b in pairs
        )

    with torch.no_grad(), autograd.generators.kept(), blamed(FAILS):
        for inputs, _ in (rows_of(samples, slice(most)) for samples in large):
            with autograd.evaluating(nudged(row)):
                verdict[0] = verdict[0] and agree(inputs, True)
            verdict[1] = verdict[0] and verdict[1] and agree(inputs, False)
    autograd.layout.write(module, row)
    return verdict[0], verdict[1]


def activation_bytes(autograd: Autograd, row: Tensor, example: Samples) -> int:
    """What the backward pass keeps for each sample."""
    saved: list[int] = []
    weights = {id(parameter) for parameter in autograd.parameters}

    def note(x: Tensor) -> None:
        saved.append(x.numel() * x.itemsize * weights.isdisjoint((id(x), id(x._base))))

    with (
        autograd.evaluating(row),
        torch.autograd.graph.saved_tensors_hooks(note, lambda never_read: never_read),
        torch.enable_grad(),
        blamed(FAILS),
    ):
        autograd.loss.value(autograd.module, *mapped(torch.clone, example))
    return max(1, sum(saved) // count(example))


def _try_sparse(autograd: Autograd, row: Tensor, example: Samples, share: float) -> None:
    """A module that begins with a dense layer takes a sparse tensor; most others fail on one."""

    def results(inputs: Tree) -> list[Tensor]:
        if autograd.buffers.rows:
            autograd.buffers.track(1)
        totals = autograd.totals(row, inputs, example[1], True)
        assert totals.gradient is not None
        batch = Batch(
            inputs, example[1], int, torch.arange(count(example), device=row.device)[None]
        )
        return [
            torch.as_tensor(totals.loss),
            totals.gradient,
            autograd.gradients([row[None]], batch, 1.0)[0],
        ]

    expected, autograd.takes_sparse = results(example[0]), True
    try:
        found = results(SparseRows.of_dense(example[0]))
        autograd.takes_sparse = all(map(close, found, expected, [share] * 3))
    except DstormError:
        autograd.takes_sparse = False


def _is_stock(layer: nn.Module) -> bool:
    own = layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer)
    return not own and type(layer).__module__.startswith(("torch.nn.", "dstorm."))


def _step(autograd: Autograd, row: Tensor, example: Samples, seed: int) -> Tensor:
    if autograd.buffers.rows:
        autograd.buffers.track(1)
    batch = Batch.of(rows_of(example, None), lambda _: seed)
    return autograd.gradients([row[None]], batch, 1.0)[0][0]


def _has_backward_hooks(module: nn.Module) -> bool:
    """A hook that clips must see a whole gradient, and a few samples may never show that."""
    names = ("_backward_hooks", "_backward_pre_hooks", "_post_accumulate_grad_hooks")
    parts = (*module.modules(), *module.parameters())
    return any(getattr(part, name, None) for part in parts for name in names)


def _chunks_agree(autograd: Autograd, row: Tensor, example: Samples, share: float) -> bool:
    def means(size: int | None) -> tuple[Tensor, Tensor]:
        totals: Totals = autograd.sums(row, example, size, int, True)
        assert totals.gradient is not None
        return torch.as_tensor(totals.loss / totals.terms), totals.gradient / totals.terms

    with suppress(Exception):
        chunked, whole = means(max(1, 3 * count(example) // 4)), means(None)
        return all(map(close, chunked, whole, (share, gradient_share(share))))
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
    with autograd.evaluating(row), blamed(FAILS), torch.no_grad():
        expected = call(autograd.module, mapped(torch.clone, example[0]))
    with autograd.evaluating(start), blamed(FAILS), torch.no_grad():
        UserGenerators(row.device, twin.modules()).seed(0)
        found = call(twin, mapped(torch.clone, example[0]))
    for ours, theirs in zip(leaves(found), leaves(expected), strict=True):
        if isinstance(ours, Tensor) and theirs.isfinite().all() and not close(ours, theirs, share):
            raise DstormError(
                "a copy of the model computes with the original's weights, through a closure or a"
                " global name, so the trained model would be wrong: let `forward` and its hooks"
                " reach the weights through `self`, or the layer that they are given"
            )
