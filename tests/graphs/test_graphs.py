"""The graphs that a study can name, and storing them."""

import itertools
import json
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch

from dstorm.base.errors import DstormError
from dstorm.graphs.kinds import GRAPHS, topology_of
from dstorm.graphs.topology import Topology

SHAPES = [kind for kind in GRAPHS.kinds if kind not in ("edges", "matrix", "sequence")]


def graph(kind, agents, **settings):
    return topology_of({"kind": kind, "agents": agents, **settings})


def as_networkx(topology):
    found = nx.empty_graph(topology.agents)
    found.add_edges_from(topology.edges.tolist())
    return found


def test_rho_of_the_papers_three_graphs():
    absent = [(1, 6), (2, 3), (2, 4), (5, 7)]
    edges = [list(pair) for pair in itertools.combinations(range(8), 2) if pair not in absent]
    assert graph("ladder", 8, weights="laplacian").rho == pytest.approx(0.8918, abs=5e-5)
    assert graph("ring", 8, weights="uniform").rho == pytest.approx(0.8047, abs=5e-5)
    assert graph("edges", 8, edges=edges, weights="laplacian").rho == pytest.approx(0.375)


@pytest.mark.parametrize(
    ("kind", "settings", "wanted"),
    [
        ("ring", {}, nx.cycle_graph(7)),
        ("ring", {}, nx.path_graph(2)),
        ("ladder", {}, nx.ladder_graph(5)),
        ("path", {}, nx.path_graph(6)),
        ("star", {}, nx.star_graph(5)),
        ("complete", {}, nx.complete_graph(5)),
        ("grid", {}, nx.grid_2d_graph(3, 4)),
        ("grid", {"rows": 2}, nx.grid_2d_graph(2, 6)),
        ("torus", {}, nx.grid_2d_graph(4, 5, periodic=True)),
        ("torus", {}, nx.cycle_graph(7)),
        ("hypercube", {}, nx.hypercube_graph(4)),
        ("exponential", {}, nx.circulant_graph(16, [1, 2, 4, 8])),
        ("exponential", {}, nx.circulant_graph(11, [1, 2, 4, 8])),
        ("random", {"probability": 1}, nx.complete_graph(6)),
        ("random_geometric", {"radius": 1.5}, nx.complete_graph(6)),
    ],
)
def test_each_shape_is_what_its_name_says(kind, settings, wanted):
    assert nx.is_isomorphic(as_networkx(graph(kind, len(wanted), **settings)), wanted)


def test_numbering():
    assert graph("ladder", 5).edges.tolist() == [[0, 1], [0, 2], [1, 3], [2, 3], [2, 4]]
    assert list(as_networkx(graph("grid", 6, rows=2))[0]) == [1, 3]
    assert graph("star", 3).edges.tolist() == [[0, 1], [0, 2]]


@pytest.mark.parametrize("kind", SHAPES)
def test_every_size_that_makes_sense(kind):
    for agents in [1, 2, 4, 8] if kind == "hypercube" else range(1, 14):
        topology = graph(kind, agents)
        assert topology.agents == agents
        assert nx.is_connected(as_networkx(topology))
        if topology.form == "fixed":
            assert (topology.rho == 0) == (len(topology.edges) == agents * (agents - 1) // 2)
    assert graph(kind, 1).edges.shape == (0, 2)


@pytest.mark.parametrize("kind", ["random", "random_regular", "random_geometric"])
def test_a_random_graph_depends_on_its_seed_alone(kind):
    first, again, other = (graph(kind, 20, seed=seed).edges for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("agents", "degree"), [(2, 1), (3, 2), (200, 2), (10, 3), (40, 37)])
def test_a_regular_graph_has_its_degree(agents, degree):
    degrees = dict(as_networkx(graph("random_regular", agents, degree=degree)).degree)
    assert set(degrees.values()) == {degree}


def test_a_ring_of_1024():
    ring = graph("ring", 1024)
    assert ring.rho == pytest.approx((1 + 2 * np.cos(2 * np.pi / 1024)) / 3, abs=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "ring"}, "agents: is required"),
        ({"kind": "ring", "agents": 0}, "agents: .* 1"),
        ({"kind": "ring", "agents": 10**9}, "agents: .* 4096"),
        ({"kind": "ring", "agents": 4, "weights": "given"}, "weights"),
        ({"kind": "hypercube", "agents": 12}, "such as 8 or 16"),
        ({"kind": "torus", "agents": 10, "rows": 3}, "do not fill 3 rows"),
        ({"kind": "random_regular", "agents": 7, "degree": 3}, "be even"),
        ({"kind": "random_regular", "agents": 6, "degree": 1}, "from 2 to 5"),
        ({"kind": "random", "agents": 200, "probability": 0.001}, "raise `probability`"),
        ({"kind": "random_geometric", "agents": 200, "radius": 0.01}, "raise `radius`"),
        ({"kind": "edges"}, "either `edges`"),
        ({"kind": "edges", "edges": [[0, 1]], "file": "g.txt"}, "either `edges`"),
        ({"kind": "edges", "edges": [[0, 1], [2]]}, "edge 2"),
        ({"kind": "edges", "edges": [[0, 1], [1, False]]}, "edges.1.1"),
        ({"kind": "edges", "edges": [[0, 1, 0.5]]}, "set `weights: given`"),
        ({"kind": "edges", "edges": [[0, 1]], "agents": 3}, "node 2 has no edge"),
        ({"kind": "edges", "edges": [], "agents": 2}, "is empty"),
        (8, "square"),
        ([[1, 0], [0]], "a graph is a mapping"),
        (None, "a graph is a mapping"),
        (nx.DiGraph([(0, 1)]), "no path leads from agent 1 to agent 0"),
        (nx.Graph(), "1 to 4,096 agents"),
    ],
    ids=lambda value: str(value)[:50],
)
def test_bad_graphs_are_explained(settings, message):
    with pytest.raises(DstormError, match=message):
        topology_of(settings)


def test_inline_edges_take_names_and_weights():
    edges = [["b", "a", 0.25], ["b", "c", 0.5]]
    topology = topology_of({"kind": "edges", "edges": edges, "weights": "given"})
    assert topology.names == ["a", "b", "c"]
    assert topology.weights.tolist() == [[0.75, 0.25, 0], [0.25, 0.25, 0.5], [0, 0.5, 0.5]]
    assert graph("edges", 1, edges=[]).weights.tolist() == [[1]]


def test_python_objects():
    ring = graph("ring", 5)
    matrix = ring.weights.copy()
    for given in (
        ring,
        GRAPHS.build({"kind": "Ring", "agents": 5}),
        nx.cycle_graph([3, 4, 0, 1, 2]),
        matrix,
        matrix.tolist(),
        torch.tensor(matrix, dtype=torch.float32),
        scipy.sparse.csr_array(matrix),
        scipy.sparse.dok_array(matrix),
    ):
        np.testing.assert_allclose(topology_of(given).weights, ring.weights, atol=1e-7)
    assert np.array_equal(matrix, ring.weights)
    named = topology_of(nx.Graph([("z", "a", {"weight": 3}), ("a", "m")]))
    assert (named.names, named.edges.tolist()) == (["z", "a", "m"], [[0, 1], [1, 2]])
    assert "not used" in named.notes[0]


def test_a_topology_is_stored_whole(tmp_path):
    topology = topology_of({"kind": "edges", "edges": [["Köln", "Bonn"], ["Bonn", "Ulm"]]})
    topology.save(tmp_path / "graph.npz")
    stored = Topology.open(tmp_path / "graph.npz")
    assert json.loads(json.dumps(stored.summary())) == topology.summary()
    assert np.array_equal(stored.weights, topology.weights)
    assert np.array_equal(stored.eigenvalues, topology.eigenvalues)


def test_a_stored_topology_that_cannot_be_trusted_is_refused(tmp_path):
    path = tmp_path / "graph.npz"
    with pytest.raises(DstormError, match="cannot read"):
        Topology.open(path)
    graph("ring", 4).save(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DstormError, match="damaged"):
        Topology.open(path)
    np.savez(path, about=np.frombuffer(b'{"format": 99}', np.uint8))
    with pytest.raises(DstormError, match="upgrade dstorm"):
        Topology.open(path)


def test_a_training_job_needs_only_numpy_for_its_topology():
    code = "import sys, dstorm.graphs.topology; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"networkx", "scipy", "pandas", "torch"} & set(loaded)
