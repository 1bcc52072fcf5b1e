"""What a run records of its objective: penalties, starts, spacing and the sparse export."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from training.plain import descend, flat, plain_descent, shards

import dstorm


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
