"""Base-(k + 1) graphs (Takezawa et al., 2023): rounds of degree at most k that average exactly."""

from functools import cache
from itertools import combinations, zip_longest

import numpy as np

from dstorm.graphs.links import Links

Round = list[tuple[int, int, float]]
"""Pairs of agents, with their weight."""


def base_rounds(agents: int, degree: int) -> list[Links]:
    """The rounds of one period, by the shorter of two constructions.

    One is the simple construction on all agents. The other writes N = pq, where p has only prime
    factors up to k + 1, and averages the rows and then the columns of a p × q table of the agents.
    """
    q = agents
    for factor in range(2, degree + 2):
        while q % factor == 0:
            q //= factor
    table = np.arange(agents).reshape(-1, q)
    factored = _in_parallel([_simple(row, degree) for row in table])
    factored += _in_parallel([_hypercube(column, degree) for column in table.T])
    shortest = min(_simple(np.arange(agents), degree), factored, key=len)
    rounds = shortest or [[]]  # a lone agent has one empty round
    return [Links.of_pairs(*np.array(pairs).reshape(-1, 3).T) for pairs in rounds]


def _in_parallel(schedules: list[list[Round]]) -> list[Round]:
    """Schedules of separate groups, run side by side."""
    return [
        [pair for pairs in rounds for pair in pairs]
        for rounds in zip_longest(*schedules, fillvalue=[])
    ]


@cache
def _factors(number: int, largest: int) -> tuple[int, ...]:
    """The shortest factorisation with no factor above `largest`."""
    divisors = [d for d in range(2, min(largest, number) + 1) if number % d == 0]
    return min(((d, *_factors(number // d, largest)) for d in divisors), key=len, default=())


def _hypercube(members: np.ndarray, degree: int) -> list[Round]:
    """Lay the members out in a box. In each round, the cliques along one of its axes average."""
    sizes = _factors(len(members), degree + 1)
    rounds = []
    for axis, size in enumerate(sizes):
        cliques = np.moveaxis(members.reshape(sizes), axis, -1).reshape(-1, size)
        rounds.append([(i, j, 1 / size) for clique in cliques for i, j in combinations(clique, 2)])
    return rounds


def _simple(members: np.ndarray, degree: int) -> list[Round]:
    """Make a group for each digit of N in base k + 1, and average each group.

    Then the groups, largest first, trade with all later ones so as to hold the overall mean, and
    average their parts again.
    """
    groups = []  # each as its parts (the digit × a power of k + 1), and the members after it
    rest = members
    while len(rest):
        power = 1
        while power * (degree + 1) <= len(rest):
            power *= degree + 1
        size = len(rest) // power * power
        groups.append((rest[:size].reshape(-1, power), rest[size:]))
        rest = rest[size:]
    averaging = _in_parallel([_hypercube(parts.ravel(), degree) for parts, _ in groups])
    trading = []
    for number, (parts, later) in enumerate(groups[:-1]):
        weight = parts.shape[1] / (parts.size + len(later))
        waiting: list[Round] = [[] for _ in range(number)]
        trade = [(part[at], other, weight) for part in parts for at, other in enumerate(later)]
        again = _in_parallel([_hypercube(part, degree) for part in parts])
        trading.append([*waiting, trade, *again])
    return averaging + _in_parallel(trading)
