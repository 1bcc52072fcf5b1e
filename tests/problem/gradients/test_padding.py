"""A rank leaves other ranks' agents out of its blocks only where that changes no bit."""

import pytest
import torch
from torch import nn

from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.padding import Blocks
from dstorm.problem.gradients.vectorised import Vectorised
from dstorm.problem.losses import LOSSES
from dstorm.problem.samples.batch import Batch

AGENTS = 8


def agents_worked_on(work, size):
    """How many agents the last of two ranks works on, once the trials are over."""
    blocks, seen = Blocks(), []

    def noted(batch, rows):
        seen.append(batch.agents)
        return [work(rows)]

    batch = Batch(torch.zeros(4, 1, 1), torch.zeros(4, 1), int, place=(4, AGENTS))
    blocks(batch, 99, noted, torch.zeros(4, size))
    return seen[-1]


@pytest.mark.parametrize(
    ("work", "size", "agents"),
    [
        (torch.sigmoid, 64, 4),
        (torch.relu, 3, 4),
        (torch.sigmoid, 3, 8),  # scalar code takes these few values
        (lambda rows: rows.add(rows, alpha=0.3), 3, 8),
        (lambda rows: rows * len(rows), 64, 8),  # which only a trial shows
    ],
)
def test_a_block_is_padded_only_if_that_may_change_the_result(work, size, agents):
    assert agents_worked_on(work, size) == agents


@pytest.mark.parametrize("activation", [nn.GELU, nn.Sigmoid, nn.SiLU, nn.ReLU, nn.Dropout])
@pytest.mark.parametrize(("size", "hidden"), [(16, 8), (5, 7)])
def test_every_share_of_the_agents_gets_the_bits_of_one_rank(activation, size, hidden):
    torch.manual_seed(0)
    layers = nn.Linear(6, hidden), nn.LayerNorm(hidden), activation(), nn.Linear(hidden, 3)
    autograd = Autograd(nn.Sequential(*layers), LOSSES.build("cross_entropy"))
    inputs, targets = torch.randn(AGENTS, size, 6), torch.randint(3, (AGENTS, size))
    path = Vectorised(autograd, (inputs[0], targets[0]))
    start = autograd.layout.read(autograd.module)

    def gradients(x, first, stop):
        share = inputs[first:stop], targets[first:stop]
        batch = Batch.of(share, lambda row: first + row, place=(first, AGENTS))
        return path.gradients([x[first:stop]], batch, 1.0)[0]

    for x in start + torch.randn(4, AGENTS, len(start)):
        whole = gradients(x, 0, AGENTS)
        for first, stop in (0, 4), (5, 8), (3, 4):
            assert torch.equal(gradients(x, first, stop), whole[first:stop])
