"""Picking the fastest way to the same gradients.

The rules go by the model and by all ranks' agents and data, never by a clock or by one rank's
share, so that a run repeats to the last bit.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.backend import Backend, GradientPath, Totals, Unsuited
from dstorm.problem.gradients.batched import Batched
from dstorm.problem.gradients.compiled import Compiled
from dstorm.problem.gradients.probe import gradient_tolerance, is_close, perturbed, tolerance
from dstorm.problem.gradients.recheck import VECTORISED_PERIOD, WRITTEN_OUT_PERIOD, Recheck
from dstorm.problem.gradients.recognise import criterion_of, stack_of
from dstorm.problem.gradients.vectorised import Vectorised
from dstorm.problem.losses import OutputLoss
from dstorm.problem.samples.batch import Batch, Seeds, UnevenBatch
from dstorm.problem.samples.trees import Samples, Tree, leaves, mapped

KERNEL_PARAMETERS = 300_000
"""From this size on a model is all matrix products, and gains nothing from the kernel."""
VECTORISED_AGENTS = 3
"""The fewest agents for `torch.vmap` on the CPU. For fewer, going agent by agent is as fast."""
IMAGE_GRADIENT_SHARE = 0.02
"""The gap to allow between gradients on images, where a near tie in pooling may go either way."""


class Demand(NamedTuple):
    """What a run asks for, over all its ranks."""

    agents: int
    samples: int
    """In all the shards; 0 for streams."""
    batch: int
    """The method's batch size."""
    sparse: bool = False


def choose_backend(autograd: Autograd, example: Samples, fast: bool, demand: Demand) -> Backend:
    """The fastest path that gives the gradients of `autograd`; without `fast`, that itself.

    `example` is a few samples, of the run's types and on its device, and alike on all ranks.
    """
    if not fast:
        return autograd
    if autograd.precision:
        autograd.description = "autograd, agent by agent, since the model runs under autocast"
        return autograd
    reasons = []
    for make in _written_out, _vectorised:
        try:
            path, how = make(autograd, example, demand)
            _check_against_autograd(path, autograd, example)
        except Unsuited as reason:
            reasons.append(str(reason))
        else:
            description = f"{how}, since {reasons[0]}" if reasons else how
            return WithFallback(autograd, path, example, description)
    autograd.description = (
        f"autograd, agent by agent, since {', and '.join(dict.fromkeys(reasons))}"
    )
    return autograd


def _written_out(autograd: Autograd, example: Samples, demand: Demand) -> tuple[GradientPath, str]:
    """A path whose backward pass is written out, and its description for the log."""
    inputs, targets = example
    if not isinstance(inputs, Tensor):
        raise Unsuited("a sample has several inputs")
    model = stack_of(autograd.module, tuple(inputs.shape[1:]))
    criterion = criterion_of(autograd.loss, targets, model.layers[-1].units)
    assert isinstance(autograd.loss, OutputLoss)
    types = {inputs.dtype, *(parameter.dtype for parameter in autograd.parameters)}
    if types not in ({torch.float32}, {torch.float64}):
        raise Unsuited("the weights and inputs are not all float32, or all float64")
    is_stream = demand.samples == 0
    if not inputs.is_cpu and is_stream and criterion.name == "cross_entropy":
        raise Unsuited("a stream's labels cannot be checked on this device")
    has_kernel = inputs.dtype == torch.float32 and inputs.is_cpu and not demand.sparse
    if model.convolutions:
        if not has_kernel:
            raise Unsuited("LeNet's kernel needs float32 on the CPU")
        return Compiled(model, criterion), "a compiled kernel, since the model is a LeNet"
    if not has_kernel:
        why = "the inputs are sparse" if demand.sparse else "the kernel needs float32 on the CPU"
    elif model.size >= KERNEL_PARAMETERS:
        why = "the model is too large to gain from the kernel"
    else:
        return Compiled(model, criterion), "a compiled kernel, since the model is dense layers"
    path = Batched(model, criterion, autograd.loss, inputs)
    return path, f"dense layers written out for all agents, since {why}"


def _vectorised(autograd: Autograd, example: Samples, demand: Demand) -> tuple[GradientPath, str]:
    if demand.sparse:
        raise Unsuited("sparse inputs cannot be batched")
    if autograd.parameters[0].is_cpu and demand.agents < VECTORISED_AGENTS:
        raise Unsuited("so few agents gain nothing from batching")
    path = Vectorised(autograd, example, demand.batch)
    if demand.samples == 0 and "embedding" in path.operations:
        # `vmap` would read an index beyond the table from the next agent's table.
        raise Unsuited("a stream's indices cannot be checked before the run")
    return path, "autograd for many agents at once, by torch.vmap"


def _check_against_autograd(path: GradientPath, autograd: Autograd, example: Samples) -> None:
    """Raise `Unsuited` unless the two agree, on two agents with other weights and other samples."""
    start = autograd.layout.read(autograd.module)
    if start.is_meta:
        return
    x = torch.stack([perturbed(start, seed=0), perturbed(start, seed=1)])
    x_old = torch.stack([perturbed(start, seed=2), perturbed(start, seed=3)])
    batch = Batch.of(mapped(lambda part: torch.stack([part, part.flip(0)]), example), seeds=int)

    def results(way: GradientPath) -> list[Tensor]:
        """A gradient, and then the mean loss."""
        found = [way.recursion(x, x_old, d=torch.zeros_like(x), keep=0.5, batch=batch, scale=1.0)]
        if not isinstance(path, Vectorised):  # whose totals are autograd's
            totals = way.totals(x[0], *example, gradient=False)
            found.append(torch.as_tensor(totals.loss, dtype=torch.float64) / totals.terms)
        return found

    try:
        found = results(path)
        expected = results(autograd)
    except DstormError:
        raise Unsuited("the model fails near its start, so no other way can be checked") from None
    finally:
        autograd.layout.write(autograd.module, start)
    loss_share = tolerance(start.dtype)
    are_images = leaves(example)[0].ndim == 4
    shares = (IMAGE_GRADIENT_SHARE if are_images else gradient_tolerance(loss_share), loss_share)
    if not all(part.isfinite().all() for part in expected):
        raise Unsuited("the gradient is not finite near the start, so no other way can be checked")
    if not all(map(is_close, found, expected, shares)):
        if not isinstance(path, Vectorised):
            logging.getLogger("dstorm").warning(
                "a fast path does not give this model's gradient, so autograd is used instead"
            )
        raise Unsuited("a faster way gave another gradient")


class WithFallback:
    """A `Backend` that sends each call to a fast `path`, or to `autograd` if that refuses it."""

    def __init__(
        self, autograd: Autograd, path: GradientPath, example: Samples, description: str
    ) -> None:
        self.autograd = autograd
        self.path = path
        self.description = description
        self.compiled = isinstance(path, Compiled)
        self.batched_shard_size = path.batched_shard_size
        self._shapes_and_types = _shapes_and_types(example)
        period = VECTORISED_PERIOD if isinstance(path, Vectorised) else WRITTEN_OUT_PERIOD
        self._recheck = Recheck(autograd, period)

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        if isinstance(batch, UnevenBatch):
            return self.autograd.gradients(points, batch, scale)
        try:
            results = self.path.gradients(points, batch, scale)
        except Unsuited:
            return self.autograd.gradients(points, batch, scale)
        if self._recheck.is_due(batch):
            self._recheck.require(results[0], [(scale, points[0])], batch)
        return results

    def recursion(
        self, x: Tensor, x_old: Tensor, d: Tensor, keep: float, batch: Batch, scale: float
    ) -> Tensor:
        if isinstance(batch, UnevenBatch):
            return self.autograd.recursion(x, x_old, d, keep, batch, scale)
        try:
            result = self.path.recursion(x, x_old, d, keep, batch, scale)
        except Unsuited:
            return self.autograd.recursion(x, x_old, d, keep, batch, scale)
        if self._recheck.is_due(batch):
            self._recheck.require(result, [(scale, x), (-keep * scale, x_old)], batch, keep * d)
        return result

    def shard_gradients(
        self, rows: Sequence[Tensor], agent: int, shard: Samples, seeds: Seeds, scale: float
    ) -> list[Tensor]:
        if isinstance(self.path, Vectorised):  # whose training mode may differ from evaluation
            return self.autograd.shard_gradients(rows, agent, shard, seeds, scale)
        return [self.totals(row, *shard, True).mean_gradient(scale, row.dtype) for row in rows]

    def totals_of_each(
        self, row: Tensor, parts: Sequence[Samples], gradient: bool
    ) -> Iterator[Totals]:
        done = 0
        path = self.path
        is_suited = len(parts) > 0 and _shapes_and_types(parts[0]) == self._shapes_and_types
        if isinstance(path, Compiled) and is_suited:  # whose threads share the parts
            with suppress(Unsuited):
                for totals in path.totals_of_each(row, parts, gradient):
                    done += 1
                    yield totals
        for part in parts[done:]:
            yield self.totals(row, *part, gradient)

    def totals(self, row: Tensor, inputs: Tree, targets: Tree, gradient: bool) -> Totals:
        # A test set may differ in these from the example on which the path was checked.
        if _shapes_and_types((inputs, targets)) == self._shapes_and_types:
            with suppress(Unsuited):
                return self.path.totals(row, inputs, targets, gradient)
        return self.autograd.totals(row, inputs, targets, gradient)


def _shapes_and_types(samples: Samples) -> Tree:
    return mapped(lambda part: (tuple(part.shape[1:]), part.dtype), samples)
