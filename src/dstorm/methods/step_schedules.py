"""The step schedules that every method takes: αk = step × a factor."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import Field, SerializeAsAny, model_serializer, model_validator

from dstorm.base.quantities import has_reached
from dstorm.base.settings import Component, Family, OneOrMany, Settings
from dstorm.base.user_code import as_number, guarded

if TYPE_CHECKING:
    from dstorm.problem.problem import Problem
else:  # it imports torch
    Problem = Any

Kind = Literal["diminishing", "constant", "inverse_sqrt", "steps", "cosine", "inverse"]


class Schedule(Settings):
    """A schedule with options. Without any, its kind alone will do."""

    kind: Kind
    """`constant`; 1/√(k + 1); cut by `factor` at each of `at`; half a wave down to 0; or
    1/(k + `offset`). `diminishing` is a method's own decay, or else `inverse_sqrt`. Unset, the
    method's default. "file.py:name" is your own function of k, or your own class."""
    warmup: int = Field(0, ge=0)
    """Iterations over which the step first rises linearly."""
    at: Annotated[tuple[Annotated[float, Field(gt=0)], ...], OneOrMany] = (0.5, 0.75)
    """steps: shares of the budget if below 1, and otherwise iterations."""
    factor: float = Field(0.1, gt=0)
    """steps: what the step is multiplied by each time."""
    offset: float = Field(1.0, gt=0)
    """inverse: the b in step/(k + b)."""

    @model_validator(mode="after")
    def _refuse_unused_options(self) -> Self:
        if self.kind != "steps" and {"at", "factor"} & self.identity().keys():
            raise ValueError("`at` and `factor` have an effect only with kind steps")
        if self.kind != "inverse" and self.offset != 1:
            raise ValueError("`offset` has an effect only with kind inverse")
        return self

    @model_serializer(mode="wrap")
    def _without_unused_offset(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """The other kinds were stored before there was an `offset`, and stay as they were."""
        stored = dump(self)
        if self.kind != "inverse":
            stored.pop("offset", None)
        return stored

    def multiplier(self, k: int, spent: Callable[[int], float]) -> float:
        """αk/step. `spent(k)` is the share of the budget that is used up before iteration k."""
        warmup = warmup_factor(self, k)
        if self.kind == "steps":
            cuts = sum(has_reached(spent(k) if at < 1 else k, at) for at in self.at)
            return warmup * self.factor**cuts
        if self.kind == "cosine":
            return warmup * math.cos(math.pi / 2 * spent(k)) ** 2
        if self.kind == "inverse":
            return warmup / (k + self.offset)
        if self.kind in ("diminishing", "inverse_sqrt"):
            return warmup / math.sqrt(k + 1)
        return warmup


def _a_multiplier(result: Any, *_: Any) -> str | None:
    """Some methods divide by their step, so 0 will not do."""
    return None if 0 < (as_number(result) or 0) < math.inf else "a finite number above 0"


@guarded("schedule", multiplier=_a_multiplier)
class StepSchedule(Component):
    """Your own step schedule, with settings that a study can tune. Write `multiplier`.

    Give an instance as a method's `schedule`, or name it as "file.py:Class". For a schedule with no
    settings, a plain function from k to αk/α will do.

    Args:
        warmup: Iterations over which the step first rises linearly. dstorm applies it.

    Example:
        >>> class Linear(dstorm.StepSchedule):
        ...     last: float = 0.1
        ...
        ...     def multiplier(self, k, problem):
        ...         return 1 - (1 - self.last) * problem.spent(k)
        >>> from dstorm.methods.gossip import DPSGD
        >>> DPSGD(step=2, schedule=Linear(last=0.5)).step_at(50, problem)  # of 100 iterations
        1.5
    """

    warmup: int = Field(0, ge=0)
    """Iterations over which the step first rises linearly."""

    @abstractmethod
    def multiplier(self, k: int, problem: Problem) -> float:
        """αk/α, which must be above 0.

        Args:
            k: The iteration's number, from 0.
            problem: Its `spent(k)` is the share of the budget that is used up.
        """


class _OfFunction(StepSchedule):
    """A user's function from k to αk/α."""

    function: ClassVar[Callable[[int], float]]

    def multiplier(self, k: int, problem: Problem) -> float:
        return type(self).function(k)


USERS_SCHEDULES = Family("schedule", StepSchedule, {}, extensible=True, of_function=_OfFunction)

Scheduling = Kind | SerializeAsAny[Schedule]
"""Or a `StepSchedule`, which `Method` builds in place of validating against this type."""


def names_users_schedule(given: Any) -> bool:
    """Whether this is the user's function, instance or "file.py:name", with options or without."""
    kind = given.get("kind") if isinstance(given, dict) else given
    is_named = isinstance(kind, str) and ":" in kind
    return is_named or callable(kind) or isinstance(given, StepSchedule)


def kind_of(schedule: str | Schedule | StepSchedule) -> str:
    """The kind of a schedule, with options or without; `own` for a user's, whatever its name."""
    if isinstance(schedule, str):  # first, since it is the cheapest test and runs in each iteration
        return schedule
    return "own" if isinstance(schedule, StepSchedule) else schedule.kind


def warmup_factor(schedule: str | Schedule | StepSchedule, k: int) -> float:
    """The share of the step that iteration k takes: 1, after any warm-up."""
    if isinstance(schedule, str) or k >= schedule.warmup:
        return 1.0
    return (k + 1) / schedule.warmup


def with_options(schedule: Any) -> Any:
    """A bare kind as a `Schedule` with its defaults. Anything else as it is."""
    return _default_schedule(schedule) if schedule in get_args(Kind) else schedule


def scheduled(step: float, schedule: Scheduling | StepSchedule, k: int, problem: Problem) -> float:
    """αk. Only schedules that follow the budget ask the problem for it."""
    if schedule == "constant":
        return step
    if schedule in ("diminishing", "inverse_sqrt"):
        return step / math.sqrt(k + 1)
    if isinstance(schedule, str):
        schedule = _default_schedule(schedule)
    if isinstance(schedule, StepSchedule):
        return step * warmup_factor(schedule, k) * float(schedule.multiplier(k, problem))
    return step * schedule.multiplier(k, problem.spent)


@cache
def _default_schedule(kind: Kind) -> Schedule:
    return Schedule(kind=kind)
