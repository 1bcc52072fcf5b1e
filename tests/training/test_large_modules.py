"""Chunks sized by bytes, a frozen base that is not copied, half precision, and output objects."""

import copy
from dataclasses import dataclass

import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.nn import functional as F
from training.plain import descend, flat, plain_descent, shards

import dstorm
from dstorm.problem import module_state
from dstorm.problem.gradients import chunks, probe

AUTOGRAD = {"fast_paths": False}
CPU = {"device": "cpu"}
SGD = {"kind": "dpsgd", "step": 0.1, "batch": 4}


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def small_chunks(monkeypatch):
    """Room for about ten samples of a `Watched`."""
    for device in "cpu", "gpu":
        monkeypatch.setitem(chunks.EVALUATION_BYTES, device, 10_000)
        monkeypatch.setitem(chunks.TRAINING_BYTES, device, 10_000)


class Watched(nn.Module):
    """Notes the size of each batch that it sees, and whether with a gradient."""

    def __init__(self, finish=lambda logits: logits):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(6, 64), nn.Tanh(), nn.Linear(64, 3))
        self.finish = finish
        self._seen = []

    def forward(self, x):
        self._seen.append((len(x), torch.is_grad_enabled()))
        return self.finish(self.layers(x))

    def most_with_gradient(self):
        return max(rows for rows, with_gradient in self._seen if with_gradient)


@dataclass
class Output:
    logits: torch.Tensor
    cache: object


def with_cache(logits):
    return Output(logits, cache=object())


def of_logits(outputs, targets):
    return F.cross_entropy(outputs.logits, targets)


@pytest.mark.parametrize(
    ("finish", "loss"),
    [
        (with_cache, {}),
        (with_cache, {"loss": nn.CrossEntropyLoss()}),
        (with_cache, {"loss": of_logits}),
        (lambda logits: {"logits": logits, "cache": object()}, {"loss": "cross_entropy"}),
    ],
)
def test_outputs_with_logits_train_in_chunks_and_have_an_accuracy(
    finish, loss, small_chunks, caplog
):
    model, data = Watched(finish), shards()
    twins = [copy.deepcopy(model.layers) for _ in data]
    expected = plain_descent(twins, data, lambda module, x, y: F.cross_entropy(module(x), y))
    result = descend(model, data, test=data[0], **loss)
    torch.testing.assert_close(flat(result.model), flat(expected))
    right = expected(data[0][0]).argmax(1) == data[0][1]
    assert result.history.test_accuracy_pct.iloc[-1] == pytest.approx(100 * right.float().mean())
    assert model.most_with_gradient() <= 16  # the trials, of the 40 in a shard
    assert not caplog.records


def test_a_batch_that_is_too_large_is_accumulated(request):
    def train():
        model = Watched()
        model.load_state_dict(start)
        data = [(x, y.where(y > 0, -100)) for x, y in shards()]  # chunks differ in their terms
        changes = {"method": SGD | {"batch": 30}, "measure": {"stationarity": False}}
        result = descend(model, data, execution=AUTOGRAD, **changes)
        return flat(result.model), model.most_with_gradient()

    start = Watched().state_dict()
    at_once, most_at_once = train()
    request.getfixturevalue("small_chunks")
    in_chunks, most_in_chunks = train()
    torch.testing.assert_close(in_chunks, at_once)
    assert (most_at_once, most_in_chunks) == (30, 16)


class OwnLoss(dstorm.Loss):
    def value(self, module, inputs, targets):
        return F.cross_entropy(module(inputs), targets)


def with_outlier():
    data = shards()
    data[1][0][7] = 1e4
    return data


def by_place(logits):
    return logits * (1 + (torch.arange(len(logits), device=logits.device) > 17)[:, None])


class Clipped(Watched):
    def forward(self, x):
        return super().forward(x / 2 if x.max() > 50 else x)


@pytest.mark.parametrize(
    ("model", "data", "changes", "reason"),
    [
        (Watched(), shards(), {"loss": OwnLoss()}, "does not say how many `terms`"),
        (Watched(lambda x: x - x.mean(0)), shards(), {}, "chunks gave another loss"),
        (Watched(by_place), shards(), {}, "depend on the other samples"),
        (Clipped(), with_outlier(), {}, "depend on the other samples"),
        (Watched(nn.BatchNorm1d(3)), shards(), {"batch_norm": "local"}, "batch norm"),
    ],
)
def test_a_whole_shard_at_once_is_explained(model, data, changes, reason, small_chunks, caplog):
    result = descend(model, data, execution=AUTOGRAD, **changes)
    (warning,) = caplog.messages
    assert "40 samples go through the model at once" in warning and reason in warning
    loss = sum(F.cross_entropy(result.model(x), y) for x, y in data) / 2
    assert result.history.train_loss.iloc[-1] == pytest.approx(loss.item())


def test_the_trials_do_not_grow_with_the_data(small_chunks):
    def rows_seen(size):
        model = Watched()
        measure = {"rows": 4, "stationarity": False}
        descend(model, shards(rows=size), method=SGD, measure=measure, execution=AUTOGRAD)
        return sum(rows for rows, _ in model._seen)

    assert rows_seen(100) == rows_seen(10_000)


def test_noise_in_blocks_is_that_of_one_draw(monkeypatch):
    """Stored checkpoints know their problem by a gradient at this point."""
    monkeypatch.setitem(chunks.BLOCK_VALUES, "cpu", 32)
    row = torch.randn(32 * 4 + 5)
    noise = torch.randn(len(row), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert torch.equal(probe.perturbed(row), row + 0.02 * noise.float())


def test_a_frozen_base_is_used_where_it_lies_and_never_changed(monkeypatch, tmp_path):
    monkeypatch.setattr(module_state, "LARGE_BASE_BYTES", 1)
    model = Watched()
    base = model.layers[0].requires_grad_(False)
    before, addresses = base.weight.clone(), set()
    base.register_forward_pre_hook(lambda layer, _: addresses.add(layer.weight.data_ptr()))
    descend(model, shards(), execution=CPU)
    assert addresses == {base.weight.data_ptr()}

    other = Watched()
    save_file(other.state_dict(), tmp_path / "start.safetensors")
    result = descend(model, shards(), start={"file": str(tmp_path / "start.safetensors")})
    assert torch.equal(result.model.layers[0].weight, other.layers[0].weight)
    assert torch.equal(base.weight, before)

    def decay(layer, _):
        layer.weight.data.mul_(0.999999)

    base.register_forward_pre_hook(decay)
    with pytest.raises(dstorm.DstormError, match="changes a frozen parameter"):
        descend(model, shards())


@pytest.mark.parametrize("loss", [F.cross_entropy, OwnLoss()])
def test_precision_is_autocast_around_the_module(loss):
    def value(module, x, y):
        with torch.autocast("cpu", torch.bfloat16):
            outputs = module(x)
        return F.cross_entropy(outputs.float(), y)

    model, data = Watched().layers, shards()
    expected = plain_descent([copy.deepcopy(model) for _ in data], data, value)
    result = descend(model, data, loss=loss, precision="bfloat16", execution=CPU)
    torch.testing.assert_close(flat(result.model), flat(expected), rtol=0, atol=1e-6)
    assert (flat(descend(model, data).model) - flat(expected)).abs().max() > 1e-5


def test_autocast_around_a_run_is_refused():
    with torch.autocast("cpu"), pytest.raises(dstorm.DstormError, match='precision="bfloat16"'):
        descend(Watched(), shards(), execution=CPU)


def test_half_precision_weights_are_mixed_and_stepped_in_float32():
    """Each step is below half of bfloat16's spacing at 1, and a ring's 1/3 is no bfloat16."""
    model = nn.Linear(1, 1, bias=False).bfloat16()
    nn.init.ones_(model.weight)
    method = {"kind": "dpsgd", "step": 2**-10, "batch": 1, "schedule": "constant"}
    result = dstorm.train(
        model,
        [(torch.ones(2, 1), torch.ones(2))] * 4,
        loss=lambda outputs, _: outputs.mean(),
        graph={"kind": "ring", "agents": 4},
        method=method,
        iterations=64,
        progress=False,
    )
    assert result.model.weight.dtype == torch.bfloat16
    assert result.model.weight.item() == 1 - 64 * 2**-10


@pytest.mark.parametrize("is_trained", [True, False])
def test_a_trainable_part_in_evaluation_mode_is_named(is_trained, caplog):
    pretrained = nn.Sequential(nn.Linear(6, 6), nn.Dropout()).eval().requires_grad_(is_trained)
    descend(nn.Sequential(pretrained, nn.Linear(6, 3)), shards())
    assert ("part '0' has trainable parameters but is in evaluation" in caplog.text) == is_trained


def texts(seed):
    generator = torch.Generator().manual_seed(seed)
    lengths = torch.randint(2, 5 + seed, (12,), generator=generator)
    sequences = [torch.randint(9, (int(length),), generator=generator) for length in lengths]
    return [(ids, ids[0] % 3) for ids in sequences]


def test_sequences_are_padded_only_if_that_changes_nothing():
    def value(module, samples, _):
        return sum(F.cross_entropy(module(x[None]), y[None]) for x, y in samples) / len(samples)

    model, data = nn.EmbeddingBag(10, 3, padding_idx=9), [texts(0), texts(1)]
    expected = plain_descent([copy.deepcopy(model) for _ in data], [(d, 0) for d in data], value)
    torch.testing.assert_close(flat(descend(model, data, execution=CPU).model), flat(expected))

    unmasked = nn.EmbeddingBag(10, 3)
    evaluation = torch.ones(2, 3).long(), torch.ones(2).long()
    for given, changes in (data, {}), (map(iter, data), {"evaluation": evaluation}):
        with pytest.raises(dstorm.DstormError, match="padding them with the token 0 changes"):
            descend(unmasked, list(given), method=SGD, execution=CPU, **changes)


def test_next_token_is_the_cross_entropy_of_the_shifted_tokens():
    model = nn.Sequential(nn.Embedding(7, 4), nn.Linear(4, 7))
    data = list(torch.randint(7, (2, 10, 5)))
    shifted = [(ids[:, :-1], ids[:, 1:]) for ids in data]
    ours = descend(model, data, loss="next_token", test=data[0]).history
    expected = descend(model, shifted, test=shifted[0]).history
    for column in "train_loss", "test_accuracy_pct", "stationarity":
        assert list(ours[column]) == pytest.approx(list(expected[column]), rel=1e-5)
