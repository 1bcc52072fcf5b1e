"""What one rank sends, receives and adds up in a round of `LinkMixing`.

A message belongs to a *channel*: its sender, or its link where each link has a copy of its own.
Channels are numbered so that they ascend with their senders, and so with the ranks. A rank's
*table* has a row for each channel that it knows, in that order.
"""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from dstorm.base.to_device import to_device
from dstorm.graphs.links import Links
from dstorm.network.compression import Parts
from dstorm.network.transport.world import World

Mode = Literal["push", "pull", "sum"]
"""push: a sender gives up what others take. pull: a receiver moves towards what it hears.
sum: a receiver adds up what it hears."""


def channels_of(links: Links, agents: int, per_link: bool) -> np.ndarray:
    """The channel of each link. Its sender is `channel // agents`."""
    return links.senders * agents + (links.receivers if per_link else links.senders)


class _Combination(NamedTuple):
    """A sparse matrix (local agents × table rows), as `embedding_bag` takes it."""

    columns: Tensor
    row_starts: Tensor
    weights: Tensor
    own_weights: Tensor
    """(local agents, 1): the weight of each agent's old row."""


class Routes:
    """The round's links that start or end on this rank.

    `held_channels` are those of which it keeps public copies, which are then its table. Without
    them, `share` makes the table anew in each round.
    """

    sent_channels: np.ndarray
    """The channels that this rank's agents send on."""
    senders: Tensor
    """For each of `sent_channels`, its sender's row among the local agents."""
    received_channels: np.ndarray
    """The channels that arrive from other ranks."""

    def __init__(
        self,
        links: Links,
        agents: int,
        world: World,
        device: torch.device,
        *,
        held_channels: np.ndarray | None,
        per_link: bool,
    ) -> None:
        self._links = links
        self._agents = agents
        self._world = world
        self._per_link = per_link
        self._device = device
        self._local_agents = world.agents(agents)
        self._channels = channels = channels_of(links, agents, per_link)
        owners = world.owners(agents)
        from_rank = owners[links.senders]
        to_rank = owners[links.receivers]
        self._starts_here = from_rank == world.rank
        self._ends_here = to_rank == world.rank

        self.sent_channels = np.unique(channels[self._starts_here])
        self.senders = self._index(self.sent_channels // agents - self._local_agents.start)
        leaves = self._starts_here & ~self._ends_here
        outbox_channels, self._outbox_spans = _by_rank(channels[leaves], to_rank[leaves])
        self._outbox_rows = self._index(np.searchsorted(self.sent_channels, outbox_channels))

        enters = self._ends_here & ~self._starts_here
        self.received_channels, self._inbox_spans = _by_rank(channels[enters], from_rank[enters])
        first_local_channel = self._local_agents.start * agents
        self._from_lower_ranks = int(np.searchsorted(self.received_channels, first_local_channel))

        if held_channels is None:
            held_channels = np.unique(channels[self._starts_here | self._ends_here])
        self._table_channels = held_channels
        self._combinations: dict[tuple[Mode, float, torch.dtype], _Combination] = {}

    def table_rows(self, channels: np.ndarray) -> Tensor:
        """Where these channels lie in the table."""
        return self._index(np.searchsorted(self._table_channels, channels))

    def table_rows_of(self, links: Links) -> Tensor:
        """Where the messages of these links lie in the table."""
        return self.table_rows(channels_of(links, self._agents, self._per_link))

    def incoming(self) -> Links:
        """The links that end on this rank."""
        return self._links.select(self._ends_here)

    def sender_rows(self, channels: np.ndarray) -> Tensor:
        """Where these channels' senders lie in the table of `share`; any row, for silent ones."""
        own_channels = channels // self._agents * (self._agents + 1)
        return self.table_rows(own_channels).clamp_(max=len(self._table_channels) - 1)

    def heard(self) -> tuple[np.ndarray, Tensor]:
        """For each link that ends on this rank: its channel, and its receiver's local row."""
        receivers = self._links.receivers[self._ends_here] - self._local_agents.start
        return self._channels[self._ends_here], self._index(receivers)

    def share(self, rows: Tensor) -> Tensor:
        """Send the rows uncompressed, and give the table. Every rank must call this."""
        all_send = len(self.sent_channels) == len(rows)
        sent = rows if all_send else rows.index_select(0, self.senders)
        return self.table_of(sent, template=rows)

    def table_of(self, sent: Tensor, template: Tensor) -> Tensor:
        """Send a row on each of `sent_channels`, and give the table. Every rank must call this."""
        arrived = self.exchange([sent], template=[template])
        if not arrived:
            return sent
        cut = self._from_lower_ranks
        return torch.cat([arrived[0][:cut], sent, arrived[0][cut:]])

    def exchange(self, messages: Parts, template: Parts) -> Parts:
        """Send the messages of `sent_channels`, and give those of `received_channels`, if any.

        Every rank must call this. `template` has the widths and types of what will arrive. Each
        rank that needs one gets one flat message of bytes. Without NCCL they pass through the
        host: a GPU makes one copy each way, for all of them together.
        """
        if self._world.size == 1:
            return []
        wire = self._device if self._world.uses_nccl else torch.device("cpu")
        part_bytes = [part[0].nbytes for part in template]
        shape = len(self.received_channels), sum(part_bytes)
        inbox = torch.empty(shape, dtype=torch.uint8, device=wire)
        receives = [(rank, inbox[span]) for rank, span in self._inbox_spans.items()]
        sends = []
        if self._outbox_spans:
            as_bytes = (_reinterpreted(part, torch.uint8) for part in messages)
            outbox = torch.cat([part.index_select(0, self._outbox_rows) for part in as_bytes], 1)
            outbox = outbox.to(wire)
            sends = [(rank, outbox[span]) for rank, span in self._outbox_spans.items()]
        transfer = self._world.prepare_transfer(sends, receives)
        transfer()
        if not self._inbox_spans:
            return []
        pieces = inbox.to(self._device).split(part_bytes, 1)
        return [
            _reinterpreted(piece, part.dtype) for piece, part in zip(pieces, template, strict=True)
        ]

    def combine(self, rows: Tensor, table: Tensor, mode: Mode, step: float) -> Tensor:
        """Each local agent's new row, from its old one and the table. `step` is γ."""
        key = mode, step, rows.dtype
        if key not in self._combinations:
            self._combinations[key] = self._combination(mode, step, rows)
        columns, row_starts, weights, own_weights = self._combinations[key]
        if not len(columns):
            return rows * own_weights
        total = embedding_bag(columns, table, row_starts, mode="sum", per_sample_weights=weights)
        return total.add_(rows if mode == "push" else rows * own_weights)

    def _combination(self, mode: Mode, step: float, template: Tensor) -> _Combination:
        senders, receivers, weights = self._links
        weights = np.ones(len(weights)) if mode == "sum" else step * weights
        local_count = len(self._local_agents)

        # A term for each link that a local agent takes from, and in a push, that it gives to.
        takes = self._ends_here
        gives = self._starts_here & (mode == "push")
        term_agents = np.concatenate([receivers[takes], senders[gives]]) - self._local_agents.start
        term_weights = np.concatenate([weights[takes], -weights[gives]])
        term_channels = np.concatenate([self._channels[takes], self._channels[gives]])
        term_columns = np.searchsorted(self._table_channels, term_channels)

        # Terms are merged in the order of the channels, so sums round alike at every rank count.
        width = max(len(self._table_channels), 1)
        entries, term_entries = np.unique(term_agents * width + term_columns, return_inverse=True)

        own_weights = np.full(local_count, 0.0 if mode == "sum" else 1.0)
        if mode == "pull":
            own_weights -= np.bincount(term_agents, term_weights, local_count)
        return _Combination(
            columns=self._index(entries % width),
            row_starts=self._index(np.searchsorted(entries // width, np.arange(local_count))),
            weights=to_device(
                np.bincount(term_entries, term_weights), self._device, template.dtype
            ),
            own_weights=to_device(own_weights[:, None], self._device, template.dtype),
        )

    def _index(self, numbers: np.ndarray) -> Tensor:
        return to_device(numbers, self._device, torch.int64)


def _by_rank(channels: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, dict[int, slice]]:
    """Each rank's distinct channels, concatenated, and the slice of them that each rank has."""
    found = channels[:0]
    spans = {}
    for rank in np.unique(ranks).tolist():
        start = len(found)
        found = np.concatenate([found, np.unique(channels[ranks == rank])])
        spans[rank] = slice(start, len(found))
    return found, spans


def _reinterpreted(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """The same bytes as another type. They are copied, since a view needs aligned memory."""
    return rows.new_empty(rows.shape).copy_(rows).view(dtype)
