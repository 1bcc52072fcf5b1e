"""Which agents act in an iteration. Every rank draws the same mask, from the seed."""

from abc import abstractmethod

import numpy as np
from pydantic import Field

from dstorm.base.deferred import Tensor
from dstorm.base.randomness import stream
from dstorm.base.settings import Component, Family
from dstorm.base.to_device import to_device
from dstorm.network.conditions import Conditions


class Activity(Component):
    """A rule for which agents act in each iteration."""

    @abstractmethod
    def draw(
        self, k: int, before: np.ndarray, seed: int, gradient_ms: float | list[float] | None
    ) -> np.ndarray:
        """The mask of the active agents in update k ≥ 1, from that of the update `before`."""


class Independent(Activity):
    """Each agent acts with the same probability in each iteration."""

    probability: float = Field(gt=0, le=1)
    """The probability that an agent is active."""

    def draw(
        self, k: int, before: np.ndarray, seed: int, gradient_ms: float | list[float] | None
    ) -> np.ndarray:
        return stream(seed, "activity", k).random(len(before)) < self.probability


class Markov(Activity):
    """Agents leave and rejoin at random. An absence lasts 1/`rejoin` iterations on average."""

    leave: float = Field(ge=0, lt=1)
    """The probability that an active agent is inactive in the next iteration."""
    rejoin: float = Field(gt=0, le=1)
    """The probability that an inactive agent is active in the next iteration."""

    def draw(
        self, k: int, before: np.ndarray, seed: int, gradient_ms: float | list[float] | None
    ) -> np.ndarray:
        draws = stream(seed, "activity", k).random(len(before))
        return np.where(before, draws >= self.leave, draws < self.rejoin)


class BySpeed(Activity):
    """An agent acts when its gradient is ready, by its own `gradient_ms`. Nobody waits for it.

    An iteration is a tick of the fastest agent. One that is 4 times slower acts in every fourth.
    """

    def draw(
        self, k: int, before: np.ndarray, seed: int, gradient_ms: float | list[float] | None
    ) -> np.ndarray:
        times = np.array(gradient_ms)
        speeds = times.min() / times
        margin = 1e-7  # 3 × (0.1/0.3) must count as a whole gradient
        return np.floor(k * speeds + margin) > np.floor((k - 1) * speeds + margin)


_KINDS: dict[str, type[Activity]] = {
    "independent": Independent,
    "markov": Markov,
    "by_speed": BySpeed,
}
ACTIVITIES = Family("activity", Activity, _KINDS)


class ActiveAgents:
    """Who acts in the current iteration of a run. Without an `activity`, everyone always does."""

    mask: np.ndarray
    """For each agent of the graph."""
    local_mask: Tensor
    """For the local agents, on the device: (local agents, 1)."""

    def __init__(
        self,
        agents: int,
        local_agents: range,
        template: Tensor,
        conditions: Conditions,
        seed: int,
        stay_linked: bool,
    ) -> None:
        self._local_agents = local_agents
        self._device = template.device
        self.rule: Activity | None = conditions.activity
        self._gradient_ms = conditions.gradient_ms
        self._seed = seed
        self._stay_linked = stay_linked
        self.set_mask(np.ones(agents, bool))

    def set_mask(self, mask: np.ndarray) -> None:
        self.mask = mask
        self.local_mask = to_device(mask[self._local_agents, None], self._device)

    def start_update(self, k: int) -> None:
        """All agents act in the first update, in which a method may still set up its state."""
        if self.rule and k > 0:
            self.set_mask(self.rule.draw(k, self.mask, self._seed, self._gradient_ms))

    def linked(self) -> np.ndarray | None:
        """The mask of the agents whose links may be up; None if that is always all."""
        return self.mask if self.rule and not self._stay_linked else None
