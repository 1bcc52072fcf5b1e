"""The public copies h of compressed variables, which both ends of a link keep equal."""

import zlib
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.randomness import stream
from dstorm.graphs.links import Links
from dstorm.graphs.topology import Topology
from dstorm.network.compression import Compression, Parts
from dstorm.network.routes import Routes, channels_of
from dstorm.network.transport.world import World

MAX_COPY_VALUES = 2**30
_KEY_PREFIX = "copies."
_MIRROR_PREFIX = "mirrors."


class PublicCopies:
    """For each variable, a row for each channel that this rank sends or receives on.

    A difference that is lost would leave a copy wrong for ever. So unless every link is always up,
    the copies are `per_link`, and each moves only when its link delivers.

    A link's *mirror* is the copy that it would hold if it carried its receiver's row. Only the
    receiver keeps it, for a pull, and nothing is sent for it.
    """

    def __init__(
        self,
        compression: Compression,
        topology: Topology,
        world: World,
        template: Tensor,
        *,
        seed: int,
        per_link: bool,
    ) -> None:
        self.compression = compression
        self.per_link = per_link
        self._seed = seed
        self._device = template.device
        self._by_name: dict[str, Tensor] = {}
        self._mirrors: dict[str, Tensor] = {}
        self._message_templates: dict[tuple[int, torch.dtype], Parts] = {}

        links = Links.of_matrix(topology.weights)  # those of all rounds
        channels = channels_of(links, topology.agents, per_link)
        self._all_channels = np.unique(channels)
        if len(self._all_channels) * template.shape[1] > MAX_COPY_VALUES:
            raise DstormError(
                f"compression here keeps {len(self._all_channels):,} copies of the weights, over"
                f" the limit of {MAX_COPY_VALUES:,} values: take a graph with fewer links"
            )
        local_agents = world.agents(topology.agents)
        ends_here = np.isin(links.senders, local_agents) | np.isin(links.receivers, local_agents)
        self.held_channels = np.unique(channels[ends_here])
        self._sender_is_local = np.isin(self.held_channels // topology.agents, local_agents)

        # A checkpoint has the mirrors in the order of their receivers, and so of the ranks.
        receivers = self._all_channels % topology.agents
        by_receiver = np.argsort(receivers, kind="stable")
        self._receiver_is_local = np.isin(receivers[by_receiver], local_agents)
        heard_channels = self._all_channels[by_receiver][self._receiver_is_local]
        self._mirror_rows = torch.as_tensor(np.searchsorted(self.held_channels, heard_channels))

    def update(
        self, name: str, rows: Tensor, routes: Routes, iteration: int, repeat: int
    ) -> Tensor:
        """h ← h + C(v − h) at both ends of a round's links; gives h. Every rank must call this."""
        width = rows.shape[1]
        if name not in self._by_name:
            self._by_name[name] = rows.new_zeros(len(self.held_channels), width)
        copies = self._by_name[name]
        if copies.shape[1] != width:
            raise DstormError(
                "the method mixes rows of another size than before: give each `mix` a name"
            )

        generators = partial(self._generators, name, iteration, repeat)
        messages: Parts = []
        if len(routes.sent_channels):
            places = routes.table_rows(routes.sent_channels)
            draws = partial(generators, routes.sent_channels)
            change = rows.index_select(0, routes.senders).sub_(copies.index_select(0, places))
            messages = self.compression.encode(change, draws)
            self.compression.add(copies, places, messages, draws)

        # A receiver learns the shapes and types of a message by encoding any row.
        templates = self._message_templates
        key = width, rows.dtype
        if len(routes.received_channels) and key not in templates:
            draws = partial(generators, np.zeros(1, int))
            templates[key] = self.compression.encode(rows[:1].clone(), draws)
        if arrived := routes.exchange(messages, templates.get(key, [])):
            places = routes.table_rows(routes.received_channels)
            draws = partial(generators, routes.received_channels)
            self.compression.add(copies, places, arrived, draws)
        return copies

    def update_mirrors(
        self, name: str, rows: Tensor, routes: Routes, iteration: int, repeat: int
    ) -> Tensor:
        """Move the mirrors of a round's links as `update` moved their copies, and give them all."""
        if name not in self._mirrors:
            self._mirrors[name] = torch.zeros_like(self._by_name[name])
        mirrors = self._mirrors[name]
        channels, receivers = routes.heard()
        if len(channels):
            places = routes.table_rows(channels)
            draws = partial(self._generators, name, iteration, repeat, channels)
            change = rows.index_select(0, receivers).sub_(mirrors.index_select(0, places))
            self.compression.add(mirrors, places, self.compression.encode(change, draws), draws)
        return mirrors

    def forget(self, prefix: str) -> None:
        """Drop the copies of the variables whose names start so."""
        for name in list(self._by_name):
            if name.startswith(prefix):
                del self._by_name[name]
                self._mirrors.pop(name, None)

    def state(self) -> dict[str, Tensor]:
        """The copies whose senders are on this rank. Concatenated over the ranks, they are all."""
        local = torch.as_tensor(self._sender_is_local)
        state = {_KEY_PREFIX + name: copies[local] for name, copies in self._by_name.items()}
        for name, mirrors in self._mirrors.items():
            state[_MIRROR_PREFIX + name] = mirrors[self._mirror_rows]
        return state

    def restore(self, saved: dict[str, Tensor]) -> None:
        """Take this rank's rows from the concatenated `state` of all ranks."""
        held = torch.as_tensor(np.searchsorted(self._all_channels, self.held_channels))
        self._by_name = {
            key.removeprefix(_KEY_PREFIX): copies[held].to(self._device)
            for key, copies in saved.items()
            if key.startswith(_KEY_PREFIX)
        }
        self._mirrors = {}
        for name, copies in self._by_name.items():
            if _MIRROR_PREFIX + name in saved:
                local = saved[_MIRROR_PREFIX + name][torch.as_tensor(self._receiver_is_local)]
                self._mirrors[name] = torch.zeros_like(copies)
                self._mirrors[name][self._mirror_rows] = local.to(self._device)

    def _generators(
        self, name: str, iteration: int, repeat: int, channels: np.ndarray
    ) -> list[np.random.Generator]:
        keys = iteration, repeat, zlib.crc32(name.encode())
        return [stream(self._seed, "compression", *keys, one) for one in channels.tolist()]
