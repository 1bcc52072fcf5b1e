"""The gradients and totals of any module equal those of plain PyTorch."""

import copy

import pytest
import torch
from problem.gradients.cases import (
    batch_of,
    choose_backend,
    path_of,
    points_near,
)
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.vectorised import Vectorised
from dstorm.problem.layout import Layout


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def plain_gradient(module, loss, row, inputs, targets, seed):
    module = copy.deepcopy(module)
    trainable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    nn.utils.vector_to_parameters(row.clone(), trainable)
    torch.manual_seed(seed)
    loss(module(inputs.clone()), targets).backward()
    return torch.cat([(0 * p if p.grad is None else p.grad).flatten() for p in trainable])


class Unusual(nn.Module):
    """Dropout in place on the inputs, and tied, frozen and unused weights."""

    def __init__(self):
        super().__init__()
        self.drop, self.unused = nn.Dropout(0.3, inplace=True), nn.Parameter(torch.ones(2))
        self.first, self.tied, self.last = nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 3)
        self.tied.weight = self.first.weight
        self.first.bias.requires_grad_(False)

    def forward(self, inputs):
        return self.last(self.tied(self.first(self.drop(inputs)).relu()).tanh())


@pytest.mark.parametrize("loss", [cross_entropy, mse_loss])
@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.slow
def test_any_module_has_plain_autograd_with_one_mask_for_all_points(loss, fast):
    module, inputs = Unusual(), torch.randn(3, 5, 4)
    targets = torch.randint(3, (3, 5)) if loss is cross_entropy else torch.randn(3, 5, 3)
    points, given, stream = points_near(module, 3), inputs.clone(), torch.get_rng_state()
    backend = choose_backend(module, loss, inputs[0], fast, targets[0])
    assert path_of(backend) is (Vectorised if fast else Autograd)
    with torch.no_grad():
        results = backend.gradients(points, batch_of(inputs, targets), 2.0)
    assert torch.equal(inputs, given)
    assert torch.equal(torch.get_rng_state(), stream)
    for point, result in zip(points, results, strict=True):
        for i in range(3):
            expected = plain_gradient(module, loss, point[i], inputs[i], targets[i], 100 + i)
            torch.testing.assert_close(result[i], 2 * expected)


def test_totals_are_sums_in_evaluation_mode():
    module, inputs, targets = (
        Unusual().double(),
        torch.randn(1100, 4).double(),
        torch.arange(1100) % 3,
    )
    row = Layout(module).read(module)
    autograd = choose_backend(module, cross_entropy, inputs[:8], False, targets[:8])
    assert autograd.chunks_in_evaluation
    totals = autograd.totals(row, inputs, targets, True)
    scores = module.eval()(inputs)
    torch.testing.assert_close(totals.loss, cross_entropy(scores, targets, reduction="sum"))
    assert totals.correct == (scores.argmax(1) == targets).sum()
    expected = plain_gradient(module, cross_entropy, row, inputs, targets, 0)
    torch.testing.assert_close(totals.gradient, 1100 * expected)
