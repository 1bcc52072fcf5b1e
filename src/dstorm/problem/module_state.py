"""Saving, restoring and copying the state of a user's module.

A run works on the user's own module, since hooks and closures refer to that, not to a copy.
"""

import copy
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed

# Two runs at once would share the global generators, and perhaps a module.
_IN_USE = threading.RLock()
LARGE_BASE_BYTES = 2**24
"""From this size on, a module's frozen parameters are used where they lie, without a copy."""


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


def frozen_parameters(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if not parameter.requires_grad]


@contextmanager
def borrowed(module: nn.Module) -> Iterator[None]:
    """Undo afterwards whatever the block does to the module's tensors, modes and attributes.

    A large frozen base is not copied, so the block must change it only with `assign`.
    """
    check_not_lazy(module)
    frozen = frozen_parameters(module)
    is_large = sum(part.numel() * part.itemsize for part in frozen) >= LARGE_BASE_BYTES
    uncopied = set(map(id, frozen)) if is_large else set()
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
                if id(tensor) not in uncopied:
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


def assign(tensor: Tensor, values: Tensor) -> None:
    """Give a module's tensor these values, without writing to the memory that it has now."""
    values = values.to(tensor.device, tensor.dtype)
    if tensor.is_sparse or not torch.equal(tensor, values):
        tensor.data = values.detach().clone()


def copy_of(module: nn.Module, share_frozen: bool = False) -> nn.Module:
    """A deep copy in evaluation mode. It keeps the parameters' hooks, which `deepcopy` drops.

    With `share_frozen`, its frozen parameters use the memory of the original's.
    """
    # `deepcopy` refuses tensors that were computed from parameters, so it is given their copies.
    tensors = [*_tensor_attributes(module).values(), *module.buffers()]
    memo = {id(tensor): tensor.detach().clone() for tensor in tensors if not tensor.is_leaf}
    if share_frozen:
        plain = (part for part in frozen_parameters(module) if type(part) is nn.Parameter)
        memo |= {id(part): nn.Parameter(part.data, requires_grad=False) for part in plain}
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


def warn_of_evaluation_mode(module: nn.Module) -> None:
    """Name the first part that has trainable parameters, but that `training_modes` keeps off."""
    if all(layer.training for layer in module.modules()):
        return
    with borrowed(module):
        modes = training_modes(module)
        for (name, layer), in_training in zip(module.named_modules(), modes, strict=True):
            # A layer that is off even after `train()` is meant to be so.
            is_left_off = layer.training and not in_training
            if is_left_off and any(parameter.requires_grad for parameter in layer.parameters()):
                part = f"the model's part '{name}'" if name else "the model"
                logging.getLogger("dstorm").warning(
                    f"{part} has trainable parameters but is in evaluation mode, as after"
                    " `from_pretrained`, so any dropout and batch norm in it stay off: call"
                    " model.train() first, unless that is meant"
                )
                return


def unchanged(now: Tensor, before: Tensor) -> bool:
    """Whether the two are exactly equal, where NaN equals NaN."""
    if now.shape != before.shape:
        return False
    if now.layout == torch.strided and torch.equal(now, before):  # which takes no memory
        return True
    return bool(torch.isclose(now, before, rtol=0, atol=0, equal_nan=True).all())
