"""A different message on each link: where it arrives, and what it costs."""

import numpy as np
import pytest
import torch
from network.lasso import AGENTS, solve

import dstorm
from dstorm.graphs.kinds import topology_of
from dstorm.network.conditions import Conditions
from dstorm.network.network import Network
from dstorm.network.transport.threads import in_threads
from dstorm.network.transport.world import World

UNEVEN = {"kind": "edges", "edges": [[0, 1], [0, 2], [0, 3], [1, 2], [3, 4], [2, 5], [4, 5]]}
GRAPHS = [UNEVEN, {"kind": "base", "agents": 6}, {"kind": "random_matching", "agents": 6}]


def network_of(graph, world=None, **section):
    topology = topology_of(graph)
    template = torch.eye(topology.agents).double()
    return Network(topology, world or World(), template, 1, conditions=Conditions.parse(section))


@pytest.mark.parametrize("ranks", [1, 4])
@pytest.mark.parametrize("section", [{}, {"link_failure": 0.4, "offline": 0.2}], ids=str)
@pytest.mark.parametrize("graph", GRAPHS, ids=lambda graph: graph["kind"])
def test_each_message_reaches_its_own_receiver_over_the_links_that_mix(graph, section, ranks):
    def check(world):
        network = network_of(graph, world, **section)
        mixing = network_of(graph, **section)
        own = torch.tensor(world.agents(6))[:, None, None]
        for _ in range(6):
            w = mixing.mix(torch.eye(6).double())
            for tree in (False, True):
                neighbors = network.neighbors(tree)
                inbox = network.exchange((10.0 * own + neighbors).double(), tree)
                weights = w[own, neighbors] * (neighbors >= 0)
                torch.testing.assert_close(inbox.weights, weights)
                assert torch.equal(inbox.arrived, weights > 0)
                assert torch.equal(inbox.rows, (10.0 * neighbors + own).double() * (weights > 0))
                assert tree or inbox.arrived.sum((1, 2)).tolist() == network.degrees
            network.end_iteration()
            mixing.end_iteration()

    in_threads(ranks, check) if ranks > 1 else check(World())


def test_the_tree_spans_the_graph():
    neighbors = network_of(UNEVEN).neighbors(tree=True)[:, :, 0].tolist()
    found = [[agent for agent in row if agent >= 0] for row in neighbors]
    assert found == [[1, 2, 3], [0], [0, 5], [0, 4], [3], [2]]


def test_bytes_and_time_are_those_of_any_message():
    timed = {"latency_ms": 3, "bandwidth_mbps": 0.01, "link_failure": 0.3}
    exchanging, mixing = network_of(UNEVEN, **timed), network_of(UNEVEN, **timed)
    for _ in range(4):
        exchanging.exchange(torch.ones(6, 3, 5))
        mixing.mix(torch.ones(6, 5))
        exchanging.end_iteration()
        mixing.end_iteration()
    assert exchanging.counts == mixing.counts
    on_tree = network_of(UNEVEN)
    on_tree.exchange(torch.ones(6, 3, 5), tree=True)
    assert on_tree.counts == {"rounds": 1, "bytes": pytest.approx(2 * 5 / 6 * 20)}


def test_a_lone_agent_has_no_slots():
    inbox = network_of({"kind": "ring", "agents": 1}).exchange(torch.ones(1, 0, 4), tree=True)
    assert inbox.rows.shape == (1, 0, 4)


def test_messages_of_another_shape_are_refused():
    with pytest.raises(dstorm.DstormError, match=r"shape \[6, 3, d\]"):
        network_of(UNEVEN).exchange(torch.ones(6, 4))


class ByLink(dstorm.Method):
    """D-PSGD, written with a message for each link."""

    sends_per_link = True

    def init(self, x, problem, network):
        return {"x": x}

    def update(self, state, k, problem, network):
        x = state["x"]
        g = problem.gradient(x, problem.draw(self.batch))
        inbox = network.exchange(x[:, None].expand(-1, network.neighbors().shape[1], -1))
        mixed = x + (inbox.weights * (inbox.rows - x[:, None])).sum(1)
        return {"x": problem.prox(mixed - 0.1 * g, 0.1)}


def test_gossip_by_link_is_dpsgd():
    network = {"link_failure": 0.3, "activity": {"kind": "independent", "probability": 0.7}}
    ours = solve(8, method=ByLink(batch=4), network=network).history
    plain = solve(8, method={"kind": "dpsgd", "step": 0.1, "batch": 4}, network=network).history
    np.testing.assert_allclose(ours.drop(columns="seconds"), plain.drop(columns="seconds"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"graph": {"kind": "directed_ring", "agents": AGENTS}}, "both ways"),
        ({"network": {"compression": "half"}}, "no `compression`"),
        ({"network": {"repeats": 2}}, "no `repeats`"),
        ({"network": {"attack": {"kind": "ipm", "agents": 0}}}, "no `attack`"),
    ],
)
def test_what_would_have_no_effect_on_such_messages_is_refused(changes, message):
    with pytest.raises(dstorm.DstormError, match=message):
        solve(1, method=ByLink(batch=4), **changes)
