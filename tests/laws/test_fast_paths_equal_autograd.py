"""A fast path equals autograd on all the data, however little its first samples show.

Where that is not known, the run goes agent by agent. If a later check finds a gap, the run stops.
"""

import copy
import math

import pytest
import torch
from laws.registries import LOSSES, pairwise
from problem.gradients.cases import part_of
from problem.gradients.layers import LAYERS, rare_samples, usual_samples
from support import KERNELS
from torch import nn
from torch.nn import functional as F
from training.plain import descend, flat, plain_descent

import dstorm
from dstorm.problem import losses
from dstorm.problem.gradients import autograd as autograd_file
from dstorm.problem.gradients import operations, recheck
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.backend import Unsuited
from dstorm.problem.gradients.batched import Batched
from dstorm.problem.gradients.choose import Demand, choose_backend
from dstorm.problem.gradients.vectorised import Vectorised
from dstorm.problem.models import MLP, MODELS, build_module
from dstorm.problem.samples.batch import Batch

AGENTS, CLASSES, WORDS = 4, 3, 81
DEMAND = Demand(AGENTS, samples=100, batch=16)
RING = {"graph": {"kind": "ring", "agents": AGENTS}, "progress": False}


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


class ModulesOwn(dstorm.Loss):
    def value(self, module, inputs, targets):
        return module(inputs, targets)


def test_every_layer_has_autograds_gradient_at_rare_values():
    wrong, batched = [], set()
    for name, build in LAYERS.items():
        torch.manual_seed(0)
        autograd = Autograd(build(), ModulesOwn())
        x = autograd.layout.read(autograd.module).repeat(AGENTS, 1)
        try:
            path = Vectorised(autograd, usual_samples())
        except Unsuited:
            continue
        batch = Batch(*rare_samples(AGENTS), seeds=int)
        found, expected = (way.gradients([x], batch, 1.0)[0] for way in (path, autograd))
        if not found.allclose(expected, rtol=1e-3, atol=1e-5, equal_nan=True):
            wrong.append(name)
        batched |= path.operations
    assert wrong == []
    assert operations.BATCHABLE - batched == set(), "each needs an entry in LAYERS"


class Wrapped(nn.Sequential):
    """Its type hides the layers, so that no gradient is written out for it."""


WEIGHTS = [1, 9, 0.5]
LABEL_LOSSES = {
    "weighted": {"kind": "cross_entropy", "class_weights": WEIGHTS, "label_smoothing": 0.2},
    "zero weight": {"kind": "cross_entropy", "class_weights": [1, 1, 0]},
    "torch's": nn.CrossEntropyLoss(torch.tensor(WEIGHTS), ignore_index=2),
}
EVERY_LOSS = LOSSES | LABEL_LOSSES
WAYS = {"float32": nn.Module.float, "float64": nn.Module.double, "own": Wrapped}
RARE = {
    "zero inputs": lambda x, weights: (x * (torch.arange(8) % 2).view(8, 1, 1, 1), weights),
    "saturating inputs": lambda x, weights: (x * 30, weights),
    "zero weights": lambda x, weights: (x, weights * (torch.rand(weights.shape) < 0.02)),
}


def targets_for(loss, *shape, rare):
    """Rare ones have the last class, ignored labels, and one agent with nothing else."""
    if loss not in ("cross_entropy", *LABEL_LOSSES):
        return torch.rand(*shape, CLASSES).round() if rare else torch.rand(*shape, CLASSES)
    labels = torch.randint(CLASSES if rare else CLASSES - 1, shape)
    if rare:
        labels[:, 0] = 0
        labels[:, 1] = labels[-1] = 2 if loss == "torch's" else losses.IGNORED
    return labels


def has_fast_path(model, loss, way, rare):
    """On the CPU, convolutions have only LeNet's kernel. `vmap` cannot smooth weighted labels."""
    if (loss, way) == ("weighted", "own"):
        return False
    is_lenet_kernel = model == "lenet" and way == "float32" and loss != "zero weight"
    return is_lenet_kernel or model not in ("lenet", "cnn", "resnet20")


@pytest.mark.parametrize(
    ("model", "loss", "way", "rare"),
    [
        pytest.param(*case, marks=KERNELS if "float32" in case else [])
        for case in pairwise(MODELS.kinds, EVERY_LOSS, WAYS, RARE, allowed=has_fast_path)
    ],
)
def test_every_model_and_loss_has_autograds_gradient_on_rare_samples(model, loss, way, rare):
    shape = (1, 28, 28) if model == "lenet" else (1, 2, 3)
    module = WAYS[way](build_module(MODELS.build(model), shape, CLASSES, seed=0))
    autograd = Autograd(module, losses.LOSSES.build(EVERY_LOSS[loss]))
    start = autograd.layout.read(module)
    example = torch.randn(16, *shape).to(start), targets_for(loss, 16, rare=False)
    backend = choose_backend(autograd, example, True, DEMAND)
    assert backend is not autograd
    inputs, x = RARE[rare](torch.randn(AGENTS, 8, *shape).to(start), start.repeat(AGENTS, 1))
    batch = Batch(inputs, targets_for(loss, AGENTS, 8, rare=True), seeds=int)
    found, expected = (way.gradients([x], batch, 1.0)[0] for way in (backend, autograd))
    assert ((found - expected).norm(dim=1) <= 2e-4 * expected.norm(dim=1)).all()
    ours, theirs = (way.totals(x[0], *batch.of_agent(0), False) for way in (backend, autograd))
    assert float(ours.loss / ours.terms) == pytest.approx(float(theirs.loss / theirs.terms), 1e-4)


class Text(nn.Module):
    def __init__(self, **settings):
        super().__init__()
        self.words = nn.Embedding(WORDS, CLASSES, **settings)

    def forward(self, tokens):
        return self.words(tokens).mean(1)


class PadsLargeBatches(Text):
    def forward(self, tokens):
        return F.embedding(tokens, self.words.weight, 0 if len(tokens) > 16 else None).mean(1)


class ClipsPadding(Text):
    def forward(self, tokens):
        table = self.words.weight * 1
        if table.requires_grad:
            table.register_hook(lambda gradient: gradient.clamp(-0.04, 0.04))
        return table[tokens].mean(1)


TEXT_MODELS = {
    "padding": lambda: Text(padding_idx=0),
    "by frequency": lambda: Text(scale_grad_by_freq=True),
    "large batches": PadsLargeBatches,
    "hook": ClipsPadding,
}


@pytest.mark.parametrize("name", TEXT_MODELS)
@pytest.mark.parametrize("in_chunks", [False, True])
def test_a_run_is_plain_autograds_though_its_first_samples_are_unusual(
    name, in_chunks, monkeypatch
):
    if in_chunks:
        monkeypatch.setattr("dstorm.problem.gradients.backend.GradientPath.batched_shard_size", 20)
        monkeypatch.setattr(autograd_file, "SHARD_CHUNK", 20)
    tokens = torch.randint(1, 40, (AGENTS, 40, 2))
    tokens[:, :, 1] = 0
    tokens[0] = torch.arange(1, WORDS).view(40, 2)  # no padding, and no repeats
    model, data = TEXT_MODELS[name](), [(x, x[:, 0] % 2) for x in tokens]
    twins = [copy.deepcopy(model) for _ in data]
    expected = plain_descent(twins, data, lambda module, x, y: F.cross_entropy(module(x), y))
    torch.testing.assert_close(flat(descend(model, data, **RING).model), flat(expected))


def test_an_index_of_a_stream_never_reads_another_agents_table():
    def stream(agent):
        for number in range(99):
            token = WORDS if (agent, number) == (1, 3) else 1
            yield torch.full((16, 2), token), torch.zeros(16).long()

    streams, method = list(map(stream, range(AGENTS))), {"kind": "dpsgd", "step": 0.1, "batch": 16}
    evaluation = next(stream(0))
    with pytest.raises(dstorm.DstormError, match="index out of range"):
        dstorm.train(Text(), streams, method=method, iterations=6, evaluation=evaluation, **RING)


def separable(dtype=torch.float32):
    return [(x, x[:, :CLASSES].argmax(1)) for x in torch.randn(AGENTS, 20, 6, dtype=dtype)]


def check_every(monkeypatch, period):
    for name in "VECTORISED_PERIOD", "WRITTEN_OUT_PERIOD":
        monkeypatch.setattr(f"dstorm.problem.gradients.choose.{name}", period)


@pytest.mark.parametrize("kind", ["dpsgd", "deepstorm"])
@pytest.mark.parametrize("batch", [4, "full"])
@pytest.mark.parametrize("path", [Batched, Vectorised])
def test_a_path_that_goes_wrong_later_stops_the_run(path, batch, kind, monkeypatch):
    check_every(monkeypatch, 7)
    right = path._block

    def wrong_in_the_run(self, *arguments):
        results = right(self, *arguments)
        return [result * (1.1 if len(result) == AGENTS else 1) for result in results]

    monkeypatch.setattr(path, "_block", wrong_in_the_run)
    model = (nn.Sequential if path is Batched else Wrapped)(nn.Linear(6, CLASSES)).double()
    method = {"kind": kind, "step": 0.1, "batch": batch}
    with pytest.raises(dstorm.DstormError, match=r"differs from autograd's.*fast_paths: false"):
        dstorm.train(model, separable(torch.float64), method=method, iterations=20, **RING)


@pytest.mark.parametrize("way", ["own", pytest.param("float32", marks=KERNELS)])
@pytest.mark.parametrize("end", ["saturates", "fits exactly", "diverges"])
def test_checks_neither_change_nor_stop_a_right_run(way, end, monkeypatch):
    model, data, step = MLP(hidden=5).build((6,), CLASSES), separable(), 300
    if end != "saturates":
        model, step = nn.Linear(6, 1), 0.2 if end == "fits exactly" else 30
        data = [(x, x.sum(1, keepdim=True)) for x, _ in data]
    method = {"kind": "dpsgd", "step": step, "schedule": "constant", "batch": 8}
    weights = []
    for period in math.inf, 3:
        check_every(monkeypatch, period)
        result = dstorm.train(WAYS[way](model), data, method=method, iterations=70, **RING)
        weights.append(flat(result.model))
    torch.testing.assert_close(*weights, rtol=0, atol=0, equal_nan=True)


def test_a_relu_that_rounding_tips_is_no_fault():
    module = nn.Sequential(nn.Linear(2, 1, bias=False), nn.ReLU())
    autograd = Autograd(module, losses.LOSSES.build("mse"))
    batch = Batch(torch.ones(1, 1, 2), torch.ones(1, 1, 1), seeds=int)
    x, tipped = torch.tensor([[1.0, -1.0]]), torch.tensor([[1 + 1e-7, -1.0]])
    found = autograd.gradients([tipped], batch, 1.0)[0]
    assert not found.equal(autograd.gradients([x], batch, 1.0)[0])
    recheck.Recheck(autograd, 1).require(found, [(1.0, x)], batch)


def test_the_same_agent_is_checked_however_the_ranks_share_them():
    autograd = Autograd(nn.Linear(6, CLASSES), losses.LOSSES.build("cross_entropy"))
    check, x = recheck.Recheck(autograd, 1), torch.randn(AGENTS, 21)
    whole = Batch(*map(torch.stack, zip(*separable(), strict=True)), seeds=int)
    found = autograd.gradients([x], whole, 1.0)[0]
    found[2] = 0

    def fails(number, agents):
        batch = part_of(whole, agents)
        batch.number = number
        try:
            check.require(found[agents], [(1.0, x[agents])], batch)
        except dstorm.DstormError:
            return True
        return False

    alone = [fails(number, slice(0, AGENTS)) for number in range(1, 13)]
    assert alone == [fails(n, slice(0, 1)) or fails(n, slice(1, AGENTS)) for n in range(1, 13)]
    assert 0 < sum(alone) < len(alone)
