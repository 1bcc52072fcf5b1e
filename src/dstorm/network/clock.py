"""Simulated time: a clock for every agent, which waits for the messages that it needs."""

import numpy as np

from dstorm.base.randomness import stream
from dstorm.network.activity import BySpeed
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
        self._gradient_ms = np.broadcast_to(conditions.gradient_ms or 0.0, agents)
        # Under `by_speed`: how long each agent has already worked on its next gradients.
        self._worked_ahead = np.zeros(agents) if isinstance(conditions.activity, BySpeed) else None
        self._ready_times: np.ndarray | None = None

    def compute(self, gradients: float, iteration: int, active: np.ndarray) -> None:
        """Add the time of the gradients since the last call. `gradients` is an agent's total."""
        seconds = (gradients - self._timed_gradients) * self._gradient_ms / 1e3
        tick = seconds.min()
        self._timed_gradients = gradients
        stragglers = self._conditions.stragglers
        if stragglers and seconds.any():
            draws = stream(self._seed, "stragglers", iteration).random(len(self.times))
            seconds = seconds * np.where(draws < stragglers.probability, stragglers.slowdown, 1)
        if self._worked_ahead is None:  # time passes for an absent agent too
            self.times = self.times + np.where(active, seconds, tick)
            return
        # Every agent works through the tick. It takes longer only for one that is active with
        # work left, as in the first iteration or on an unusually large batch.
        ahead = self._worked_ahead + tick - np.where(active, seconds, 0)
        self.times = self.times + tick + np.maximum(-ahead, 0)
        self._worked_ahead = np.maximum(ahead, 0)

    def mark_ready(self) -> None:
        """Let the next round's messages leave now, whatever is computed until that round."""
        self._ready_times = self.times

    def end_iteration(self) -> None:
        self._ready_times = None

    def exchange(self, traffic: Traffic, bits: float) -> None:
        """Add a round. An agent's messages share its bandwidth, and nobody waits for a lost one."""
        senders, receivers, _ = traffic.delivered
        outgoing = np.bincount(traffic.senders, minlength=len(self.times))
        incoming = np.bincount(receivers, minlength=len(self.times))
        sharing = np.maximum(outgoing[senders], incoming[receivers])  # at a link's busier end
        starts = self.times if self._ready_times is None else self._ready_times
        self._ready_times = None
        arrivals = starts[senders] + self._latency + bits * sharing * self._seconds_per_bit
        self.times = np.maximum(self.times, starts + bits * outgoing * self._seconds_per_bit)
        np.maximum.at(self.times, receivers, arrivals)

    def all_reduce(self, bits: float) -> None:
        """Add an all-reduce around a ring: 2(N − 1) steps, each with an N-th of the message."""
        agents = len(self.times)
        seconds = 2 * (agents - 1) * (self._latency + bits / agents * self._seconds_per_bit)
        self.times = np.full(agents, self.times.max() + seconds)

    def state(self) -> np.ndarray:
        """For a checkpoint: the gradients that were timed, the N times, and any work ahead."""
        ahead = np.empty(0) if self._worked_ahead is None else self._worked_ahead
        return np.array([self._timed_gradients, *self.times, *ahead], dtype=np.float64)

    def restore(self, state: np.ndarray) -> None:
        self._timed_gradients = float(state[0])
        self.times, ahead = np.split(state[1:], [len(self.times)])
        if self._worked_ahead is not None:
            self._worked_ahead = ahead
