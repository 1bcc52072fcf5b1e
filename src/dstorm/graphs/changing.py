"""Graphs that change from one iteration to the next.

Their ρ is ‖E[WᵀW] − 11ᵀ/N‖^½ over the rounds: by how much a round picked at random shrinks the
disagreement, in the mean square. For one round that is the usual ρ.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from dstorm.base.errors import DstormError
from dstorm.graphs.base_graph import base_rounds
from dstorm.graphs.links import Links
from dstorm.graphs.shapes import Graph
from dstorm.graphs.topology import MAX_AGENTS, Topology, check_size, edges_of
from dstorm.graphs.weights import FLOAT_NOISE, Rule, check_connected, shares_of


class _Unweighted(Graph):
    agents: int = Field(ge=1, le=MAX_AGENTS)
    """The number of agents."""
    weights: None = None
    """The kind sets them."""


class OnePeerExponential(_Unweighted):
    """In round t each agent gives half to the one 2^t places on. For N = 2^m, m rounds average."""

    def build(self, folder: Path = Path()) -> Topology:
        senders = np.arange(self.agents if self.agents > 1 else 0)
        hops = [2**power for power in range((self.agents - 1).bit_length())] or [1]
        halves = np.full(len(senders), 0.5)
        rounds = [Links(senders, (senders + hop) % self.agents, halves) for hop in hops]
        return from_rounds(rounds, self.agents)


class Base(_Unweighted):
    """Base-(k + 1): a few symmetric rounds that together average exactly, for any N."""

    degree: int = Field(1, ge=1, le=MAX_AGENTS)
    """k, the most neighbours that an agent has in a round."""

    def build(self, folder: Path = Path()) -> Topology:
        return from_rounds(base_rounds(self.agents, self.degree), self.agents)


class RandomMatching(_Unweighted):
    """In each round, random pairs average. The run's seed draws them."""

    def build(self, folder: Path = Path()) -> Topology:
        n = self.agents
        chance = 1 / (n - 1 + n % 2)  # of each pair
        mean = np.full((n, n), chance / 2) + np.eye(n) * (1 - n * chance / 2)
        shrunk = 1 - n * chance / 2 if n > 1 else 0.0  # and WᵀW = W
        spectrum = np.array([*[shrunk] * (n - 1), 1.0])
        return Topology(n, edges_of(mean), mean, spectrum, math.sqrt(shrunk), form="matchings")


class Rounds(Graph):
    """Your own list of graphs, which repeats. Only their union has to be connected."""

    agents: int = Field(ge=1, le=MAX_AGENTS)
    """The number of agents."""
    graphs: list[list[tuple[int, int]]] = Field(min_length=1, max_length=1000)
    """For each round its edges, between agents numbered from 0: [[[0, 1], [2, 3]], [[1, 2]]]."""
    weights: Rule = "metropolis"
    """How each round's edges are weighted."""

    def build(self, folder: Path = Path()) -> Topology:
        rounds = []
        for number, edges in enumerate(self.graphs, 1):
            links = np.zeros((self.agents, self.agents), bool)
            for one, other in edges:
                if not 0 <= min(one, other) <= max(one, other) < self.agents:
                    raise DstormError(
                        f"graph {number} has the edge [{one}, {other}], but the agents are"
                        f" numbered from 0 to {self.agents - 1}"
                    )
                links[one, other] = links[other, one] = one != other
            rounds.append(Links.of_matrix(shares_of(links, self.weights)))
        return from_rounds(rounds, self.agents)


def from_list(graphs: Sequence[Any]) -> Topology:
    """Of networkx graphs on the same nodes, or of doubly stochastic matrices."""
    if all(hasattr(graph, "adjacency") for graph in graphs):
        if any(graph.is_directed() for graph in graphs):
            raise DstormError("a list of directed graphs needs weights: pass their matrices")
        nodes = list(dict.fromkeys(node for graph in graphs for node in graph))
        numbered = all(isinstance(node, int | np.integer) for node in nodes)
        place = {node: at for at, node in enumerate(sorted(nodes) if numbered else nodes)}
        check_size(len(place))
        edges = [[(place[one], place[other]) for one, other in graph.edges()] for graph in graphs]
        return Rounds.parse({"agents": len(place), "graphs": edges}).build()
    matrices = [np.asarray(graph) for graph in graphs]
    agents = len(matrices[0])
    check_size(agents)
    for number, matrix in enumerate(matrices, 1):
        fits = (
            matrix.shape == (agents, agents) and matrix.dtype.kind in "iuf" and (matrix >= 0).all()
        )
        if not (fits and all(np.allclose(matrix.sum(axis), 1, 0, 1e-12) for axis in (0, 1))):
            raise DstormError(
                f"matrix {number} of the list must be {agents} × {agents}, with no negative entry,"
                " and with rows and columns that sum to 1"
            )
    return from_rounds([Links.of_matrix(matrix.astype(float)) for matrix in matrices], agents)


def from_rounds(rounds: list[Links], agents: int) -> Topology:
    matrices = [one.sparse(agents) for one in rounds]
    mean = (sum(matrices[1:], matrices[0]) / len(rounds)).toarray()
    check_connected(mean != 0, None)
    squares = [matrix.T @ matrix for matrix in matrices]
    shrunk = np.linalg.eigvalsh(
        (sum(squares[1:], squares[0]) / len(rounds)).toarray() - 1 / agents
    )[-1]
    if shrunk > 1 - 100 * FLOAT_NOISE:
        raise DstormError("these rounds never settle: let each agent keep some of its own value")
    rho, spectrum = (
        math.sqrt(shrunk * (shrunk > FLOAT_NOISE)),
        np.linalg.eigvalsh((mean + mean.T) / 2),
    )
    return Topology(agents, edges_of(mean), mean, spectrum, rho, form="sequence", period=rounds)
