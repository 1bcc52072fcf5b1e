"""The step schedules that every method takes: αk = step × a factor."""

import math
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from dstorm.base.quantities import has_reached
from dstorm.base.settings import OneOrMany, Settings

Kind = Literal["diminishing", "constant", "inverse_sqrt", "steps", "cosine"]


class Schedule(Settings):
    """A schedule with options. Without any, its kind alone will do."""

    kind: Kind
    """`constant`; 1/√(k + 1); cut by `factor` at each of `at`; or half a wave down to 0.
    `diminishing` is a method's own decay, or else `inverse_sqrt`. Unset, the method's default."""
    warmup: int = Field(0, ge=0)
    """Iterations over which the step first rises linearly."""
    at: Annotated[tuple[Annotated[float, Field(gt=0)], ...], OneOrMany] = (0.5, 0.75)
    """steps: shares of the budget if below 1, and otherwise iterations."""
    factor: float = Field(0.1, gt=0)
    """steps: what the step is multiplied by each time."""

    @model_validator(mode="after")
    def _refuse_unused_options(self) -> Self:
        if self.kind != "steps" and {"at", "factor"} & self.identity().keys():
            raise ValueError("`at` and `factor` have an effect only with kind steps")
        return self

    def multiplier(self, k: int, spent: Callable[[int], float]) -> float:
        """αk/step. `spent(k)` is the share of the budget that is used up before iteration k."""
        warmup = warmup_factor(self, k)
        if self.kind == "steps":
            cuts = sum(has_reached(spent(k) if at < 1 else k, at) for at in self.at)
            return warmup * self.factor**cuts
        if self.kind == "cosine":
            return warmup * math.cos(math.pi / 2 * spent(k)) ** 2
        if self.kind in ("diminishing", "inverse_sqrt"):
            return warmup / math.sqrt(k + 1)
        return warmup


Scheduling = Kind | Schedule


def kind_of(schedule: str | Schedule) -> str:
    """The kind of a schedule, with options or without."""
    return schedule if isinstance(schedule, str) else schedule.kind


def warmup_factor(schedule: str | Schedule, k: int) -> float:
    """The share of the step that iteration k takes: 1, after any warm-up."""
    if isinstance(schedule, str) or k >= schedule.warmup:
        return 1.0
    return (k + 1) / schedule.warmup


def with_options(schedule: Any) -> Any:
    """A bare kind as a `Schedule` with its defaults. Anything else as it is."""
    return _default_schedule(schedule) if schedule in get_args(Kind) else schedule


def scheduled(step: float, schedule: Scheduling, k: int, spent: Callable[[int], float]) -> float:
    """αk. `spent` is called only by schedules that follow the budget."""
    if schedule in ("diminishing", "inverse_sqrt"):
        return step / math.sqrt(k + 1)
    if isinstance(schedule, str):
        schedule = _default_schedule(schedule)
    return step * schedule.multiplier(k, spent)


@cache
def _default_schedule(kind: Kind) -> Schedule:
    return Schedule(kind=kind)
