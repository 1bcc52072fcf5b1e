"""Choosing among the scored candidates of a grid."""

import math
from itertools import compress
from typing import Any

from dstorm.base.errors import DstormError
from dstorm.base.pareto import unbeaten

ACCURACY_SLACK = 0.5
"""In points of accuracy. A regression has none, and takes this percentage of the least loss."""

Score = dict[str, Any]
"""A candidate's `status`, its `iterations`, and its value of each metric."""


def _quality(score: Score) -> float:
    """Higher is better: the accuracy, or else the loss on a scale where 1 is one per cent."""
    accuracy = score["validation_accuracy_pct"]
    if not math.isnan(accuracy):
        return accuracy
    loss = score["train_loss" if math.isnan(score["validation_loss"]) else "validation_loss"]
    size = 100 * (math.log(max(abs(loss), 1e-300)) - math.log(1e-300))
    return -math.copysign(size, loss)  # a loss may be negative, as PCA's is


def _usable(scores: list[Score]) -> dict[int, float]:
    """The stationarity of each candidate that finished with finite scores, by its index.

    If `measure` has left stationarity out, all have 0, so that their quality alone decides.
    """
    values = [score["stationarity"] for score in scores]
    if all(map(math.isnan, values)):
        values = [0.0] * len(scores)
    return {
        i: values[i]
        for i, score in enumerate(scores)
        if score["status"] == "finished"
        and math.isfinite(values[i] + _quality(score))
        and not math.isinf(score["validation_loss"])
    }


def pareto_front(scores: list[Score]) -> list[int]:
    """The candidates that none beats in stationarity or accuracy without losing in the other."""
    costs = {i: (value, -_quality(scores[i])) for i, value in _usable(scores).items()}
    return list(compress(costs, unbeaten(list(costs.values()))))


def choose(scores: list[Score], select: str, higher: bool = False) -> int:
    """The index of the chosen candidate. If all diverged, it is the one that lasted longest.

    `select` is "pareto" or the name of a score, and `higher` says that more of it is better.
    """
    front = pareto_front(scores)
    if not front:
        return max(range(len(scores)), key=lambda i: scores[i]["iterations"])
    if select != "pareto":
        usable = [i for i in _usable(scores) if not math.isnan(scores[i][select])]
        if not usable:
            raise DstormError(f"no candidate has a value of {select}: select by something else")
        return (max if higher else min)(usable, key=lambda i: scores[i][select])
    best = max(_quality(scores[i]) for i in front)
    close = [i for i in front if _quality(scores[i]) >= best - ACCURACY_SLACK]
    return min(close, key=_usable(scores).__getitem__)


def best_few(scores: list[Score], count: int, select: str, higher: bool = False) -> list[int]:
    """The indices of `count` finalists: the choice, then the choice among the rest, and so on."""
    rest = list(range(len(scores)))
    taken: list[int] = []
    while rest and len(taken) < count:
        left = [scores[i] for i in rest]
        has_values = any(not math.isnan(left[i].get(select, 0)) for i in _usable(left))
        # Only for the first choice is it an error that no candidate has a value.
        rule = select if has_values or not taken else "pareto"
        taken.append(rest.pop(choose(left, rule, higher)))
    return taken


def edges_of_grid(values: dict[str, Any], axes: dict[str, list[Any]]) -> list[str]:
    """A warning for each numeric parameter whose value lies at an end of its grid."""
    found = []
    for name, axis in axes.items():
        numbers = [value for value in axis if type(value) in (int, float)]
        if len(numbers) > 1 and values[name] in (min(numbers), max(numbers)):
            end = "smallest" if values[name] == min(numbers) else "largest"
            is_least_count = type(values[name]) is int and values[name] in (
                0,
                1,
            )  # nothing is below
            if end == "largest" or not is_least_count:
                found.append(f"{name} = {values[name]:g} is the {end} of its grid")
    return found
