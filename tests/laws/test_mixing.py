"""Mixing is what the manual says.

Agents that agree at a stationary point stay there, and sums that should be kept are kept. What a
network reports about one mixing is what mixing an identity matrix shows. A doubly stochastic W is
accepted as one, whatever its kind is called.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from laws import registries
from laws.registries import AGENTS, METHODS, pairwise
from tasks import build_task

import dstorm
from dstorm import methods
from dstorm.graphs.kinds import topology_of
from dstorm.methods.parts.storm_weights import diminishing
from dstorm.network.conditions import Conditions
from dstorm.network.network import Network
from dstorm.network.transport.world import World
from dstorm.training.link_checks import conditions_for, link_faults

WIDTH = 6
POINT = torch.as_tensor(np.random.default_rng(0).normal(size=WIDTH))
ARROWS = [[agent, (agent + 1) % AGENTS] for agent in range(AGENTS)] + [[0, 3], [0, 5], [6, 2]]
GRAPHS = registries.GRAPHS | {"unbalanced": {"kind": "edges", "edges": ARROWS, "directed": True}}
SMALL_GRAPHS = {
    "one agent": {"kind": "ring", "agents": 1},
    "one directed agent": {"kind": "directed_ring", "agents": 1},
    "rho from a negative eigenvalue": np.array([[0.1, 0.9], [0.9, 0.1]]),
    "base of 6": {"kind": "base", "agents": 6},
}
LINKS = {key: section for key, section in registries.LINKS.items() if key != "compression"}
COMPRESSIONS = {"none": {}} | {
    kind: {"compression": entry, "consensus_step": 0.3}
    for kind, entry in registries.COMPRESSIONS.items()
}
EASED = [{}, {"repeats": 2}, {"repeats": 3}, {"consensus_step": 0.4}]
EASED += [{"consensus_step": 0.9, "repeats": 2}]


@cache
def topology(graph):
    return topology_of((GRAPHS | SMALL_GRAPHS)[graph])


@cache
def method_of(label):
    return methods.METHODS.build(METHODS[label])


def conditions(section, label="sgp"):
    return conditions_for(method_of(label), Conditions.parse(section), Path(), "method")


def started(graph, rounds=1, **section):
    """A network after a method's `init`."""
    graph = topology(graph) if isinstance(graph, str) else topology_of(graph)
    template = torch.eye(graph.agents).double()
    network = Network(graph, World(), template, rounds, conditions=conditions(section))
    network.end_iteration()
    return network


def faults(label, graph, section):
    return list(link_faults(method_of(label), topology(graph), conditions(section, label)))


@cache
def is_random(compression):
    built = conditions(COMPRESSIONS[compression]).compression
    generators = (torch.Generator().manual_seed(seed) for seed in range(4))
    return bool(built) and len({str(built.compress(POINT, one)) for one in generators}) > 1


@cache
def is_balanced(graph, link):
    """Whether every agent takes as much weight as it gives, in every round."""
    matrices = mixings(started(graph, **LINKS[link]), 6)
    return np.allclose(matrices.sum(2), 1)


# What is kept


@cache
def accepted(label, graph, link, is_compressed):
    return not faults(label, graph, LINKS[link] | COMPRESSIONS["half" if is_compressed else "none"])


@cache
def method_cases():
    untimed = [link for link in LINKS if not Conditions.parse(LINKS[link]).is_timed]

    def allowed(label, graph, link, compression):
        return accepted(label, graph, link, compression != "none")

    return pairwise(METHODS, GRAPHS, untimed, COMPRESSIONS, allowed=allowed)


@pytest.mark.parametrize("label", METHODS)
def test_agents_that_agree_at_a_stationary_point_stay_there(label):
    start = POINT.repeat(AGENTS, 1)
    no_gradient = [(torch.zeros(96, WIDTH).double(), torch.zeros(96, 1).double())] * AGENTS
    model = torch.nn.Linear(WIDTH, 1, bias=False).double()
    method = METHODS[label] | {"batch": 2}
    task = build_task(model, no_gradient, topology("ring"), method, loss="mse", iterations=10**4)
    problem = task.assemble()[1]
    for _, graph, link, compression in (case for case in method_cases() if case[0] == label):
        links = conditions(LINKS[link] | COMPRESSIONS[compression], label)
        rounds = task.method.mixing_rounds(topology(graph).rho)
        centralized = task.method.centralized
        network = Network(
            topology(graph), World(), start, rounds, centralized=centralized, conditions=links
        )
        state = task.method.init(start, problem, network)
        for k in range(3):
            network.end_iteration()
            state = task.method.update(state, k, problem, network)

        x, w = state["x"], state.get("w", torch.ones(AGENTS, 1))
        moves_weight = not torch.allclose(w, torch.ones_like(w))
        if links.compression and (is_random(compression) or moves_weight):
            # The agents part until their copies have caught up, but around the same point.
            if not (moves_weight or is_balanced(graph, link)):
                continue  # a pull keeps another mean: see the test that they come back
            x = (w * x).mean(0)
        assert (x - POINT).abs().max() < 1e-12, (graph, link, compression)


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_push_keeps_the_sum_and_a_pull_keeps_a_consensus(graph):
    rows = torch.as_tensor(np.random.default_rng(1).normal(size=(AGENTS, WIDTH)))
    for _, link, compression in (case for case in network_cases() if case[0] == graph):
        network = started(graph, **LINKS[link] | COMPRESSIONS[compression])
        pushed, weights, pulled = rows, torch.ones(AGENTS, 1).double(), POINT.repeat(AGENTS, 1)
        for _ in range(3):
            pushed, weights = network.push_sum(pushed, weights)
            pulled = network.pull(pulled)
            network.end_iteration()
        assert (pushed.sum(0) - rows.sum(0)).abs().max() < 1e-12, (link, compression)
        assert float(weights.sum()) == pytest.approx(AGENTS)
        assert is_random(compression) or (pulled - POINT).abs().max() < 1e-12, (link, compression)


@cache
def network_cases():
    return pairwise(GRAPHS, LINKS, COMPRESSIONS)


@pytest.mark.parametrize("link", ["ideal", "link_failure"])
@pytest.mark.parametrize("graph", ["ring", "one_peer_exponential", "unbalanced"])
def test_agents_that_random_compression_parts_come_back(graph, link):
    most = {"compression": {"kind": "rand_k", "share": 0.8}, "consensus_step": 0.8}
    network = started(graph, **LINKS[link] | most)
    pulled = pushed = POINT.repeat(AGENTS, 1)
    weights = torch.ones(AGENTS, 1).double()
    for _ in range(80):
        pulled = network.pull(pulled)
        pushed, weights = network.push_sum(pushed, weights)
        network.end_iteration()
    assert (pulled - POINT).abs().max() < 1e-3
    assert (pushed / weights - POINT).abs().max() < 1e-3


@pytest.mark.parametrize("graph", ["edges", "directed_ring", "unbalanced"])
@pytest.mark.parametrize("call", ["push", "pull"])
def test_a_compressed_mixing_is_a_choco_step(graph, call):
    w = getattr(started(graph), call)(torch.eye(AGENTS).double())
    network = started(graph, **COMPRESSIONS["top_k"])
    top_k = conditions(COMPRESSIONS["top_k"]).compression
    h = torch.zeros(AGENTS, WIDTH).double()
    for v in torch.as_tensor(np.random.default_rng(2).normal(size=(3, AGENTS, WIDTH))):
        h += torch.stack([top_k.compress(row, torch.Generator()) for row in v - h])
        np.testing.assert_allclose(getattr(network, call)(v), v + 0.3 * (w @ h - h), atol=1e-14)
        network.end_iteration()


# What is reported


def mixings(network, iterations):
    """The matrix that each iteration applies. Where there is a W, `push` is `mix`."""
    matrices = []
    for _ in range(iterations):
        matrices.append(network.push(torch.eye(network.agents).double()).numpy())
        network.end_iteration()
    return np.stack(matrices)


def mean_square_rho(matrices):
    mean_square = (matrices.mT @ matrices).mean(0)
    return np.linalg.norm(mean_square - 1 / len(mean_square), 2) ** 0.5


def second_eigenvalue(matrices):
    return np.sort(abs(np.linalg.eigvals(matrices[0])))[:-1].max(initial=0)


def least_eigenvalue(matrices):
    return np.linalg.eigvalsh((matrices + matrices.mT).mean(0) / 2)[0]


@pytest.mark.parametrize("graph", GRAPHS | SMALL_GRAPHS)
def test_the_spectrum_is_that_of_one_mixing(graph):
    form = topology(graph).form
    settings = [*EASED, {"rounds": 3}] if form == "fixed" else EASED
    iterations, tolerance = len(topology(graph).period) or 1, 1e-7
    if form == "matchings":  # only a sample of them
        settings, iterations, tolerance = [{}, EASED[-1]], 300, 0.07
    rho_of = second_eigenvalue if form == "directed" else mean_square_rho
    for setting in settings:
        network = started(graph, **setting)
        matrices = mixings(network, iterations)
        assert network.mixed_rho == pytest.approx(rho_of(matrices), abs=tolerance), setting
        assert network.least_eigenvalue == pytest.approx(least_eigenvalue(matrices), abs=tolerance)
        assert setting or network.rho == network.mixed_rho


@pytest.mark.parametrize("graph", GRAPHS | SMALL_GRAPHS)
def test_degrees_and_bytes_are_those_of_the_links_that_are_used(graph):
    identity = torch.eye(topology(graph).agents).double()
    for link in ("ideal", "consensus_step", "link_failure", "offline"):
        network = started(graph, **LINKS[link])
        for _ in range(3):
            before = network.counts["bytes"]
            hears = network.push(identity).fill_diagonal_(0) != 0
            sent = network.counts["bytes"] - before
            assert network.degrees == hears.sum(1).tolist()
            assert torch.equal(network.neighbor_sum(identity), hears.double())
            if not Conditions.parse(LINKS[link]).fails:  # a lost message counts as sent
                assert sent == pytest.approx(np.mean(network.degrees) * identity[0].nbytes)
            network.end_iteration()


def test_failures_and_compression_are_left_out_of_the_spectrum():
    plain = started("ring")
    for section in (LINKS["link_failure"], LINKS["offline"], *COMPRESSIONS.values()):
        network = started("ring", **section)
        assert network.mixed_rho == plain.mixed_rho == plain.rho
        assert network.least_eigenvalue == plain.least_eigenvalue


FIRST_PAIR = np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
ROTATION = np.roll(np.eye(3), 1, axis=0)
SAME_PAIR_AGAIN = [FIRST_PAIR, ROTATION, ROTATION @ FIRST_PAIR @ ROTATION.T]
"""After agents 0 and 1 average, a rotation makes them the pair that averages next."""


def test_rounds_that_settle_only_over_several_mixings_keep_rho_below_one():
    network = started(SAME_PAIR_AGAIN, repeats=3)
    assert mean_square_rho(mixings(network, 1)) == pytest.approx(1)
    assert network.mixed_rho == network.rho**3


# What is accepted


@pytest.mark.parametrize("setting", [*EASED, {"rounds": 3}], ids=str)
def test_deepstorms_beta_is_limited_by_the_rho_that_it_will_read(setting):
    limit = diminishing(0.3, started("ring", **setting).mixed_rho).beta_limit()
    section = dict(setting)
    entry = {"kind": "deepstorm", "step": 0.3, "rounds": section.pop("rounds", 1)}
    for factor in (0.99, 1.01):
        method = methods.METHODS.build(entry | {"beta": factor * limit})
        found = [*method.faults(topology("ring"), 9)]
        found += link_faults(method, topology("ring"), conditions(section))
        assert bool(found) == (factor > 1)


def test_a_doubly_stochastic_matrix_need_not_be_symmetric(tmp_path):
    w = (np.eye(3) + 2 * ROTATION) / 3
    np.savetxt(tmp_path / "w.csv", w, fmt="%.4f", delimiter=",")
    for graph in (w, [w], {"kind": "matrix", "file": str(tmp_path / "w.csv")}):
        assert not list(link_faults(method_of("dpsgd"), topology_of(graph), Conditions()))
        assert "not symmetric" in str(
            *link_faults(method_of("d2"), topology_of(graph), Conditions())
        )
        np.testing.assert_allclose(mixings(started(graph), 1)[0], w, atol=1e-4)


def test_rounds_that_never_settle_are_refused():
    def refusals(rounds, **section):
        return list(link_faults(method_of("dsgt"), topology_of(rounds), conditions(section)))

    rotated_back = [*SAME_PAIR_AGAIN, ROTATION.T]
    assert "undo each other" in str(refusals(rotated_back))
    assert not refusals(rotated_back, consensus_step=0.5)
    assert not refusals(SAME_PAIR_AGAIN)


@pytest.mark.parametrize("link", ["ideal", "link_failure"])
@pytest.mark.parametrize("graph", GRAPHS)
def test_a_w_is_accepted_if_and_only_if_it_is_doubly_stochastic(graph, link):
    network = started(graph, **LINKS[link])
    identity = torch.eye(AGENTS).double()
    assert (not faults("dpsgd", graph, LINKS[link])) == is_balanced(graph, link)
    if is_balanced(graph, link):
        assert torch.equal(network.mix(identity), network.push(identity))
    elif topology(graph).form == "directed":
        with pytest.raises(dstorm.DstormError, match="use `push` and `pull`"):
            network.mix(identity)
