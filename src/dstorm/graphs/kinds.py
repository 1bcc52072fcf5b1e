"""The graphs that a study can name."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import StrictFloat, StrictInt, model_validator

from dstorm.base.errors import DstormError, SettingsError
from dstorm.base.io.lookup import require_file
from dstorm.base.settings import Family, added
from dstorm.graphs import changing, objects, shapes
from dstorm.graphs.edge_list import EdgeList
from dstorm.graphs.files import matrices, reading
from dstorm.graphs.shapes import Graph
from dstorm.graphs.topology import Topology
from dstorm.graphs.weights import Rule, from_matrix


class Edges(Graph):
    """Your own list of edges, in the study or in a file."""

    edges: list[list[StrictInt | StrictFloat | str]] | None = None
    """Pairs of agents, by number or by name, as in [[0, 1], [1, 2]]. A third entry is a weight."""
    file: str | None = None
    """A text file with one edge on each line, or a GML, GraphML, METIS or Matrix Market file."""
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
            edge_list = EdgeList.inline(self.edges)
        else:
            edge_list = reading.read_edges(self.files(folder)[0], self.directed)
        if self.directed or (edge_list.is_one_way and not self.weights):
            return edge_list.directed_topology(self.agents)
        return edge_list.undirected_topology(self.agents, self.weights)


class Matrix(Graph):
    """Your own mixing matrix, or an adjacency matrix, from a file."""

    file: str
    """A square table as text, with or without names around it, or a .npy or Matrix Market file."""
    weights: Rule | Literal["given"] = "given"
    """With `given` the file is the mixing matrix. Otherwise its non-zeros only mark the edges."""
    negative_weights: bool = added(False)
    """Whether a given, symmetric matrix may have negative weights, as fastest-mixing ones do."""

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        if self.weights != "given":
            yield "negative_weights", f"with weights {self.weights}"

    def files(self, folder: Path = Path()) -> list[Path]:
        return [require_file("graph", self.file, folder)]

    def build(self, folder: Path = Path()) -> Topology:
        matrix, names, notes = matrices.read_matrix(self.files(folder)[0])
        if self.agents not in (None, len(matrix)):
            raise DstormError(f"{self.file} has {len(matrix)} rows, but `agents` is {self.agents}")
        if self.weights == "given" and not self.negative_weights:
            return objects.from_mixing_matrix(matrix, names, list(notes))
        return from_matrix(matrix, self.weights, names, notes, self.negative_weights)


class RandomMatching(changing.Unweighted):
    """In each round, random pairs average. The run's seed draws them."""

    within: Any = added(None)
    """A graph, such as `ring` or {kind: edges, file: …}: only its neighbours are paired."""

    def files(self, folder: Path = Path()) -> list[Path]:
        return [] if self.within is None else self._graph_within(folder).files(folder)

    def build(self, folder: Path = Path()) -> Topology:
        if self.within is None:
            return changing.all_matchings(self.agents)
        return changing.matchings_along_edges(self._graph_within(folder).build(folder), self.agents)

    def _graph_within(self, folder: Path) -> Graph:
        entry = {"kind": self.within} if isinstance(self.within, str) else self.within
        if isinstance(entry, Mapping):
            entry = {"agents": self.agents, **entry}
        try:
            return GRAPHS.build(entry, folder)
        except SettingsError as error:
            raise error.under("within") from None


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
    "random_matching": RandomMatching,
    "sequence": changing.Rounds,
    "directed_ring": shapes.DirectedRing,
    "directed_exponential": shapes.DirectedExponential,
    "edges": Edges,
    "matrix": Matrix,
}
GRAPHS = Family("graph", Graph, _KINDS)


def topology_of(graph: Any, folder: Path = Path()) -> Topology:
    """The topology of whatever `dstorm.train` takes as its `graph`.

    That is a study's `graph` entry, a networkx graph, a mixing matrix, or a list of these.
    """
    if objects.is_list_of_graphs(graph):
        return objects.from_list([_built_as_round(entry, folder) for entry in graph])
    graph = _built(graph, folder)
    return graph if isinstance(graph, Topology) else objects.from_object(graph)


def _built(graph: Any, folder: Path) -> Any:
    """The topology of a study's entry, and anything else as it is."""
    is_sparse = hasattr(graph, "toarray")  # one sparse format is a mapping too
    if isinstance(graph, Graph | Mapping | str) and not is_sparse:
        return GRAPHS.build(graph, folder).build(folder)
    return graph


def _built_as_round(graph: Any, folder: Path) -> Any:
    try:
        return _built(graph, folder)
    except DstormError as error:
        raise DstormError(
            "a study's entry in a list must be a whole graph, unlike a networkx graph, a matrix or"
            f" a round of `kind: sequence`: {error}"
        ) from None
