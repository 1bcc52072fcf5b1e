"""Measuring the memory that a module and its loss take for each sample."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.problem.gradients.autograd import MODEL_FAILS, Autograd
from dstorm.problem.samples.trees import Samples, count, mapped, rows_of

FEW_ROWS = 5
"""The fewest samples that can be cut into two unequal chunks, neither of a single row."""
LARGE_SAMPLE_BYTES = 2**17
"""A module that takes more for each sample is tried on `FEW_ROWS` only."""


class Footprint(NamedTuple):
    sample_bytes: int
    """What the backward pass keeps, and two copies of the largest intermediate result."""
    computes_in_half: bool
    """Whether the gradient passes through half precision."""

    @property
    def is_large(self) -> bool:
        return self.sample_bytes > LARGE_SAMPLE_BYTES


def few_rows(example: Samples) -> Samples:
    """At most `FEW_ROWS` samples, spread over the example."""
    size = count(example)
    return rows_of(example, torch.linspace(0, size - 1, min(size, FEW_ROWS)).long())


def footprint(autograd: Autograd, row: Tensor, example: Samples) -> Footprint:
    """From two batch sizes, so that what does not grow with the batch cancels."""
    few = few_rows(example)
    larger = _measure(autograd, row, few)
    sample_bytes = larger.total() // count(few)
    if count(few) > 2:
        with suppress(DstormError):  # the module may need a larger batch
            smaller = _measure(autograd, row, rows_of(few, slice(2)))
            sample_bytes = (larger.total() - smaller.total()) // (count(few) - 2)
    return Footprint(max(1, sample_bytes), larger.saw_half)


def activation_bytes(autograd: Autograd, row: Tensor, example: Samples) -> int:
    """How many bytes the backward pass keeps for each sample, apart from the trainable weights."""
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


def uncompiled(module: nn.Module) -> AbstractContextManager[Any]:
    """Turns `torch.compile` off, which would compile again for each size and mode of a trial."""
    is_compiled = any(
        hasattr(layer, "_orig_mod") or getattr(layer, "_compiled_call_impl", None)
        for layer in module.modules()
    )
    return torch.compiler.set_stance("force_eager") if is_compiled else nullcontext()


class _Sizes(TorchFunctionMode):
    """Sees the result of each function. A frozen layer saves nothing, but still has one."""

    def __init__(self) -> None:
        super().__init__()
        self.saved = 0
        self.largest = 0
        self.saw_half = False

    def total(self) -> int:
        return self.saved + 2 * self.largest

    def note_saved(self, tensor: Tensor) -> None:
        self.saved += tensor.numel() * tensor.itemsize

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result._base is None:
            self.largest = max(self.largest, result.numel() * result.itemsize)
        if isinstance(result, Tensor) and result.requires_grad and result.itemsize < 4:
            self.saw_half = True
        return result


def _measure(autograd: Autograd, row: Tensor, samples: Samples) -> _Sizes:
    sizes = _Sizes()
    with (
        autograd.evaluating(row),
        uncompiled(autograd.module),
        torch.autograd.graph.saved_tensors_hooks(sizes.note_saved, lambda never_read: never_read),
        torch.enable_grad(),
        blamed(MODEL_FAILS),
        sizes,
    ):
        autograd.loss_and_outputs(samples)
    return sizes
