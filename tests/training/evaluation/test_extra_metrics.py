"""Added metrics, and the reference that some are measured from, against scikit-learn."""

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from torch import nn
from training.plain import descend, flat, shards

import dstorm
from dstorm.data.sources.synthetic import Synthetic

RING = {"kind": "ring", "agents": 4}
PROBLEM = {"kind": "least_squares", "rows": 30, "features": 12, "sparsity": 0.5, "heterogeneity": 1}


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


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
