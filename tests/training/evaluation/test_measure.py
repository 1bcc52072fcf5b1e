"""`measure` and perplexity, against plain PyTorch."""

import copy
import math

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from tasks import build_task
from torch import nn
from training.plain import PAIR, descend, shards

import dstorm
from dstorm import DstormError
from dstorm.network.transport.threads import in_threads
from dstorm.problem.gradients.autograd import Autograd
from dstorm.training.loop import Loop, run

RING = {"kind": "ring", "agents": 4}
SGD = {"kind": "dpsgd", "step": 0.3, "batch": 4}
GENERAL = {"fast_paths": False}


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def table(history):
    return pd.DataFrame(history).drop(columns="seconds")


def test_two_agents_at_plus_and_minus_one_have_a_mean_loss_that_their_average_lacks():
    samples = torch.ones(4, 1), torch.zeros(4, 1)
    first = descend(
        nn.Linear(1, 1, bias=False), [samples] * 2, test=samples, start=torch.tensor([[1.0], [-1]]),
        measure={"per_agent": True}, metrics=["distance", "suboptimality"], execution=GENERAL,
        reference=torch.tensor([0.5]), method=SGD,
    ).history.iloc[0]  # fmt: skip
    assert (first.test_loss, first.agents_test_loss) == (0, 1)
    assert (first.distance, first.agents_distance) == (0.5, 1)
    assert (first.suboptimality, first.agents_suboptimality) == (-0.25, 0.75)


def test_each_agent_is_tested_with_its_own_weights_and_buffers():
    model = nn.Sequential(nn.BatchNorm1d(6), nn.Linear(6, 3))
    data = [(x + 3 * agent, y) for agent, (x, y) in enumerate(shards(agents=4))]
    inputs, labels = test = shards()[0]
    task = build_task(
        copy.deepcopy(model), data, RING, SGD, iterations=5, batch_norm="local", test=test,
        measure={"per_agent": True}, metrics=["perplexity"],
    )  # fmt: skip
    loop = Loop(task)
    last = loop.run(None, None).history[-1]
    outputs = []
    for agent, row in enumerate(loop.now.state["x"]):
        nn.utils.vector_to_parameters(row, model.parameters())
        model.load_state_dict({k: v[agent] for k, v in loop.buffers.rows.items()}, strict=False)
        outputs.append(model.eval()(inputs).detach())
    losses = torch.stack([F.cross_entropy(one, labels) for one in outputs])
    accuracies = torch.stack([100 * (one.argmax(1) == labels).double().mean() for one in outputs])
    assert last["agents_test_loss"] == pytest.approx(float(losses.mean()), 1e-5)
    assert last["agents_perplexity"] == pytest.approx(float(losses.exp().mean()), 1e-5)
    assert last["agents_test_accuracy_pct"] == pytest.approx(float(accuracies.mean()))
    assert last["worst_test_accuracy_pct"] == pytest.approx(float(accuracies.min()))
    assert accuracies.min() < accuracies.max()


@pytest.mark.parametrize(
    "measure", [{"per_agent": True}, {"rows": 7}, {"stationarity": False}], ids=str
)
def test_measuring_changes_no_step_and_is_the_same_at_any_rank_count(measure):
    def outcome(world=None, **keys):
        model = nn.Linear(6, 3, bias=False).double()
        task = build_task(
            model, shards(agents=4), RING, SGD, iterations=4, record_every=2, test=shards()[0],
            metrics=["perplexity"], start=torch.zeros(18), execution=GENERAL, world=world, **keys,
        )  # fmt: skip
        return run(task)

    plain, measured = outcome(), outcome(measure=measure)
    assert torch.equal(measured.weights, plain.weights)
    assert table(measured.history).test_loss.equals(table(plain.history).test_loss)
    assert not table(measured.history).equals(table(plain.history))
    for of_rank in in_threads(3, lambda world: outcome(world, measure=measure)):
        pd.testing.assert_frame_equal(table(of_rank.history), table(measured.history), rtol=1e-10)


def test_records_take_the_same_few_rows_of_each_shard_and_no_gradient(monkeypatch):
    data = [(torch.arange(100.0)[:, None] + 100 * agent, torch.zeros(100, 1)) for agent in (0, 1)]
    measure = {"rows": 10, "stationarity": False}
    method = SGD | {"step": 1e-6}
    task = build_task(nn.Linear(1, 1), data, PAIR, method, iterations=1, measure=measure,
                      execution=GENERAL)  # fmt: skip
    task.evaluator()
    seen = []
    plain_totals = Autograd.totals

    def totals(self, row, inputs, targets, gradient):
        assert not gradient
        seen.append(inputs.flatten().tolist())
        return plain_totals(self, row, inputs, targets, gradient)

    monkeypatch.setattr(Autograd, "totals", totals)
    history = run(task).history
    assert seen[:2] == seen[2:] and [len(set(rows)) for rows in seen] == [10] * 4
    assert 50 < max(seen[0]) < 100 <= min(seen[1])
    assert all(math.isnan(record["stationarity"]) for record in history)


def test_suboptimality_stays_that_of_all_the_data():
    model = nn.Linear(6, 3)
    keys = {"metrics": ["suboptimality"], "penalty": {"kind": "squared_l2", "strength": 1}}
    whole, sampled = (descend(model, shards(), measure=m, **keys) for m in (None, {"rows": 3}))
    assert sampled.history.suboptimality.equals(whole.history.suboptimality)
    assert sampled.history.objective[0] != whole.history.objective[0]


@pytest.mark.parametrize("with_test", [True, False])
@pytest.mark.parametrize(
    "loss",
    [
        "cross_entropy",
        {"kind": "cross_entropy", "label_smoothing": 0.3},
        lambda outputs, labels: F.cross_entropy(outputs.flatten(0, 1), labels.flatten()),
    ],
    ids=["plain", "smoothed", "function"],
)
def test_perplexity_is_pooled_over_the_labels_whatever_the_loss_adds(loss, with_test):
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 5))
    inputs, labels = torch.randint(5, (2, 1100, 3))
    labels[:700, 1:] = -100
    result = dstorm.train(
        model, [(inputs[:100], labels[:100]), (inputs[100:], labels[100:])], graph=PAIR, method=SGD,
        iterations=1, loss=loss, metrics="perplexity", progress=False,
        test=(inputs, labels) if with_test else None,
    )  # fmt: skip
    wanted = F.cross_entropy(result.model(inputs).mT, labels).exp().item()
    assert result.history.perplexity.iloc[-1] == pytest.approx(wanted, 1e-5)


def test_perplexity_needs_labels():
    data = [(x, x[:, :1]) for x, _ in shards()]
    with pytest.raises(DstormError, match="perplexity needs class labels"):
        descend(nn.Linear(6, 1), data, test=data[0], metrics=["perplexity"])


@pytest.mark.parametrize("names", [["agents_test_loss"], ["size", "agents_size"]])
def test_a_metric_cannot_take_the_name_of_a_per_agent_column(names):
    metrics = [{"kind": "f1", "name": name} for name in names]
    with pytest.raises(DstormError, match=f"adds a column '{names[-1]}'"):
        descend(nn.Linear(6, 3), shards(), metrics=metrics, measure={"per_agent": True})


def test_per_agent_with_nothing_to_take_is_named(caplog):
    descend(nn.Linear(6, 3), shards(), measure={"per_agent": True})
    assert "measure.per_agent: has no effect" in caplog.text


def test_an_attackers_weights_count_nowhere():
    def outcome(world=None):
        start = torch.ones(4, 18).double()
        start[0] = 1e30
        task = build_task(
            nn.Linear(6, 3, bias=False).double(), shards(agents=4), RING | {"kind": "complete"},
            SGD | {"aggregation": "median"}, iterations=1, start=start, test=shards()[0],
            network={"attack": {"kind": "sign_flip", "agents": [0]}}, execution=GENERAL,
            measure={"per_agent": True}, world=world,
        )  # fmt: skip
        return run(task, check_divergence=True)

    alone = outcome()
    assert alone.status == "finished"
    assert alone.history[0]["consensus"] == 0
    for column in ("train_loss", "test_loss", "agents_test_loss"):
        assert alone.history[0][column] == pytest.approx(math.log(3))
    torch.testing.assert_close(alone.weights, alone.agents[1:].mean(0))
    for of_rank in in_threads(4, outcome):  # rank 0 holds no honest agent
        pd.testing.assert_frame_equal(table(of_rank.history), table(alone.history), rtol=1e-10)
