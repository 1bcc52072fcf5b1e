"""Inactive agents: what they keep, what they cost, and what still converges."""

import numpy as np
import pytest
import torch
from network.lasso import AGENTS, RING, STORM, model, shards, solve
from tasks import build_task
from torch import nn

import dstorm
from dstorm.network.activity import ACTIVITIES
from dstorm.training.loop import Loop

SPEEDS = [1, 1, 2, 1, 1, 4, 3, 1]
BY_SPEED = {"activity": "by_speed", "gradient_ms": SPEEDS}
SIXTY = {"activity": {"kind": "independent", "probability": 0.6}}
SGD = {"kind": "dpsgd", "step": 0.1, "batch": 10}


def masks(entry, count, gradient_ms=None):
    activity = ACTIVITIES.build(entry)
    found = [np.ones(AGENTS, bool)]
    for k in range(1, count + 1):
        found.append(activity.draw(k, found[-1], 0, gradient_ms))
    return np.stack(found[1:])


def started(method, network, module=None, **keys):
    keys = {"loss": "mse", "iterations": 99, "execution": {"fast_paths": False}} | keys
    loop = Loop(build_task(module or model(), shards(), RING, method, network=network, **keys))
    loop.begin()
    return loop


def last_record(iterations, network, method=SGD):
    return solve(iterations, method=method, network=network).history.iloc[-1]


def test_the_kinds_are_active_as_often_as_they_say():
    assert masks(SIXTY["activity"], 500).mean() == pytest.approx(0.6, abs=0.03)
    markov = masks({"kind": "markov", "leave": 0.05, "rejoin": 0.2}, 1500)
    assert markov.mean() == pytest.approx(0.8, abs=0.03)
    assert markov[1:][~markov[:-1]].mean() == pytest.approx(0.2, abs=0.03)
    by_speed = masks("by_speed", 12, [0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 1.2, 1.3])
    assert by_speed.sum(0).tolist() == [12, 8, 6, 4, 3, 2, 1, 0]
    assert np.flatnonzero(by_speed[:, 3]).tolist() == [2, 5, 8, 11]


@pytest.mark.parametrize("network", [SIXTY, BY_SPEED], ids=["60%", "speeds 1 to 4"])
def test_deepstorm_stays_exact(network):
    history = solve(700, network=network, metrics=["suboptimality"]).history
    assert abs(history.suboptimality.iloc[-1]) < 1e-8
    assert history.consensus.iloc[-1] < 1e-8


def test_dpsgd_follows_its_equations_on_the_active_agents():
    loop = started({"kind": "dpsgd", "step": 0.1, "batch": "full", "momentum": 0.5}, BY_SPEED)
    x = loop.start.clone()
    m = torch.zeros_like(x)
    for k in range(7):
        is_active = [k % period == 0 for period in SPEEDS]
        old = x.clone()
        for i, (a, b) in enumerate(shards()):
            if is_active[i]:
                m[i] = 0.5 * m[i] + 2 * a.T @ (a @ old[i] - b[:, 0]) / len(a)
                linked = [j for j in ((i - 1) % AGENTS, (i + 1) % AGENTS) if is_active[j]]
                x[i] = old[i] + sum(old[j] - old[i] for j in linked) / 3 - 0.1 * m[i]
        loop.step()
        torch.testing.assert_close(loop.now.state["x"], x, rtol=0, atol=1e-13)


def test_an_inactive_agent_keeps_its_buffers():
    module = nn.Sequential(nn.BatchNorm1d(20), model()).double()
    loop = started(SGD, BY_SPEED, module, batch_norm="local")
    before = loop.buffers.stacked()["0.num_batches_tracked"]
    for _ in range(13):
        loop.step()
    counted = loop.buffers.stacked()["0.num_batches_tracked"] - before
    assert counted.tolist() == [1 + 12 // period for period in SPEEDS]


def test_only_active_agents_are_charged():
    record = last_record(13, BY_SPEED)
    steps = np.mean([1 + 12 // period for period in SPEEDS])
    assert record.gradients == pytest.approx(10 * steps)
    assert record.passes == pytest.approx(10 * steps / 60)
    meetings = [1 + 12 // np.lcm(SPEEDS[i], SPEEDS[i - 1]) for i in range(AGENTS)]
    assert record.bytes == pytest.approx(2 * np.mean(meetings) * 20 * 8)


def test_time_is_that_of_the_slowest_agent_unless_nobody_waits():
    assert last_record(13, {"gradient_ms": SPEEDS}).simulated_seconds == pytest.approx(13 * 0.04)
    # In the first update all wait for the slowest, and then a tick is the fastest agent's batch.
    assert last_record(13, BY_SPEED).simulated_seconds == pytest.approx(0.04 + 12 * 0.01)
    central = last_record(13, BY_SPEED, SGD | {"kind": "central-sgd"})
    assert (central.simulated_seconds, central.gradients) == pytest.approx((13 * 0.04, 130))


def test_a_slow_agent_pays_for_a_large_batch_at_its_own_speed():
    method = {"kind": "proxgt", "step": 0.1, "batch": 1, "period": 12}
    # Two full gradients of 60 at 4 ms, and two batches at two points each in between.
    slowest = (2 * 60 + 2 * 2) * 4e-3
    assert last_record(13, BY_SPEED, method).simulated_seconds >= slowest - 1e-12


class Reader(dstorm.Method):
    """Counts its own active and all iterations, and the neighbours that it had in them."""

    reads_activity = True

    def init(self, x, problem, network):
        return {"x": x, "counts": x.new_zeros(len(x), 2)}

    def update(self, state, k, problem, network):
        degrees = torch.tensor(network.degrees)[:, None]
        return {**state, "counts": state["counts"] + torch.cat([network.active, degrees], 1)}


def test_a_method_that_reads_the_mask_keeps_its_links_and_goes_on():
    loop = started(Reader(batch=1), BY_SPEED)
    for _ in range(13):
        loop.step()
    assert loop.now.state["counts"].tolist() == [[1 + 12 // period, 26] for period in SPEEDS]


class Early(dstorm.Method):
    def init(self, x, problem, network):
        return {"x": x}

    def update(self, state, k, problem, network):
        network.mark_ready()
        g = problem.gradient(state["x"], problem.draw(self.batch))
        return {"x": network.descend(state["x"], 0.1, g)}


@pytest.mark.parametrize(("latency", "overlapped"), [(4, 10), (25, 25)])
def test_with_overlap_an_iteration_takes_the_longer_of_gradient_and_message(latency, overlapped):
    for overlap, milliseconds in ((False, 10 + latency), (True, overlapped)):
        network = {"gradient_ms": 1, "latency_ms": latency, "overlap": overlap}
        record = last_record(3, network, Early(batch=10))
        assert record.simulated_seconds == pytest.approx(3e-3 * milliseconds)


HALVES = [[[i, (i + 1) % AGENTS] for i in range(first, AGENTS, 2)] for first in (0, 1)]
IN_TURN = {"kind": "sequence", "agents": AGENTS, "graphs": HALVES}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network": {"gradient_ms": [1, 2]}}, "2 entries for 8 agents"),
        ({"network": {"activity": "by_speed", "gradient_ms": 1}}, "needs a list"),
        ({"network": {"activity": "sometimes"}}, "network.activity.kind"),
        ({"network": SIXTY, "method": SGD | {"kind": "nids"}}, "inactive agents' links"),
        ({"network": SIXTY, "method": STORM | {"rounds": 3}}, "Chebyshev"),
        (
            {"network": BY_SPEED | {"gradient_ms": [2, 1, 1, 1] * 2}, "graph": IN_TURN},
            "fall in step",
        ),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(dstorm.DstormError, match=message):
        solve(1, **changes)
