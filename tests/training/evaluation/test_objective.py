"""Penalties, exact gradients, references, added metrics, starts and the sparse export."""

import copy

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from support import VARIANTS
from torch import nn
from torch.nn import functional as F
from training.plain import descend, flat, plain_descent, shards

import dstorm
from dstorm.data.sources.synthetic import Synthetic

RING = {"kind": "ring", "agents": 4}
PROBLEM = {"kind": "least_squares", "rows": 30, "features": 12, "sparsity": 0.5, "heterogeneity": 1}


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


class Quartic(dstorm.Penalty):
    def value(self, x):
        return (x**4).sum(-1)


@pytest.mark.parametrize(
    ("penalty", "plain"),
    [
        (
            {"kind": "nonconvex", "strength": 0.5},
            lambda m: 0.5 * (1 - 1 / (1 + whole(m) ** 2)).sum(),
        ),
        ({"kind": "squared_l2", "strength": 2, "parameters": "bias"}, lambda m: m.bias @ m.bias),
        (Quartic(parameters=["weight"]), lambda m: (m.weight**4).sum()),
    ],
)
def test_a_penalty_is_part_of_f_but_not_of_the_test_loss(penalty, plain):
    def value(module, x, y):
        return F.cross_entropy(module(x), y) + plain(module)

    model, data = nn.Linear(6, 3), shards()
    result = descend(model, data, penalty=penalty, test=data[0])
    expected = plain_descent([copy.deepcopy(model) for _ in data], data, value)
    torch.testing.assert_close(flat(result.model), flat(expected))
    f, last = sum(value(expected, *pair) for pair in data) / 2, result.history.iloc[-1]
    slopes = torch.autograd.grad(f, list(expected.parameters()))
    assert last.train_loss == pytest.approx(f.item(), 1e-5)
    assert last.stationarity == pytest.approx(sum(g.square().sum().item() for g in slopes), 1e-4)
    assert last.test_loss == pytest.approx(
        F.cross_entropy(expected(data[0][0]), data[0][1]).item(), 1e-5
    )


def whole(module):
    return torch.cat([parameter.flatten() for parameter in module.parameters()])


def test_a_penalty_joins_a_recursion_as_it_would_inside_the_loss():
    model, storm = (
        nn.Linear(6, 3),
        {"kind": "deepstorm", "step": 0.2, "batch": 5, "loss_scale": 0.5},
    )

    def loss(outputs, targets):
        return F.cross_entropy(outputs, targets) + (whole(model) ** 4).sum()

    apart = descend(model, shards(), method=storm, penalty=Quartic())
    torch.testing.assert_close(
        flat(apart.model), flat(descend(model, shards(), method=storm, loss=loss).model)
    )


def test_dsgt_with_full_batches_solves_the_lasso_that_scikit_learn_solves():
    history = dstorm.train(
        {"kind": "linear", "bias": False},
        {"synthetic": PROBLEM, "holdout": 0},
        graph=RING,
        method={"kind": "dsgt", "batch": "full", "schedule": "constant", "step": 0.1},
        regularizer={"kind": "l1", "strength": 0.1},
        dtype="float64",
        metrics=["suboptimality", "distance"],
        iterations=160,
    ).history
    inputs, targets = map(
        np.concatenate, zip(*map(Synthetic(**PROBLEM).samples, range(4)), strict=True)
    )
    best = Lasso(0.1 / 2, fit_intercept=False, tol=1e-15).fit(inputs, targets).coef_
    least = np.mean((inputs @ best - targets) ** 2) + 0.1 * abs(best).sum()
    assert 0 < np.count_nonzero(best) < 12
    np.testing.assert_allclose(history.objective - history.suboptimality, least, rtol=0, atol=1e-14)
    assert abs(history.objective.iloc[-1] - least) < 1e-10
    assert history.distance.iloc[-1] < 1e-6 < history.distance[0]
    assert history.test_loss.isna().all()
    assert history.iloc[-1][["passes", "gradients"]].tolist() == [161, 161 * 30]


def test_the_reference_of_a_float32_logistic_regression_is_scikit_learns():
    model, data = nn.Linear(6, 1, bias=False), [(x, 2 * (y == 0).long() - 1) for x, y in shards()]
    ridge = {"kind": "squared_l2", "strength": 0.1}
    first = descend(model, data, loss="logistic", penalty=ridge, metrics=["distance"]).history.iloc[
        0
    ]
    inputs, labels = (torch.cat(part).double().numpy() for part in zip(*data, strict=True))
    peer = LogisticRegression(
        C=1 / (0.1 * 80), fit_intercept=False, tol=1e-14, solver="newton-cholesky"
    )
    gap = np.linalg.norm(flat(model).numpy() - peer.fit(inputs, labels).coef_)
    assert first.distance == pytest.approx(gap, 1e-9)
    assert model.weight.dtype == torch.float32


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow
def test_every_method_takes_full_batches_and_every_schedule(name):
    """On shards of one repeated sample, any batch is the whole shard."""
    data = [(x[:1].double().expand(96, -1), y[:1].expand(96)) for x, y in shards()]
    model = nn.Sequential(nn.Linear(6, 3)).double()

    def run(**changes):
        return flat(descend(model, data, method=VARIANTS[name] | changes, iterations=4).model)

    full = run(batch="full")
    torch.testing.assert_close(full, run())
    if "step" in VARIANTS[name]:
        cut = {"kind": "steps", "at": 1e-9, "factor": 0.5}
        constant, halved = run(schedule="constant"), run(schedule=cut | {"warmup": 2})
        assert not torch.equal(constant, halved)
        step = VARIANTS[name]["step"]  # a warm-up of 2 and that cut halve every step
        torch.testing.assert_close(halved, run(schedule="constant", step=step / 2))


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (nn.Sequential(nn.Linear(6, 4), nn.Linear(4, 1)), {}, "not linear in its parameters"),
        (None, {"penalty": {"kind": "nonconvex", "strength": 1}}, "the penalty is not"),
        (None, {"loss": "phase_retrieval"}, "bends downwards"),
        (None, {"loss": lambda o, t: (o - t).square().log1p().mean()}, "bends downwards"),
        (
            nn.Linear(6, 1),
            {"data": [(torch.ones(3, 6), torch.ones(3, 1))] * 2},
            "no single minimiser",
        ),
        (None, {"reference": np.zeros(5)}, r"shape \[5\], but needs the model's 6"),
        (None, {"reference": np.zeros(6), "metrics": []}, "has an effect only with"),
        (None, {"metrics": ["f1"]}, "f1 needs class labels"),
        (None, {"metrics": [lambda module, x, y: 0]}, "cannot be called '<lambda>'"),
        (None, {"metrics": [{"kind": "f1", "name": "passes"}]}, "cannot be called 'passes'"),
        (None, {"metrics": [{"kind": lambda module, x, y: 1 / 0, "name": "m"}]}, "metric m fails"),
        (None, {"start": "independent"}, "pass `start` as an array"),
        (None, {"start": np.zeros((3, 6))}, "or 2 such rows"),
        (None, {"start": {"file": "absent.npy"}}, "cannot find the start file"),
        (None, {"augment": {"flip": True}}, "needs images"),
    ],
)
def test_what_cannot_be_measured_or_done_is_refused(model, changes, message):
    data = [(x, x[:, :1] ** 2) for x, _ in shards()]
    settings = {"data": data, "loss": "mse", "metrics": ["distance"]} | changes
    with pytest.raises(dstorm.DstormError, match=message):
        descend(model or nn.Linear(6, 1, bias=False), **settings)


def test_a_given_reference_serves_any_problem(tmp_path):
    model, data = nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 3)), shards()
    trained = descend(model, data).model
    save_file(trained.state_dict(), tmp_path / "trained.safetensors")
    for reference in flat(trained), {"file": tmp_path / "trained.safetensors"}:
        history = descend(
            model, data, metrics=["distance", "suboptimality"], reference=reference
        ).history
        assert history.distance.tolist() == pytest.approx(
            [(flat(model) - flat(trained)).norm().item(), 0]
        )
        assert history.suboptimality.tolist() == (history.objective - history.objective[1]).tolist()


@pytest.mark.parametrize(
    ("classes", "loss"), [(2, "logistic"), (2, "cross_entropy"), (3, "cross_entropy")]
)
@pytest.mark.parametrize("tested", [False, True])
def test_added_metrics_are_those_of_the_trained_model_on_all_the_data(classes, loss, tested):
    def largest(module, inputs, targets):
        return module(inputs).max()

    data = shards(classes=classes)
    test = data[0] if tested else None
    result = descend("linear", data, loss=loss, test=test, metrics=["f1", "auc", largest])
    inputs, labels = test or map(torch.cat, zip(*data, strict=True))
    outputs, last = result.model(inputs).detach().double(), result.history.iloc[-1]
    shares = (
        outputs.softmax(1) if loss != "logistic" else torch.cat([-outputs, outputs], 1).sigmoid()
    )
    average = "binary" if classes == 2 else "macro"
    assert last.f1 == pytest.approx(f1_score(labels, shares.argmax(1), average=average))
    ranked = shares[:, 1] if classes == 2 else shares
    assert last.auc == pytest.approx(roc_auc_score(labels, ranked, multi_class="ovr"))
    assert last.largest == outputs.max().item()


def test_a_start_is_one_row_or_one_for_each_agent(tmp_path):
    model, rows = nn.Linear(6, 3), np.stack([np.zeros(21), np.ones(21)])
    np.save(tmp_path / "trial3.npy", rows)
    gossip = {"method": {"kind": "dpsgd", "step": 0.1, "batch": 4}, "seed": 3}
    for start in rows, {"file": f"{tmp_path}/trial{{seed}}.npy"}:
        assert descend(model, shards(), start=start, **gossip).history.consensus[0] == 21 / 2
    assert descend(model, shards(), start=rows[0]).history.train_loss[0] == pytest.approx(np.log(3))


def test_records_in_passes_are_as_many_for_every_method():
    for method in {"batch": 4}, {"batch": 10}, {"batch": 3, "estimator": "v1-sg"}:
        settings = {"iterations": None, "passes": 6, "record_every": {"passes": 2}}
        storm = {"kind": "deepstorm", "step": 0.1, **method}
        history = descend(nn.Linear(6, 3), shards(), method=storm, **settings).history
        assert history.passes.astype(int).tolist() == [0, 2, 4, 6]


def test_the_sparse_export_has_the_zeros_of_most_agents_and_its_own_metrics(tmp_path):
    class Fixed(dstorm.Method):
        def init(self, x, problem, network):
            return {"x": x}

        def update(self, state, k, problem, network):
            rows = torch.ones(3, 21)
            rows[0, :14] = rows[1, :7] = 0
            return {"x": network.mix(problem.prox(rows * torch.arange(1.0, 22), 0.0))}

    data, l1 = shards(agents=3), {"kind": "l1", "strength": 0.5}
    settings = {"graph": {"kind": "ring", "agents": 3}, "regularizer": l1, "test": data[0]}
    for _ in "made", "read from the finished checkpoint":
        result = descend(
            nn.Linear(6, 3), data, method=Fixed(batch=1), checkpoint=tmp_path / "c", **settings
        )
        model, weights = result.sparse.model, flat(result.sparse.model)
        assert result.nonzeros_pct == 100
        assert weights.tolist() == [0] * 7 + flat(result.model)[7:].tolist()
    losses = [F.cross_entropy(model(x), y).item() for x, y in data]
    accuracy = (model(data[0][0]).argmax(1) == data[0][1]).float().mean().item()
    assert result.sparse.metrics == pytest.approx(
        {
            "train_loss": sum(losses) / 3,
            "objective": sum(losses) / 3 + 0.5 * weights.sum().item(),
            "nonzeros_pct": 100 * 14 / 21,
            "test_loss": losses[0],
            "test_accuracy_pct": 100 * accuracy,
        }
    )
    assert descend(nn.Linear(6, 3), shards()).sparse is None
