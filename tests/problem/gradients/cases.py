"""Models, losses and batches on which the gradient paths are compared."""

import copy
from unittest import mock

import pytest
import torch
from support import KERNELS
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, unfold

from dstorm.problem.gradients import choose, probe
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.batched import Batched
from dstorm.problem.gradients.compiled import Compiled
from dstorm.problem.gradients.vectorised import Vectorised
from dstorm.problem.layout import Layout
from dstorm.problem.losses import LOSSES
from dstorm.problem.models import MLP, LeNet, Linear
from dstorm.problem.samples.batch import Batch

IMAGE = (1, 28, 28)
SINGLE, DOUBLE = torch.float32, torch.float64
WEIGHTED = {"kind": "cross_entropy", "class_weights": [1, 3, 0.5], "label_smoothing": 0.2}


class Given:
    """Layers in place of a recipe."""

    def __init__(self, build):
        self.build = lambda shape, outputs: build(shape[0], outputs)


class Own(nn.Module):
    def __init__(self, features, outputs):
        super().__init__()
        self.first, self.last = nn.Linear(features, 9), nn.Linear(9, outputs)
        self.norm = nn.LayerNorm(9)

    def forward(self, x):
        hidden = nn.functional.dropout(self.first(x).sigmoid(), 0.3, self.training)
        return self.last(nn.functional.gelu(self.norm(hidden)))


def mixed(features, outputs):
    inner = nn.Sequential(nn.Linear(features, 33, bias=False), nn.LeakyReLU(0.2), nn.Identity())
    layers = nn.Linear(33, 16), nn.Linear(16, 5), nn.ELU(0.5), nn.Linear(5, outputs), nn.Sigmoid()
    return nn.Sequential(inner, *layers)


def classic_lenet(_, outputs):
    first = nn.Conv2d(1, 6, 5), nn.MaxPool2d(2), nn.SiLU()
    second = nn.Conv2d(6, 16, 5), nn.GELU(), nn.MaxPool2d(2)
    head = MLP(hidden=[30, 20], activation="elu").build((256,), outputs)
    return nn.Sequential(*first, *second, head)


# name: (model, the shape of a sample, outputs, type, path, loss)
CASES = {
    "lenet": (LeNet(), IMAGE, 10, SINGLE, Compiled, cross_entropy),
    "lenet, relu": (LeNet(activation="relu"), IMAGE, 37, SINGLE, Compiled, cross_entropy),
    "lenet, deeper": (Given(classic_lenet), IMAGE, 2, SINGLE, Compiled, "mse"),
    "a9a": (MLP(), (123,), 2, SINGLE, Compiled, cross_entropy),
    "odd mlp": (MLP(hidden=401), (7,), 11, SINGLE, Compiled, cross_entropy),
    "narrow mlp": (MLP(hidden=7), (30, 32), 3, SINGLE, Compiled, WEIGHTED),
    "mixed": (Given(mixed), (16,), 3, SINGLE, Compiled, {"kind": "huber", "delta": 0.7}),
    "least squares": (Given(nn.Linear), (123,), 1, SINGLE, Compiled, mse_loss),
    "small mlp": (MLP(hidden=32), (8, 8), 10, SINGLE, Batched, cross_entropy),
    "double mlp": (MLP(), (123,), 2, DOUBLE, Batched, cross_entropy),
    "small mixed": (Given(mixed), (16,), 3, SINGLE, Batched, "mse"),
    "linear": (Linear(), (123,), 3, SINGLE, Batched, WEIGHTED),
    "linear, no bias": (Linear(bias=False), (30,), 1, DOUBLE, Batched, "logistic"),
    "own": (Given(Own), (7,), 3, SINGLE, Vectorised, cross_entropy),
}


def cases(*names):
    marked = [pytest.param(n, marks=KERNELS if CASES[n][4] is Compiled else []) for n in names]
    return pytest.mark.parametrize("name", marked)


every_case = cases(*CASES)


def choose_backend(module, loss, inputs, fast, targets=None):
    autograd = Autograd(copy.deepcopy(module), LOSSES.build(loss))
    if targets is None:
        targets = torch.zeros(len(inputs), dtype=torch.int64, device=inputs.device)
    probe.examine(autograd, (inputs, targets), 1)
    return choose.choose_backend(autograd, (inputs, targets), fast, choose.Demand(8, 1, 4))


def path_of(backend):
    return type(getattr(backend, "path", backend))


def points_near(module, agents, count=2):
    row = Layout(module).read(module)
    return [row + 0.05 * torch.randn(agents, len(row)).to(row) for _ in range(count)]


def batch_of(inputs, targets):
    return Batch(inputs, targets, lambda agent: 100 + agent)


def part_of(batch, agents):
    """What a rank with just these agents would draw."""
    first, samples = agents.start, (batch.inputs[agents].clone(), batch.targets[agents])
    return Batch.of(samples, lambda row: batch.seeds(first + row), (first, batch.agents))


def nearly_tied(module, row, inputs):
    """The samples in which rounding, and so the processor, would pick a pooling window's winner."""
    module, tied = copy.deepcopy(module).double(), torch.zeros(len(inputs), dtype=torch.bool)
    nn.utils.vector_to_parameters(row.double(), module.parameters())
    values = inputs.double()
    for layer in module:
        if isinstance(layer, nn.ReLU):
            tied |= (values.abs() < 1e-7).flatten(1).any(1)
        if isinstance(layer, nn.MaxPool2d):
            best = unfold(values.flatten(0, 1)[:, None], 2, stride=2).topk(2, dim=1).values
            gap = (best[:, 0] - best[:, 1]).view(len(inputs), -1)
            tied |= ((gap > 1e-12) & (gap < 1e-6)).any(1)
        values = layer(values)
    return tied


class Case:
    def __init__(self, name, agents=3):
        model, self.shape, self.classes, self.dtype, path, self.loss = (
            CASES[name] if isinstance(name, str) else name
        )
        self.module = model.build(self.shape, self.classes).to(self.dtype)
        self.agents, self.points = agents, points_near(self.module, agents)
        inputs, targets = self.batch(4).of_agent(0)
        with mock.patch.object(choose, "KERNEL_PARAMETERS", 10**6 * (path is Compiled)):
            self.fast = choose_backend(self.module, self.loss, inputs, True, targets)
        self.autograd, self.path = self.fast.autograd, path_of(self.fast)
        assert self.path is path

    def batch(self, size):
        inputs = torch.randn(self.agents, size, *self.shape, dtype=self.dtype)
        if self.loss in (cross_entropy, WEIGHTED) or isinstance(self.loss, nn.CrossEntropyLoss):
            return batch_of(inputs, torch.randint(self.classes, (self.agents, size)))
        targets = torch.randn(self.agents, size, self.classes, dtype=self.dtype)
        return batch_of(inputs, targets.sign().long() if self.loss == "logistic" else targets)

    def assert_close(self, actual, expected):
        """Parameter by parameter, so that a large layer cannot hide a wrong small one."""
        tolerance = 5e-5 if self.dtype == torch.float32 else 1e-12
        assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
        for ours, theirs in zip(*map(Layout(self.module).split, (actual, expected)), strict=True):
            assert (ours - theirs).abs().max() <= tolerance * theirs.abs().max()

    def redraw_near_ties(self, points, batch):
        if self.shape != IMAGE:
            return
        for inputs, *rows in zip(batch.inputs, *points, strict=True):
            while (tied := sum(nearly_tied(self.module, row, inputs) for row in rows) > 0).any():
                inputs[tied] = torch.randn_like(inputs[tied])

    def assert_same_gradients(self, points, batch, path=None):
        self.redraw_near_ties(points, batch)
        fast, autograd = (
            one.gradients(points, batch, 2.5) for one in (path or self.fast.path, self.autograd)
        )
        for actual, expected in zip(fast, autograd, strict=True):
            self.assert_close(actual, expected)


def assert_same_totals(ours, theirs):
    means = [float(one.loss / one.terms) for one in (ours, theirs)]
    assert means[0] == pytest.approx(means[1], 1e-5)
    assert (ours.correct, ours.judged) == (theirs.correct, theirs.judged)
