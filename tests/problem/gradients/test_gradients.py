"""The general path against plain autograd, and each fast path against the general one."""

import copy
import random
from typing import get_args
from unittest import mock

import pytest
import torch
from support import KERNELS
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, unfold

from dstorm.base.errors import DstormError
from dstorm.problem.gradients import batched, choose, compiled, probe
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.backend import Batch
from dstorm.problem.gradients.batched import Batched
from dstorm.problem.gradients.compiled import Compiled
from dstorm.problem.gradients.recognise import Unsuited
from dstorm.problem.gradients.vectorised import Vectorised
from dstorm.problem.layout import Layout
from dstorm.problem.losses import LOSSES
from dstorm.problem.models import CNN, MLP, Activation, LeNet, Linear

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


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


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
    return Batch.of(samples, lambda row: batch.noise(first + row), (first, batch.agents))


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


def test_general_totals_are_sums_in_evaluation_mode():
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
def test_fast_gradients_match_the_general_path(name):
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
def test_fast_totals_match_the_general_path(name, monkeypatch):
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
def test_any_other_module_takes_the_general_path(change):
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
    assert words in backend.account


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
    assert (backend.account != "" and path_of(backend) is not Autograd) == fast
    results = backend.gradients(points, batch_of(inputs, targets), 2.0)
    totals = backend.totals(points[0][0], inputs[0], targets[0], True)
    assert all(tensor.is_meta for tensor in [*results, *totals[:3]])
    assert results[1].shape == points[1].shape
