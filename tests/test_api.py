"""`dstorm.train` as a user calls it, and what importing the package costs."""

import copy
import inspect
import io
import re
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, softshrink
from torch.utils.data import TensorDataset

import dstorm
from dstorm.training import progress
from dstorm.training.setup import Setup

RING = {"kind": "ring", "agents": 3}
STORM = {"kind": "deepstorm", "step": 0.3, "batch": 8}


@pytest.fixture
def data():
    torch.manual_seed(0)
    inputs = [torch.randn(size, 4) for size in (30, 50, 70)]
    return [(x, (x[:, 0] > x[:, 1]).long()) for x in inputs]


def train(model, data, **changes):
    return dstorm.train(model, data, **{"graph": RING, "method": STORM, "iterations": 25} | changes)


def test_metrics_are_those_of_the_returned_model(data):
    model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2))
    before = copy.deepcopy(model.state_dict())
    l1 = {"kind": "l1", "strength": 0.01}
    result = train(model, data, regularizer=l1, test=data[0], record_every=10)
    assert result.history["iteration"].tolist() == [0, 10, 20, 25]
    assert all(torch.equal(before[name], value) for name, value in model.state_dict().items())

    loss = sum(cross_entropy(result.model(x), y) for x, y in data) / 3  # agents weigh alike
    flat = nn.utils.parameters_to_vector
    weights = flat(result.model.parameters()).detach()
    gradient = flat(torch.autograd.grad(loss, list(result.model.parameters())))
    last = result.history.iloc[-1]
    mapping = (weights - softshrink(weights - gradient, 0.01)).square().sum().item()
    assert last["train_loss"] == pytest.approx(loss.item(), rel=1e-5)
    assert last["objective"] == pytest.approx(
        loss.item() + 0.01 * float(weights.abs().sum()), rel=1e-5
    )
    assert last["stationarity"] - last["consensus"] == pytest.approx(mapping, rel=1e-3)
    correct = result.model(data[0][0]).argmax(1) == data[0][1]
    assert last["test_accuracy_pct"] == pytest.approx(100 * correct.float().mean().item())


def test_nonzeros_are_taken_before_mixing_and_the_models_own_are_reported(data):
    class OneEntryEach(dstorm.Method):
        def init(self, x, problem, network):
            return {"x": x}

        def update(self, state, k, problem, network):
            return {"x": network.mix(problem.prox(torch.eye(3, 10), 1.0))}

    result = train(nn.Linear(4, 2), data, method=OneEntryEach(batch=1), iterations=1)
    assert result.history["nonzeros_pct"].iloc[-1] == 10
    assert result.nonzeros_pct == 30


@pytest.mark.slow
def test_recording_more_often_changes_nothing(data):
    model = nn.Sequential(nn.Linear(4, 8), nn.Dropout(0.5), nn.Linear(8, 2))
    often, rarely = (train(model, data, record_every=n).history for n in (1, 100))
    assert often.iloc[-1].drop("seconds").equals(rarely.iloc[-1].drop("seconds"))


def test_regression_finds_the_coefficients():
    rng = np.random.default_rng(0)
    truth = np.array([[2.0], [0.0], [-1.0]])
    data = [(x, x @ truth) for x in rng.normal(size=(3, 40, 3))]
    result = train(nn.Linear(3, 1, bias=False), data, loss=mse_loss, iterations=300, test=data[0])
    np.testing.assert_allclose(result.model.weight.detach().T, truth, atol=1e-3)
    assert result.history["test_accuracy_pct"].isna().all()


def test_frozen_parameters_stay_frozen_and_unregularised(data):
    model = nn.Sequential(nn.Linear(4, 5).requires_grad_(False), nn.Tanh(), nn.Linear(5, 2))
    trained = train(model, data, regularizer={"kind": "l1", "strength": 0.1}).model
    assert torch.equal(trained[0].weight, model[0].weight)
    assert not torch.equal(trained[2].weight, model[2].weight)


def test_dropout_has_one_mask_for_both_points_and_a_new_one_for_each_batch_and_agent():
    seen = []

    class Probe(dstorm.Method):
        def init(self, x, problem, network):
            for _ in range(2):
                seen.append(problem.gradients(problem.draw(4), x, x.clone()))
            return {"x": x}

        def update(self, state, k, problem, network):
            return state

    alike = [(torch.ones(4, 32), torch.zeros(4).long())] * 3
    model = nn.Sequential(nn.Dropout(0.5), nn.Linear(32, 2))
    before = torch.get_rng_state()
    train(model, alike, method=Probe(batch=4), iterations=1)
    (new, old), (later, _) = seen
    assert torch.equal(new, old)
    assert not torch.equal(new, later)
    assert not torch.equal(new[0], new[1])
    assert torch.equal(before, torch.get_rng_state())


def test_data_and_graphs_may_come_in_any_usual_form(data):
    model = nn.Linear(4, 2)
    expected = train(model, data, graph={**RING, "weights": "metropolis"}).model.weight
    forms = [
        {"data": [TensorDataset(*pair) for pair in data], "graph": nx.cycle_graph(3)},
        {"data": dict(enumerate(data)), "graph": np.full((3, 3), 1 / 3)},
        {"data": [(pd.DataFrame(x.numpy()), pd.Series(y.int().numpy())) for x, y in data]},
    ]
    for form in forms:
        torch.testing.assert_close(train(model, **form).model.weight, expected)


def test_a_budget_in_passes_stops_at_the_first_iteration_that_reaches_it(data):
    history = train(nn.Linear(4, 2), data, iterations=None, passes=2).history
    assert history.iloc[-1][["iteration", "passes"]].tolist() == [12, 13 * 8 / 50]


def test_a_budget_in_passes_refuses_a_method_that_draws_nothing(data):
    class Idle(dstorm.Method):
        def init(self, x, problem, network):
            return {"x": x}

        def update(self, state, k, problem, network):
            return state

    with pytest.raises(dstorm.DstormError, match="draws no samples"):
        train(nn.Linear(4, 2), data, method=Idle(batch=1), iterations=None, passes=1)


def test_a_run_that_diverges_says_so(data):
    regression = [(x, x[:, :1]) for x, _ in data]
    method = {"kind": "dpsgd", "step": 50, "batch": 8}
    result = train(nn.Linear(4, 1), regression, loss=mse_loss, method=method, iterations=10_000)
    assert (result.status, result.history["iteration"].iloc[-1]) == ("diverged", 100)


def test_a_constraint_holds_from_the_start(data):
    result = train(nn.Linear(4, 2), data, regularizer={"kind": "box", "lower": 0, "upper": 0.05})
    assert np.isfinite(result.history["objective"]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": nn.Sequential(nn.Linear(4, 2), nn.BatchNorm1d(2))}, "batch normalisation"),
        ({"model": nn.Linear(4, 2).requires_grad_(False)}, "no trainable parameters"),
        ({"graph": {"kind": "ring", "agents": 5}}, "each of the graph's 5 agents"),
        ({"iterations": None}, "give a budget"),
        ({"method": {**STORM, "batch": 31}}, "method.batch: .* smallest shard, which has 30"),
        ({"method": {"kind": "deepstorm", "batch": 8}}, "method.step: is required"),
        ({"method": {**STORM, "beta": 1000}}, "method.beta: should be at most"),
        ({"method": {"kind": "dsgd"}, "seed": -1}, r"(?s)did you mean 'dpsgd'.*seed"),
        ({"test": (torch.zeros(3, 4), torch.zeros(2))}, "as many targets as inputs"),
    ],
)
def test_bad_arguments_are_explained(data, changes, message):
    with pytest.raises(dstorm.DstormError, match=message):
        train(**{"model": nn.Linear(4, 2), "data": data} | changes)


@pytest.mark.parametrize("key", Setup.model_fields)
def test_every_shared_key_is_an_argument_that_reaches_the_run(data, key):
    assert key in inspect.signature(dstorm.train).parameters
    with pytest.raises(dstorm.DstormError, match=f"^{key}"):
        train(nn.Linear(4, 2), data, **{key: {"no such": "setting"}})


@pytest.mark.parametrize("key", ["budget", "record_every"])
def test_simulated_time_needs_a_timed_network(data, key):
    changes = {"iterations": None, "budget": {"iterations": 3}, key: {"simulated_seconds": 0.01}}
    with pytest.raises(dstorm.DstormError, match="a latency_ms, bandwidth_mbps or gradient_ms"):
        train(nn.Linear(4, 2), data, **changes)
    history = train(nn.Linear(4, 2), data, network={"latency_ms": 5}, **changes).history
    assert history["simulated_seconds"].iloc[-1] >= 0.01


def test_definition_2_by_hand():
    x, gradients = torch.tensor([[1.0, 0.0], [3.0, 0.0]]), torch.tensor([[1.0, 0.5], [-2.0, 3.0]])
    # With r = ‖·‖₁ and η = 1/2, P is (2, 0) and (−1, 2); each agent lies 1 from the mean.
    value = dstorm.stationarity(x, gradients, softshrink, step=0.5, lipschitz=3)
    assert value == pytest.approx((4 + 5) / 2 + 9 * 2 / 2)


def test_importing_dstorm_or_its_command_loads_nothing_heavy():
    code = "import sys, dstorm.cli; print({'torch', 'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert all(getattr(dstorm, name) for name in dstorm.__all__)


def test_planning_a_study_needs_no_torch():
    code = "import sys, dstorm.jobs.snakemake.workflow; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_estimates_the_time_left(monkeypatch, terminal):
    out, now = io.StringIO(), [0.0]
    out.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    shown = progress.Progress("[run]", out)
    for second in range(41):  # resumed at 50%, and 1% a second
        now[0] = second
        shown.show(second, 0.5 + second / 100, loss=1)
    shown.close()
    left = re.findall(r"(\d+)% done, 0:00:(\d+) left", out.getvalue())
    assert all(int(done) + int(seconds) == 100 for done, seconds in left)
    assert "[run]" in out.getvalue()
    assert ("━" in out.getvalue() and len(left) >= 40) if terminal else len(left) == 2
