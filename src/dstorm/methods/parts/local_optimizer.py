"""How a method takes an `optimizer`, and steps with it."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ValidationInfo

from dstorm.base.deferred import Tensor, torch
from dstorm.base.settings import Component, added, is_none
from dstorm.base.user_code import is_users
from dstorm.methods.method import Method, Problem, ScheduledMethod, Size, State
from dstorm.methods.optimizers import METHODS_OWN_STATE, OPTIMIZERS, Optimizer, built_in
from dstorm.methods.step_schedules import StepSchedule
from dstorm.problem.layout import Columns, Layout
from dstorm.problem.regularizers import NoRegularizer, Regularizer

Order = Literal["mix_with_step", "step_then_mix"]


def _built(given: Any, info: ValidationInfo) -> Optimizer | None:
    if isinstance(given, type) and not issubclass(given, Optimizer):  # as torch.optim.Adam is
        raise ValueError("should be sgd, adam, adamw, or from a subclass of dstorm.Optimizer")
    return None if is_none(given) else OPTIMIZERS.build_field(given, info)


OptimizerChoice = Annotated[Any, BeforeValidator(_built)]


class MethodWithOptimizer(ScheduledMethod):
    """A method whose agents step along their optimiser's direction u, and not along g itself."""

    optimizer: OptimizerChoice = added(None)
    """Turns a gradient into the direction u: sgd, adam, adamw, or "file.py:Class". Unset, u = g."""

    def _default_optimizer(self) -> Optimizer:
        return built_in("sgd")

    def _chosen_optimizer(self) -> Optimizer:
        return self.link_setting("optimizer") or self._default_optimizer()

    def _first_state(self, x: Tensor) -> State:
        """The start, and the optimiser's state."""
        optimizer = self._chosen_optimizer()
        state = optimizer.init(x)
        # A user may have put one tensor under two names, which updates in place would confuse.
        return {"x": x, **(_copied(state) if is_users(type(optimizer)) else state)}

    def _local_optimizer(self, state: State, first_step: int, problem: Problem) -> "LocalOptimizer":
        return LocalOptimizer(self._chosen_optimizer(), state, first_step, problem)


class LocalOptimizer:
    """The local agents' optimiser during one iteration. `state` goes into the method's state."""

    def __init__(self, rule: Optimizer, state: State, first_step: int, problem: Problem) -> None:
        self.state = {name: value for name, value in state.items() if name not in METHODS_OWN_STATE}
        if not problem.may_overwrite_state:
            self.state = _copied(self.state)
        self._rule = rule
        self._next_step = first_step
        self._problem = problem

    def direction(self, g: Tensor, x: Tensor) -> Tensor:
        """u, which may be part of the state and so must not be changed. It overwrites g."""
        rule = self._rule
        if rule.weight_decay and not rule.decoupled:
            self._add_decay(g, x)
        u = rule.direction(g, x, self.state, self._next_step)
        self._next_step += 1
        if is_users(type(rule)):  # its state may have kept x, which its next step must not change
            self.state |= _copied({name: kept for name, kept in self.state.items() if kept is x})
        if rule.weight_decay and rule.decoupled:
            u = u.clone() if is_users(type(rule)) else u  # a user's u may be part of the state
            self._add_decay(u, x)
        return u

    def direction_at(self, x: Tensor, batch: Size) -> Tensor:
        """u from the gradient on a fresh batch."""
        return self.direction(self._problem.gradient(x, self._problem.draw(batch)), x)

    def prox(self, moved: Tensor, alpha: float) -> Tensor:
        """The proximal step that belongs to a step α u. Without a regulariser it copies nothing."""
        if not self._problem.regularized:
            self._problem.last_prox = None  # an older checkpoint may have left one
            return moved
        step = self._rule.prox_step(alpha)
        assert step is not None, "`regularizer_faults` refuses this"
        return self._problem.prox(moved, step)

    def step(self, x: Tensor, alpha: float, batch: Size) -> Tensor:
        """prox(x − α u): a step without communication."""
        return self.prox(x.sub(self.direction_at(x, batch), alpha=alpha), alpha)

    def _add_decay(self, rows: Tensor, x: Tensor) -> None:
        for span in _decaying_columns(self._problem.layout, self._rule.no_decay):
            rows[:, span].add_(x[:, span], alpha=self._rule.weight_decay)


def parts_of(method: Method) -> list[Component]:
    """The method's optimiser and step schedule, where the user has written them."""
    parts = [part for _, part in method if isinstance(part, Optimizer | StepSchedule)]
    return [part for part in parts if is_users(type(part))]


def names_parameters(method: Method) -> bool:
    """Whether its optimiser has a `no_decay`, which only a trial with the model can check."""
    return any(isinstance(part, Optimizer) and part.no_decay for _, part in method)


def takes_a_regularizer(method: Method) -> bool:
    """Whether a proximal step has a meaning after the method's direction."""
    if not isinstance(method, MethodWithOptimizer):
        return True
    return method._chosen_optimizer().prox_step(1.0) is not None


def regularizer_faults(method: Method, regularizer: Regularizer) -> Iterator[tuple[str, str]]:
    """Yield (parameter, message) if the method's optimiser cannot go with this regulariser."""
    if isinstance(regularizer, NoRegularizer) or takes_a_regularizer(method):
        return
    assert isinstance(method, MethodWithOptimizer)
    optimizer = method._chosen_optimizer()
    cause = "has no `prox_step`" if is_users(type(optimizer)) else "scales each weight's step"
    message = (
        f"{optimizer.kind or type(optimizer).__name__} {cause}, so a proximal step after it would"
        " solve another problem: leave out the `regularizer`, and use `weight_decay` or a"
        " `penalty`; or take the optimizer sgd"
    )
    yield "optimizer", message


@lru_cache(maxsize=16)
def _decaying_columns(layout: Layout, no_decay: tuple[str, ...]) -> list[slice]:
    left_out = layout.matching(list(no_decay), "optimizer") if no_decay else []
    return Columns([slot for slot in layout.slots if slot not in left_out]).spans


def _copied(state: State) -> State:
    return {name: kept.clone() if torch.is_tensor(kept) else kept for name, kept in state.items()}
