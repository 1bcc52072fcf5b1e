"""What a network reports about one mixing is what mixing an identity matrix shows."""

import numpy as np
import pytest
import torch

from dstorm.graphs.kinds import topology_of
from dstorm.network.compression import TopK
from dstorm.network.conditions import Conditions
from dstorm.network.network import Network
from dstorm.network.transport.world import World

EASED = [
    {},
    {"repeats": 2},
    {"repeats": 3},
    {"consensus_step": 0.4},
    {"consensus_step": 0.9, "repeats": 2},
]


def started(graph, rounds=1, **conditions):
    """A network after a method's `init`."""
    topology = topology_of(graph)
    template = torch.eye(topology.agents).double()
    network = Network(topology, World(), template, rounds, conditions=Conditions(**conditions))
    network.end_iteration()
    return network


def mixings(network, iterations):
    """The matrix that each iteration applies. On an undirected graph, `push` is `mix`."""
    matrices = []
    for _ in range(iterations):
        matrices.append(network.push(torch.eye(network.agents).double()).numpy())
        network.end_iteration()
    return np.stack(matrices)


def mean_square_rho(matrices):
    mean_square = (matrices.mT @ matrices).mean(0)
    return np.linalg.norm(mean_square - 1 / len(mean_square), 2) ** 0.5


def least_eigenvalue(matrices):
    return np.linalg.eigvalsh((matrices + matrices.mT).mean(0) / 2)[0]


@pytest.mark.parametrize("conditions", EASED, ids=str)
@pytest.mark.parametrize(
    "graph",
    [
        {"kind": "ladder", "agents": 8},
        {"kind": "complete", "agents": 5},
        {"kind": "ring", "agents": 1},
        np.array([[0.1, 0.9], [0.9, 0.1]]),  # its ρ comes from a negative eigenvalue
        {"kind": "base", "agents": 6},
        {"kind": "one_peer_exponential", "agents": 8},
        {"kind": "sequence", "agents": 3, "graphs": [[[0, 1]], [[1, 2]]]},
    ],
    ids=str,
)
def test_on_fixed_graphs_and_sequences(graph, conditions):
    network = started(graph, **conditions)
    matrices = mixings(network, len(topology_of(graph).period) or 1)
    assert network.mixed_rho == pytest.approx(mean_square_rho(matrices), abs=1e-7)
    assert network.least_eigenvalue == pytest.approx(least_eigenvalue(matrices), abs=1e-12)


def test_with_chebyshev_rounds():
    network = started({"kind": "ladder", "agents": 8}, rounds=3)
    matrices = mixings(network, 1)
    assert network.mixed_rho == pytest.approx(mean_square_rho(matrices))
    assert network.least_eigenvalue == pytest.approx(least_eigenvalue(matrices))


@pytest.mark.parametrize("conditions", EASED, ids=str)
def test_on_a_directed_graph(conditions):
    edges = [[0, 1], [1, 2], [2, 3], [3, 0], [0, 2]]
    network = started({"kind": "edges", "edges": edges, "directed": True}, **conditions)
    matrices = mixings(network, 1)
    assert network.mixed_rho == pytest.approx(np.sort(abs(np.linalg.eigvals(matrices[0])))[-2])
    assert network.least_eigenvalue == pytest.approx(least_eigenvalue(matrices))


def test_on_random_matchings():
    network = started({"kind": "random_matching", "agents": 3}, consensus_step=0.5, repeats=2)
    matrices = mixings(network, 200)
    assert network.mixed_rho == pytest.approx(mean_square_rho(matrices), abs=0.03)
    assert network.least_eigenvalue == pytest.approx(least_eigenvalue(matrices), abs=0.03)


def test_failures_and_compression_are_left_out():
    ring = {"kind": "ring", "agents": 8}
    plain = started(ring)
    failing = started(ring, link_failure=0.5)
    compressed = started(ring, compression=TopK(share=0.1), consensus_step=0.2)
    for network in (failing, compressed):
        assert network.mixed_rho == plain.mixed_rho == plain.rho
        assert network.least_eigenvalue == plain.least_eigenvalue


def test_rounds_that_undo_each_other_keep_rho_below_one():
    """After agents 0 and 1 average, a rotation makes them the pair that averages next."""
    first_pair = np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
    rotation = np.roll(np.eye(3), 1, axis=0)
    network = started([first_pair, rotation, rotation @ first_pair @ rotation.T], repeats=3)
    assert mean_square_rho(mixings(network, 1)) == pytest.approx(1)
    assert network.mixed_rho == network.rho**3


def test_degrees_count_the_links_that_deliver():
    network = started({"kind": "base", "agents": 7, "degree": 2}, link_failure=0.3)
    for _ in range(6):
        degrees = network.degrees
        assert degrees == network.neighbor_sum(torch.eye(7).double()).sum(1).tolist()
        network.end_iteration()
