"""How fast a mixing of several rounds converges: the spectrum of the matrix that it applies."""

import math
from typing import NamedTuple

import numpy as np

from dstorm.graphs.chebyshev import accelerated_rho, chebyshev
from dstorm.graphs.topology import Topology

FLOAT_NOISE = 1e-12
"""Anything smaller is taken for a rounding error."""
NEARLY_ONE = 1 - 100 * FLOAT_NOISE
"""With a ρ above this, mixing is taken never to settle."""


class Spectrum(NamedTuple):
    """For each form of graph, these are defined as `Topology.rho` and `.eigenvalues` are."""

    rho: float
    least_eigenvalue: float


def chebyshev_spectrum(topology: Topology, rounds: int) -> Spectrum:
    """Of so many Chebyshev rounds on a fixed graph."""
    ones = np.ones(topology.agents)
    eigenvalues = chebyshev(lambda v: topology.eigenvalues * v, ones, topology.rho, rounds)
    return Spectrum(accelerated_rho(topology.rho, rounds), float(eigenvalues.min()))


def repeated_spectrum(topology: Topology, step: float, repeats: int) -> Spectrum:
    """Of `repeats` rounds in a row, each of which applies (1 − γ)I + γW, with γ = `step`."""
    if step == 1 and repeats == 1:
        return Spectrum(topology.rho, float(topology.eigenvalues[0]))
    if topology.form == "sequence":
        return _of_sequence(topology, step, repeats)
    if topology.form == "directed":
        one_round = (1 - step) * np.eye(topology.agents) + step * topology.weights
        least = symmetric_eigenvalues(np.linalg.matrix_power(one_round, repeats))[0]
        return Spectrum(directed_rho(one_round) ** repeats, float(least))

    eigenvalues = 1 - step + step * topology.eigenvalues
    if step == 1 or topology.agents == 1:
        rho = topology.rho
    elif topology.form == "matchings":  # WᵀW = W, and the rounds are independent
        rho = math.sqrt((1 - step) ** 2 + step * (2 - step) * topology.rho**2)
    else:
        rho = float(abs(eigenvalues[:-1]).max())
    return Spectrum(rho**repeats, float((eigenvalues**repeats).min()))


def _of_sequence(topology: Topology, step: float, repeats: int) -> Spectrum:
    """Each mixing M goes on from the round at which the last one stopped."""
    agents = topology.agents
    damped = (links._replace(weights=step * links.weights) for links in topology.period)
    period = [links.sparse(agents) for links in damped]
    starts = range(0, len(period), math.gcd(len(period), repeats))
    mean = np.zeros((agents, agents))
    mean_square = np.zeros((agents, agents))
    for start in starts:
        rounds = [period[(start + repeat) % len(period)] for repeat in range(repeats)]
        product = np.eye(agents)
        for matrix in rounds:
            product = matrix @ product
        mean += product / len(starts)
        for matrix in reversed(rounds):  # MᵀM, by sparse products
            product = matrix.T @ product
        mean_square += product / len(starts)
    rho = mean_square_rho(mean_square)
    if rho > NEARLY_ONE:
        # Rounds that permute the agents can undo each other. Step sizes divide by 1 − ρ, so give
        # what the rounds would do in a random order.
        rho = topology.rho**repeats
    return Spectrum(rho, float(symmetric_eigenvalues(mean)[0]))


def never_settles(topology: Topology) -> bool:
    """Whether a sequence's rounds undo each other, so that some agents never average."""
    given_away = (np.bincount(links.senders, links.weights) for links in topology.period)
    # Only an agent that keeps nothing of its own value can do that on a connected graph.
    if not any((shares > NEARLY_ONE).any() for shares in given_away):
        return False
    product = np.eye(topology.agents)
    for links in topology.period:
        product = links.sparse(topology.agents) @ product
    return directed_rho(product) > NEARLY_ONE


def symmetric_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Those of the matrix's symmetric part, ascending."""
    return np.linalg.eigvalsh((matrix + matrix.T) / 2)


def directed_rho(matrix: np.ndarray) -> float:
    """The size of the second largest eigenvalue."""
    sizes = np.sort(abs(np.linalg.eigvals(matrix)))
    rho = float(sizes[:-1].max(initial=0))
    return rho if rho > FLOAT_NOISE else 0.0


def mean_square_rho(mean_square: np.ndarray) -> float:
    """‖E[WᵀW] − 11ᵀ/N‖^½, from E[WᵀW]."""
    largest = np.linalg.eigvalsh(mean_square - 1 / len(mean_square))[-1]
    return math.sqrt(largest) if largest > FLOAT_NOISE else 0.0
