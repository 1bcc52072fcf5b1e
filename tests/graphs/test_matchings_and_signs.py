"""Random matchings along a graph's edges, and mixing matrices with negative weights."""

from pathlib import Path

import numpy as np
import pytest
import torch

from dstorm.base.errors import DstormError
from dstorm.graphs.kinds import topology_of
from dstorm.graphs.topology import Topology
from dstorm.methods.gossip import DPSGD
from dstorm.network.conditions import Conditions
from dstorm.network.network import Network
from dstorm.network.transport.world import World
from dstorm.training.link_checks import conditions_for, link_faults

EDGES = [[0, 1], [0, 2], [0, 3], [1, 2], [3, 4]]
MATCHINGS = {"kind": "random_matching", "agents": 5, "within": {"kind": "edges", "edges": EDGES}}


def test_matchings_pair_neighbours_as_often_as_their_mean_says(tmp_path):
    topology_of(MATCHINGS).save(tmp_path / "graph.npz")
    topology = Topology.open(tmp_path / "graph.npz")
    rounds = np.stack([topology.links(number, 0).sparse(5).toarray() for number in range(800)])
    np.testing.assert_allclose(rounds @ rounds, rounds)  # each averages disjoint pairs
    assert np.argwhere(np.triu(rounds.sum(0), 1)).tolist() == topology.summary()["edges"] == EDGES
    np.testing.assert_allclose(rounds.mean(0), topology.weights, atol=0.03)
    assert topology.weights[0, 1] == 1 / 2 / (3 + 2 - 1)
    assert topology.rho**2 == pytest.approx(np.linalg.norm(topology.weights - 1 / 5, 2))


@pytest.mark.parametrize(
    ("within", "message"), [("rink", "within.kind"), ("directed_ring", "fixed, undirected")]
)
def test_matchings_need_a_fixed_graph(within, message):
    with pytest.raises(DstormError, match=message):
        topology_of(MATCHINGS | {"within": within})


def ring_with_a_chord(folder, chord):
    w = topology_of({"kind": "ring", "agents": 4}).weights.copy()
    w[[0, 2], [2, 0]] = chord
    w[[0, 2], [0, 2]] -= chord
    np.save(folder / "w.npy", w)
    return w, {"kind": "matrix", "file": str(folder / "w.npy"), "negative_weights": True}


def test_negative_weights_mix_on_request_over_links_that_never_fail(tmp_path):
    w, graph = ring_with_a_chord(tmp_path, -0.1)
    with pytest.raises(DstormError, match="negative_weights: true"):
        topology_of(graph | {"negative_weights": False})
    topology = topology_of(graph)
    identity = torch.eye(4).double()
    for repeats in (1, 2):
        network = Network(topology, World(), identity, 1, conditions=Conditions(repeats=repeats))
        np.testing.assert_allclose(network.mix(identity), np.linalg.matrix_power(w, repeats))
    method = DPSGD(step=1)
    failing = conditions_for(method, Conditions(link_failure=0.1), Path(), "method")
    assert "negative weights" in str(list(link_faults(method, topology, failing)))


def test_negative_weights_that_make_mixing_diverge_are_refused(tmp_path):
    with pytest.raises(DstormError, match="mixing diverges"):
        topology_of(ring_with_a_chord(tmp_path, -0.5)[1])
