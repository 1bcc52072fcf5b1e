"""Telling whether a module and a loss are exactly what the written-out gradients compute."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules import module as torch_modules

from dstorm.problem import losses
from dstorm.problem.losses import IGNORED, Loss

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_LENET_FILTERS = (6, 1, 5, 5), (16, 6, 5, 5)
# What each layer's settings must be. A number also stands for a pair of that number.
_SETTINGS: dict[type, dict[str, Any]] = {
    nn.Flatten: {"start_dim": 1, "end_dim": -1},
    nn.Conv2d: {"stride": 1, "padding": 0, "dilation": 1, "groups": 1},
    nn.MaxPool2d: {"kernel_size": 2, "stride": 2, "padding": 0, "dilation": 1},
    nn.GELU: {"approximate": "none"},
    nn.Softplus: {"beta": 1, "threshold": 20},
}
# A formula's name, and the attribute that holds its parameter.
_ACTIVATIONS: dict[type, tuple[str, str]] = {
    nn.Tanh: ("tanh", ""),
    nn.ReLU: ("leaky_relu", ""),
    nn.LeakyReLU: ("leaky_relu", "negative_slope"),
    nn.ELU: ("elu", "alpha"),
    nn.Sigmoid: ("sigmoid", ""),
    nn.SiLU: ("silu", ""),
    nn.Softplus: ("softplus", ""),
    nn.GELU: ("gelu", ""),
}
_FUNCTIONS = {
    functional.cross_entropy: nn.CrossEntropyLoss,
    functional.mse_loss: nn.MSELoss,
    functional.huber_loss: nn.HuberLoss,
    functional.binary_cross_entropy_with_logits: nn.BCEWithLogitsLoss,
}


class Unsuited(Exception):
    """A fast path cannot take this module, loss or batch. The message says why."""


class Activation(NamedTuple):
    name: str = "identity"
    parameter: float = 0.0

    def increases(self) -> bool:
        return self.name not in ("silu", "gelu") and self.parameter >= 0


class Dense(NamedTuple):
    inputs: int
    units: int
    start: int
    """The column of its first weight. Any bias follows the weights."""
    biased: bool
    activation: Activation


class Block(NamedTuple):
    """One of LeNet's convolutions."""

    activation: Activation
    pools_first: bool


class Stack(NamedTuple):
    """Both of LeNet's blocks or none, and then dense layers."""

    blocks: list[Block]
    layers: list[Dense]
    size: int


class Criterion(NamedTuple):
    name: str
    parameter: float = 0.0
    """Huber's δ, the least target of the logistic loss, or the label that does not count."""
    smoothing: float = 0.0
    weights: tuple[float, ...] = ()


def has_hooks(module: nn.Module) -> bool:
    return any(
        getattr(layer, name, None) or getattr(torch_modules, f"_global{name}")
        for layer in module.modules()
        for name in _HOOKS
    ) or any(p._backward_hooks or p._post_accumulate_grad_hooks for p in module.parameters())


def stack_of(module: nn.Module, shape: tuple[int, ...]) -> Stack:
    """For samples of `shape`. Sizes are read from the tensors, since a layer keeps those that it
    was made with."""
    if has_hooks(module):
        raise Unsuited("the model has hooks")
    rest, blocks, layers = list(_in_order(module)), [], []
    tensors: list[Any] = []
    own: list[Any]

    def next_is(kind: type) -> bool:
        return bool(rest) and type(rest[0]) is kind and rest.pop(0) is not None

    def activation() -> Activation:
        if not rest or type(rest[0]) not in _ACTIVATIONS:
            return Activation()
        name, attribute = _ACTIVATIONS[type(layer := rest.pop(0))]
        return Activation(name, float(getattr(layer, attribute, 0)))

    for filters in _LENET_FILTERS if rest and type(rest[0]) is nn.Conv2d else ():
        own = [rest[0].weight, rest[0].bias] if rest and type(rest[0]) is nn.Conv2d else []
        fits = [getattr(one, "shape", None) for one in own] == [filters, filters[:1]]
        tensors, rest[:] = tensors + own, rest[1:]
        blocks.append(Block(pools_first=next_is(nn.MaxPool2d), activation=activation()))
        if not (
            fits and shape == (1, 28, 28) and (blocks[-1].pools_first or next_is(nn.MaxPool2d))
        ):
            raise Unsuited("the convolutions are not LeNet's")
    shape = (16, 4, 4) if blocks else shape
    while rest:
        layer = rest.pop(0)
        if type(layer) is nn.Flatten and shape:
            shape = (math.prod(shape),)
        elif type(layer) is nn.Linear and len(shape) == 1:
            units, own = (
                len(layer.weight),
                [one for one in (layer.weight, layer.bias) if one is not None],
            )
            if [one.shape for one in own] != [(units, *shape), (units,)][: len(own)]:
                raise Unsuited("the layers' shapes do not follow one another")
            start = sum(map(Tensor.numel, tensors))
            layers.append(Dense(shape[0], units, start, len(own) == 2, activation()))
            tensors, shape = tensors + own, (units,)
        else:
            raise Unsuited(f"no gradient is written out for {type(layer).__name__} in this place")
    trainable = [part for part in module.parameters() if part.requires_grad]
    if not (layers and all(map(Tensor.numel, tensors))):
        raise Unsuited("the model has no dense layer, or an empty one")
    if list(map(id, trainable)) != list(map(id, tensors)):
        raise Unsuited("the model has frozen, tied or further weights")
    return Stack(blocks, layers, sum(map(Tensor.numel, tensors)))


def _in_order(module: nn.Module) -> Iterator[Any]:
    kind = type(module)
    known = kind in (nn.Sequential, nn.Identity, nn.Linear, *_SETTINGS, *_ACTIVATIONS)
    if not known or "forward" in vars(module):
        raise Unsuited(f"no gradient is written out for {kind.__name__}")
    for name, value in _SETTINGS.get(kind, {}).items():
        if getattr(module, name) not in (value, (value, value)):
            raise Unsuited(f"no gradient is written out for {kind.__name__} with this {name}")
    if isinstance(module, nn.Sequential):
        for layer in module:
            yield from _in_order(layer)
    elif kind is not nn.Identity:
        yield module


def criterion_of(loss: Loss, targets: Any, outputs: int) -> Criterion:
    """For targets like these, and this many outputs."""
    found = _of_function(loss) if isinstance(loss, losses.Function) else _of_built_in(loss)
    if found is None:
        raise Unsuited("no gradient is written out for this loss")
    if not isinstance(targets, Tensor) or targets.is_complex():
        fits = False
    elif found.name == "cross_entropy":
        usual_weights = len(found.weights) in (0, outputs) and all(w > 0 for w in found.weights)
        labels = targets.dtype == torch.int64 and targets.ndim == 1
        fits = labels and usual_weights and 1 < outputs < 2**24 and abs(found.parameter) < 2**24
    elif isinstance(loss, losses.Function):  # which would broadcast
        fits = targets.shape[1:] == (outputs,)
    else:
        fits = math.prod(targets.shape[1:]) == outputs
    if not fits:
        raise Unsuited("no gradient is written out for such targets or class weights")
    return found


def _of_built_in(loss: Any) -> Criterion | None:
    if type(loss) is losses.CrossEntropy:
        weights = tuple(loss.class_weights or ())
        return Criterion("cross_entropy", IGNORED, loss.label_smoothing, weights)
    names: dict[type, str] = {
        losses.SquaredError: "mse",
        losses.Huber: "huber",
        losses.PhaseRetrieval: "phase_retrieval",
        losses.Logistic: "logistic",
    }
    name = names.get(type(loss))
    return Criterion(name, getattr(loss, "delta", 0.0)) if name else None


def _of_function(loss: losses.Function) -> Criterion | None:
    given: Any = type(loss).function
    given = next((layer() for one, layer in _FUNCTIONS.items() if one is given), given)
    kind = type(given)
    if kind not in _FUNCTIONS.values() or has_hooks(given) or "forward" in vars(given):
        return None
    if given.reduction != "mean":
        return None
    if kind is nn.CrossEntropyLoss:
        weights = () if given.weight is None else tuple(given.weight.tolist())
        return Criterion("cross_entropy", given.ignore_index, given.label_smoothing, weights)
    if kind is nn.BCEWithLogitsLoss:
        plain = given.weight is None and given.pos_weight is None
        return Criterion("logistic", -math.inf) if plain else None
    return Criterion("huber", given.delta) if kind is nn.HuberLoss else Criterion("mse")
