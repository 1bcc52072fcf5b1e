"""The base class of a study's graphs, and those that follow from their size: rings, grids, …."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dstorm.base.errors import DstormError
from dstorm.base.randomness import stream
from dstorm.base.settings import Component, added
from dstorm.graphs.topology import MAX_AGENTS, Topology
from dstorm.graphs.weights import Rule, components, from_adjacency, from_directed


class Graph(Component):
    """The settings of a graph, from which `build` makes its topology."""

    agents: int | None = Field(None, ge=1, le=MAX_AGENTS)
    """The number of agents. It follows from the edges or the matrix; if given, it must agree."""
    weights: Rule | Literal["given"] | None = None
    """How the edges are weighted."""

    @abstractmethod
    def build(self, folder: Path = Path()) -> Topology:
        """The checked topology. Files are looked up in `folder`, then in DSTORM_DATA."""

    def files(self, folder: Path = Path()) -> list[Path]:
        """The files that `build` reads."""
        return []


class Shape(Graph):
    """A graph that follows from its size."""

    agents: int = Field(ge=1, le=MAX_AGENTS)
    """The number of agents."""
    weights: Rule = "metropolis"
    """On an edge, `metropolis` puts 1/(1 + the larger degree of its ends), `uniform` 1/(1 + the
    graph's largest degree), and `laplacian` 1/λmax, which gives W = I − L/λmax."""

    @abstractmethod
    def adjacency_matrix(self) -> np.ndarray:
        """The boolean adjacency matrix. An edge may be marked in one direction only."""

    def build(self, folder: Path = Path()) -> Topology:
        adjacency = self.adjacency_matrix()
        return from_adjacency(adjacency | adjacency.T, self.weights)


def _from_pairs(agents: int, pairs: Iterable[tuple[int, int]]) -> np.ndarray:
    adjacency = np.zeros((agents, agents), bool)
    for i, j in pairs:
        adjacency[i, j] = True
    return adjacency


def _circulant(agents: int, hops: Iterable[int]) -> np.ndarray:
    """Agent i is linked to agent i + hop (mod N), for each hop."""
    return _from_pairs(agents, ((i, (i + hop) % agents) for hop in hops for i in range(agents)))


class Ladder(Shape):
    """Two paths joined by rungs, with open ends. Agents 0 and 1 are the first rung."""

    def adjacency_matrix(self) -> np.ndarray:
        rungs = [(i, i + 1) for i in range(0, self.agents - 1, 2)]
        rails = [(i, i + 2) for i in range(self.agents - 2)]
        return _from_pairs(self.agents, rungs + rails)


class Circulant(Shape):
    """A graph around a circle that looks the same from every agent."""

    directed: bool = added(False)
    """Whether each agent only sends onwards. That needs a method for directed graphs."""

    @model_validator(mode="after")
    def _directed_takes_no_weights(self) -> Self:
        if self.directed and self.weights != "metropolis":
            raise ValueError("a directed graph's weights follow from its degrees: leave them out")
        return self

    def build(self, folder: Path = Path()) -> Topology:
        return from_directed(self.adjacency_matrix()) if self.directed else super().build(folder)


class Ring(Circulant):
    """A cycle."""

    def adjacency_matrix(self) -> np.ndarray:
        return _circulant(self.agents, [1])


class Line(Shape):
    """A chain with open ends."""

    def adjacency_matrix(self) -> np.ndarray:
        return np.eye(self.agents, k=1, dtype=bool)


class Star(Shape):
    """Agent 0 is the only neighbour of all the others."""

    def adjacency_matrix(self) -> np.ndarray:
        return _from_pairs(self.agents, ((0, i) for i in range(self.agents)))


class Complete(Shape):
    """Every agent is a neighbour of every other, so that one round averages."""

    def adjacency_matrix(self) -> np.ndarray:
        return np.ones((self.agents, self.agents), bool)


class Exponential(Circulant):
    """A ring on which each agent also reaches those 2, 4, 8, … places away, on both sides."""

    def adjacency_matrix(self) -> np.ndarray:
        return _circulant(self.agents, (2**k for k in range((self.agents - 1).bit_length())))


class DirectedRing(Ring):
    """Agent i sends to agent i + 1 (mod N)."""

    directed: Literal[True] = True
    """Always true."""


class DirectedExponential(Exponential):
    """Agent i sends to the agents i + 1, i + 2, i + 4, … (mod N)."""

    directed: Literal[True] = True
    """Always true."""


class Hypercube(Shape):
    """Agents whose numbers differ in one bit are neighbours. Their count is a power of two."""

    @model_validator(mode="after")
    def _is_a_power_of_two(self) -> Self:
        if self.agents.bit_count() != 1:
            above = 2 ** self.agents.bit_length()
            raise ValueError(
                f"a hypercube has a power of two of agents, such as {above // 2} or {above}, not"
                f" {self.agents}; `exponential` is much like it, and takes any number"
            )
        return self

    def adjacency_matrix(self) -> np.ndarray:
        bits = range(self.agents.bit_length() - 1)
        return _from_pairs(
            self.agents, ((i, i ^ 2**bit) for bit in bits for i in range(self.agents))
        )


class Grid(Shape):
    """A rectangle, numbered row by row."""

    rows: int | None = Field(None, ge=1)
    """The number of rows. By default the rectangle is as near to a square as can be."""

    @model_validator(mode="after")
    def _rows_are_full(self) -> Self:
        if self.rows and self.agents % self.rows:
            raise ValueError(f"{self.agents} agents do not fill {self.rows} rows of equal length")
        return self

    def side(self, length: int) -> np.ndarray:
        """The adjacency matrix of one row or column."""
        return Line(agents=length).adjacency_matrix()

    def adjacency_matrix(self) -> np.ndarray:
        divisors = (n for n in range(math.isqrt(self.agents), 0, -1) if self.agents % n == 0)
        columns = self.agents // self.rows if self.rows else next(divisors)
        rows = self.agents // columns
        across = np.kron(np.eye(rows, dtype=bool), self.side(columns))
        return across | np.kron(self.side(rows), np.eye(columns, dtype=bool))


class Torus(Grid):
    """A grid whose rows and columns close into rings."""

    def side(self, length: int) -> np.ndarray:
        return Ring(agents=length).adjacency_matrix()


class Drawn(Shape):
    """A graph that is drawn again until it is connected."""

    seed: int = Field(0, ge=0)
    """The graph's own seed. All the runs of an experiment share the graph."""

    def first_connected(
        self, draw: Callable[[np.random.Generator], np.ndarray], key: str
    ) -> np.ndarray:
        """The first connected adjacency matrix. `key` is the setting that makes one likelier."""
        attempts = max(20, 20_000 // self.agents)  # fewer for large graphs, where each is slow
        for attempt in range(attempts):
            adjacency = draw(stream(self.seed, "graph", attempt))
            if not components(adjacency).any():
                return adjacency
        raise DstormError(
            f"{attempts} draws were all disconnected (Assumption 2, connected graph); raise `{key}`"
        )


class Random(Drawn):
    """An Erdős–Rényi graph, drawn again until it is connected."""

    probability: float | None = Field(None, gt=0, le=1)
    """The chance of each edge. The default is 2 ln(N)/N, twice what connects a large graph."""

    def adjacency_matrix(self) -> np.ndarray:
        n = self.agents
        chance = self.probability or 2 * math.log(n) / n
        return self.first_connected(lambda rng: np.triu(rng.random((n, n)) < chance), "probability")


class RandomGeometric(Drawn):
    """Random points of the unit square, linked if they are close, and numbered from the left."""

    radius: float | None = Field(None, gt=0)
    """The longest link. The default is √(2 ln(N)/(πN))."""

    def adjacency_matrix(self) -> np.ndarray:
        n = self.agents
        radius = self.radius or math.sqrt(2 * math.log(n) / (math.pi * n))

        def draw(rng: np.random.Generator) -> np.ndarray:
            x = np.sort(rng.random(n))
            y = rng.random(n)
            return np.hypot(x - x[:, None], y - y[:, None]) <= radius

        return self.first_connected(draw, "radius")


class RandomRegular(Drawn):
    """A random connected graph in which all agents have equally many neighbours."""

    degree: int | None = Field(None, ge=0)
    """Each agent's number of neighbours. The default is 4, or all the others if they are fewer."""

    @model_validator(mode="after")
    def _exists(self) -> Self:
        n = self.agents
        degree = self.degree
        if degree is not None and (not min(2, n - 1) <= degree < n or n * degree % 2):
            raise ValueError(
                f"no connected graph gives each of {n} agents {degree} neighbours: the degree must"
                f" lie from {min(2, n - 1)} to {n - 1}, and be even if the number of agents is odd"
            )
        return self

    def adjacency_matrix(self) -> np.ndarray:
        import networkx as nx

        n = self.agents
        degree = min(4, n - 1) if self.degree is None else self.degree

        def draw(rng: np.random.Generator) -> np.ndarray:
            if degree == 2:  # most draws would be several rings
                order = rng.permutation(n)
                return _from_pairs(n, zip(order, np.roll(order, 1), strict=True))
            # Drawing stalls on a dense graph, so draw the edges that it lacks.
            fewer = min(degree, n - 1 - degree)
            graph = nx.random_regular_graph(fewer, n, seed=int(rng.integers(2**32)))
            adjacency = _from_pairs(n, graph.edges)
            return adjacency if fewer == degree else ~(adjacency | adjacency.T)

        return self.first_connected(draw, "degree")
