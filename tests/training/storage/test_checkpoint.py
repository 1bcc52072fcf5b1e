"""A run resumes from its own checkpoint bit for bit, and from no other."""

import logging
import os
import pickle
import signal
from functools import cache
from pathlib import Path

import pytest
import torch
from torch import nn
from training.plain import descend, shards

import dstorm
from dstorm.base.errors import Interrupted
from dstorm.base.quantities import COSTS, METRICS, Cost, Quantity
from dstorm.methods.deepstorm import DeepStorm
from dstorm.network.network import Network
from dstorm.training.evaluation.metrics import Evaluator
from dstorm.training.formats import tensor_file


def train(path, stop_after=None, **changes):
    torch.manual_seed(0)
    data = [(torch.randn(20, 3), torch.randint(2, (20,))) for _ in range(3)]
    model = nn.Sequential(nn.Linear(3, 6), nn.Dropout(0.3), nn.Linear(6, 2))
    calls = []

    def loss(outputs, targets):
        if len(outputs) == 4:  # a training batch, and no trial or metric
            calls.append(None)
        if len(calls) == stop_after:
            os.kill(os.getpid(), signal.SIGTERM)
        return nn.functional.cross_entropy(outputs, targets)

    settings = {
        "data": data,
        "graph": {"kind": "ring", "agents": 3},
        "method": {"kind": "deepstorm", "step": 0.3, "batch": 4},
        "iterations": 40,
        "record_every": 7,
        "execution": {"fast_paths": False},  # so that the loss is called for each agent
    }
    result = dstorm.train(model, loss=loss, checkpoint=path, **settings | changes)
    return result.history.drop(columns="seconds"), result.model[0].weight, len(calls)


@cache
def unbroken_run():
    return train(None)


@pytest.fixture(scope="module")
def halfway_content(tmp_path_factory):
    path = tmp_path_factory.mktemp("halfway") / "checkpoint"
    with pytest.raises(Interrupted, match="SIGTERM at iteration"):
        train(path, stop_after=70)
    return path.read_bytes()


@pytest.fixture
def halfway(halfway_content, tmp_path, caplog):
    caplog.set_level(logging.INFO, "dstorm")
    path = tmp_path / "checkpoint"
    path.write_bytes(halfway_content)
    return path


@pytest.mark.slow
def test_a_run_stopped_by_sigterm_goes_on_bit_for_bit(halfway):
    resumed, unbroken = train(halfway), unbroken_run()
    assert resumed[0].equals(unbroken[0])
    assert torch.equal(resumed[1], unbroken[1])
    assert resumed[2] <= unbroken[2] - 70 + 3  # each agent's first batch is taken again
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def flip_last_bit(content):
    return content[:-1] + bytes([content[-1] ^ 1])


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-40] + bytes(40),
        flip_last_bit,
        lambda content: content.replace(b'drawn\\": ', b'drawn\\":1'),
    ],
)
@pytest.mark.slow
def test_a_torn_checkpoint_is_set_aside(halfway, damage, caplog):
    torn = damage(halfway.read_bytes())
    halfway.write_bytes(torn)
    again, unbroken = train(halfway), unbroken_run()
    assert again[0].equals(unbroken[0])
    assert again[2] == unbroken[2]
    assert "starts afresh" in caplog.text
    assert next(halfway.parent.glob("*.unused-*")).read_bytes() == torn


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 1},
        {"iterations": 39},
        {"method": {"kind": "deepstorm", "step": 0.31, "batch": 4}},
        {"regularizer": {"kind": "l1", "strength": 0.01}},
        {"graph": {"kind": "path", "agents": 3}},
        {"data": [(torch.ones(20, 3), torch.zeros(20).long())] * 3},
    ],
)
@pytest.mark.slow
def test_a_checkpoint_from_other_settings_is_not_taken(halfway, changes, caplog):
    assert train(halfway, **changes)[0].equals(train(None, **changes)[0])
    assert "comes from other settings or data" in caplog.text


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "checkpoint"
    tensor_file.write(path, 99, {}, {})
    with pytest.raises(dstorm.DstormError, match=r"format 99 .* upgrade"):
        train(path)
    assert list(tmp_path.iterdir()) == [path]


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_never_run(tmp_path):
    trace = tmp_path / "trace"
    for name in ("checkpoint", "model.safetensors"):
        (tmp_path / name).write_bytes(pickle.dumps(LeavesATrace(trace)))
    train(tmp_path / "checkpoint")
    with pytest.raises(dstorm.DstormError, match="not written by dstorm"):
        dstorm.load_model(tmp_path)
    assert not trace.exists()


def weighted(*weights):
    tensor = torch.tensor(weights)
    return lambda outputs, targets: nn.functional.cross_entropy(outputs, targets, tensor)


def scaled(factor):
    return lambda outputs, targets: factor * nn.functional.cross_entropy(outputs, targets)


def dropping(rate):
    class Drops(nn.Linear):
        def forward(self, x):
            return super().forward(nn.functional.dropout(x, rate, self.training))

    torch.manual_seed(0)
    return Drops(6, 3)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"loss": weighted(1.0, 1, 1)}, {"loss": weighted(1.0, 1, 1.00001)}),
        ({"loss": scaled(1)}, {"loss": scaled(2)}),
        ({"loss": nn.CrossEntropyLoss()}, {"loss": nn.CrossEntropyLoss(label_smoothing=1e-6)}),
        ({"model": dropping(0.1)}, {"model": dropping(0.2)}),
        ({}, {"penalty": {"kind": "nonconvex", "strength": 1e-9}}),
        ({}, {"sampling": "without_replacement"}),
        ({}, {"metrics": ["f1"]}),
        ({}, {"network": {"latency_ms": 1}}),
    ],
)
@pytest.mark.slow
def test_a_checkpoint_of_another_problem_is_not_taken(tmp_path, caplog, first, second):
    caplog.set_level(logging.INFO, "dstorm")
    common = {"model": dropping(0), "data": shards(), "checkpoint": tmp_path / "saved"}
    for changes, expected in (first, ""), (first, "resuming"), (second, "other settings or data"):
        caplog.clear()
        descend(**common | changes)
        assert expected in caplog.text


def test_batch_norm_and_augmentation_resume_bit_for_bit(tmp_path):
    stop = [5]

    class Stops(DeepStorm):
        def update(self, state, k, problem, network):
            if k in stop:
                os.kill(os.getpid(), signal.SIGTERM)
            return super().update(state, k, problem, network)

    model = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(8, 3))
    settings = {
        "method": Stops(step=0.1, batch=4, schedule="cosine"),
        "batch_norm": "local",
        "augment": {"crop": 1},
        "sampling": "without_replacement",
        "iterations": 12,
        "execution": {"checkpoint_seconds": 0},
    }
    with pytest.raises(Interrupted):
        descend(model, shards((1, 4, 4)), checkpoint=tmp_path / "saved", **settings)
    stop[:] = [0]  # which a fresh start would reach
    resumed = descend(model, shards((1, 4, 4)), checkpoint=tmp_path / "saved", **settings).model
    stop.clear()
    unbroken = descend(model, shards((1, 4, 4)), **settings).model
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    assert resumed[1].num_batches_tracked == 13, "once for each batch, at however many points"


@pytest.mark.parametrize(
    ("changes", "short", "long", "goes_on"),
    [
        ({}, {"iterations": 30}, {}, True),
        ({}, {"iterations": 28}, {}, True),  # which ends on a record
        ({"record_every": {"passes": 1.5}}, {"passes": 4}, {"passes": 7}, True),
        ({}, {"passes": 4.05}, {"passes": 4.1}, True),  # both end at the same iteration
        (
            {"method": {"output": "sampled"}, "network": {"link_failure": 0.3}},
            {"iterations": 30},
            {},
            True,
        ),
        ({"method": {"schedule": "cosine"}}, {"iterations": 30}, {}, False),
        ({"method": {"schedule": "steps"}}, {"passes": 4}, {"passes": 7}, False),
        (
            {"method": {"schedule": "theorem1", "lipschitz": 0.1, "step": None}},
            {"iterations": 30},
            {},
            False,
        ),
        ({}, {"passes": 4}, {}, False),
    ],
)
@pytest.mark.slow
def test_a_raised_budget_goes_on_unless_the_method_asked_for_it(
    tmp_path, caplog, changes, short, long, goes_on
):
    caplog.set_level(logging.INFO, "dstorm")
    method = {"kind": "deepstorm", "step": 0.3, "batch": 4} | changes.get("method", {})
    changes = changes | {"method": method, "iterations": None}
    train(tmp_path / "checkpoint", **changes | short)
    long = changes | (long or {"iterations": 40})
    raised, unbroken = train(tmp_path / "checkpoint", **long), train(None, **long)
    assert ("resuming" in caplog.text) == goes_on
    assert raised[0].equals(unbroken[0])
    assert torch.equal(raised[1], unbroken[1])


@pytest.mark.parametrize("timed", [False, True])
def test_a_checkpoint_from_before_a_cost_or_a_metric_resumes(tmp_path, monkeypatch, caplog, timed):
    def history(iterations, checkpoint=tmp_path / "checkpoint"):
        caplog.clear()
        settings = {"iterations": iterations, "record_every": 2, "checkpoint": checkpoint}
        network = {"latency_ms": 1} if timed else None
        return descend("linear", shards(), network=network, **settings).history

    def init(self, *args, **keys):
        plain_init(self, *args, **keys)
        self.counts["waits"] = 0.0

    def end_iteration(self):
        plain_end_iteration(self)
        self.counts["waits"] += 1

    caplog.set_level(logging.INFO, "dstorm")
    history(2)
    plain_init, plain_end_iteration = Network.__init__, Network.end_iteration
    plain_call = Evaluator.__call__
    cost = Cost("waits", "Waits", unit="waits", counted_by="network", needs_clock=timed)
    monkeypatch.setitem(COSTS, "waits", cost)
    monkeypatch.setitem(METRICS, "size", Quantity("size", "Size", "other"))
    monkeypatch.setattr(Network, "__init__", init)
    monkeypatch.setattr(Network, "end_iteration", end_iteration)
    monkeypatch.setattr(Evaluator, "__call__", lambda *args: plain_call(*args) | {"size": 1})

    fresh = history(6, checkpoint=None)
    assert fresh.waits.tolist() == [1, 3, 5, 7]
    assert list(fresh)[-2:] == ["waits", "seconds"]
    for iterations in (4, 6):  # the second resumes from a checkpoint that holds the NaN
        resumed = history(iterations)
        assert f"resuming from iteration {iterations - 2}" in caplog.text
    assert list(resumed) == list(fresh)
    assert resumed.waits.isna().all()
    assert resumed["size"].isna().tolist() == [True, True, False, False]
    others = fresh.columns.drop(["waits", "size", "seconds"])
    assert resumed[others].equals(fresh[others])
