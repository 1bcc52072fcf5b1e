"""Graphs that are Python objects: networkx graphs and matrices, alone or in a list.

Each becomes a `Given` first, so a graph means the same in a list as it does alone.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.graphs import weights
from dstorm.graphs.changing import from_rounds
from dstorm.graphs.links import Links
from dstorm.graphs.nodes import as_nodes, in_agent_order, order_note, with_columns_as_rows
from dstorm.graphs.topology import Topology, check_size


@dataclass(frozen=True)
class Given:
    """A graph as a square matrix, with its nodes in the user's order."""

    matrix: np.ndarray
    """Mixing weights; or booleans, where [i, j] says that i sends to j."""
    nodes: list[Hashable] | None = None
    """The node of each row and column, if they are labelled."""
    notes: list[str] = field(default_factory=list)


def is_list_of_graphs(graph: Any) -> bool:
    """As opposed to a matrix that is written as a list of rows."""
    if not isinstance(graph, list | tuple):
        return getattr(graph, "ndim", 0) == 3 and graph.shape[0] > 0
    if not graph:
        return False
    first = graph[0]
    if isinstance(first, list | tuple):
        return bool(first) and np.iterable(first[0])
    is_described = isinstance(first, Mapping | Topology) or hasattr(first, "build")
    return is_described or _is_networkx(first) or getattr(first, "ndim", 0) == 2


def from_object(graph: Any) -> Topology:
    """The topology of one networkx graph or mixing matrix."""
    given = _as_given(graph)
    nodes = _all_nodes([given])
    names, notes = _names_and_notes(nodes, [given])
    matrix = _in_order(given, nodes)
    if matrix.dtype != bool:
        return from_mixing_matrix(matrix, names, notes)
    if (matrix != matrix.T).any():
        return weights.from_directed(matrix, names, notes)
    return weights.from_adjacency(matrix, "metropolis", names, notes)


def from_mixing_matrix(matrix: np.ndarray, names: weights.Names, notes: list[str]) -> Topology:
    """The topology of a user's W. One that is not symmetric is a sequence of one round."""
    weights.check_square(matrix)
    if not weights.is_one_way_w(matrix):
        return weights.from_matrix(matrix, "given", names, notes)
    matrix, mended = weights.doubly_stochastic(matrix, names)
    topology = from_rounds([Links.of_matrix(matrix)], len(matrix), names)
    return replace(topology, notes=[*notes, *mended])


def from_list(graphs: Sequence[Any]) -> Topology:
    """The topology that repeats these graphs. A node that one of them lacks rests in that round."""
    givens = [_as_given(graph) for graph in graphs]
    nodes = _all_nodes(givens)
    names, notes = _names_and_notes(nodes, givens)
    rounds = []
    for number, given in enumerate(givens, 1):
        try:
            matrix, mended = _round_weights(_in_order(given, nodes), names)
        except DstormError as error:
            raise DstormError(f"graph {number} of the list: {error}") from None
        rounds.append(Links.of_matrix(matrix))
        notes += mended
    return replace(from_rounds(rounds, len(nodes), names), notes=list(dict.fromkeys(notes)))


def _round_weights(matrix: np.ndarray, names: weights.Names) -> tuple[np.ndarray, list[str]]:
    """A round's weights between agents, as they are for that graph alone, and any notes."""
    if matrix.dtype != bool:
        return weights.doubly_stochastic(matrix, names)
    arrows = matrix & ~np.eye(len(matrix), dtype=bool)
    if (arrows == arrows.T).all():
        return weights.edge_weights(arrows, "metropolis"), []
    shares = weights.directed_weights(arrows)
    if not np.allclose(shares.sum(axis=1), 1, rtol=0, atol=1e-12):
        raise DstormError(
            "a directed round must give each agent as much as it sends: pass doubly stochastic"
            " matrices, or one directed graph alone"
        )
    return shares, []


def _all_nodes(givens: list[Given]) -> list[Hashable]:
    """The node of each agent. Matrices without labels number those that no other graph names."""
    nodes = in_agent_order(node for given in givens for node in given.nodes or ())
    size = max(len(given.matrix) for given in givens)
    if len(nodes) < size:
        nodes = in_agent_order([*range(size), *nodes])
    check_size(len(nodes))
    return nodes


def _names_and_notes(nodes: list[Hashable], givens: list[Given]) -> tuple[weights.Names, list[str]]:
    notes = [note for given in givens for note in given.notes]
    if nodes == list(range(len(nodes))):
        return None, notes
    names = [str(node) for node in nodes]
    return names, [*notes, order_note(names)]


def _in_order(given: Given, nodes: list[Hashable]) -> np.ndarray:
    """The matrix with a row and a column for each of `nodes`."""
    if given.nodes is None:
        if len(given.matrix) != len(nodes):
            raise DstormError(f"it has {len(given.matrix)} agents, but the others {len(nodes)}")
        return given.matrix
    agent_of = {node: agent for agent, node in enumerate(nodes)}
    agents = [agent_of[node] for node in given.nodes]
    matrix = np.eye(len(nodes), dtype=given.matrix.dtype)
    matrix[np.ix_(agents, agents)] = given.matrix
    return matrix


def _as_given(graph: Any) -> Given:
    if isinstance(graph, Topology):
        if graph.form not in ("fixed", "directed"):
            raise DstormError("a graph that changes cannot be a round of a list: list its rounds")
        return Given(graph.weights, as_nodes(graph.names) if graph.names else None, graph.notes)
    if _is_networkx(graph):
        return _of_networkx(graph)
    matrix = _as_matrix(graph)
    return _of_frame(graph, matrix) if hasattr(graph, "columns") else Given(matrix)


def _is_networkx(graph: Any) -> bool:
    """Told without importing networkx, which is slow."""
    return hasattr(graph, "is_multigraph")


def _of_networkx(graph: Any) -> Given:
    import networkx as nx

    if len(graph):  # a round may be empty
        check_size(len(graph))
    notes = []
    if any(weight != 1 for *_, weight in graph.edges(data="weight", default=1)):
        notes = ["the edges' own weights are not used; to use them, pass a mixing matrix instead"]
    return Given(nx.to_numpy_array(graph, weight=None) != 0, as_nodes(graph), notes)


def _as_matrix(graph: Any) -> np.ndarray:
    """From an array, nested lists, a DataFrame, a tensor, or a sparse matrix of any format."""
    if hasattr(graph, "toarray") or hasattr(graph, "detach"):
        check_size(max(graph.shape, default=1))  # before it is made dense
        graph = graph.toarray() if hasattr(graph, "toarray") else graph.detach().cpu().to_dense()
    try:
        matrix = np.asarray(graph).astype(float, casting="same_kind")
    except (TypeError, ValueError, RuntimeError):
        raise DstormError(
            "a graph is a mapping such as {'kind': 'ring', 'agents': 8}, a networkx graph, a"
            " mixing matrix as a square array of numbers, or a list of these,"
            f" but this is {graph!r:.60}"
        ) from None
    weights.check_square(matrix)
    return matrix


def _of_frame(frame: Any, matrix: np.ndarray) -> Given:
    """A DataFrame's labels are its nodes. An axis that merely counts has the other's labels."""
    rows = list(getattr(frame, "index", range(len(matrix))))
    columns = list(frame.columns)
    counted = list(range(len(matrix)))
    if set(rows) != set(columns):
        rows = columns if rows == counted else rows
        columns = rows if columns == counted else columns
    if len(set(rows)) < len(rows):
        return Given(matrix)
    return Given(with_columns_as_rows(matrix, rows, columns, "the matrix"), as_nodes(rows))
