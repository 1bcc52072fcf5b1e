"""A backward pass that repeats exactly on a GPU, wherever PyTorch has the means.

A run asks for deterministic algorithms with `warn_only`, so that an operation that lacks one still
works. But in that mode attention keeps its faster backward pass, which adds in any order. Only
the strict mode gives it the deterministic one.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class RepeatableBackward:
    """`torch.autograd.backward`, in the strict mode if the module's operations allow that."""

    def __init__(self, module: nn.Module, parameters: Sequence[Tensor]) -> None:
        self._module = module
        self._parameters = parameters
        self._allows_strict: dict[bool, bool] = {}
        """What the first pass showed, by the module's `training` flag."""

    def __call__(self, values: list[Tensor], grad_tensors: list[Tensor] | None) -> None:
        """Set each parameter's `grad` anew."""
        self._clear()
        mode = self._module.training
        only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
        if not (only_warns and self._parameters[0].is_cuda and self._allows_strict.get(mode, True)):
            torch.autograd.backward(values, grad_tensors)
        elif mode in self._allows_strict:
            with _strict():
                torch.autograd.backward(values, grad_tensors)
        else:
            self._allows_strict[mode] = self._try_strict(values, grad_tensors)

    def _try_strict(self, values: list[Tensor], grad_tensors: list[Tensor] | None) -> bool:
        """Do the pass, in the strict mode if possible, and say whether it was."""
        try:
            with _strict():
                torch.autograd.backward(values, grad_tensors, retain_graph=True)
        except RuntimeError:  # an error with another cause comes again below
            self._clear()
            torch.autograd.backward(values, grad_tensors)
            return False
        return True

    def _clear(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None


@contextmanager
def _strict() -> Iterator[None]:
    was_on = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(was_on, warn_only=True)
