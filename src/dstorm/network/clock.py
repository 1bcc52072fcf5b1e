"""Simulated time: a clock for every agent, which waits for the messages that it needs."""

import numpy as np

from dstorm.base.randomness import stream
from dstorm.network.conditions import Conditions
from dstorm.network.failures import Traffic


class Clock:
    """Every rank keeps all the clocks, so it needs no messages of its own."""

    def __init__(self, agents: int, conditions: Conditions, seed: int) -> None:
        self.times, self.gradients = np.zeros(agents), 0.0
        self._conditions, self._seed = conditions, seed
        self._latency = (conditions.latency_ms or 0) / 1e3
        self._per_bit = 1 / (1e6 * (conditions.bandwidth_mbps or np.inf))

    def compute(self, gradients: float, moment: int) -> None:
        """Catch up with an agent's count of gradients."""
        seconds = (gradients - self.gradients) * (self._conditions.gradient_ms or 0) / 1e3
        self.gradients = gradients
        if seconds and (stragglers := self._conditions.stragglers):
            slow = (
                stream(self._seed, "stragglers", moment).random(len(self.times))
                < stragglers.probability
            )
            self.times = self.times + seconds * np.where(slow, stragglers.slowdown, 1)
        else:
            self.times = self.times + seconds

    def exchange(self, traffic: Traffic, bits: float) -> None:
        """An agent's messages share its bandwidth. Nobody waits for one that is lost."""
        (senders, receivers, _), agents = traffic.live, len(self.times)
        leaving = np.bincount(traffic.sent, minlength=agents)
        sharing = np.maximum(leaving[senders], np.bincount(receivers, minlength=agents)[receivers])
        arrivals = self.times[senders] + self._latency + bits * sharing * self._per_bit
        self.times = self.times + bits * leaving * self._per_bit
        np.maximum.at(self.times, receivers, arrivals)

    def all_reduce(self, bits: float) -> None:
        """Around a ring: 2(N − 1) steps, each with an N-th of the message."""
        agents = len(self.times)
        steps = 2 * (agents - 1) * (self._latency + bits / agents * self._per_bit)
        self.times = np.full(agents, self.times.max() + steps)
