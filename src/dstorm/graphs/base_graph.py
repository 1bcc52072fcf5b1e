"""Base-(k + 1) graphs (Takezawa et al., 2023): rounds of degree at most k that average exactly."""

from functools import cache
from itertools import combinations, zip_longest

import numpy as np

from dstorm.graphs.links import Links

Round = list[tuple[int, int, float]]
"""Pairs of agents, with their weight."""


def base_rounds(agents: int, degree: int) -> list[Links]:
    """The shorter of the simple construction, and that on what is left of N by its small primes."""
    everyone, rest = np.arange(agents), agents
    for factor in range(2, degree + 2):
        while rest % factor == 0:
            rest //= factor
    table = everyone.reshape(-1, rest)
    factored = _together([_simple(row, degree) for row in table])
    factored += _together([_cube(column, degree) for column in table.T])
    shortest = min(_simple(everyone, degree), factored, key=len) or [[]]
    return [Links.of_pairs(*np.array(one).reshape(-1, 3).T) for one in shortest]


def _together(schedules: list[list[Round]]) -> list[Round]:
    """Schedules of separate groups, run side by side."""
    return [
        [pair for one in rounds for pair in one] for rounds in zip_longest(*schedules, fillvalue=[])
    ]


@cache
def _factors(number: int, most: int) -> tuple[int, ...]:
    """As few as can be, none above `most`."""
    divisors = [one for one in range(2, min(most, number) + 1) if number % one == 0]
    return min(((one, *_factors(number // one, most)) for one in divisors), key=len, default=())


def _cube(members: np.ndarray, degree: int) -> list[Round]:
    """Cliques average along one digit of the members' numbers in each round."""
    sizes = _factors(len(members), degree + 1)
    return [
        [
            (one, other, 1 / size)
            for clique in np.moveaxis(members.reshape(sizes), axis, -1).reshape(-1, size)
            for one, other in combinations(clique, 2)
        ]
        for axis, size in enumerate(sizes)
    ]


def _simple(members: np.ndarray, degree: int) -> list[Round]:
    """Split by the digits of N, and average each group. Then the groups, largest first, trade with
    all later ones so as to hold the overall mean, and average their parts again."""
    groups, rest = [], members
    while len(rest):
        part = 1
        while part * (degree + 1) <= len(rest):
            part *= degree + 1
        size = len(rest) // part * part
        groups.append((rest[:size].reshape(-1, part), rest[size:]))
        rest = rest[size:]
    first = _together([_cube(parts.ravel(), degree) for parts, _ in groups])
    later = []
    for waited, (parts, others) in enumerate(groups[:-1]):
        weight = parts.shape[1] / (parts.size + len(others))
        trade = [(part[at], other, weight) for part in parts for at, other in enumerate(others)]
        again = _together([_cube(part, degree) for part in parts])
        later.append([*([] for _ in range(waited)), trade, *again])
    return first + _together(later)
