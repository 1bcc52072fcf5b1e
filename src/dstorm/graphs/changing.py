"""Graphs that change from one iteration to the next.

Their ρ is ‖E[WᵀW] − 11ᵀ/N‖^½ over the rounds: by how much a round picked at random shrinks the
disagreement, in the mean square. For one round that is the usual ρ.
"""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from dstorm.base.errors import DstormError
from dstorm.graphs.base_graph import base_rounds
from dstorm.graphs.links import Links
from dstorm.graphs.shapes import Graph
from dstorm.graphs.spectrum import FLOAT_NOISE, NEARLY_ONE, mean_square_rho, symmetric_eigenvalues
from dstorm.graphs.topology import MAX_AGENTS, Topology, check_size, edges_of
from dstorm.graphs.weights import Rule, check_connected, edge_weights


class _Unweighted(Graph):
    """A kind of graph that brings its own weights."""

    agents: int = Field(ge=1, le=MAX_AGENTS)
    """The number of agents."""
    weights: None = None
    """Leave them out: this kind of graph has its own."""


class OnePeerExponential(_Unweighted):
    """In round t, agent i sends half of its value to agent i + 2^t (mod N).

    If N = 2^m, then m rounds average exactly.
    """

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
        chance = 1 / (n - 1 + n % 2)  # that two given agents are paired
        mean = np.full((n, n), chance / 2) + np.eye(n) * (1 - n * chance / 2)
        eigenvalue = 1 - n * chance / 2 if n > 1 else 0.0  # all of the mean's but its 1
        return Topology(
            agents=n,
            edges=edges_of(mean),
            weights=mean,
            eigenvalues=np.append(np.full(n - 1, eigenvalue), 1.0),
            rho=math.sqrt(eigenvalue),  # since WᵀW = W
            form="matchings",
        )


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
            adjacency = np.zeros((self.agents, self.agents), bool)
            for i, j in edges:
                if min(i, j) < 0 or max(i, j) >= self.agents:
                    raise DstormError(
                        f"graph {number} has the edge [{i}, {j}], but the agents are"
                        f" numbered from 0 to {self.agents - 1}"
                    )
                if i != j:
                    adjacency[i, j] = adjacency[j, i] = True
            rounds.append(Links.of_matrix(edge_weights(adjacency, self.weights)))
        return from_rounds(rounds, self.agents)


def from_list(graphs: Sequence[Any]) -> Topology:
    """The topology of networkx graphs on the same nodes, or of doubly stochastic matrices."""
    if all(is_networkx(graph) for graph in graphs):
        return _from_networkx_graphs(graphs)
    matrices = [np.asarray(graph) for graph in graphs]
    agents = len(matrices[0])
    check_size(agents)
    for number, matrix in enumerate(matrices, 1):
        if matrix.shape != (agents, agents) or not _is_doubly_stochastic(matrix):
            raise DstormError(
                f"matrix {number} of the list must be {agents} × {agents}, with no negative entry,"
                " and with rows and columns that sum to 1"
            )
    return from_rounds([Links.of_matrix(matrix.astype(float)) for matrix in matrices], agents)


def is_networkx(graph: Any) -> bool:
    """Told without importing networkx, which is slow."""
    return hasattr(graph, "adjacency")


def in_agent_order(nodes: Iterable[Any]) -> list[Any]:
    """networkx's nodes: sorted if all are integers, and otherwise as they first appear."""
    distinct = list(dict.fromkeys(nodes))
    numbered = all(isinstance(node, int | np.integer) for node in distinct)
    return sorted(distinct) if numbered else distinct


def _from_networkx_graphs(graphs: Sequence[Any]) -> Topology:
    if any(graph.is_directed() for graph in graphs):
        raise DstormError("a list of directed graphs needs weights: pass their matrices")
    nodes = in_agent_order(node for graph in graphs for node in graph)
    check_size(len(nodes))
    agent_of = {node: agent for agent, node in enumerate(nodes)}
    edges = [[(agent_of[i], agent_of[j]) for i, j in graph.edges()] for graph in graphs]
    return Rounds.parse({"agents": len(nodes), "graphs": edges}).build()


def _is_doubly_stochastic(matrix: np.ndarray) -> bool:
    if matrix.dtype.kind not in "iuf" or not (matrix >= 0).all():
        return False
    return all(np.allclose(matrix.sum(axis), 1, rtol=0, atol=FLOAT_NOISE) for axis in (0, 1))


def from_rounds(rounds: list[Links], agents: int) -> Topology:
    """The topology that repeats these rounds. Together they must lead to a consensus."""
    matrices = [links.sparse(agents) for links in rounds]
    mean = _dense_mean(matrices)
    check_connected(mean != 0, names=None)
    rho = mean_square_rho(_dense_mean([matrix.T @ matrix for matrix in matrices]))
    if rho**2 > NEARLY_ONE:
        raise DstormError("these rounds never settle: let each agent keep some of its own value")
    return Topology(
        agents=agents,
        edges=edges_of(mean),
        weights=mean,
        eigenvalues=symmetric_eigenvalues(mean),
        rho=rho,
        form="sequence",
        period=rounds,
    )


def _dense_mean(sparse_matrices: list[Any]) -> np.ndarray:
    first, *others = sparse_matrices
    return (sum(others, first) / len(sparse_matrices)).toarray()
