"""The base classes of all methods. `Method` explains how to write one."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field, ValidationInfo, field_validator

from dstorm.base.deferred import Tensor
from dstorm.base.settings import Component, added, leaves_of
from dstorm.base.user_code import guarded, is_dense, is_users, same_form
from dstorm.graphs.chebyshev import sufficient_rounds
from dstorm.graphs.topology import Topology
from dstorm.methods.step_schedules import (
    USERS_SCHEDULES,
    Schedule,
    Scheduling,
    names_users_schedule,
    scheduled,
)

if TYPE_CHECKING:
    from dstorm.network.network import Network
    from dstorm.problem.problem import Problem
else:  # both import torch
    Network = Problem = Any

State = dict[str, Any]
"""All that a method carries from one iteration to the next, and all that a checkpoint needs of it.

Each value is a tensor with one row for each local agent, or a number that all agents share. `x`
holds the iterates, and their average is the trained model, unless there is an `output` to average
instead.

Example:
    >>> state: dstorm.State = {"x": x, "momentum": torch.zeros_like(x), "restarts": 0}
    >>> state["momentum"].shape  # four agents with two parameters
    torch.Size([4, 2])
"""

Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Size = Count | Literal["full"]
Momentum = Annotated[float, Field(ge=0, lt=1)]
Rounds = Annotated[int, Field(ge=1, le=100_000)]

_LATER_SETTINGS = ("compression", "consensus_step", "aggregation", "clip", "optimizer", "order")
"""Names that a user's class may have had its own use for before they became settings."""


def _a_state(result: Any, given: Tensor | State, *_: Any) -> str | None:
    """`given` is the start, or the last state."""
    x = given["x"] if isinstance(given, dict) else given
    state = result if isinstance(result, dict) else {}
    wanted = same_form(state.get("x"), x)
    if wanted:
        return f"a dict whose 'x' is {wanted}"
    if "output" in state and not is_dense(state["output"], x.shape):
        return "a dict whose 'output' has the shape of 'x'"
    return None


def _some_faults(result: Any, *_: Any) -> str | None:
    if isinstance(result, Iterator):  # looking would use it up
        return None
    is_list = isinstance(result, list | tuple)
    if is_list and all(isinstance(fault, list | tuple) and len(fault) == 2 for fault in result):
        return None
    return "pairs of (parameter, message), by `yield`"


@guarded("method", init=_a_state, update=_a_state, faults=_some_faults, batch_faults=_some_faults)
class Method(Component):
    """An update rule. Subclass it, define `init` and `update`, and give it to `dstorm.train`.

    A method is written once, for a block of agents: its tensors have a row for each agent that
    this process holds, so the same code runs in one process and over MPI ranks. It must

    - keep all that changes in the `State`, and leave the state that it is given as it is;
    - get batches, gradients, proximal steps and random numbers from the `Problem`;
    - reach other agents' rows only through the `Network`.

    Then its costs are counted, and its runs repeat and resume; `dstorm.check_method` tests that.
    Declare its parameters as annotated attributes, and set `centralized` or `links_needed` where
    they apply. A study names it as "file.py:Class". For a step schedule, see `ScheduledMethod`.

    Args:
        batch: Samples that each agent draws for a batch, or "full" for all of its samples.
        rounds: Chebyshev rounds in each `network.mix`, or "auto". Unset, 1.
        loss_scale: Multiplies the training gradients, but not the regulariser.
        compression: Of its messages, such as {"kind": "top_k", "share": 0.1}.
        consensus_step: How far one mixing moves an agent towards its neighbours, up to 1.
        clip: The greatest Euclidean norm of each gradient that the problem gives an agent.
        aggregation: A robust rule in place of each weighted sum, such as "median".

    Example:
        >>> class ProxDGD(dstorm.Method):
        ...     step: float = 0.25
        ...
        ...     def init(self, x, problem, network):
        ...         return {"x": x}
        ...
        ...     def update(self, state, k, problem, network):
        ...         g = problem.gradient(state["x"], problem.draw(self.batch))
        ...         return {"x": problem.prox(network.mix(state["x"]) - self.step * g, self.step)}
        >>> method = ProxDGD(batch=2)
        >>> state = method.init(x, problem, network)
        >>> method.update(state, 0, problem, network)["x"][:, 0]
        tensor([0.0000, 0.4750, 0.9750, 1.4750])
    """

    centralized: ClassVar[bool] = False
    """Whether it uses `network.average`, and so is only a reference line."""

    links_needed: ClassVar[Literal["fixed", "balanced", "any"]] = "balanced"
    """`fixed` needs the same exact W in every iteration; `balanced` takes any W whose rows and
    columns sum to 1; `any` takes directed links too."""

    reads_activity: ClassVar[bool] = False
    """Whether it reads `network.active`. An inactive agent then keeps its links, and may change."""

    sends_per_link: ClassVar[bool] = False
    """Whether all its messages go through `network.exchange`, so that it does not use W."""

    batch: Size = 64
    """Samples that each agent draws for a batch; `full` is all of its samples."""
    rounds: Rounds | Literal["auto"] | None = None
    """T, the Chebyshev rounds in each mixing; `auto` is ⌈2/√(1 − ρ)⌉. Unset, 1: plain W.

    (DEEPSTORM's theorem schedules take `auto` instead.)
    """
    loss_scale: Positive = 1.0
    """Multiplies the training gradients but not the regulariser, and so changes the problem."""
    compression: Any = added(None)
    """Of its messages: top_k, rand_k, qsgd, sign, half, none, or "file.py:Class"."""
    consensus_step: Share | None = added(None)
    """γ in v + γ(W − I)h. Unset, 1; or under compression, about the share that gets through."""
    clip: Positive | None = added(None)
    """C: each agent's gradient g becomes g·min(1, C/‖g‖), before the method sees it."""
    aggregation: Any = added(None)
    """Replaces the weighted sum in each mixing: clipped, trimmed_mean, median, "file.py:Class"."""

    def __init_subclass__(cls, **options: Any) -> None:
        # A user's class may have a function or property of such a name, which is then no field.
        mixins = [base for base in cls.__mro__ if not issubclass(base, Method)]
        for name in _LATER_SETTINGS:
            if any(name in vars(owner) for owner in (cls, *mixins)):
                cls.__annotations__.setdefault(name, ClassVar[Any])
        super().__init_subclass__(**options)

    @field_validator("schedule", mode="wrap", check_fields=False)
    @classmethod
    def _as_schedule(cls, given: Any, validate: Callable[[Any], Any], info: ValidationInfo) -> Any:
        """Build a user's schedule. Options alone, such as {warmup: 100}, keep the default kind."""
        field = cls.model_fields["schedule"]
        if Schedule not in leaves_of(field.annotation):  # a user's class may have its own
            return validate(given)
        if names_users_schedule(given):
            return USERS_SCHEDULES.build_field(given, info)
        if isinstance(given, dict) and isinstance(field.default, str):
            given = {"kind": field.default} | given
        return validate(given)

    @abstractmethod
    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        """The state before the first iteration.

        Args:
            x: The start, of shape (local agents, parameters).
            problem: Gives batches, gradients and the proximal map.
            network: Mixes rows with the neighbours'.

        Example:
            >>> from dstorm.methods.tracking import DSGT
            >>> state = DSGT(step=0.1).init(x, problem, network)
            >>> list(state), state["y"].shape
            (['x', 'g', 'y'], torch.Size([4, 2]))
        """

    @abstractmethod
    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        """The state after one more iteration.

        Args:
            state: From `init` or the last `update`. Change neither the dict nor its tensors.
            k: The iteration's number, from 0.
            problem: Gives batches, gradients and the proximal map.
            network: Mixes rows with the neighbours'. Every rank must make the same calls to it.

        Example:
            >>> from dstorm.methods.gossip import DPSGD
            >>> DPSGD(step=0.25).update({"x": x}, 0, problem, network)["x"][:, 0]
            tensor([0.0000, 0.4750, 0.9750, 1.4750])
        """

    def faults(self, topology: Topology, iterations: int | None) -> Iterator[tuple[str, str]]:
        """Yield (parameter, message) for each setting that does not suit this graph or budget.

        Override it to refuse such settings before a run starts.

        Args:
            topology: The graph, with its `agents` and `rho`.
            iterations: The budget, if it is in iterations.

        Example:
            >>> from dstorm.methods.tracking import ProxGT
            >>> list(ProxGT(step=0.1, estimator="sr-o").faults(topology=None, iterations=100))
            [('large_batch', 'is required with estimator sr-o')]
        """
        yield from ()

    def batch_faults(self, smallest_shard: int) -> Iterator[tuple[str, str]]:
        """Yield (parameter, message) for each parameter named …batch that exceeds a shard."""
        for name, size in self:
            if name.endswith("batch") and isinstance(size, int) and size > smallest_shard:
                message = (
                    f"a batch of {size} is larger than the smallest shard, which has"
                    f" {smallest_shard} rows: use a smaller batch, or fewer agents"
                )
                yield name, message

    def mixing_rounds(self, rho: float) -> int:
        """The rounds of communication in one `network.mix`, on a graph with this ρ."""
        if self.rounds == "auto":
            return sufficient_rounds(rho)
        return self.rounds or 1

    def accelerated_by(self, topology: Topology) -> str | None:
        """The name of the parameter that asks for Chebyshev rounds, if one does."""
        return "rounds" if self.mixing_rounds(topology.rho) > 1 else None

    def rho_faults(self, mixed_rho: Callable[[], float]) -> Iterator[tuple[str, str]]:
        """Yield (parameter, message) for each setting that does not suit the ρ̃ of its links."""
        yield from ()

    def link_setting(self, name: str) -> Any:
        """A setting such as `compression`; None if a user's class has its own use for that name."""
        return None if _is_users_name(type(self), name) else getattr(self, name)


@cache
def _is_users_name(declared: type, name: str) -> bool:
    users_classes = filter(is_users, declared.__mro__)
    return any(name in inspect.get_annotations(cls) or name in vars(cls) for cls in users_classes)


class ScheduledMethod(Method):
    """A `Method` with a step size and a schedule for it. Its `update` gets αk from `step_at`.

    Args:
        step: α. The other arguments are those of `Method`.
        schedule: "constant", "inverse_sqrt" (or "diminishing"), "inverse", "steps" or "cosine";
            a dict such as {"kind": "cosine", "warmup": 100}; a function from k to αk/α; or a
            `StepSchedule`.

    Example:
        >>> class DGD(dstorm.ScheduledMethod):
        ...     def init(self, x, problem, network):
        ...         return {"x": x}
        ...
        ...     def update(self, state, k, problem, network):
        ...         alpha = self.step_at(k, problem)
        ...         g = problem.gradient(state["x"], problem.draw(self.batch))
        ...         return {"x": network.mix(state["x"]) - alpha * g}
        >>> DGD(step=0.5, schedule="inverse_sqrt").update({"x": x}, 3, problem, network)["x"][:, 0]
        tensor([0.0000, 0.5000, 1.0000, 1.5000])
    """

    step: Positive
    """α."""
    schedule: Scheduling = added("constant")
    """How αk follows from `step`: a kind, or {kind: …, warmup: …}."""

    def step_at(self, k: int, problem: Problem) -> float:
        """The step size αk. Ask for it before the iteration draws any samples.

        Args:
            k: The iteration's number, from 0.
            problem: Tells how much of the budget is spent, which drawing samples may change.

        Example:
            >>> from dstorm.methods.gossip import DPSGD
            >>> method = DPSGD(step=1, schedule="steps")
            >>> method.step_at(49, problem), method.step_at(50, problem)  # of 100 iterations
            (1.0, 0.1)
        """
        return scheduled(self.step, self.schedule, k, problem)
