"""Each fast path gives what the autograd path gives."""

from typing import get_args

import pytest
import torch
from problem.gradients.cases import (
    IMAGE,
    SINGLE,
    WEIGHTED,
    Case,
    Given,
    assert_same_totals,
    batch_of,
    cases,
    choose_backend,
    every_case,
    part_of,
    path_of,
    points_near,
)
from support import KERNELS
from torch import nn
from torch.nn.functional import cross_entropy

from dstorm.base.errors import DstormError
from dstorm.problem.gradients import batched, compiled
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.batched import Batched
from dstorm.problem.gradients.compiled import Compiled
from dstorm.problem.gradients.vectorised import Vectorised
from dstorm.problem.layout import Layout
from dstorm.problem.models import CNN, MLP, Activation, LeNet, Linear
from dstorm.problem.samples.batch import Batch


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("path", [Batched, pytest.param(Compiled, marks=KERNELS)])
@pytest.mark.slow
def test_every_activation_and_loss_is_written_out(path):
    losses = "mse", "logistic", "huber", "phase_retrieval", nn.HuberLoss(delta=0.2)
    losses += nn.BCEWithLogitsLoss(), nn.CrossEntropyLoss(ignore_index=1, label_smoothing=0.1)
    for activation, loss in zip(get_args(Activation), (*losses, WEIGHTED), strict=True):
        case = Case((MLP(hidden=[20, 17], activation=activation), (5,), 3, SINGLE, path, loss))
        for size in 0.001, 1, 5:
            points, batch = [size * point for point in case.points], case.batch(37)
            case.assert_same_gradients(points, batch)
            ours, theirs = (
                one.totals(points[0][0], *batch.of_agent(0), False)
                for one in (case.fast.path, case.autograd)
            )
            assert_same_totals(ours, theirs)


@every_case
def test_fast_gradients_match_the_autograd_path(name):
    case = Case(name)
    for size in 70, 1, 15, 16, 33:  # the large one first: it must leave nothing in the buffers
        case.assert_same_gradients(case.points, case.batch(size))
    for count in 1, 3:
        case.assert_same_gradients(points_near(case.module, 3, count), case.batch(5))


@cases("a9a", "double mlp", "linear")
def test_many_samples_and_many_agents(name):
    case = Case(name, agents=2)
    case.assert_same_gradients(case.points, case.batch(2051))
    case = Case(name, agents=41)
    case.assert_same_gradients(case.points, case.batch(3))


@every_case
def test_fast_totals_match_the_autograd_path(name, monkeypatch):
    monkeypatch.setattr(compiled, "CHUNK", 50)
    case = Case(name, agents=1)
    batch, row = case.batch(117 if case.path is Compiled else 1100), case.points[0][0]
    case.redraw_near_ties(case.points, batch)
    samples = batch.inputs[0], batch.targets[0]
    expected = case.autograd.totals(row, *samples, True)
    full, short = (case.fast.totals(row, *samples, gradient) for gradient in (True, False))
    for totals in full, short:
        assert_same_totals(totals, expected)
    case.assert_close(*((one.gradient / one.terms).to(case.dtype) for one in (full, expected)))
    assert short.gradient is None


@every_case
def test_a_row_does_not_depend_on_the_other_agents(name, monkeypatch):
    monkeypatch.setattr(batched, "CPU_VALUES", 20_000)  # so that some take several blocks
    case = Case(name, agents=5)
    for size in 1, 7, 64:
        batch = case.batch(size)
        together = case.fast.gradients(case.points, batch, 1.0)
        for part in slice(3, 4), slice(1, 4):
            points = [point[part].clone() for point in case.points]
            own = part_of(batch, part)
            for alone, whole in zip(case.fast.gradients(points, own, 1.0), together, strict=True):
                assert torch.equal(alone, whole[part])


@every_case
def test_strided_tensors_are_read_correctly(name):
    case = Case(name)
    batch = case.batch(18)
    points = [case.points[0][:1].expand(3, -1), case.points[1].T.contiguous().T]
    case.assert_same_gradients(points, batch_of(batch.inputs[:, ::2], batch.targets[:, 1::2]))


@pytest.mark.slow
@pytest.mark.xdist_group("kernels")
def test_ties_in_pooling_count_once():
    case = Case("lenet")
    batch = case.batch(9)
    batch.inputs[..., :20, :] = -0.42  # a plain background, as in MNIST
    batch.inputs[:, 0] = -0.42
    case.assert_same_gradients(case.points, batch)


@pytest.mark.parametrize("size", [1e-4, 1.0, 30.0])
@pytest.mark.slow
@pytest.mark.xdist_group("kernels")
def test_the_kernels_tanh_and_softmax_hold_for_small_and_large_weights(size):
    case = Case("a9a")
    case.assert_same_gradients([size * point for point in case.points], case.batch(256))


@cases("lenet", "a9a")
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.slow
def test_a_diverged_agent_shows_and_harms_no_other(name, value):
    case = Case(name, agents=2)
    batch = case.batch(19)
    healthy = case.fast.gradients(case.points, batch, 1.0)
    for slot in Layout(case.module).slots:
        broken = case.points[0].clone()
        broken[0, slot.columns.start + 1] = value
        results = case.fast.gradients([broken, case.points[1]], batch, 1.0)
        assert not results[0][0].isfinite().all()
        assert torch.equal(results[0][1], healthy[0][1])
        assert torch.equal(results[1], healthy[1])
        totals = case.fast.totals(broken[0], batch.inputs[0], batch.targets[0], False)
        assert not torch.as_tensor(totals.loss).isfinite()


@cases("lenet", "a9a", "linear")
def test_other_targets_are_treated_as_pytorch_treats_them(name):
    case = Case(name)
    batch = case.batch(6)
    shares = torch.rand(3, 6, case.classes).softmax(2)
    assert case.fast.totals(case.points[0][0], batch.inputs[0], shares[0], False).judged == 0
    batch.targets[1, 2] = -100  # cross_entropy skips these
    batch.targets[2] = -100
    case.assert_same_gradients(case.points, batch)
    batch.targets[1, 2] = case.classes
    with pytest.raises(DstormError, match="out of bounds"):
        case.fast.gradients(case.points, batch, 1.0)
    with pytest.raises(DstormError, match="out of bounds"):
        case.fast.totals(case.points[0][0], batch.inputs[1], batch.targets[1], True)


def test_the_kernel_refuses_tensors_that_it_would_misread():
    case = Case("a9a")
    batch, x = case.batch(4), case.points[0]
    for point, inputs in (
        (x[:2], batch.inputs),
        (x.double(), batch.inputs),
        (x, batch.inputs[..., 1:]),
    ):
        with pytest.raises(ValueError, match="expected"):
            case.fast.gradients([point], batch_of(inputs, batch.targets), 1.0)


@cases("lenet", "a9a", "linear")
def test_an_indexed_batch_is_the_batch_of_those_rows(name):
    case = Case(name)
    inputs, targets = torch.randn(50, *case.shape), torch.randint(case.classes, (50,))
    index = torch.randint(50, (3, 100))[:, 7:44]
    expected = case.fast.gradients(case.points, batch_of(inputs[index], targets[index]), 1.0)
    actual = case.fast.gradients(case.points, Batch(inputs, targets, int, index), 1.0)
    assert all(map(torch.equal, actual, expected))
    index[2, 30] = 50
    with pytest.raises((DstormError, IndexError), match="out of range"):
        case.fast.gradients(case.points, Batch(inputs, targets, int, index), 1.0)


@every_case
def test_the_recursion_follows_from_the_two_gradients(name):
    case = Case(name)
    d = 0.01 * torch.randn_like(case.points[0])
    for size, keep in (70, 0.9), (1, 1), (33, 0.0):
        batch = case.batch(size)
        case.redraw_near_ties(case.points, batch)
        g, g_old = case.autograd.gradients(case.points, batch, 2.5)
        whole = case.fast.recursion(*case.points, d, keep, batch, 2.5)
        case.assert_close(whole, g + keep * (d - g_old))
        rows = (tensor[2:].clone() for tensor in (*case.points, d))
        alone = case.fast.recursion(*rows, keep, part_of(batch, slice(2, 3)), 2.5)
        assert torch.equal(alone, whole[2:])


def test_a_batched_module_follows_a_setting_that_changes_later():
    class Tempered(nn.Linear):
        temperature = 1.0

        def forward(self, x):
            return super().forward(x) / self.temperature

    case = Case((Given(Tempered), (4,), 3, SINGLE, Vectorised, cross_entropy))
    Tempered.temperature = 5.0
    case.assert_same_gradients(case.points, case.batch(4))


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("model", [Linear(), MLP(), LeNet(), CNN()], ids=lambda m: type(m).__name__)
@pytest.mark.slow
def test_nothing_is_read_back_from_the_device(model, fast):
    module = model.build(IMAGE, 3).to("meta")
    inputs = torch.empty(2, 5, *IMAGE, device="meta")
    targets = torch.empty(2, 5, dtype=torch.int64, device="meta")
    backend, points = choose_backend(module, cross_entropy, inputs[0], fast), points_near(module, 2)
    assert (backend.description != "" and path_of(backend) is not Autograd) == fast
    results = backend.gradients(points, batch_of(inputs, targets), 2.0)
    totals = backend.totals(points[0][0], inputs[0], targets[0], True)
    assert all(tensor.is_meta for tensor in [*results, *totals[:3]])
    assert results[1].shape == points[1].shape
