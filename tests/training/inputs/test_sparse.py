"""Sparse inputs give the run that dense ones give, and are made dense only where they must be."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from training.plain import PAIR, descend, flat

import dstorm
from dstorm.problem.gradients import chunks
from dstorm.problem.samples import sparse
from dstorm.training.inputs import user_data

WIDTH = 30
STORM = {"kind": "deepstorm", "step": 0.5, "batch": 8}


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(user_data, "SPARSE_FROM", 500)
    for limits in chunks.EVALUATION_BYTES, chunks.TRAINING_BYTES:
        monkeypatch.setitem(limits, "cpu", 16 * 3 * 8 * WIDTH)  # a batch, but no whole set
    monkeypatch.setattr(sparse, "MAX_DENSE_VALUES", 20 * WIDTH)  # less than any one set


def sets(rows=41):
    inputs = torch.randn(3, rows, WIDTH, dtype=torch.float64) * (torch.rand(3, rows, WIDTH) < 0.2)
    inputs[:, 5] = inputs[:, -1] = 0
    return [(x, (x.sum(1) > 0).long()) for x in inputs]


def with_duplicates(x):
    halves = scipy.sparse.csr_array(x.numpy() / 2)
    parts = halves.data.repeat(2), halves.indices.repeat(2), 2 * halves.indptr
    return scipy.sparse.csr_array(parts, halves.shape)


class Shifted(nn.Linear):
    def forward(self, x):
        return super().forward(x + 1)


class Centred(nn.Linear):
    def forward(self, x):
        return super().forward(x - x.mean(0))


def hidden(*more):
    return nn.Sequential(nn.Flatten(), nn.Linear(WIDTH, 5), nn.ReLU(), *more, nn.Linear(5, 2))


@pytest.mark.parametrize(
    ("build", "convert", "method"),
    [
        (lambda: nn.Linear(WIDTH, 2), scipy.sparse.csr_matrix, STORM),
        (hidden, with_duplicates, STORM | {"batch": "full"}),
        (hidden, scipy.sparse.coo_array, STORM | {"estimator": "v1-sg"}),
        (lambda: hidden(nn.Dropout(0.2), nn.LayerNorm(5)), torch.Tensor.to_sparse, STORM),
        (lambda: Shifted(WIDTH, 2), torch.Tensor.to_sparse_csr, STORM),
        (lambda: Shifted(WIDTH, 2), scipy.sparse.csc_array, STORM | {"batch": "full"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.slow
def test_a_sparse_run_is_the_dense_one(build, convert, method, tmp_path):
    model, given = build().double(), sets()
    converted = [(convert(x), y) for x, y in given]
    expected = descend(model, given[:2], test=given[2], method=method)
    settings = {"test": converted[2], "method": method, "checkpoint": tmp_path / "saved"}
    found, resumed = (descend(model, converted[:2], **settings) for _ in range(2))
    torch.testing.assert_close(flat(found.model), flat(expected.model))
    columns = ["train_loss", "stationarity", "test_loss", "test_accuracy_pct"]
    np.testing.assert_allclose(found.history[columns], expected.history[columns], rtol=1e-9)
    assert resumed.history.equals(found.history)
    converted[1] = convert(given[1][0].roll(1, 1)), given[1][1]
    descend(model, converted[:2], **settings)
    assert list(tmp_path.glob("saved.unused-*"))


@pytest.mark.slow
def test_the_optimum_and_a_users_metric_are_found_on_sparse_counts():
    def mean_score(module, inputs, targets):
        return module(inputs).mean()

    given = [((3 * x).round().long(), x.sum(1)) for x, _ in sets()[:2]]
    settings = {"graph": PAIR, "method": STORM | {"step": 0.01}, "loss": "mse", "iterations": 2}
    settings |= {"penalty": {"kind": "squared_l2", "strength": 30}, "progress": False}
    expected, found = (
        dstorm.train("linear", data, metrics=["distance", mean_score], **settings).history
        for data in (given, [(scipy.sparse.csr_array(x), y) for x, y in given])
    )
    columns = ["objective", "distance", "mean_score"]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=1e-4)


def test_what_would_be_too_large_as_dense_is_refused_with_its_limit():
    given = sets()[:2]
    converted = [(x.to_sparse(), y) for x, y in given]
    with pytest.raises(dstorm.DstormError, match=r"begin with a dense layer.*limit of 600 values"):
        descend(Centred(WIDTH, 2), converted)
    with pytest.raises(dstorm.DstormError, match=r"another agent's is dense.*limit of 600"):
        descend(nn.Linear(WIDTH, 2), [given[0], converted[1]])
