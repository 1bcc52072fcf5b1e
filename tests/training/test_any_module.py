"""On any module, loss and data, a run is what plain autograd gives, or it is refused by name."""

import copy
import functools
import random

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.utils.data import Dataset, TensorDataset
from training.plain import descend, flat, plain_descent, shards

import dstorm
from dstorm.problem.gradients import autograd, backend, choose

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
WIDTH, CLASSES = 4, 3


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(autograd, "CHUNK", 7)
    monkeypatch.setattr(autograd, "SHARD_CHUNK", 9)
    # One shard is batched, and one is not.
    monkeypatch.setattr(backend.GradientPath, "batched_shard_size", 25)
    monkeypatch.setattr(choose, "VECTORISED_AGENTS", 2)


def dense():
    return nn.Linear(WIDTH, WIDTH)


def hooked(hook):
    layer = dense()
    layer.weight.register_hook(hook)
    return layer


def resized():
    layer, other = nn.Linear(9, 9), dense()
    layer.weight, layer.bias = other.weight, other.bias
    return layer


def tied():
    first, second = dense(), dense()
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second)


class Centred(nn.Module):
    def forward(self, x):
        return x - x.mean(0)


class RunningScale(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.ones(WIDTH))

    def forward(self, x):
        if self.training:
            self.scale = 0.9 * self.scale + 0.1 * x.detach().abs().mean(0)
        return x / self.scale


class Recurrent(nn.GRU):
    def forward(self, x):
        return super().forward(x[..., None])[0][:, -1]


class Checkpointed(nn.Linear):
    def forward(self, x):
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.utils.checkpoint.CheckpointFunction.apply(super().forward, False, x)


LAYERS = [
    dense,
    nn.Tanh,
    lambda: nn.Sequential(dense(), nn.ReLU(inplace=True)),
    lambda: nn.LayerNorm(WIDTH),
    lambda: dense().requires_grad_(False),
    lambda: hooked(lambda gradient: gradient * torch.eye(WIDTH)),
    lambda: hooked(lambda gradient: gradient.clamp(-0.01, 0.01)),
    lambda: prune.l1_unstructured(dense(), "weight", 0.5),
    lambda: nn.utils.weight_norm(dense()),
    lambda: parametrizations.weight_norm(dense()),
    lambda: nn.utils.spectral_norm(dense()),
    lambda: parametrizations.spectral_norm(dense()),
    lambda: nn.BatchNorm1d(WIDTH),
    lambda: nn.BatchNorm1d(WIDTH).eval(),
    lambda: nn.Dropout(0.5).eval(),
    lambda: Recurrent(1, WIDTH, batch_first=True),
    resized,
    tied,
    Centred,
    RunningScale,
]


class Two(nn.Linear):
    def forward(self, values, keep):
        return super().forward(torch.where(keep, values, 0))


class Named(nn.Linear):
    def forward(self, parts):
        return super().forward(parts["left"] + parts["right"].abs())


class Rows(Dataset):
    def __init__(self, inputs, targets):
        self.inputs, self.targets = inputs, targets

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, row):
        return self.inputs[row].numpy(), self.targets[row].tolist()


def same(x):
    return x


def reals(rows):
    return torch.randn(rows, WIDTH, dtype=torch.float64)


def counts(rows):
    return torch.randint(5, (rows, WIDTH)).double()


# The first layer; its inputs, as plain PyTorch needs them; and how the user hands them over.
INPUTS = [
    (dense, reals, same),
    (dense, reals, torch.Tensor.numpy),
    (dense, reals, torch.Tensor.to_sparse),
    (dense, reals, lambda x: scipy.sparse.csr_array(x.numpy())),
    (dense, reals, list),
    (dense, counts, torch.Tensor.byte),
    (dense, counts, lambda x: x.numpy().astype(">u2")),
    (dense, counts, lambda x: pd.DataFrame(x.numpy()).astype({0: int, 1: "Int64"})),
    (lambda: nn.EmbeddingBag(5, WIDTH, sparse=True), lambda n: counts(n).long(), torch.Tensor.byte),
    (lambda: nn.EmbeddingBag(5, WIDTH), lambda n: counts(n).long(), torch.Tensor.float),
    (lambda: Two(WIDTH, WIDTH), lambda n: (reals(n), reals(n) > 0), same),
    (lambda: Two(WIDTH, WIDTH), lambda n: {"keep": reals(n) > 0, "values": reals(n)}, same),
    (lambda: Named(WIDTH, WIDTH), lambda n: {"left": reals(n), "right": reals(n) * 1j}, same),
]


def labels(rows, ignored=None):
    drawn = torch.randint(CLASSES, (rows,))
    if ignored is not None:
        drawn[7:14] = drawn[-1] = ignored  # a whole chunk, and one more
    return drawn


def values(rows):
    return torch.randn(rows, CLASSES, dtype=torch.float64)


WEIGHTS = torch.tensor([1.0, 9.0, 0.5], dtype=torch.float64)
weighted = functools.partial(F.cross_entropy, weight=WEIGHTS)


def root(outputs, targets):
    return F.mse_loss(outputs, targets).sqrt()


# The targets; the loss as the user gives it; and the same in plain PyTorch.
LOSSES = [
    (labels, F.cross_entropy, None),
    (lambda n: labels(n, -100), F.cross_entropy, None),
    (lambda n: labels(n, -100), "cross_entropy", F.cross_entropy),
    (lambda n: labels(n, 1), nn.CrossEntropyLoss(ignore_index=1, label_smoothing=0.1), None),
    (lambda n: labels(n, 255), lambda o, t: F.cross_entropy(o, t, ignore_index=255), None),
    (labels, nn.CrossEntropyLoss(WEIGHTS), None),
    (labels, {"kind": "cross_entropy", "class_weights": WEIGHTS.tolist()}, weighted),
    (lambda n: values(n).softmax(1), F.cross_entropy, None),
    (values, "mse", F.mse_loss),
    (values, {"kind": "huber", "delta": 0.3}, functools.partial(F.huber_loss, delta=0.3)),
    (lambda n: (values(n) > 0).double(), "logistic", F.binary_cross_entropy_with_logits),
    (values, nn.MSELoss(reduction="sum"), None),
    (values, root, None),
]


class Net(nn.Module):
    def __init__(self, first, layers):
        super().__init__()
        self.first, self.rest = first, nn.Sequential(*layers, nn.Linear(WIDTH, CLASSES))


@functools.cache
def net_like(first):
    """A `forward` with the arguments of the first layer's."""

    def forward(self, values, keep):
        return self.rest(self.first(values, keep))

    def forward_one(self, inputs):
        return self.rest(self.first(inputs))

    return type("Net", (Net,), {"forward": forward if first is Two else forward_one})


def plain_outputs(module, inputs):
    if isinstance(module.first, Two):
        return module(**inputs) if isinstance(inputs, dict) else module(*inputs)
    return module(inputs)


@pytest.mark.parametrize("seed", range(130))
@pytest.mark.slow
def test_a_random_problem_is_trained_as_plain_autograd_trains_it(seed):
    rng = random.Random(seed)
    first, draw_inputs, hand_over = INPUTS[seed % len(INPUTS)]
    draw_targets, loss, plain_loss = rng.choice(LOSSES)
    layers = [LAYERS[seed % len(LAYERS)], *rng.sample(LAYERS, rng.randrange(3))]

    def build():
        torch.manual_seed(seed)
        start = first()
        return net_like(type(start))(start, [make() for make in layers]).double()

    def value(module, inputs, targets):
        return (plain_loss or loss)(plain_outputs(module, inputs), targets)

    model, twins = build(), [build(), build()]
    *data, test = [(draw_inputs(rows), draw_targets(rows)) for rows in (23, 30, 19)]
    *given, given_test = [(hand_over(inputs), targets) for inputs, targets in (*data, test)]
    if hand_over is same and torch.is_tensor(test[0]):
        given = [rng.choice([TensorDataset, Rows])(*pair) for pair in data]
    before = copy.deepcopy(model.state_dict()), [layer.training for layer in model.modules()]

    result = descend(model, given, loss=loss, test=given_test, batch_norm="local")
    expected = plain_descent(twins, data, value)
    torch.testing.assert_close(result.model.state_dict(), expected.state_dict())
    last = result.history.iloc[-1]
    with torch.no_grad():
        assert last.train_loss == pytest.approx(
            sum(value(result.model, *d).item() for d in data) / 2, 1e-9
        )
        assert last.test_loss == pytest.approx(value(result.model, *test).item(), 1e-9)
    torch.testing.assert_close(model.state_dict(), before[0], rtol=0, atol=0)
    assert [layer.training for layer in model.modules()] == before[1]
    assert all(parameter.grad is None for parameter in model.parameters())


def test_a_loss_may_read_the_models_parameters_and_what_its_forward_kept():
    class Keeps(nn.Linear):
        def forward(self, x):
            self.kept = super().forward(x)
            return self.kept

    def value(module, outputs, targets):
        extra = module.weight.square().sum() + module.kept.square().mean()
        return F.cross_entropy(outputs, targets) + extra

    model, data = Keeps(6, 3), shards()
    twins = [copy.deepcopy(model) for _ in data]
    result = descend(model, data, loss=lambda outputs, targets: value(model, outputs, targets))
    expected = plain_descent(twins, data, lambda module, x, y: value(module, module(x), y))
    torch.testing.assert_close(flat(result.model), flat(expected))


@pytest.mark.parametrize("says_terms", [False, True])
def test_a_loss_class_sees_the_module_and_data_without_targets(says_terms):
    class Reconstruction(dstorm.Loss):
        def value(self, module, inputs, targets):
            assert targets is None
            return (module(inputs) @ module.weight - inputs).square().mean()

        def terms(self, inputs, targets):
            return len(inputs) if says_terms else None

    model, data = nn.Linear(6, 2, bias=False), [x for x, _ in shards()]
    twins = [copy.deepcopy(model) for _ in data]
    result = descend(model, data, loss=Reconstruction())
    expected = plain_descent(twins, [(x, None) for x in data], Reconstruction().value)
    torch.testing.assert_close(flat(result.model), flat(expected))


def test_reentrant_checkpointing_has_its_gradients():
    model, data = nn.Sequential(Checkpointed(6, 3)), shards()
    twins = [copy.deepcopy(model) for _ in data]
    expected = plain_descent(twins, data, lambda module, x, y: F.cross_entropy(module(x), y))
    torch.testing.assert_close(flat(descend(model, data).model), flat(expected))


@pytest.mark.parametrize("ignored", [-100, 1])
def test_accuracy_leaves_out_ignored_labels(ignored):
    data = shards()
    x, y = data[0][0], data[0][1].where(torch.arange(40) % 2 == 0, ignored)
    loss = nn.CrossEntropyLoss(ignore_index=ignored)
    result = descend(nn.Linear(6, 3), data, loss=loss, test=(x, y))
    right = (result.model(x).argmax(1) == y)[y != ignored].float().mean()
    assert result.history.test_accuracy_pct.iloc[-1] == pytest.approx(100 * right.item())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("loss", [F.cross_entropy, lambda *pair: F.cross_entropy(*pair)])
@pytest.mark.slow
def test_half_precision_sums_do_not_overflow(dtype, loss, tmp_path, monkeypatch):
    monkeypatch.setattr(autograd, "CHUNK", 4096)
    model, data = nn.Linear(6, 3).to(dtype), shards(rows=70_000)
    settings = {"method": {"kind": "dsgt", "step": 0.1}, "checkpoint": tmp_path / "saved"}
    first, again = (descend(model, data, loss=loss, **settings).history for _ in range(2))
    single = descend(model.float(), data, method=settings["method"]).history
    columns = ["train_loss", "stationarity"]
    np.testing.assert_allclose(first[columns], single[columns], rtol=0.03)
    assert again.equals(first)


@pytest.mark.parametrize("layer", [0, 2])
@pytest.mark.slow
@pytest.mark.xdist_group("kernels")
def test_a_kernel_goes_by_the_tensors_of_a_resized_layer(layer):
    model = nn.Sequential(nn.Linear(100, 64), nn.Tanh(), nn.Linear(64, 12))
    model[layer].in_features, model[layer].out_features = 5, 7
    data, twins = shards((100,), classes=10), [copy.deepcopy(model) for _ in range(2)]
    expected = plain_descent(twins, data, lambda module, x, y: F.cross_entropy(module(x), y))
    torch.testing.assert_close(flat(descend(model, data).model), flat(expected))


def test_a_fast_path_that_differs_from_autograd_is_not_used(monkeypatch, caplog):
    monkeypatch.setattr(nn.Tanh, "forward", lambda self, x: x.sin())  # unseen in the structure
    model, data = nn.Sequential(nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 3)), shards()
    twins = [copy.deepcopy(model) for _ in data]
    expected = plain_descent(twins, data, lambda module, x, y: F.cross_entropy(module(x), y))
    torch.testing.assert_close(flat(descend(model, data).model), flat(expected))
    assert "autograd is used instead" in caplog.text


class Counting(nn.Linear):
    calls = 0

    def forward(self, x):
        self.calls += 1
        return super().forward(x) * self.calls


class Clipping(nn.Linear):
    def forward(self, x):
        self.weight.data.clamp_(-0.01, 0.01)
        return super().forward(x)


class Peak(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)
        self.register_buffer("peak", torch.tensor(20.0))

    def forward(self, x):
        self.peak = self.peak.maximum(x.max())
        return super().forward(x / self.peak)


def with_closure():
    model = nn.Sequential(nn.Linear(6, 3))
    model.register_forward_hook(lambda layer, inputs, output: output + 9 * model[0].bias)
    return model


def changed(change):
    return [change(x.clone(), y.clone()) for x, y in shards()]


def outlier(x, y):
    x[1] = 50
    return x, y


@pytest.mark.parametrize(
    ("model", "data", "changes", "message"),
    [
        (Counting(6, 3), shards(), {}, "keeps state that the agents would share"),
        (Clipping(6, 3), shards(), {}, "changes its own weights"),
        (nn.EmbeddingBag(3, 3, max_norm=99), changed(lambda x, y: (y[:, None], y)), {}, "max_norm"),
        (Peak(), changed(outlier), {}, "the buffer 'peak' changed during the run"),
        (with_closure(), shards(), {}, "a copy of the model computes with the original's"),
        (nn.Linear(6, 3, dtype=torch.complex64), shards(), {}, "complex or sparse parameters"),
        (nn.LazyLinear(3), shards(), {}, "lazy layers"),
        (nn.Sequential(nn.Flatten(), nn.Linear(75, 3)), shards((5, 5, 3)),
         {"augment": {"flip": True}}, "channels last"),
        (nn.Linear(5, 3), shards(), {}, r"cannot be multiplied.*inputs \[6\] float32"),
        (None, changed(lambda x, y: (x, y + 1)), {}, "labels run from 1 to 3"),
        (None, shards(), {"test": (torch.ones(2, 6), torch.tensor([0, 7]))}, "from 0 to 7"),
        (None, changed(lambda x, y: (x, 0 * y - 100)), {}, "every label"),
        (None, changed(lambda x, y: (x, np.array(["a", "b"] * 20))), {}, "must be numbers"),
        (None, changed(lambda x, y: (x, x, y)), {}, "put several inputs in a tuple"),
        (None, changed(lambda x, y: x), {}, "without targets needs a `loss`"),
        (None, changed(lambda x, y: x), {"loss": F.cross_entropy}, "needs one array of targets"),
        (None, shards(), {"loss": nn.CrossEntropyLoss(reduction="none")}, "mean as one tensor"),
        (None, shards(), {"loss": nn.CrossEntropyLoss}, "is the class CrossEntropyLoss"),
        (None, shards(), {"loss": lambda o, t: o.detach().mean()}, "does not require grad"),
        (nn.Linear(6, 1), changed(lambda x, y: (x, x[:, 0])), {"loss": F.mse_loss}, "broadcast"),
        (nn.Linear(6, 1), shards(), {"loss": "logistic"}, "logistic needs two classes"),
        (nn.Linear(6, 3).half(), changed(lambda x, y: (x * 1e5, y)), {}, "float16"),
        (nn.EmbeddingBag(3, 3), changed(lambda x, y: (y[:, None], y)),
         {"test": (torch.full((2, 1), 0.5), torch.zeros(2).long())}, "has the value 0.5"),
    ],
)  # fmt: skip
def test_what_would_come_out_wrong_is_refused_by_name(model, data, changes, message):
    with pytest.raises(dstorm.DstormError, match=message):
        descend(model or nn.Linear(6, 3), data, **changes)


def test_a_module_that_draws_from_numpy_or_its_own_generator_repeats_itself():
    class Noisy(nn.Linear):
        def forward(self, x):
            noise = torch.randn(x.shape, generator=self.generator) * np.random.rand()
            return super().forward(x + noise * random.random())

    model = Noisy(6, 3)
    model.generator = torch.Generator()
    before = np.random.get_state()[1].copy(), random.getstate()
    first, second = (descend(model, shards()).history.drop(columns="seconds") for _ in range(2))
    assert first.equals(second)
    assert (np.random.get_state()[1] == before[0]).all() and random.getstate() == before[1]


class Capacity(nn.Linear):
    """Like a mixture of experts, it serves only the first rows of a batch."""

    def forward(self, x):
        return super().forward(x) * (1 + (torch.arange(len(x)) < 20)[:, None])


class Squeezes(nn.Linear):
    def forward(self, x):
        return super().forward(x).squeeze()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("build", "rows"),
    [(Capacity, 40), (Squeezes, 64), (lambda *sizes: torch.jit.script(nn.Linear(*sizes)), 40)],
    ids=["tied in large batches only", "a last chunk of one row", "TorchScript"],
)
def test_modules_that_a_few_samples_do_not_show_up(build, rows):
    model, data = build(6, 3), shards(rows=rows)
    twins = [copy.deepcopy(model) for _ in data]
    result = descend(model, data, test=(data[0][0][:3], data[0][1][:3]))
    loss = sum(F.cross_entropy(result.model(x), y) for x, y in data) / 2
    assert result.history.train_loss.iloc[-1] == pytest.approx(loss.item(), 1e-6)
    if not isinstance(model, torch.jit.ScriptModule):
        expected = plain_descent(twins, data, lambda module, x, y: F.cross_entropy(module(x), y))
        torch.testing.assert_close(flat(result.model), flat(expected))


def test_frames_are_matched_by_their_columns_names_and_lists_and_loaders_are_sets():
    model, data = nn.Linear(6, 3), shards()
    expected = descend(model, data, test=data[0]).history.drop(columns="seconds")
    first, second = ((pd.DataFrame(x.numpy(), columns=list("abcdef")), y) for x, y in data)
    turned = [(frame[list("fedcba")], labels) for frame, labels in (first, second)]
    listed = [list(zip(*pair, strict=True)) for pair in data]
    loader = torch.utils.data.DataLoader(TensorDataset(*data[0]), batch_size=7)
    for given, test in ([first, turned[1]], turned[0]), (listed, loader):
        assert descend(model, given, test=test).history.drop(columns="seconds").equals(expected)
    with pytest.raises(dstorm.DstormError, match="only some of the DataFrames have the column 'a'"):
        descend(model, [first, (second[0].rename(columns={"a": "z"}), second[1])])


def test_a_losss_own_weights_follow_the_type_and_nan_inputs_have_no_accuracy():
    model, data, loss = nn.Linear(6, 3), shards(), nn.CrossEntropyLoss(WEIGHTS.float())
    single, double = (descend(model, data, loss=loss, dtype=kind) for kind in (None, torch.float64))
    torch.testing.assert_close(flat(single.model), flat(double.model).float())
    history = descend(model, data, test=(data[0][0] * torch.nan, data[0][1])).history
    assert history.test_accuracy_pct.isna().all()
