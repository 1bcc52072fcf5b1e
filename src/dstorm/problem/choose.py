"""Picking the fastest backend that computes the same gradients."""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn

from dstorm.problem.autograd import Autograd
from dstorm.problem.backend import Backend, Batch, Loss, Totals
from dstorm.problem.batched import Batched
from dstorm.problem.compiled import Compiled
from dstorm.problem.layout import Layout
from dstorm.problem.recognise import OtherTargets, architecture, is_cross_entropy

# Loading the kernels takes about a second, which a small MLP would never earn back, and a very
# large one is all matrix products anyway. The limits are on one agent's work, so that the choice,
# and with it every bit of the result, is the same at any rank count.
KERNEL_PARAMETERS = range(6000, 300_000)
KERNEL_WORK = 200_000
"""Parameters × batch size from which a model of at least half that size takes the kernel too."""
KERNEL_TOTALS_WORK = 20_000_000


def choose_backend(module: nn.Module, loss: Loss, inputs: Tensor, fast: bool) -> Backend:
    """`inputs` are a few samples, of the run's type and on its device, as the module is."""
    general = Autograd(module, loss, inputs)  # also tries the module on the inputs
    shape = tuple(inputs.shape[1:])
    kind = architecture(module, shape) if fast and is_cross_entropy(loss) else None
    if kind is None:
        return general
    layout = Layout(module)
    dense = [layer for layer in module.children() if isinstance(layer, nn.Linear)]
    sizes = [dense[0].in_features, *(layer.out_features for layer in dense)]
    compiled = None
    if inputs.dtype == torch.float32 and inputs.is_cpu and kind != "linear":
        compiled = Compiled(kind, sizes, math.prod(shape), layout.size)
    if kind == "lenet":
        return Fast(general, compiled, None, layout.size) if compiled else general
    worthwhile = compiled if layout.size < KERNEL_PARAMETERS.stop else None
    return Fast(general, Batched(layout), worthwhile, layout.size)


class Fast:
    """Sends each call to `usual`, to `heavy` if it is large, or to `general` if its targets are
    anything but class numbers."""

    stochastic = False

    def __init__(self, general: Backend, usual: Backend, heavy: Backend | None, size: int) -> None:
        self.general, self.usual, self.heavy = general, usual, heavy or usual
        self.compiled = isinstance(self._pick(size, 1, KERNEL_WORK), Compiled)

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        try:
            return self._for_batch(points[0], batch).gradients(points, batch, scale)
        except OtherTargets:
            return self.general.gradients(points, batch, scale)

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        try:
            return self._for_batch(x, batch).recursion(x, x_old, d, keep, batch, scale)
        except OtherTargets:
            return self.general.recursion(x, x_old, d, keep, batch, scale)

    def totals(self, row: Tensor, inputs: Tensor, targets: Tensor, gradient: bool) -> Totals:
        if targets.dtype == torch.int64 and targets.ndim == 1:
            with suppress(OtherTargets):
                backend = self._pick(len(row), len(targets), KERNEL_TOTALS_WORK)
                return backend.totals(row, inputs, targets, gradient)
        return self.general.totals(row, inputs, targets, gradient)

    def _for_batch(self, x: Tensor, batch: Batch) -> Backend:
        if batch.source[1].dtype is not torch.int64 or not batch.scalar_targets:
            return self.general
        if self.compiled:
            return self.heavy
        return self._pick(x.shape[1], batch.size, KERNEL_WORK)

    def _pick(self, parameters: int, samples: int, work: int) -> Backend:
        busy = 2 * parameters >= KERNEL_PARAMETERS.start and parameters * samples >= work
        large = parameters in KERNEL_PARAMETERS or busy
        return self.heavy if large else self.usual
