"""Which agents act in an iteration. Every rank draws the same mask, from the seed."""

from abc import abstractmethod

import numpy as np
from pydantic import Field

from dstorm.base.randomness import stream
from dstorm.base.settings import Component, Family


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
