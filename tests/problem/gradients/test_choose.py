"""Which path a module takes, and the reason that is given."""

import random

import pytest
import torch
from problem.gradients.cases import (
    IMAGE,
    path_of,
)
from torch import nn
from torch.nn.functional import cross_entropy

from dstorm.problem.gradients import choose
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.backend import Unsuited
from dstorm.problem.gradients.compiled import Compiled
from dstorm.problem.gradients.vectorised import Vectorised
from dstorm.problem.losses import LOSSES
from dstorm.problem.models import LeNet


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


class OwnSequential(nn.Sequential):
    pass


CHANGES = {
    "frozen": lambda m: m[0].bias.requires_grad_(False),
    "no bias": lambda m: setattr(m[3], "bias", None),
    "extra weight": lambda m: m.register_parameter("extra", nn.Parameter(torch.ones(1))),
    "hook": lambda m: m[1].register_forward_hook(lambda layer, inputs, output: 2 * output),
    "hook on the whole": lambda m: m.register_forward_pre_hook(lambda layer, inputs: None),
    "own forward": lambda m: setattr(m[8], "forward", torch.sin),
    "subclass": lambda m: setattr(m, "__class__", OwnSequential),
    "other softplus": lambda m: m.__setitem__(4, nn.Softplus(beta=2)),
    "padded pooling": lambda m: m.__setitem__(5, nn.MaxPool2d(3, 2, 1)),
    "weight norm": lambda m: nn.utils.parametrizations.weight_norm(m[9]),
    "double": lambda m: m.double(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_other_module_takes_the_autograd_path(change):
    module = LeNet().build(IMAGE, 10)
    CHANGES[change](module)
    inputs = torch.randn(2, *IMAGE).to(module[0].weight)
    autograd, example = Autograd(module, LOSSES.build(cross_entropy)), (inputs, torch.arange(2))
    with pytest.raises(Unsuited):  # by its structure, before any comparison
        choose._written_out(autograd, example, choose.Demand(8, 1, 4))


class Keeps(nn.Linear):
    def forward(self, x):
        self.kept = super().forward(x)
        return self.kept


class Branches(nn.Linear):
    def forward(self, x):
        return super().forward(x if x.max() < 9 else x / 9)


class Rarely(nn.Linear):
    def forward(self, x):
        return super().forward(x) * (random.random() > 1e-6)


def decayed(module):
    captured = list(module.parameters())
    return lambda *pair: cross_entropy(*pair) + 1e-9 * captured[0].square().sum()


@pytest.mark.parametrize(
    ("kind", "loss", "path", "words"),
    [
        (nn.Linear, lambda _: nn.CrossEntropyLoss(), Compiled, "the model is dense layers"),
        (nn.Linear, lambda _: nn.CrossEntropyLoss(reduction="sum"), Vectorised, "this loss"),
        (Keeps, lambda _: cross_entropy, Autograd, "keeps values between calls"),
        (Branches, lambda _: cross_entropy, Autograd, "data-dependent control flow"),
        (Rarely, lambda _: cross_entropy, Autograd, "draws random numbers"),
        (nn.Linear, decayed, Autograd, "reaches its weights other than through the model"),
    ],
)
def test_a_path_is_taken_for_a_stated_reason(kind, loss, path, words):
    module, example = kind(4, 3), (torch.randn(6, 4), torch.arange(6) % 3)
    autograd = Autograd(module, LOSSES.build(loss(module)))
    backend = choose.choose_backend(autograd, example, True, choose.Demand(8, 1, 4))
    assert path_of(backend) is path
    assert words in backend.description
