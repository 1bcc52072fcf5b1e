"""What a method is: parameters, and `init` and `update` over explicit state."""

import inspect
from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field

from dstorm.base.deferred import Tensor
from dstorm.base.settings import Component, added
from dstorm.graphs.chebyshev import sufficient_rounds
from dstorm.graphs.topology import Topology
from dstorm.methods.step_schedules import Scheduling, scheduled

if TYPE_CHECKING:
    from dstorm.network.network import Network
    from dstorm.problem.problem import Problem
else:  # both import torch
    Network = Problem = Any

State = dict[str, Any]
"""Tensors with one row for each local agent, and numbers that all agents share.

`x` holds the iterates. If there is an `output`, its average is the trained model instead.
"""

Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Size = Count | Literal["full"]
_FOR_THE_LINKS = ("compression", "consensus_step")
Momentum = Annotated[float, Field(ge=0, lt=1)]
Rounds = Annotated[int, Field(ge=1, le=100_000)]


class Method(Component):
    """An update rule for a block of agents. Subclass it, and declare parameters as attributes."""

    centralized: ClassVar[bool] = False
    """Whether it uses `network.average`, and so is only a reference line."""

    links_needed: ClassVar[Literal["fixed", "balanced", "any"]] = "balanced"
    """One exact W in every iteration; any W whose rows and columns sum to 1; or directed links."""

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

    def __init_subclass__(cls, **options: Any) -> None:
        for name in _FOR_THE_LINKS:  # a class may have a function or property of that name
            if name in vars(cls):
                cls.__annotations__.setdefault(name, ClassVar[Any])
        super().__init_subclass__(**options)

    def link_setting(self, name: str) -> Any:
        """One of the two settings for the network, unless a subclass has taken that name."""
        taken = (cls for cls in type(self).__mro__ if cls is not Method and cls is not object)
        own = any(name in inspect.get_annotations(cls) or name in vars(cls) for cls in taken)
        return None if own else getattr(self, name)

    @abstractmethod
    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        """The state at the start `x`."""

    @abstractmethod
    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        """The state after iteration k = 0, 1, …. It leaves the given state as it is."""

    def mixing_rounds(self, rho: float) -> int:
        """The exchanges in one `network.mix`."""
        return sufficient_rounds(rho) if self.rounds == "auto" else self.rounds or 1

    def accelerated_by(self, topology: Topology) -> str | None:
        """The parameter that asks for Chebyshev rounds, if one does."""
        return "rounds" if self.mixing_rounds(topology.rho) > 1 else None

    def faults(self, topology: Topology, iterations: int | None) -> Iterator[tuple[str, str]]:
        """(parameter, message) for each setting that does not suit this graph or budget."""
        yield from ()

    def batch_faults(self, smallest_shard: int) -> Iterator[tuple[str, str]]:
        for name, size in self:
            if name.endswith("batch") and isinstance(size, int) and size > smallest_shard:
                message = (
                    f"a batch of {size} is larger than the smallest shard, which has"
                    f" {smallest_shard} rows: use a smaller batch, or fewer agents"
                )
                yield name, message


class ScheduledMethod(Method):
    """A method with a `step` and a `schedule` for it. Its update takes `step_at(k, problem)`."""

    step: Positive
    """α."""
    schedule: Scheduling = added("constant")
    """How αk follows from `step`: a kind, or {kind: …, warmup: …}."""

    def step_at(self, k: int, problem: Problem) -> float:
        """αk. Ask for it before the iteration draws any samples."""
        return scheduled(self.step, self.schedule, k, problem.spent)
