"""The `network:` section: what the links are like."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import Discriminator, Field, Tag

from dstorm.base import quantities
from dstorm.base.settings import Component, Settings, added

Milliseconds = Annotated[float, Field(ge=0)]
OneOrEach = Annotated[
    Annotated[Milliseconds, Tag("one")] | Annotated[list[Milliseconds], Tag("each")],
    # So that a fault is reported only for the form that was meant.
    Discriminator(
        lambda given: "each" if np.iterable(given) and not isinstance(given, str) else "one"
    ),
]


class Stragglers(Settings):
    """Agents that compute slowly, drawn anew in each iteration. They change only the clock."""

    probability: float = Field(ge=0, le=1)
    """The probability that an agent is slow in an iteration."""
    slowdown: float = Field(ge=1)
    """How many times as long its gradients then take."""


class Conditions(Settings):
    """What the links are like. It applies to every method, and needs no code in any."""

    link_failure: float = Field(0, ge=0, lt=1)
    """The probability that a link fails, in both directions, for an iteration."""
    offline: float = Field(0, ge=0, lt=1)
    """The probability that all links of an agent are down for an iteration. It still computes."""
    repeats: int = Field(1, ge=1, le=1000)
    """Plain rounds in each mixing. Unlike Chebyshev rounds, they suit any links."""
    compression: Any = None
    """For the methods that state none: top_k, rand_k, qsgd, sign, half, or "file.py:Class"."""
    consensus_step: float | None = Field(None, gt=0, le=1)
    """γ in v + γ(W − I)h, for the methods that state none. It goes with any `compression` here."""
    latency_ms: float | None = Field(None, ge=0)
    """The delay of a message. This or either of the next two adds the column simulated_seconds."""
    bandwidth_mbps: float | None = Field(None, gt=0)
    """The bandwidth of each agent, in each direction, in 10⁶ bits a second."""
    gradient_ms: OneOrEach | None = None
    """The time for the gradient of one sample: one for all agents, or a list with one for each."""
    stragglers: Stragglers | None = None
    """Agents that are slow at random: {probability: …, slowdown: …}. It needs `gradient_ms`."""
    overlap: bool = added(False)
    """Whether, in simulated time, the order `mix_with_step` sends x while it takes its gradient."""
    activity: Any = added(None)
    """Which agents act in an iteration: independent, markov or by_speed. Unset, all."""
    attack: Any = added(None)
    """What some agents send instead: sign_flip, alie, ipm, dissensus, or "file.py:Class"."""
    aggregation: Any = added(None)
    """For the methods that state none: clipped, trimmed_mean, median, or "file.py:Class"."""

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        has_slow_links = self.latency_ms or self.bandwidth_mbps
        if not (self.gradient_ms and has_slow_links):
            yield "overlap", "unless both gradients and messages take time"

    def rules(self) -> list[Component]:
        """The attack and the aggregation, once built, if there are any. A user may write both."""
        return [rule for rule in (self.attack, self.aggregation) if rule]

    def honest(self, agents: int) -> np.ndarray:
        """For each agent of the graph, whether it is no attacker. The attack must be built."""
        return ~np.isin(np.arange(agents), self.attack.agents if self.attack else [])

    @property
    def fails(self) -> bool:
        """Whether a link may be down in an iteration."""
        return bool(self.link_failure or self.offline or self.activity)

    @property
    def is_timed(self) -> bool:
        """Whether the run counts simulated time."""
        return quantities.is_timed(dict(self))

    @property
    def exact_step(self) -> float:
        """The γ that enters ρ̃. A compressed mixing is no matrix, so its γ is left out."""
        return 1.0 if self.compression else self.consensus_step or 1.0

    @property
    def is_ideal(self) -> bool:
        """Whether a mixing is one exact product with the graph's matrix."""
        changes_w = self.consensus_step not in (None, 1) or self.repeats > 1
        return not (self.fails or self.compression or changes_w or self.rules())
