"""Robust rules that take the place of the weighted sum in a mixing."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from dstorm.base.deferred import Tensor, torch
from dstorm.base.settings import Component, Family
from dstorm.base.user_code import guarded, same_shape


def _a_reason(result: Any, *_: Any) -> str | None:
    return None if isinstance(result, str | None) else "text, or None"


@guarded("aggregation", aggregate=same_shape, why_stuck=_a_reason)
class Aggregation(Component):
    """How an agent combines its row with those that it hears. Subclass it for a rule of your own.

    Define `aggregate`, and declare any parameters as annotated attributes. Then name the class as
    `file.py:Class`, or pass an instance to `train`, as the `aggregation` of a method or of the
    network. The global random generators are seeded for each call.

    Example:
        >>> class Nearest(dstorm.Aggregation):
        ...     def aggregate(self, own, rows, weights):
        ...         nearest = (rows - own).norm(dim=1).argmin(keepdim=True)
        ...         return (own + rows[nearest][0]) / 2
        >>> Nearest().aggregate(torch.zeros(1), torch.tensor([[1.0], [100.0]]), torch.ones(2) / 3)
        tensor([0.5000])
    """

    @abstractmethod
    def aggregate(self, own: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        """One agent's new row. An agent that hears nothing keeps its row, without this call.

        Args:
            own: The agent's row, of shape (d,). Leave it unchanged.
            rows: The m rows that have arrived, of shape (m, d).
            weights: Their weights in W, of shape (m,). The agent's own is the rest of 1.

        Example:
            >>> from dstorm.network.robust.aggregation import Clipped
            >>> rows = torch.tensor([[1.0], [100.0]])
            >>> Clipped(radius=2).aggregate(torch.zeros(1), rows, torch.ones(2) / 3)
            tensor([1.])
        """

    def why_stuck(self, weights: np.ndarray) -> str | None:
        """For dstorm's checks: why an agent with links of these weights cannot move, if so."""
        return None


class Clipped(Aggregation):
    """xᵢ + Σⱼ wᵢⱼ clip(zⱼ − xᵢ), where clip shortens a difference to a length of at most τ.

    That is ClippedGossip (He, Karimireddy and Jaggi, 2022) with a `radius`, and CS+ (Gaucher,
    Dieuleveut and Hendrikx, 2025) with an `attackers_weight`.
    """

    radius: float | None = Field(None, gt=0)
    """τ."""
    attackers_weight: float | None = Field(None, gt=0, lt=0.5)
    """b, the most weight that an agent gives to attackers. It then picks τ in each round so that
    the longest differences, of weight 2b, are clipped."""

    @model_validator(mode="after")
    def _has_one_rule(self) -> Self:
        if (self.radius is None) == (self.attackers_weight is None):
            raise ValueError("give either `radius` or `attackers_weight`")
        return self

    def aggregate(self, own: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        differences = rows - own
        lengths = differences.norm(dim=1).nan_to_num(nan=torch.inf, posinf=torch.inf)
        radius = self.radius or self._chosen_radius(lengths, weights)
        factors = torch.where(lengths > radius, radius / lengths, 1)
        # A message that is not finite has the factor 0, but 0 · ∞ is NaN.
        return own + (weights * factors) @ differences.nan_to_num_(0, 0, 0)

    def why_stuck(self, weights: np.ndarray) -> str | None:
        if self.attackers_weight and np.sort(weights)[1:].sum() < 2 * self.attackers_weight - 1e-6:
            return "hears only rows that `attackers_weight` clips to nothing"
        return None

    def _chosen_radius(self, lengths: Tensor, weights: Tensor) -> Tensor:
        """The greatest length after which a weight of 2b is still to come; 0 if there is none."""
        assert self.attackers_weight
        lengths, order = lengths.sort(stable=True)
        weights = weights.index_select(0, order).float()
        weight_after = weights.sum() - weights.cumsum(0)
        return torch.where(weight_after >= 2 * self.attackers_weight - 1e-6, lengths, 0).max()


class TrimmedMean(Aggregation):
    """By coordinate, the plain mean of the own and the heard values, without the extreme ones.

    An agent that hears fewer than 2 · `trim` rows keeps its own.
    """

    trim: int = Field(1, ge=1)
    """How many of the largest values are left out, and how many of the smallest."""

    def aggregate(self, own: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        return _trimmed_mean(own, rows, self.trim) if len(rows) >= 2 * self.trim else own

    def why_stuck(self, weights: np.ndarray) -> str | None:
        needed = 2 * self.trim
        return f"hears fewer than {needed} rows" if len(weights) < needed else None


class Median(Aggregation):
    """By coordinate, the median of the own and the heard values, or the mean of the middle two."""

    def aggregate(self, own: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        return _trimmed_mean(own, rows, trim=len(rows) // 2)


def _trimmed_mean(own: Tensor, rows: Tensor, trim: int) -> Tensor:
    """Sorting puts NaN last, so it is trimmed as a large value is."""
    ascending = torch.cat([own[None], rows]).sort(dim=0).values
    return ascending[trim : len(ascending) - trim].mean(0)


_KINDS: dict[str, type[Aggregation]] = {
    "clipped": Clipped,
    "trimmed_mean": TrimmedMean,
    "median": Median,
}
AGGREGATIONS = Family("aggregation", Aggregation, _KINDS, extensible=True)
