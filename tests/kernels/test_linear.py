"""Whole shards are read where they lie, and in float64 a linear model's go through a kernel."""

import pytest
import torch
from problem.gradients.cases import WEIGHTED, Case, batch_of, part_of
from support import KERNELS
from torch import nn

from dstorm.problem.gradients import batched
from dstorm.problem.gradients.batched import Batched
from dstorm.problem.gradients.compiled import Compiled
from dstorm.problem.models import Linear
from dstorm.problem.samples.batch import FullBatch
from dstorm.problem.samples.sampler import Sampler
from dstorm.problem.samples.sources import ResidentShards

LOSSES = [
    "mse",
    "logistic",
    {"kind": "huber", "delta": 0.3},
    "phase_retrieval",
    WEIGHTED,
    nn.BCEWithLogitsLoss(),
    nn.CrossEntropyLoss(ignore_index=1, label_smoothing=0.1),
]


@pytest.mark.parametrize("bias", [pytest.param(bias, marks=KERNELS) for bias in (True, False)])
def test_the_float64_kernel_gives_autograds_gradients_for_any_agents(bias, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(batched, "ONE_PASS_VALUES", 0)
    for loss in LOSSES:
        case = Case((Linear(bias=bias), (21,), 3, torch.float64, Batched, loss))
        batch = case.batch(9)
        case.assert_same_gradients(case.points, batch)
        assert case.fast.path._team
        (together,) = case.fast.gradients(case.points[:1], batch, 1.0)
        (alone,) = case.fast.gradients([case.points[0][1:2]], part_of(batch, slice(1, 2)), 1.0)
        assert torch.equal(alone, together[1:2])


@pytest.mark.parametrize("width", [pytest.param(n, marks=KERNELS) for n in (15, 16, 17, 32, 77)])
def test_few_float32_outputs_at_every_width(width):
    torch.manual_seed(0)
    for outputs in 1, 3:
        case = Case((Linear(), (width,), outputs, torch.float32, Compiled, "mse"))
        for size in 1, 18, 45:
            case.assert_same_gradients(case.points, case.batch(size))


def test_whole_shards_are_not_copied():
    inputs = torch.arange(14.0).view(7, 2)
    data = ResidentShards((inputs, torch.arange(7)), [3, 2, 2], range(3), seed=0)
    sampler = Sampler(data, range(3), agents=3, seed=0, augment=None)
    batch = sampler.shards_as_batch(data.groups[1], FullBatch(key=0), inputs.device)
    assert batch.targets.tolist() == [[3, 4], [5, 6]]
    assert batch.inputs.data_ptr() == inputs[3].data_ptr()


@pytest.mark.parametrize("name", ["double mlp", "small mlp"])
def test_a_gradient_does_not_depend_on_where_the_shards_lie(name):
    torch.manual_seed(0)
    case = Case(name)
    batch = case.batch(301)
    expected = case.fast.gradients(case.points, batch, 1.0)
    for offset in 1, 2, 3:
        memory = batch.inputs.new_empty(offset + batch.inputs.numel())
        moved = batch_of(memory[offset:].view_as(batch.inputs).copy_(batch.inputs), batch.targets)
        assert all(map(torch.equal, case.fast.gradients(case.points, moved, 1.0), expected))
