"""The built-in models. Each builds a plain `nn.Sequential`."""

import math
from abc import abstractmethod
from collections.abc import Sequence

from pydantic import Field

from dstorm.base.deferred import Module, torch
from dstorm.base.errors import DstormError
from dstorm.base.randomness import derived_seed
from dstorm.base.settings import Component, Family


class Model(Component):
    """A recipe for a module. Subclass it to name your own model in a study."""

    @abstractmethod
    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        """A newly initialised module from samples of `shape` to `outputs` scores."""


def build_module(
    model: Model, shape: Sequence[int], outputs: int, seed: int, agent: int = 0
) -> Module:
    """The module with the start that this seed gives this agent."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derived_seed(seed, "start", agent))
        return model.build(tuple(shape), outputs)


class Linear(Model):
    """One linear layer: multinomial logistic regression, or least squares."""

    bias: bool = True
    """Whether the layer has a bias."""

    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        nn = torch.nn
        return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), outputs, bias=self.bias))


class MLP(Model):
    """One hidden layer with tanh."""

    hidden: int = Field(64, ge=1, le=100_000)
    """Units in the hidden layer."""

    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        nn = torch.nn
        return nn.Sequential(
            nn.Flatten(),
            nn.Linear(math.prod(shape), self.hidden),
            nn.Tanh(),
            nn.Linear(self.hidden, outputs),
        )


class LeNet(Model):
    """Two 5×5 convolutions (6 and 16 channels) with tanh and max-pooling, then 84 tanh units."""

    def build(self, shape: tuple[int, ...], outputs: int) -> Module:
        if len(shape) != 3 or min(shape[1:]) < 16:
            raise DstormError(
                f"lenet needs images of at least 16×16 pixels, not of shape {list(shape)}; if the"
                " rows are flattened images, set data.shape to [channels, height, width]"
            )
        height, width = (((side - 4) // 2 - 4) // 2 for side in shape[1:])
        nn = torch.nn
        return nn.Sequential(
            nn.Conv2d(shape[0], 6, 5),
            nn.Tanh(),
            nn.MaxPool2d(2),
            nn.Conv2d(6, 16, 5),
            nn.Tanh(),
            nn.MaxPool2d(2),
            nn.Flatten(),
            nn.Linear(16 * height * width, 84),
            nn.Tanh(),
            nn.Linear(84, outputs),
        )


_KINDS: dict[str, type[Model]] = {"mlp": MLP, "lenet": LeNet, "linear": Linear}
MODELS = Family("model", Model, _KINDS, extensible=True)
