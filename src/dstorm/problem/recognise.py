"""Telling whether a module and a loss are exactly what a fast path computes."""

import math
from typing import Any

from torch import nn
from torch.nn.modules import module as torch_modules

from dstorm.problem.losses import CrossEntropy, Function, Loss

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
LENET_CONVOLUTIONS: list[tuple[int, ...]] = [(6, 1, 5, 5), (6,), (16, 6, 5, 5), (16,)]
_BLOCK = [nn.Conv2d, nn.Tanh, nn.MaxPool2d]
_DENSE = [nn.Linear, nn.Tanh, nn.Linear]
# What each layer's settings must be. A number also stands for a pair of that number.
_SETTINGS: dict[type, dict[str, Any]] = {
    nn.Flatten: {"start_dim": 1, "end_dim": -1},
    nn.Conv2d: {"stride": 1, "padding": 0, "dilation": 1, "groups": 1},
    nn.MaxPool2d: {"kernel_size": 2, "stride": 2, "padding": 0, "dilation": 1},
    nn.CrossEntropyLoss: {
        "weight": None,
        "reduction": "mean",
        "label_smoothing": 0,
        "ignore_index": -100,
    },
}


class OtherTargets(Exception):
    """A fast path was given targets that are not class numbers."""


def is_cross_entropy(loss: Loss) -> bool:
    if not isinstance(loss, Function):
        return type(loss) is CrossEntropy and not (loss.class_weights or loss.label_smoothing)
    given = type(loss).function
    if type(given) is nn.CrossEntropyLoss:
        return given.weight is None and _is_plain(given)
    return given is nn.functional.cross_entropy


def architecture(module: nn.Module, shape: tuple[int, ...]) -> str | None:
    """Which of "linear", "mlp" and "lenet" the module is for samples of `shape`, if any.

    Sizes are read from the tensors, since a layer keeps those that it was made with.
    """
    if type(module) is not nn.Sequential or not all(map(_is_plain, module.modules())):
        return None
    kinds = [type(layer) for layer in module]
    if kinds[:1] == [nn.Flatten]:
        kinds = kinds[1:]
    elif len(shape) == 1 and nn.Conv2d not in kinds:
        pass  # flat samples need no flattening
    elif kinds == [*_BLOCK, *_BLOCK, nn.Flatten, *_DENSE] and shape == (1, 28, 28):
        fits = _owns_weights(module, biased=True) and _fits(module, 256, LENET_CONVOLUTIONS)
        return "lenet" if fits else None
    else:
        return None
    if not _fits(module, math.prod(shape), []):
        return None
    if kinds == [nn.Linear] and _owns_weights(module, biased=False):
        return "linear"
    return "mlp" if kinds == _DENSE and _owns_weights(module, biased=True) else None


def _fits(module: nn.Sequential, features: int, before: list[tuple[int, ...]]) -> bool:
    """Whether, after tensors of the shapes `before`, each dense layer takes what the last gives."""
    expected = list(before)
    for layer in module:
        if isinstance(layer, nn.Linear):
            units = len(layer.weight)
            expected += [(units, features), *[(units,)] * (layer.bias is not None)]
            features = units
    shapes = [tuple(part.shape) for part in module.parameters()]
    return shapes == expected and all(map(math.prod, shapes))


def _is_plain(layer: nn.Module) -> bool:
    """No hooks, no replaced `forward`, and the settings that the fast paths assume."""
    hooked = any(getattr(layer, h) or getattr(torch_modules, f"_global{h}") for h in _HOOKS)
    settings = _SETTINGS.get(type(layer), {}).items()
    usual = all(getattr(layer, name) in (value, (value, value)) for name, value in settings)
    return usual and not hooked and "forward" not in vars(layer)


def _owns_weights(module: nn.Sequential, biased: bool) -> bool:
    """Whether a row is each layer's weight and then its bias, with nothing frozen or shared."""
    layers = [layer for layer in module if isinstance(layer, nn.Linear | nn.Conv2d)]
    expected = [part for layer in layers for part in (layer.weight, layer.bias)]
    if not biased:
        expected = [part for part in expected if part is not None]
    trainable = [part for part in module.parameters() if part.requires_grad]
    same = list(map(id, trainable)) == list(map(id, expected))
    return same and not any(
        part._backward_hooks or part._post_accumulate_grad_hooks for part in trainable
    )
