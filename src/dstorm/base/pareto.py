"""The Pareto front of points with two costs."""

from collections.abc import Sequence


def unbeaten(costs: Sequence[tuple[float, float]]) -> list[bool]:
    """For each pair, whether no other is lower in one cost without being higher in the other."""
    return [
        not any(other != own and other[0] <= own[0] and other[1] <= own[1] for other in costs)
        for own in costs
    ]
