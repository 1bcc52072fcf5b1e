"""Chebyshev acceleration, against its definition."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev

from dstorm.graphs.chebyshev import accelerated_rho, chebyshev, sufficient_rounds
from dstorm.graphs.kinds import topology_of
from dstorm.network.network import Network
from dstorm.network.transport.world import World

graphs = st.builds(
    dict,
    kind=st.sampled_from(["random", "random_regular", "random_geometric"]),
    agents=st.integers(2, 40),
    seed=st.integers(0, 1000),
    weights=st.sampled_from(["laplacian", "metropolis", "uniform"]),
) | st.builds(dict, kind=st.sampled_from(["ring", "path", "star"]), agents=st.integers(1, 60))


def operator(topology, rounds):
    return chebyshev(topology.weights.__matmul__, np.eye(topology.agents), topology.rho, rounds)


def distance_to_averaging(matrix):
    return np.linalg.norm(matrix - 1 / len(matrix), 2)


@given(graphs, st.integers(1, 40))
def test_the_operator_keeps_the_mean_and_meets_the_papers_bound(graph, rounds):
    topology = topology_of(graph)
    mixed = operator(topology, rounds)
    np.testing.assert_allclose(mixed, mixed.T, atol=1e-12)
    np.testing.assert_allclose(mixed.sum(0), 1, atol=1e-12)
    distance = distance_to_averaging(mixed)
    assert distance <= 2 * (1 - math.sqrt(1 - topology.rho)) ** rounds + 1e-12
    assert distance <= topology.rho**rounds + 1e-12
    assert accelerated_rho(topology.rho, rounds) == pytest.approx(distance, abs=1e-11)


@given(st.floats(0.05, 0.999), st.integers(1, 30))
def test_it_is_the_scaled_chebyshev_polynomial(rho, rounds):
    points, polynomial = np.linspace(-rho, 1, 9), Chebyshev.basis(rounds)
    found = chebyshev(points.__mul__, np.ones(9), rho, rounds)
    np.testing.assert_allclose(found, polynomial(points / rho) / polynomial(1 / rho), atol=1e-11)


@given(graphs)
def test_the_sufficient_rounds_suffice(graph):
    topology = topology_of(graph)
    mixed = operator(topology, sufficient_rounds(topology.rho))
    assert (1 - distance_to_averaging(mixed)) ** 2 >= 0.5


def test_a_ring_of_32():
    ring = topology_of({"kind": "ring", "agents": 32, "weights": "uniform"})
    assert sufficient_rounds(ring.rho) == 18
    assert accelerated_rho(ring.rho, 18) == pytest.approx(0.1101, abs=5e-5)
    assert distance_to_averaging(operator(ring, 18)) == pytest.approx(0.1101, abs=5e-5)


@pytest.mark.parametrize("agents", [1, 6])
@pytest.mark.parametrize("rounds", [1, 2, 7])
def test_a_graph_that_averages_needs_no_division_by_rho(agents, rounds):
    complete = topology_of({"kind": "complete", "agents": agents})
    assert complete.rho == accelerated_rho(complete.rho, rounds) == 0
    np.testing.assert_allclose(operator(complete, rounds), 1 / agents, atol=1e-15)


def test_very_many_rounds_do_not_overflow():
    ring = topology_of({"kind": "ring", "agents": 8})  # μ passes 1e308 before round 1,100
    np.testing.assert_allclose(operator(ring, 20_000), 1 / 8, atol=1e-10)
    assert 0 <= accelerated_rho(ring.rho, 20_000) < 1e-300


@pytest.mark.parametrize("graph", [{"kind": "ladder"}, {"kind": "random", "probability": 0.8}])
def test_the_network_applies_it_on_sparse_and_dense_graphs(graph):
    topology = topology_of({**graph, "agents": 30})
    rows = torch.eye(30, dtype=torch.float64)
    network = Network(topology, World(), rows, rounds=4)
    wanted = operator(topology, 4)
    np.testing.assert_allclose(network.mix(rows), wanted, atol=1e-14)
    assert network.least_eigenvalue == pytest.approx(np.linalg.eigvalsh(wanted)[0])
    assert network.counts["rounds"] == 4
