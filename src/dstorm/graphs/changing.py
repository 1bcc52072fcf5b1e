"""Graphs that change from one iteration to the next.

Their ρ is ‖E[WᵀW] − 11ᵀ/N‖^½ over the rounds: by how much a round picked at random shrinks the
disagreement, in the mean square. For one round that is the usual ρ.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from dstorm.base.errors import DstormError
from dstorm.graphs.base_graph import base_rounds
from dstorm.graphs.links import Links
from dstorm.graphs.shapes import Graph
from dstorm.graphs.spectrum import NEARLY_ONE, mean_square_rho, symmetric_eigenvalues
from dstorm.graphs.topology import MAX_AGENTS, Topology, edges_of
from dstorm.graphs.weights import Names, Rule, check_connected, edge_weights


class Unweighted(Graph):
    """A kind of graph that brings its own weights."""

    agents: int = Field(ge=1, le=MAX_AGENTS)
    """The number of agents."""
    weights: None = None
    """Leave them out: this kind of graph has its own."""


class OnePeerExponential(Unweighted):
    """In round t, agent i sends half of its value to agent i + 2^t (mod N).

    If N = 2^m, then m rounds average exactly.
    """

    def build(self, folder: Path = Path()) -> Topology:
        senders = np.arange(self.agents if self.agents > 1 else 0)
        hops = [2**power for power in range((self.agents - 1).bit_length())] or [1]
        halves = np.full(len(senders), 0.5)
        rounds = [Links(senders, (senders + hop) % self.agents, halves) for hop in hops]
        return from_rounds(rounds, self.agents)


class Base(Unweighted):
    """Base-(k + 1): a few symmetric rounds that together average exactly, for any N."""

    degree: int = Field(1, ge=1, le=MAX_AGENTS)
    """k, the most neighbours that an agent has in a round."""

    def build(self, folder: Path = Path()) -> Topology:
        return from_rounds(base_rounds(self.agents, self.degree), self.agents)


def all_matchings(n: int) -> Topology:
    """The topology of random pairs among n agents."""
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


def matchings_along_edges(graph: Topology, agents: int) -> Topology:
    """The topology of `links.matching_along` on this graph's edges."""
    if graph.form != "fixed" or graph.agents != agents:
        raise DstormError(f"`within` must be a fixed, undirected graph of {agents} agents")
    first, second = graph.edges.T
    degrees = np.bincount(graph.edges.ravel())
    chances = 1 / (degrees[first] + degrees[second] - 1)
    mean = Links.of_pairs(first, second, chances / 2).sparse(agents).toarray()
    return replace(
        graph,
        weights=mean,
        eigenvalues=symmetric_eigenvalues(mean),
        rho=mean_square_rho(mean),  # since WᵀW = W
        form="matchings",
        along_edges=True,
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


def from_rounds(rounds: list[Links], agents: int, names: Names = None) -> Topology:
    """The topology that repeats these rounds. Together they must lead to a consensus."""
    matrices = [links.sparse(agents) for links in rounds]
    mean = _dense_mean(matrices)
    check_connected(mean != 0, names)
    rho = mean_square_rho(_dense_mean([matrix.T @ matrix for matrix in matrices]))
    if rho**2 > NEARLY_ONE:
        raise DstormError("these rounds never settle: let each agent keep some of its own value")
    return Topology(
        agents=agents,
        edges=edges_of(mean),
        weights=mean,
        eigenvalues=symmetric_eigenvalues(mean),
        rho=rho,
        names=names,
        form="sequence",
        period=rounds,
    )


def _dense_mean(sparse_matrices: list[Any]) -> np.ndarray:
    first, *others = sparse_matrices
    return (sum(others, first) / len(sparse_matrices)).toarray()
