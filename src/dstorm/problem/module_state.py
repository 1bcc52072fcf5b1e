"""Saving, restoring and copying the state of a user's module.

A run works on the user's own module, since hooks and closures refer to that, not to a copy.
"""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed

# Two runs at once would share the global generators, and perhaps a module.
_IN_USE = threading.RLock()


def _tensor_attributes(module: nn.Module) -> dict[str, Tensor]:
    """Tensors that are plain attributes, such as a mask, or the weight that pruning works out."""
    return {
        f"{path}.{name}".lstrip("."): value
        for path, layer in module.named_modules()
        for name, value in vars(layer).items()
        if isinstance(value, Tensor)
    }


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """By name: the parameters, the buffers, and other tensors that are not computed from those."""
    plain = {name: tensor for name, tensor in _tensor_attributes(module).items() if tensor.is_leaf}
    return plain | dict(module.named_parameters()) | dict(module.named_buffers())


def check_not_lazy(module: nn.Module) -> None:
    if any(map(nn.parameter.is_lazy, [*module.parameters(), *module.buffers()])):
        raise DstormError("the model has lazy layers: call it once on some inputs first")


@contextmanager
def borrowed(module: nn.Module) -> Iterator[None]:
    """Undo afterwards whatever the block does to the module's tensors, modes and attributes."""
    check_not_lazy(module)
    with _IN_USE:
        leaves = [tensor for tensor in tensors_of(module).values() if tensor.is_leaf]
        tensors = [(tensor, tensor.data, tensor.grad) for tensor in leaves]
        layers = [
            (layer, layer.training, dict(vars(layer)), dict(layer._buffers.items()))
            for layer in module.modules()
        ]
        try:
            for tensor, data, _ in tensors:
                tensor.grad = None
                tensor.data = data.clone()
            yield
        finally:
            for tensor, data, gradient in tensors:
                tensor.grad = None  # the run's may have another type or device than `data`
                tensor.data = data
                tensor.grad = gradient
            for layer, training, attributes, buffers in layers:
                vars(layer).clear()
                vars(layer).update(attributes)
                layer.training = training
                for name, buffer in buffers.items():
                    layer._buffers[name] = buffer


def copy_of(module: nn.Module) -> nn.Module:
    """A deep copy in evaluation mode. It keeps the parameters' hooks, which `deepcopy` drops."""
    # `deepcopy` refuses tensors that were computed from parameters, so it is given their copies.
    tensors = [*_tensor_attributes(module).values(), *module.buffers()]
    memo = {id(tensor): tensor.detach().clone() for tensor in tensors if not tensor.is_leaf}
    result = copy.deepcopy(module, memo)
    for old, new in zip(module.parameters(), result.parameters(), strict=True):
        new.grad = None
        for hook in (old._backward_hooks or {}).values():
            new.register_hook(hook)
    return result.eval()


def training_modes(module: nn.Module) -> list[bool]:
    """Each layer's mode in training. Parts left in evaluation mode stay so, unless all are."""
    modes_before = [layer.training for layer in module.modules()]
    with blamed("the model must switch between train() and eval(), as an nn.Module does"):
        module.train()
    if not any(modes_before):
        return [layer.training for layer in module.modules()]
    pairs = zip(module.modules(), modes_before, strict=True)
    return [layer.training and was_training for layer, was_training in pairs]


def unchanged(now: Tensor, before: Tensor) -> bool:
    """Whether the two are exactly equal, where NaN equals NaN."""
    if now.shape != before.shape:
        return False
    return bool(torch.isclose(now, before, rtol=0, atol=0, equal_nan=True).all())
