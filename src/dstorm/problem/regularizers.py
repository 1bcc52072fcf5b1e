"""Regularisers: each is a value and a proximal map, on one row for each agent."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, Protocol, Self

from pydantic import Field, model_validator

from dstorm.base.deferred import Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.settings import Component, Family, OneOrMany
from dstorm.base.user_code import guarded, is_dense, one_number, same_form
from dstorm.problem.layout import Columns, Layout, Slot

ROUNDING_UNITS = 1000
"""An average of feasible rows may miss a constraint by this many units in the last place."""
MAX_SLACK = 0.02
"""But by no larger a share than this, which matters in half precision."""


class BoundRegularizer(Protocol):
    """A regulariser that takes whole rows, and picks its own columns from them."""

    def value(self, x: Tensor) -> Tensor: ...

    def prox(self, x: Tensor, step: float) -> Tensor: ...


def _one_for_each_row(result: object, x: Tensor) -> str | None:
    """A run asks for one row at a time, so a plain number will do."""
    return None if is_dense(result, x.shape[:-1]) else one_number(result)


@guarded("regularizer", value=_one_for_each_row, prox=same_form, bind=None)
class Regularizer(Component):
    """A convex function r of the parameters, which methods reach through its proximal map.

    For your own, subclass it, declare its settings as annotated attributes, and write `value` and
    `prox`, both row by row. A constraint has the value 0 inside its set and ∞ outside. Pass an
    instance as `regularizer` to `dstorm.train`, or name it in a study as "file.py:Class".

    Args:
        parameters: The names or patterns of the parameters that it acts on. Default: all.

    Example:
        >>> class NonNegative(dstorm.Regularizer):
        ...     def value(self, x):
        ...         return torch.where((x < 0).any(dim=-1), torch.inf, 0.0)
        ...
        ...     def prox(self, x, step):
        ...         return x.clamp(min=0)
        >>> NonNegative(parameters="*.weight").prox(torch.tensor([[-1.0, 2.0]]), 0.1)
        tensor([[0., 2.]])
    """

    parameters: Annotated[list[str] | None, OneOrMany] = Field(None, min_length=1)
    """The parameters that it acts on, by name or by a pattern such as "*.weight". Default: all."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """r of each row of `x`.

        Args:
            x: Of shape (…, chosen parameters). The result has the shape (…).

        Example:
            >>> L1(strength=2).value(torch.tensor([[-1.0, 3.0]]))
            tensor([8.])
        """

    @abstractmethod
    def prox(self, x: Tensor, step: float) -> Tensor:
        """For each row, the u that minimises step·r(u) + ‖u − x‖²/2, in a new tensor.

        Args:
            x: Of shape (…, chosen parameters), as the result is.
            step: At 0, the result is the projection onto the domain of r.

        Example:
            >>> L1(strength=2).prox(torch.tensor([[1.0, 3.0]]), 1.0)
            tensor([[0., 1.]])
        """

    def bind(self, layout: Layout) -> BoundRegularizer:
        """`value` and `prox` for whole rows of this layout. dstorm calls it before a run."""
        slots = layout.matching(self.parameters, "regularizer")
        return self if len(slots) == len(layout.slots) else _OnColumns(self, Columns(slots))


@dataclass(frozen=True)
class _OnColumns:
    """A regulariser of some columns, taken together."""

    regularizer: Regularizer
    columns: Columns

    def value(self, x: Tensor) -> Tensor:
        return self.regularizer.value(self.columns.gather(x))

    def prox(self, x: Tensor, step: float) -> Tensor:
        chosen = self.regularizer.prox(self.columns.gather(x), step)
        result = x.clone()
        for span, part in self.columns.split(chosen):
            result[..., span] = part
        return result


def _soft_threshold(x: Tensor, threshold: float) -> Tensor:
    # softshrink refuses a threshold that the dtype cannot hold, as a wild step can give.
    if threshold > 1:
        threshold = min(threshold, torch.finfo(x.dtype).max)
    return torch.nn.functional.softshrink(x, threshold)


def _indicator(x: Tensor, outside: Tensor) -> Tensor:
    """For each row, ∞ if it is `outside` the set, and otherwise 0."""
    return x.new_zeros(x.shape[:-1]).masked_fill_(outside, math.inf)


def _slack(x: Tensor) -> float:
    """The relative amount by which a row may miss a constraint."""
    return min(ROUNDING_UNITS * torch.finfo(x.dtype).eps, MAX_SLACK)


class NoRegularizer(Regularizer):
    """r = 0: a smooth problem."""

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def prox(self, x: Tensor, step: float) -> Tensor:
        return x.clone()

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        yield "parameters", "with kind none"


class L1(Regularizer):
    """r = λ‖x‖₁, which sets single weights to zero."""

    strength: float = Field(ge=0)
    """λ."""

    def value(self, x: Tensor) -> Tensor:
        return self.strength * x.abs().sum(dim=-1)

    def prox(self, x: Tensor, step: float) -> Tensor:
        return _soft_threshold(x, step * self.strength)


class SquaredL2(Regularizer):
    """r = λ‖x‖²/2: weight decay."""

    strength: float = Field(ge=0)
    """λ."""

    def value(self, x: Tensor) -> Tensor:
        return self.strength / 2 * x.square().sum(dim=-1)

    def prox(self, x: Tensor, step: float) -> Tensor:
        return x / (1 + step * self.strength)


class ElasticNet(Regularizer):
    """r = λ(a‖x‖₁ + (1 − a)‖x‖²/2)."""

    strength: float = Field(ge=0)
    """λ."""
    l1_ratio: float = Field(0.5, ge=0, le=1)
    """a: 1 gives `l1`, and 0 `squared_l2`."""

    def value(self, x: Tensor) -> Tensor:
        mixed = self.l1_ratio * x.abs() + (1 - self.l1_ratio) / 2 * x.square()
        return self.strength * mixed.sum(dim=-1)

    def prox(self, x: Tensor, step: float) -> Tensor:
        weight = step * self.strength
        return _soft_threshold(x, weight * self.l1_ratio).div_(1 + weight * (1 - self.l1_ratio))


class GroupLasso(Regularizer):
    """r = λ Σ‖group‖₂, which sets whole units or inputs of a layer to zero. Biases are left out."""

    strength: float = Field(ge=0)
    """λ."""
    groups: Literal["units", "inputs"] = "units"
    """A group is the weights into one unit or filter, or those out of one input or channel. To
    select features, take `inputs` and name the first layer's weight in `parameters`."""

    def value(self, x: Tensor) -> Tensor:
        """Here `x` has the shape (…, groups, weights of a group); `bind` arranges that."""
        return self.strength * torch.linalg.vector_norm(x, dim=-1).sum(dim=-1)

    def prox(self, x: Tensor, step: float) -> Tensor:
        norms = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
        threshold = step * self.strength
        return x * (1 - threshold / norms).clamp_(min=0) if threshold else x.clone()

    def bind(self, layout: Layout) -> BoundRegularizer:
        chosen = layout.matching(self.parameters, "regularizer")
        slots = [slot for slot in chosen if len(slot.shape) > 1]
        if not slots:
            raise DstormError(
                "group_lasso needs a weight with two or more axes, such as a layer's `weight`;"
                " the chosen parameters are all vectors"
            )
        return _OnGroups(self, slots)


@dataclass(frozen=True)
class _OnGroups:
    """The group lasso on whole rows, one weight tensor at a time."""

    lasso: GroupLasso
    slots: list[Slot]

    def _grouped(self, x: Tensor, slot: Slot) -> Tensor:
        """One weight as a view of shape (…, groups, the other of units and inputs, the rest)."""
        weight = x[..., slot.columns].unflatten(-1, (*slot.shape[:2], -1))
        return weight if self.lasso.groups == "units" else weight.transpose(-3, -2)

    def value(self, x: Tensor) -> Tensor:
        values = [self.lasso.value(self._grouped(x, slot).flatten(-2)) for slot in self.slots]
        return torch.stack(values).sum(dim=0)

    def prox(self, x: Tensor, step: float) -> Tensor:
        result = x.clone()
        for slot in self.slots:
            weight = self._grouped(result, slot)
            weight.copy_(self.lasso.prox(weight.flatten(-2), step).reshape(weight.shape))
        return result


class Box(Regularizer):
    """The constraint lower ≤ x ≤ upper on every weight."""

    lower: float | None = None
    """The least value, if there is one."""
    upper: float | None = None
    """The greatest value, if there is one."""

    @model_validator(mode="after")
    def _is_a_box(self) -> Self:
        if self.lower is None and self.upper is None:
            raise ValueError("a box needs `lower`, `upper` or both")
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError(f"the box is empty: lower {self.lower:g} > upper {self.upper:g}")
        return self

    def value(self, x: Tensor) -> Tensor:
        # Measured against the largest weight, since a bound of 0 has no scale of its own.
        excess = (x - self.prox(x, 0)).abs().amax(dim=-1)
        too_far = excess > _slack(x) * x.abs().amax(dim=-1)
        return _indicator(x, ~x.isfinite().all(-1) | too_far)

    def prox(self, x: Tensor, step: float) -> Tensor:
        return x.clamp(self.lower, self.upper)


class L2Ball(Regularizer):
    """The constraint ‖x‖₂ ≤ radius, on the chosen parameters taken together."""

    radius: float = Field(gt=0)
    """The greatest norm."""

    def value(self, x: Tensor) -> Tensor:
        inside = torch.linalg.vector_norm(x, dim=-1) <= self.radius * (1 + _slack(x))
        return _indicator(x, ~inside)

    def prox(self, x: Tensor, step: float) -> Tensor:
        norms = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
        return x * (self.radius / norms).clamp_(max=1)


_KINDS: dict[str, type[Regularizer]] = {
    "l1": L1,
    "none": NoRegularizer,
    "squared_l2": SquaredL2,
    "elastic_net": ElasticNet,
    "group_lasso": GroupLasso,
    "box": Box,
    "l2_ball": L2Ball,
}
REGULARIZERS = Family("regularizer", Regularizer, _KINDS, extensible=True)
