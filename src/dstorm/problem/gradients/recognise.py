"""Telling whether a module and a loss are exactly what the written-out gradients compute."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules import module as torch_modules

from dstorm.problem import losses
from dstorm.problem.gradients.backend import Unsuited
from dstorm.problem.losses import IGNORED, Loss

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
LENET_INPUT = (1, 28, 28)
_LENET_FILTERS = (6, 1, 5, 5), (16, 6, 5, 5)
_LENET_POOLED = (16, 4, 4)
_EXACT_INTEGERS = 2**24
"""The kernels hold labels as float32, which is exact below this."""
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
# PyTorch's loss functions, and their modules.
_FUNCTIONS = {
    functional.cross_entropy: nn.CrossEntropyLoss,
    functional.mse_loss: nn.MSELoss,
    functional.huber_loss: nn.HuberLoss,
    functional.binary_cross_entropy_with_logits: nn.BCEWithLogitsLoss,
}


class Activation(NamedTuple):
    """A formula's name, and its parameter: the leaky ReLU's slope, or ELU's α."""

    name: str = "identity"
    parameter: float = 0.0

    def increases(self) -> bool:
        """Whether it never decreases, so that max-pooling may as well come before it."""
        return self.name not in ("silu", "gelu") and self.parameter >= 0


class Dense(NamedTuple):
    """An `nn.Linear`, and the activation after it."""

    inputs: int
    units: int
    start: int
    """The column of its first weight. Any bias follows the weights."""
    biased: bool
    activation: Activation


class Convolution(NamedTuple):
    """One of LeNet's convolutions, with its activation and its max-pooling in either order."""

    activation: Activation
    pools_first: bool


class Stack(NamedTuple):
    """A recognised model: both of LeNet's convolutions or none, and then dense layers."""

    convolutions: list[Convolution]
    layers: list[Dense]
    size: int
    """The number of parameters."""


class Criterion(NamedTuple):
    """A recognised loss."""

    name: str
    parameter: float = 0.0
    """Huber's δ, the least target of the logistic loss, or the label that does not count."""
    smoothing: float = 0.0
    weights: tuple[float, ...] = ()
    """The class weights, if there are any."""


def has_hooks(module: nn.Module) -> bool:
    """Whether any hook acts on the module: a global one, a layer's or a parameter's."""
    if any(getattr(torch_modules, f"_global{name}") for name in _HOOKS):
        return True
    if any(getattr(layer, name, None) for layer in module.modules() for name in _HOOKS):
        return True
    return any(p._backward_hooks or p._post_accumulate_grad_hooks for p in module.parameters())


def stack_of(module: nn.Module, shape: tuple[int, ...]) -> Stack:
    """Recognise the module, for samples of `shape`, or raise `Unsuited`.

    Sizes are read from the tensors, since a layer's attributes keep those that it was made with.
    """
    if has_hooks(module):
        raise Unsuited("the model has hooks")
    reader = _LayerReader(module)
    convolutions = []
    if reader.next_kind() is nn.Conv2d:
        convolutions = [reader.convolution(filters, shape) for filters in _LENET_FILTERS]
        shape = _LENET_POOLED
    layers = []
    while kind := reader.next_kind():
        if shape and reader.take(nn.Flatten):
            shape = (math.prod(shape),)
        elif kind is nn.Linear and len(shape) == 1:
            layers.append(reader.dense(shape[0]))
            shape = (layers[-1].units,)
        else:
            raise Unsuited(f"no gradient is written out for {kind.__name__} in this place")
    if not layers or any(tensor.numel() == 0 for tensor in reader.parameters):
        raise Unsuited("the model has no dense layer, or an empty one")
    trainable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if list(map(id, trainable)) != list(map(id, reader.parameters)):
        raise Unsuited("the model has frozen, tied or further weights")
    return Stack(convolutions, layers, reader.size())


class _LayerReader:
    """Takes a module's layers from the front, and collects their parameters in that order."""

    def __init__(self, module: nn.Module) -> None:
        self._remaining = deque(_in_order(module))
        self.parameters: list[Tensor] = []

    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters)

    def next_kind(self) -> type | None:
        return type(self._remaining[0]) if self._remaining else None

    def take(self, kind: type) -> Any:
        """The next layer if it is of this kind, and otherwise None."""
        return self._remaining.popleft() if self.next_kind() is kind else None

    def activation(self) -> Activation:
        kind = self.next_kind()
        if kind not in _ACTIVATIONS:
            return Activation()
        name, attribute = _ACTIVATIONS[kind]
        return Activation(name, float(getattr(self.take(kind), attribute, 0)))

    def convolution(self, filters: tuple[int, ...], sample_shape: tuple[int, ...]) -> Convolution:
        layer = self.take(nn.Conv2d)
        pools_first = self.take(nn.MaxPool2d) is not None
        activation = self.activation()
        pools = pools_first or self.take(nn.MaxPool2d) is not None
        own = [] if layer is None else [layer.weight, layer.bias]
        shapes = [getattr(parameter, "shape", None) for parameter in own]
        if not (pools and shapes == [filters, filters[:1]] and sample_shape == LENET_INPUT):
            raise Unsuited("the convolutions are not LeNet's")
        self.parameters += own
        return Convolution(activation, pools_first)

    def dense(self, inputs: int) -> Dense:
        layer = self.take(nn.Linear)
        units = len(layer.weight)
        biased = layer.bias is not None
        if layer.weight.shape != (units, inputs) or (biased and layer.bias.shape != (units,)):
            raise Unsuited("the layers' shapes do not follow one another")
        start = self.size()
        self.parameters += [layer.weight, layer.bias] if biased else [layer.weight]
        return Dense(inputs, units, start, biased, self.activation())


def _in_order(module: nn.Module) -> Iterator[Any]:
    """The layers in the order in which they run, if all are known kinds with known settings."""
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
    """Recognise the loss, for such targets and this many outputs, or raise `Unsuited`."""
    criterion = _of_function(loss) if isinstance(loss, losses.Function) else _of_built_in(loss)
    if criterion is None:
        raise Unsuited("no gradient is written out for this loss")
    if not isinstance(targets, Tensor) or targets.is_complex():
        fits = False
    elif criterion.name == "cross_entropy":
        weights = criterion.weights
        usual_weights = len(weights) in (0, outputs) and all(weight > 0 for weight in weights)
        are_labels = targets.dtype == torch.int64 and targets.ndim == 1
        are_exact = max(outputs, abs(criterion.parameter)) < _EXACT_INTEGERS
        fits = are_labels and usual_weights and are_exact and outputs > 1
    elif isinstance(loss, losses.Function):  # which would broadcast
        fits = targets.shape[1:] == (outputs,)
    else:
        fits = math.prod(targets.shape[1:]) == outputs
    if not fits:
        raise Unsuited("no gradient is written out for such targets or class weights")
    return criterion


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
    for function, module_class in _FUNCTIONS.items():
        if given is function:
            given = module_class()  # the same loss, with its settings as attributes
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
