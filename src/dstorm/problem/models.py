"""The base class `Model`, and the built-in models. Each of those builds a plain `nn.Sequential`."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field

from dstorm.base.deferred import Module, torch
from dstorm.base.errors import DstormError
from dstorm.base.randomness import derived_seed
from dstorm.base.seeding import seeded
from dstorm.base.settings import Component, Family, added
from dstorm.base.user_code import guarded


def _a_module(result: object, *_: object) -> str | None:
    return None if isinstance(result, torch.nn.Module) else "an nn.Module"


@guarded("model", build=_a_module)
class Model(Component):
    """A recipe for a module, so that a study can build it for each data set and seed.

    For your own, subclass it, declare its settings as annotated attributes, and write `build`.
    Name it in a study as "file.py:Class". `dstorm.train` also takes a plain `nn.Module`.

    Example:
        >>> class TwoLayers(dstorm.Model):
        ...     width: int = 8
        ...
        ...     def build(self, shape, outputs):
        ...         first = torch.nn.Linear(shape[0], self.width)
        ...         last = torch.nn.Linear(self.width, outputs)
        ...         return torch.nn.Sequential(first, torch.nn.ReLU(), last)
        >>> TwoLayers(width=4).build((5,), 3)(torch.ones(10, 5)).shape
        torch.Size([10, 3])
    """

    @abstractmethod
    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        """Make a newly initialised module. dstorm has seeded the global generators for it.

        Args:
            shape: The shape of one sample's inputs.
            outputs: How many outputs the targets need, such as the number of classes.

        Example:
            >>> Linear().build((1, 8, 8), 10)[1]
            Linear(in_features=64, out_features=10, bias=True)
        """


def build_module(
    model: Model, shape: Sequence[int], outputs: int, seed: int, agent: int = 0
) -> Module:
    """The module with the start that this seed gives this agent."""
    with seeded(derived_seed(seed, "start", agent)):
        return model.build(tuple(shape), outputs)


Activation = Literal["tanh", "relu", "gelu", "silu", "elu", "leaky_relu", "sigmoid", "softplus"]
Width = Annotated[int, Field(ge=1, le=100_000)]
_ACTIVATION_LAYERS: dict[Activation, str] = {
    "tanh": "Tanh",
    "relu": "ReLU",
    "gelu": "GELU",
    "silu": "SiLU",
    "elu": "ELU",
    "leaky_relu": "LeakyReLU",
    "sigmoid": "Sigmoid",
    "softplus": "Softplus",
}


def _activation(name: Activation) -> Module:
    return getattr(torch.nn, _ACTIVATION_LAYERS[name])()


def _check_images(kind: str, shape: tuple[int, ...], side: int) -> None:
    if len(shape) != 3 or min(shape[1:]) < side:
        raise DstormError(
            f"{kind} needs images of at least {side}×{side} pixels, not of shape {list(shape)}; if"
            " the rows are flattened images, set data.shape to [channels, height, width]"
        )


class Linear(Model):
    """One linear layer: multinomial logistic regression, or least squares."""

    bias: bool = True
    """Whether the layer has a bias."""
    outputs: Width | None = added(None)
    """Unset, as many as the targets need; without targets, one for each feature."""

    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        layer = torch.nn.Linear(math.prod(shape), self.outputs or outputs, bias=self.bias)
        return torch.nn.Sequential(torch.nn.Flatten(), layer)


class MLP(Model):
    """Dense layers, with an activation between them."""

    hidden: Width | list[Width] = 64
    """Units in the hidden layer, or a list with those of each."""
    activation: Activation = added("tanh")
    """After each hidden layer."""
    outputs: Width | None = added(None)
    """Unset, as many as the targets need; without targets, one for each feature."""

    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        nn = torch.nn
        hidden = [self.hidden] if isinstance(self.hidden, int) else self.hidden
        layers: list[Module] = [nn.Flatten()]
        for before, after in pairwise([math.prod(shape), *hidden, self.outputs or outputs]):
            layers += [nn.Linear(before, after), _activation(self.activation)]
        return nn.Sequential(*layers[:-1])  # no activation on the outputs

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        if not self.hidden:
            yield "activation", "without a hidden layer"


class CNN(Model):
    """Blocks of a 3×3 convolution, an activation and 2×2 max-pooling; then one hidden layer."""

    channels: list[Width] = Field([16, 32], min_length=1)
    """Of each block."""
    hidden: Width = 64
    """Units in the hidden layer."""
    activation: Activation = "relu"
    """After each convolution, and the hidden layer."""

    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        nn = torch.nn
        shrink = 2 ** len(self.channels)
        _check_images("cnn", shape, shrink)
        layers: list[Module] = []
        for before, after in pairwise([shape[0], *self.channels]):
            convolution = nn.Conv2d(before, after, 3, padding=1)
            layers += [convolution, _activation(self.activation), nn.MaxPool2d(2)]
        pooled = self.channels[-1], shape[1] // shrink, shape[2] // shrink
        head = MLP(hidden=self.hidden, activation=self.activation).build(pooled, outputs)
        return nn.Sequential(*layers, *head.children())


class ResNet20(Model):
    """The residual network for CIFAR, with 269,722 parameters for ten classes."""

    norm: Literal["batch", "group"] = "batch"
    """`batch` needs the experiment's `batch_norm: local`. `group` takes two groups."""

    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        from dstorm.problem.resnet import resnet20

        _check_images("resnet20", shape, 8)
        norm = torch.nn.BatchNorm2d if self.norm == "batch" else partial(torch.nn.GroupNorm, 2)
        return resnet20(shape[0], outputs, norm)


class LeNet(Model):
    """Two 5×5 convolutions (6 and 16 channels) with max-pooling, then 84 hidden units."""

    activation: Activation = added("tanh")
    """After each convolution, and the hidden layer."""

    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        _check_images("lenet", shape, 16)
        height, width = (((side - 4) // 2 - 4) // 2 for side in shape[1:])
        nn = torch.nn
        return nn.Sequential(
            nn.Conv2d(shape[0], 6, 5),
            _activation(self.activation),
            nn.MaxPool2d(2),
            nn.Conv2d(6, 16, 5),
            _activation(self.activation),
            nn.MaxPool2d(2),
            nn.Flatten(),
            nn.Linear(16 * height * width, 84),
            _activation(self.activation),
            nn.Linear(84, outputs),
        )


_KINDS: dict[str, type[Model]] = {
    "mlp": MLP,
    "lenet": LeNet,
    "linear": Linear,
    "cnn": CNN,
    "resnet20": ResNet20,
}
MODELS = Family("model", Model, _KINDS, extensible=True)
