"""Graphs that change from round to round, and directed ones."""

import math
from functools import reduce

import networkx as nx
import numpy as np
import pytest

from dstorm.base.errors import DstormError
from dstorm.graphs.kinds import topology_of


def rounds(kind, agents, **settings):
    topology = topology_of({"kind": kind, "agents": agents, **settings})
    return [links.sparse(agents).toarray() for links in topology.period]


def left_over(matrices):
    return abs(reduce(np.matmul, matrices[::-1]) - 1 / len(matrices[0])).max()


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.slow
def test_base_graphs_average_exactly_within_their_degree_and_length(degree):
    for agents in [*range(2, 27), 97]:
        matrices = rounds("base", agents, degree=degree)
        assert left_over(matrices) < 1e-15
        assert len(matrices) <= 2 * math.log(agents, degree + 1) + 2
        for matrix in matrices:
            assert (matrix == matrix.T).all()
            assert matrix.min() > -1e-15
            assert np.count_nonzero(matrix - np.diag(matrix.diagonal()), axis=1).max() <= degree


def test_base_2_has_the_published_lengths():
    assert [len(rounds("base", agents)) for agents in (5, 6, 7, 8, 25)] == [5, 4, 5, 3, 9]


def test_one_peer_rounds_average_exactly_only_for_a_power_of_two():
    assert left_over(rounds("one_peer_exponential", 16)) == 0
    assert left_over(rounds("one_peer_exponential", 6)) > 0.01


@pytest.mark.slow
def test_rho_is_the_mean_square_contraction():
    for agents in (7, 8):
        topology = topology_of({"kind": "random_matching", "agents": agents})
        v = np.arange(agents) - (agents - 1) / 2
        mixed = [topology.links(turn, 0).sparse(agents) @ v for turn in range(400)]
        assert np.square(mixed).sum(1).mean() / (v @ v) == pytest.approx(topology.rho**2, abs=0.04)
    ring = nx.cycle_graph(6)
    assert topology_of([ring]).rho == pytest.approx(topology_of(ring).rho)


def test_a_list_of_graphs_needs_only_a_connected_union():
    halves = [nx.Graph([(0, 1), (2, 3)]), nx.Graph([(1, 2)])]
    assert topology_of(halves).edges.tolist() == [[0, 1], [1, 2], [2, 3]]
    with pytest.raises(DstormError, match="disconnected"):
        topology_of([halves[0], halves[0]])
    with pytest.raises(DstormError, match=r"graph 1 has the edge \[0, 4\]"):
        topology_of({"kind": "sequence", "agents": 4, "graphs": [[[0, 4]]]})


def test_a_digraph_is_directed_only_if_some_arrow_has_no_reverse():
    both_ways = topology_of(nx.cycle_graph(5).to_directed())
    assert both_ways.form == "fixed"
    assert (both_ways.weights == topology_of(nx.cycle_graph(5)).weights).all()
    one_way = topology_of(nx.cycle_graph(5, nx.DiGraph))
    assert (one_way.weights == topology_of({"kind": "directed_ring", "agents": 5}).weights).all()
    assert (one_way.weights[1, 0], one_way.weights[0, 1]) == (0.5, 0)
    assert one_way.rho == pytest.approx(math.cos(math.pi / 5))
