"""The window: those records of a run whose mean stands for it in the tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dstorm.analysis.stored_settings import given_cost
from dstorm.base.quantities import COSTS, bytes_text


def in_window(
    columns: Mapping[str, Any],
    window: Mapping[str, Any] | None,
    budget: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """A mask of one run's records that lie in `window`, ends included. It may be all false.

    `window` is {a cost: [start, end]}, or None for the last fifth of the iterations. A run's last
    iteration may take it past its `budget`. So a window that ends at the budget, and holds no
    record, takes the last one.
    """
    given = given_cost(window)
    if given is None:
        iteration = np.asarray(columns["iteration"], dtype=float)
        return 5 * iteration >= 4 * iteration.max(initial=0)
    cost, (start, end) = given
    spent = np.asarray(columns[COSTS[cost].column], dtype=float)
    inside = (spent >= start) & (spent <= end)
    if not inside.any() and given_cost(budget) == (cost, end):
        return spent > end
    return inside


def describe_window(window: Mapping[str, Any] | None) -> str:
    given = given_cost(window)
    if given is None:
        return "the last fifth of each run"
    cost, (start, end) = given
    if cost == "bytes":
        return f"{bytes_text(start, digits=10)} to {bytes_text(end, digits=10)} sent by each agent"
    return f"{cost.replace('_', ' ')} {start:,.10g} to {end:,.10g}"
