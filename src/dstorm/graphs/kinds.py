"""The graphs that a study can name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import StrictFloat, StrictInt, model_validator

from dstorm.base.errors import DstormError
from dstorm.base.io.lookup import require_file
from dstorm.base.settings import Family, added
from dstorm.graphs import changing, shapes
from dstorm.graphs.edge_list import EdgeList
from dstorm.graphs.files import reading
from dstorm.graphs.shapes import Graph
from dstorm.graphs.topology import Topology, check_size
from dstorm.graphs.weights import Rule, from_arrows, from_matrix


class Edges(Graph):
    """Your own list of edges, in the study or in a file."""

    edges: list[list[StrictInt | StrictFloat | str]] | None = None
    """Pairs of agents, by number or by name, as in [[0, 1], [1, 2]]. A third entry is a weight."""
    file: str | None = None
    """A text file with one edge on each line, or a GML, GraphML or Matrix Market file."""
    weights: Rule | Literal["given"] | None = None
    """`given` takes the listed weights as those of the mixing matrix. The default is `metropolis`
    if the edges have no weights; if they have, there is no default."""
    directed: bool = added(False)
    """Whether each edge leads only from its first end to its second."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.edges is None) == (self.file is None):
            raise ValueError("give either `edges`, as in [[0, 1], [1, 2]], or a `file` of them")
        if self.directed and self.weights:
            raise ValueError("a directed graph's weights follow from its degrees: leave them out")
        return self

    def files(self, folder: Path = Path()) -> list[Path]:
        return [] if self.file is None else [require_file("graph", self.file, folder)]

    def build(self, folder: Path = Path()) -> Topology:
        if self.edges is not None:
            listing = EdgeList.inline(self.edges)
        else:
            listing = reading.read_edges(self.files(folder)[0], self.directed)
        if self.directed or (listing.is_one_way and not self.weights):
            return listing.directed(self.agents)
        return listing.topology(self.agents, self.weights)


class Matrix(Graph):
    """Your own mixing matrix, or an adjacency matrix, from a file."""

    file: str
    """A square table as text, with or without names around it, or a .npy or Matrix Market file."""
    weights: Rule | Literal["given"] = "given"
    """With `given` the file is the mixing matrix. Otherwise its non-zeros only mark the edges."""

    def files(self, folder: Path = Path()) -> list[Path]:
        return [require_file("graph", self.file, folder)]

    def build(self, folder: Path = Path()) -> Topology:
        matrix, names, notes = reading.read_matrix(self.files(folder)[0])
        if self.agents not in (None, len(matrix)):
            raise DstormError(f"{self.file} has {len(matrix)} rows, but `agents` is {self.agents}")
        return from_matrix(matrix, self.weights, names, notes)


_KINDS: dict[str, type[Graph]] = {
    "ring": shapes.Ring,
    "ladder": shapes.Ladder,
    "path": shapes.Line,
    "star": shapes.Star,
    "grid": shapes.Grid,
    "torus": shapes.Torus,
    "hypercube": shapes.Hypercube,
    "exponential": shapes.Exponential,
    "complete": shapes.Complete,
    "random": shapes.Random,
    "random_regular": shapes.RandomRegular,
    "random_geometric": shapes.RandomGeometric,
    "one_peer_exponential": changing.OnePeerExponential,
    "base": changing.Base,
    "random_matching": changing.RandomMatching,
    "sequence": changing.Rounds,
    "directed_ring": shapes.DirectedRing,
    "directed_exponential": shapes.DirectedExponential,
    "edges": Edges,
    "matrix": Matrix,
}
GRAPHS = Family("graph", Graph, _KINDS)


def topology_of(graph: Any, folder: Path = Path()) -> Topology:
    """Of a study's `graph` entry, a networkx graph, a mixing matrix, or a list of these two."""
    if isinstance(graph, Topology):
        return graph
    if hasattr(graph, "toarray"):  # a sparse matrix, which may be a mapping too
        check_size(max(getattr(graph, "shape", [1])))
        graph = graph.toarray()
    if isinstance(graph, Graph | Mapping | str):
        return GRAPHS.build(graph, folder).build(folder)
    if hasattr(graph, "adjacency"):
        return _from_networkx(graph)
    is_list = isinstance(graph, list | tuple) or getattr(graph, "ndim", 0) == 3
    if (
        is_list
        and (rounds := list(graph))
        and (hasattr(rounds[0], "adjacency") or getattr(rounds[0], "ndim", 0) == 2)
    ):
        return changing.from_list(rounds)
    try:
        matrix = np.asarray(graph).astype(float, casting="same_kind")
    except (TypeError, ValueError, RuntimeError):
        raise DstormError(
            "a graph is a mapping such as {'kind': 'ring', 'agents': 8}, a networkx graph, or a"
            f" mixing matrix as a square array of numbers, or a list of either of the last two,"
            f" but this is {graph!r:.60}"
        ) from None
    return from_matrix(matrix, "given", None)


def _from_networkx(graph: Any) -> Topology:
    import networkx as nx

    check_size(len(graph))
    numbered = all(isinstance(node, int | np.integer) for node in graph)
    nodes = sorted(graph) if numbered else list(graph)
    names = None if nodes == list(range(len(nodes))) else [str(node) for node in nodes]
    notes = []
    if any(weight != 1 for *_, weight in graph.edges(data="weight", default=1)):
        notes = ["the edges' own weights are not used; to use them, pass a mixing matrix instead"]
    links = nx.to_numpy_array(graph, nodes, weight=None) != 0
    if (links != links.T).any():
        return from_arrows(links, names, notes)
    return from_matrix(links.astype(float), "metropolis", names, notes)
