"""Mixing matrices: the rules for weights, and the checks of a user's own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dstorm.base.errors import DstormError
from dstorm.graphs.kinds import topology_of

RULES = ["laplacian", "metropolis", "uniform"]
graphs = st.builds(
    dict,
    kind=st.sampled_from(["random", "random_geometric", "ring", "star", "grid", "complete"]),
    agents=st.integers(1, 40),
    weights=st.sampled_from(RULES),
)


def ring(agents, weight):
    shift = np.roll(np.eye(agents), 1, axis=0)
    return (1 - 2 * weight) * np.eye(agents) + weight * (shift + shift.T)


@given(graphs)
def test_every_rule_meets_assumption_2(graph):
    topology = topology_of(graph)
    w, n = topology.weights, topology.agents
    assert np.array_equal(w, w.T)
    np.testing.assert_allclose(w.sum(axis=1), 1, rtol=0, atol=1e-14)
    assert w.min() >= 0
    assert np.array_equal(np.argwhere(np.triu(w, 1) > 0), topology.edges)
    np.testing.assert_allclose(topology.eigenvalues, np.sort(np.linalg.eigvals(w).real), atol=1e-9)
    assert topology.rho == pytest.approx(np.linalg.norm(w - 1 / n, 2), abs=1e-12)
    assert topology.rho < 1


def test_the_rules_on_a_triangle_with_a_tail():
    """The degrees are 1, 2, 3, 2, 2."""
    edges = [[0, 1], [1, 2], [2, 3], [2, 4], [3, 4]]
    w = {r: topology_of({"kind": "edges", "edges": edges, "weights": r}).weights for r in RULES}
    on_edges = {rule: matrix[*np.transpose(edges)] for rule, matrix in w.items()}
    np.testing.assert_allclose(on_edges["metropolis"], [1 / 3, 1 / 4, 1 / 4, 1 / 4, 1 / 3])
    np.testing.assert_allclose(on_edges["uniform"], 1 / 4)
    np.testing.assert_allclose(on_edges["laplacian"], on_edges["laplacian"][0])
    assert np.linalg.eigvalsh(w["laplacian"])[0] == pytest.approx(0, abs=1e-14)
    assert np.array_equal(topology_of({"kind": "edges", "edges": edges}).weights, w["metropolis"])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("agents", [1, 2, 7, 300])
def test_rho_is_exactly_zero_where_one_round_averages(rule, agents):
    assert topology_of({"kind": "complete", "agents": agents, "weights": rule}).rho == 0.0


@given(graphs)
def test_a_matrix_rounded_to_four_decimals_is_mended_with_a_note(graph):
    exact = topology_of(graph)
    rounded = exact.weights.round(4)
    mended = topology_of(rounded)
    assert np.array_equal(mended.edges, exact.edges)
    np.testing.assert_allclose(mended.weights.sum(axis=1), 1, rtol=0, atol=1e-14)
    np.testing.assert_allclose(mended.weights, exact.weights, atol=5e-5 * exact.agents)
    assert bool(mended.notes) == (abs(mended.weights - rounded).max() > 1e-9)


def test_rounding_that_broke_the_symmetry_is_mended():
    mended = topology_of([[0.6667, 0.3333], [0.3334, 0.6666]])
    assert mended.weights[0, 1] == mended.weights[1, 0] == pytest.approx(0.33335)
    assert "mended" in mended.notes[0]


def test_a_negative_diagonal_is_allowed():
    assert topology_of(ring(3, 0.6)).rho == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.kron(np.eye(2), ring(3, 0.3)), "disconnected: it has 2 parts .*connected graph"),
        ([[0.5, 0.5], [0.4, 0.6]], "not symmetric.* 0.5 .* 0.4 .*symmetric property"),
        (ring(4, 0.3) * 0.9, "do not sum to 1.* 0.9 .*null-space property"),
        (ring(4, 1 / 3).round(2), "do not sum to 1.*four decimals"),
        (ring(4, 0.5), "eigenvalue at -1,.*spectral property"),
        (np.kron([[0, 1], [1, 0]], np.full((3, 3), 0.3333)), "eigenvalue at -1,"),
        (ring(4, 0.8), r"eigenvalue at -2\.2"),
        (ring(4, -0.1), "is -0.1 .*decentralized property"),
        (ring(4, 1e-11), "eigenvalue 1 twice"),
        ([[1, np.nan], [np.nan, 1]], "is nan"),
        (np.ones((2, 3)) / 3, "square"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_broken_condition_has_its_own_message(matrix, message):
    with pytest.raises(DstormError, match=message):
        topology_of(matrix)
