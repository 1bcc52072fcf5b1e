"""Simulated time: a clock for every agent, which waits for the messages that it needs."""

import numpy as np

from dstorm.base.randomness import stream
from dstorm.network.conditions import Conditions
from dstorm.network.failures import Traffic


class Clock:
    """Every rank keeps all N agents' `times`, in seconds, so it needs no messages of its own."""

    def __init__(self, agents: int, conditions: Conditions, seed: int) -> None:
        self.times = np.zeros(agents)
        self._timed_gradients = 0.0
        self._conditions = conditions
        self._seed = seed
        self._latency = (conditions.latency_ms or 0) / 1e3
        self._seconds_per_bit = 1 / (1e6 * (conditions.bandwidth_mbps or np.inf))

    def compute(self, gradients: float, iteration: int) -> None:
        """Add the time of the gradients since the last call. `gradients` is an agent's total."""
        seconds = (gradients - self._timed_gradients) * (self._conditions.gradient_ms or 0) / 1e3
        self._timed_gradients = gradients
        stragglers = self._conditions.stragglers
        if seconds and stragglers:
            draws = stream(self._seed, "stragglers", iteration).random(len(self.times))
            slowdowns = np.where(draws < stragglers.probability, stragglers.slowdown, 1)
            self.times = self.times + seconds * slowdowns
        else:
            self.times = self.times + seconds

    def exchange(self, traffic: Traffic, bits: float) -> None:
        """Add a round. An agent's messages share its bandwidth, and nobody waits for a lost one."""
        senders, receivers, _ = traffic.delivered
        outgoing = np.bincount(traffic.senders, minlength=len(self.times))
        incoming = np.bincount(receivers, minlength=len(self.times))
        sharing = np.maximum(outgoing[senders], incoming[receivers])  # at a link's busier end
        arrivals = self.times[senders] + self._latency + bits * sharing * self._seconds_per_bit
        self.times = self.times + bits * outgoing * self._seconds_per_bit
        np.maximum.at(self.times, receivers, arrivals)

    def all_reduce(self, bits: float) -> None:
        """Add an all-reduce around a ring: 2(N − 1) steps, each with an N-th of the message."""
        agents = len(self.times)
        seconds = 2 * (agents - 1) * (self._latency + bits / agents * self._seconds_per_bit)
        self.times = np.full(agents, self.times.max() + seconds)

    def state(self) -> np.ndarray:
        """For a checkpoint: the gradients that were timed, then the N times."""
        return np.array([self._timed_gradients, *self.times], dtype=np.float64)

    def restore(self, state: np.ndarray) -> None:
        self._timed_gradients = float(state[0])
        self.times = state[1:]
