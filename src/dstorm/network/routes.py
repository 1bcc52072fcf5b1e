"""What one rank sends, receives and adds up in a round.

A message belongs to a *channel*: its sender, or its link where each link has a copy of its own.
Channels are numbered so that they ascend with their senders, and so with the ranks.
"""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from dstorm.graphs.links import Links
from dstorm.network.transport.world import World

Mode = Literal["push", "pull", "sum"]
"""A sender gives up what others take; a receiver moves towards what it hears; or it adds it up."""


def channels_of(links: Links, agents: int, by_link: bool) -> np.ndarray:
    return links.senders * agents + (links.receivers if by_link else links.senders)


def _by_rank(channels: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, dict[int, slice]]:
    """Each rank's distinct channels, end to end, and where they lie."""
    found, spans = channels[:0], {}
    for rank in np.unique(ranks).tolist():
        start, found = len(found), np.concatenate([found, np.unique(channels[ranks == rank])])
        spans[rank] = slice(start, len(found))
    return found, spans


class Routes:
    def __init__(
        self,
        links: Links,
        agents: int,
        world: World,
        held: np.ndarray | None,
        by_link: bool,
        like: Tensor,
    ) -> None:
        """`held` are the channels of which this rank has copies. Without any, the table of what it
        knows is made anew in each round, from its own messages and those that arrive."""
        own = world.agents(agents)
        owner = np.searchsorted(
            [world.agents(agents, r).stop for r in range(world.size)], np.arange(agents), "right"
        )
        starts, ends = owner[links.senders], owner[links.receivers]
        channels = channels_of(links, agents, by_link)
        self._links, self._channels, self._own, self._like = links, channels, own, like
        self._leaving, self._arriving = starts == world.rank, ends == world.rank
        self.mine = np.unique(channels[self._leaving])
        """The channels that this rank writes."""
        self.senders = self._index(self.mine // agents - own.start)
        out, into = self._leaving & ~self._arriving, self._arriving & ~self._leaving
        sent, self.outgoing = _by_rank(channels[out], ends[out])
        self.sent = self._index(np.searchsorted(self.mine, sent))
        """For each row of the outbox, its place in `mine`. `outgoing` has each rank's rows."""
        self.received, self.incoming = _by_rank(channels[into], starts[into])
        """The channel of each row of the inbox. `incoming` has each rank's rows."""
        self.received_before = int(np.searchsorted(self.received, own.start * agents))
        """How many of these precede `mine`."""
        self._table = np.unique(channels[self._leaving | self._arriving]) if held is None else held
        self._sums: dict[tuple[Any, ...], tuple[Tensor, ...]] = {}

    def places(self, channels: np.ndarray) -> Tensor:
        return self._index(np.searchsorted(self._table, channels))

    def combine(self, rows: Tensor, table: Tensor, mode: Mode, step: float) -> Tensor:
        """Each agent's new row, from its old one and what is known on its channels."""
        if (key := (mode, step, rows.dtype)) not in self._sums:
            self._sums[key] = self._terms(mode, step, rows)
        columns, starts, weights, kept = self._sums[key]
        if not len(columns):
            return rows * kept
        total = embedding_bag(columns, table, starts, mode="sum", per_sample_weights=weights)
        return total.add_(rows) if mode == "push" else total.add_(rows * kept)

    def _terms(self, mode: Mode, step: float, like: Tensor) -> tuple[Tensor, ...]:
        """In the order of the channels, so that sums round alike at every rank count."""
        (senders, receivers, weights), own = self._links, self._own
        weights = np.ones(len(weights)) if mode == "sum" else step * weights
        giving = self._leaving & (mode == "push")
        agents = np.concatenate([receivers[self._arriving], senders[giving]]) - own.start
        values = np.concatenate([weights[self._arriving], -weights[giving]])
        places = np.searchsorted(
            self._table, np.concatenate([self._channels[self._arriving], self._channels[giving]])
        )
        width = max(len(self._table), 1)
        entries, which = np.unique(agents * width + places, return_inverse=True)
        kept = np.full(len(own), float(mode != "sum"))
        if mode == "pull":
            kept -= np.bincount(agents, values, len(own))
        starts = np.searchsorted(entries // width, np.arange(len(own)))
        sums, kept_rows = (
            torch.as_tensor(one).to(like) for one in (np.bincount(which, values), kept[:, None])
        )
        return self._index(entries % width), self._index(starts), sums, kept_rows

    def _index(self, numbers: np.ndarray) -> Tensor:
        return torch.as_tensor(numbers, dtype=torch.int64, device=self._like.device)
