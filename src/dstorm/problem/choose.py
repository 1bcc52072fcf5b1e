"""Picking the fastest backend that computes the same gradients."""

import logging
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from dstorm.problem.autograd import Autograd
from dstorm.problem.backend import SHARD_CHUNK, Backend, Batch, Gradients, Seeds, Totals
from dstorm.problem.batched import Batched
from dstorm.problem.compiled import Compiled
from dstorm.problem.probe import close, nudged
from dstorm.problem.recognise import OtherTargets, architecture, is_cross_entropy
from dstorm.problem.sparse import dense
from dstorm.problem.trees import Samples, mapped, rows_of

# Loading the kernels takes about a second, which a small MLP would never earn back, and a very
# large one is all matrix products anyway. The limits are on one agent's work, so that the choice,
# and with it every bit of the result, is the same at any rank count.
KERNEL_PARAMETERS = range(6000, 300_000)
KERNEL_WORK = 200_000
"""Parameters × batch size from which a model of at least half that size takes the kernel too."""
KERNEL_TOTALS_WORK = 20_000_000


def choose_backend(general: Autograd, example: Samples, fast: bool) -> Backend:
    """`example` is a few samples, of the run's types and on its device, and alike on all ranks."""
    inputs, layout = example[0], general.layout
    if not (fast and is_cross_entropy(general.loss) and isinstance(inputs, Tensor)):
        return general
    types = {inputs.dtype, *(parameter.dtype for parameter in general.parameters)}
    kind = architecture(general.module, tuple(inputs.shape[1:]))
    if kind is None or types not in ({torch.float32}, {torch.float64}):
        return general
    compiled = None
    if inputs.dtype == torch.float32 and inputs.is_cpu and kind != "linear":
        compiled = Compiled(kind, layout, inputs[0].numel())
    if kind == "lenet":
        return Fast(general, compiled, None, inputs) if compiled else general
    worthwhile = compiled if layout.size < KERNEL_PARAMETERS.stop else None
    return Fast(general, Batched(layout), worthwhile, inputs)


class Fast:
    """Sends each call to `usual`, to `heavy` if it is large, or to `general` if its targets are
    anything but class numbers. Before its first use, a path must agree with `general`."""

    def __init__(
        self, general: Autograd, usual: Gradients, heavy: Gradients | None, inputs: Tensor
    ) -> None:
        self.general, self.usual, self.heavy = general, usual, heavy or usual
        self.inputs, self.start = inputs, general.layout.read(general.module)
        self.checked: dict[Gradients, Gradients] = {}
        self.compiled = isinstance(self._pick(1, KERNEL_WORK), Compiled)

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        try:
            return self._for_batch(batch).gradients(points, batch, scale)
        except OtherTargets:
            return self.general.gradients(points, batch, scale)

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        try:
            return self._for_batch(batch).recursion(x, x_old, d, keep, batch, scale)
        except OtherTargets:
            return self.general.recursion(x, x_old, d, keep, batch, scale)

    def shard_gradients(
        self, rows: Sequence[Tensor], agent: int, shard: Samples, noise: Seeds, scale: float
    ) -> list[Tensor]:
        results, points = [torch.zeros_like(row) for row in rows], [row[None] for row in rows]
        try:
            for start in range(0, len(shard[0]), SHARD_CHUNK):
                samples = mapped(dense, rows_of(shard, slice(start, start + SHARD_CHUNK)))
                chunk = Batch.of(rows_of(samples, None), noise)
                share = scale * chunk.size / len(shard[0])
                parts = self._for_batch(chunk).gradients(points, chunk, share)
                for result, part in zip(results, parts, strict=True):
                    result += part[0]
        except OtherTargets:
            return self.general.shard_gradients(rows, agent, shard, noise, scale)
        return results

    def totals(self, row: Tensor, inputs: Tensor, targets: Tensor, gradient: bool) -> Totals:
        if targets.dtype == torch.int64 and targets.ndim == 1:
            with suppress(OtherTargets):
                path = self._pick(len(targets), KERNEL_TOTALS_WORK)
                return path.totals(row, inputs, targets, gradient)
        return self.general.totals(row, inputs, targets, gradient)

    def _for_batch(self, batch: Batch) -> Gradients:
        if batch.source[1].dtype is not torch.int64 or not batch.scalar_targets:
            raise OtherTargets
        path = self.heavy if self.compiled else self._pick(batch.size, KERNEL_WORK)
        if path is self.general:
            raise OtherTargets
        return path

    def _pick(self, samples: int, work: int) -> Gradients:
        parameters = len(self.start)
        busy = 2 * parameters >= KERNEL_PARAMETERS.start and parameters * samples >= work
        path = self.heavy if parameters in KERNEL_PARAMETERS or busy else self.usual
        if path not in self.checked:
            self.checked[path] = path if self._agrees(path) else self.general
        return self.checked[path]

    def _agrees(self, path: Gradients) -> bool:
        if self.inputs.is_meta:
            return True
        classes = self.general.layout.slots[-1].shape[0]
        labels = torch.arange(len(self.inputs), device=self.inputs.device) % classes
        row, batch = nudged(self.start), Batch(self.inputs[None], labels[None], int)
        ours, theirs = (
            (
                one.gradients([row[None]], batch, 1.0)[0],
                one.totals(row, self.inputs, labels, False)[0],
            )
            for one in (path, self.general)
        )
        # A near tie in pooling may go either way, and moves a gradient by more than rounding.
        share = 0.02 if self.inputs.ndim == 4 else 1e-3
        if not (agrees := close(ours[0], theirs[0], share) and close(ours[1], theirs[1], 1e-4)):
            logging.getLogger("dstorm").warning(
                "a fast path does not give this model's gradient, so autograd is used instead"
            )
        return agrees
