"""Compressed, failing, changing and one-way links, on one process."""

from functools import cache

import networkx as nx
import numpy as np
import pytest
import torch
from network.lasso import (
    AGENTS,
    CASES,
    DIGING,
    FAILING,
    FEATURES,
    RING,
    STORM,
    STRENGTH,
    TOP,
    graph,
    shards,
    solve,
)
from sklearn.linear_model import Lasso
from support import ROOT, experiment, write_study

import dstorm
from dstorm.graphs.kinds import topology_of
from dstorm.methods import METHODS
from dstorm.network.compression import COMPRESSIONS
from dstorm.network.conditions import Conditions
from dstorm.network.failures import draw_traffic
from dstorm.network.network import Network
from dstorm.network.transport.world import World
from dstorm.problem.problem import Problem
from dstorm.study.load import load_study

ONE_PEER, DIRECTED = graph("one_peer_exponential"), graph("directed_ring")
UNBALANCED = {
    "graph": nx.DiGraph([*nx.cycle_graph(AGENTS, nx.DiGraph).edges, (0, 3), (0, 5), (6, 2)])
}


@pytest.fixture(autouse=True)
def gradients_in_closed_form(monkeypatch):
    """Ten times as fast as autograd on so small a model. The tests over ranks use autograd."""
    a, b = map(torch.stack, zip(*shards(), strict=True))

    def gradients(self, points, full):
        return [(a.mT @ (a @ x[..., None] - b))[..., 0] * 2 / 60 for x in points]

    monkeypatch.setattr(Problem, "_full_gradients", gradients)


@cache
def optimum():
    features, targets = (torch.cat(parts).numpy() for parts in zip(*shards(), strict=True))
    return Lasso(STRENGTH / 2, fit_intercept=False, tol=1e-15).fit(features, targets).coef_


def error(result):
    """At least the worst agent's distance from the optimum, over the optimum's size."""
    mean = np.linalg.norm(result.model.weight.detach().numpy()[0] - optimum())
    return (mean + result.history.consensus.iloc[-1] ** 0.5) / np.linalg.norm(optimum())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_lasso_is_solved(case):
    assert error(solve(2000, **CASES[case])) < 1e-8
    assert 0 < np.count_nonzero(optimum()) < FEATURES


@pytest.mark.slow
def test_push_pull_solves_it_on_an_unbalanced_graph_where_sgp_keeps_a_bias():
    errors = {
        kind: error(solve(2000, **UNBALANCED, method=DIGING | {"kind": kind}))
        for kind in ("push-pull", "push-diging", "sgp")
    }
    assert max(errors["push-pull"], errors["push-diging"]) < 1e-8 < 1e-2 < errors["sgp"]


@pytest.mark.slow
def test_so_does_compressed_push_pull_over_failing_links():
    method = DIGING | {"kind": "push-pull", "step": 0.03}
    assert error(solve(1200, **UNBALANCED, method=method, network=TOP | FAILING)) < 1e-4


@pytest.mark.slow
def test_deepstorm_solves_it_on_a_directed_graph_whose_w_is_doubly_stochastic():
    assert error(solve(1000, **graph("directed_exponential"))) < 1e-6


def network(shape=RING, seed=0, **settings):
    conditions = Conditions.parse(settings)
    if conditions.compression:
        built = COMPRESSIONS.build(conditions.compression)
        conditions = conditions.model_copy(update={"compression": built})
    topology = topology_of(shape)
    template = torch.zeros(topology.agents, FEATURES).double()
    made = Network(topology, World(), template, 1, conditions=conditions, seed=seed)
    made.end_iteration()
    return made, topology, conditions


@pytest.mark.parametrize("shape", [RING, graph("base")["graph"], graph("random_matching")["graph"]])
def test_a_link_knows_only_what_it_has_delivered(shape):
    """Each link's copy by itself, with nothing shared between links."""
    made, topology, conditions = network(shape, 5, offline=0.1, **TOP | FAILING)
    copies, rng, lost = np.zeros((AGENTS, AGENTS, FEATURES)), np.random.default_rng(0), 0
    for k in range(12):
        v, links = rng.normal(size=(AGENTS, FEATURES)), topology.links(k, 5)
        live, wanted = draw_traffic(links, AGENTS, conditions, 5, k + 1).delivered, v.copy()
        lost += len(links.senders) - len(live.senders)
        for sender, receiver, weight in zip(*live, strict=True):
            h = copies[sender, receiver]
            largest = np.argsort(-abs(v[sender] - h))[:4]
            h[largest] = v[sender, largest]
            wanted[receiver] += 0.3 * weight * h
            wanted[sender] -= 0.3 * weight * h
        np.testing.assert_allclose(made.mix(torch.tensor(v)), wanted, rtol=0, atol=1e-14)
        made.end_iteration()
    assert lost > 20


def test_links_fail_both_ways_as_often_as_asked_and_by_the_seed():
    links = topology_of({"kind": "complete", "agents": 60}).links(0, 0)

    def up(seed, iteration, **settings):
        live = draw_traffic(links, 60, Conditions.parse(settings), seed, iteration).delivered
        return set(zip(live.senders.tolist(), live.receivers.tolist(), strict=True))

    first = up(0, 1, **FAILING)
    assert first == {pair[::-1] for pair in first} == up(0, 1, **FAILING)
    assert len(first) / 3540 == pytest.approx(0.7, abs=0.04)
    for other in (up(1, 1, **FAILING), up(0, 2, **FAILING)):
        assert len(first & other) / 3540 == pytest.approx(0.49, abs=0.04)
    online = np.mean([len(up(0, iteration, offline=0.3)) for iteration in range(100)]) / 3540
    assert online == pytest.approx(0.49, abs=0.04)


def test_keeping_every_entry_gives_back_the_plain_method():
    whole = {"compression": {"kind": "top_k", "share": 1}}
    plain, compressed = solve(20), solve(20, network=whole)
    np.testing.assert_allclose(compressed.history.objective, plain.history.objective, atol=1e-13)
    assert solve(20, network=TOP).history.objective.iloc[-1] != plain.history.objective.iloc[-1]


def compressed(entry, v, seed=0):
    return COMPRESSIONS.build(entry).compress(v, torch.Generator().manual_seed(seed))


@pytest.mark.slow
def test_each_compression_follows_its_rule():
    v = torch.tensor([3.0, -4, 0.5, 0, 1 / 3])
    assert compressed({"kind": "top_k", "share": 0.4}, v).tolist() == [3, -4, 0, 0, 0]
    assert torch.equal(compressed("sign", v), torch.tensor([1, -1, 1, 1, 1]) * v.abs().mean())
    assert torch.equal(compressed("half", v), v.half().float())
    assert not compressed("qsgd", torch.zeros(5)).any()
    means = {"rand_k": ({"share": 0.4}, 0.4), "qsgd": ({"levels": 2}, 1 / (1 + 5**0.5 / 2))}
    for kind, (settings, factor) in means.items():
        drawn = torch.stack([compressed({"kind": kind, **settings}, v, n) for n in range(500)])
        np.testing.assert_allclose(drawn.mean(0), factor * v, atol=0.25)
        assert (drawn - v).square().sum(1).mean() < (1.08 - factor) * v.square().sum()


@pytest.mark.parametrize(
    ("case", "neighbours", "message"),
    [
        ({"network": TOP}, 2, 4 * (8 + 1)),
        ({"network": FAILING}, 2, 160),  # a lost message was sent all the same
        ({"network": TOP | FAILING}, 2, 4 * (8 + 1)),
        ({"network": {"repeats": 3}}, 2 * 3, 160),
        (ONE_PEER, 1, 160),
        (graph("base"), 1, 160),
    ],
)
@pytest.mark.slow
def test_deepstorm_sends_what_a_hand_counts(case, neighbours, message):
    assert solve(6, **case).history.bytes.iloc[-1] == (1 + 6 * 2) * neighbours * message


def test_so_does_push_diging():
    assert solve(6, **CASES["push-diging"]).history.bytes.iloc[-1] == 6 * (2 * FEATURES + 1) * 8


class Dropped(dstorm.Compression):
    def compress(self, v, generator):
        return v * (torch.rand(len(v), generator=generator) < 0.5)

    def bits(self, size, value_bits):
        return 808


class Noisy(dstorm.Method):
    def init(self, x, problem, network):
        return {"x": x}

    def update(self, state, k, problem, network):
        return {"x": network.mix(state["x"] + problem.normal(state["x"], k))}


@pytest.mark.slow
def test_a_users_compression_and_a_users_noise_follow_the_seed():
    own = {"compression": Dropped(), "consensus_step": 0.3}
    for case in ({"network": own}, {"method": Noisy(batch=1)}):
        first, again, other = (solve(4, seed=n, **case).history.consensus for n in (0, 0, 1))
        assert first.equals(again)
        assert first.iloc[-1] != other.iloc[-1]
    assert solve(4, network=own).history.bytes.iloc[-1] == 9 * 2 * 101


class Uneven(Noisy):
    def update(self, state, k, problem, network):
        return {"x": network.mix(network.mix(state["x"]) if k % 2 else state["x"])}


FIXED = [{"kind": kind, "step": 0.1} for kind in ("d2", "sppdm", "nids", "pg-extra")]
TROUBLES = {"compressed": {"network": TOP}, "links fail": {"network": FAILING}, "changes": ONE_PEER}


@pytest.mark.parametrize(
    ("case", "message"),
    [
        *(
            (case | {"method": method}, text)
            for method in [*FIXED, STORM | {"rounds": 2}]
            for text, case in TROUBLES.items()
        ),
        (UNBALANCED, "the graph is directed: take sgp"),
        (UNBALANCED | {"method": Noisy(batch=1)}, "the graph is directed"),
        (DIRECTED | {"method": FIXED[0]}, "the graph is directed"),
        (DIRECTED | {"network": FAILING}, "one-way link fails"),
        (ONE_PEER | {"network": FAILING}, "one-way link fails"),
        ({"network": {"compression": "sign"}}, "network.consensus_step: is required"),
        ({"method": STORM | {"compression": "top_k"}}, "method.compression.share: is required"),
        ({"network": {"link_failure": 30}}, "link_failure"),
        ({"network": TOP, "method": Uneven(batch=1)}, "name them"),
    ],
)
@pytest.mark.slow
def test_what_cannot_work_is_refused_with_the_reason(case, message):
    with pytest.raises(dstorm.DstormError, match=message):
        solve(4, **case)


def test_simulated_time_is_what_a_hand_counts():
    slow = {"latency_ms": 10, "bandwidth_mbps": 0.1, "gradient_ms": 0.5}

    def seconds(**more):
        return solve(6, network=slow | more).history.iloc[-1]

    last = seconds()
    exchange, computing = 0.01 + 2 * 8 * 160 / 1e5, last.gradients * 0.5e-3
    assert last.simulated_seconds == pytest.approx(13 * exchange + computing)
    assert last.objective == solve(6).history.objective.iloc[-1]
    assert seconds(**TOP).simulated_seconds == pytest.approx(13 * (0.01 + 576 / 1e5) + computing)
    always, sometimes = (seconds(stragglers={"probability": p, "slowdown": 4}) for p in (1, 0.2))
    assert always.simulated_seconds == pytest.approx(13 * exchange + 4 * computing)
    assert (
        last.simulated_seconds + computing < sometimes.simulated_seconds < always.simulated_seconds
    )


def test_a_study_is_refused_before_any_job(tmp_path):
    methods = {"D2": {"kind": "d2", "step": 0.1}}
    study = write_study(tmp_path, {"e": experiment(methods=methods, network=FAILING)})
    with pytest.raises(dstorm.DstormError, match=r"methods\.D2\.kind.*links fail"):
        load_study([study])


def test_the_manual_lists_what_each_method_needs():
    page = (ROOT / "docs/methods.md").read_text("utf-8")
    for needs in ("fixed", "any"):
        built = {kind: METHODS.build({"kind": kind, "step": 1}) for kind in sorted(METHODS.kinds)}
        kinds = ", ".join(f"`{kind}`" for kind, one in built.items() if one.links_needed == needs)
        assert f"| `{needs}` | {kinds} |" in page
