"""Mixing over links that compress, fail, change or point one way.

With compression, a mixing of v is a CHOCO step on public copies h, over the links that are up:

    h ← h + C(v − h),  v⁺ᵢ = vᵢ + γ Σⱼ (wᵢⱼ hᵢⱼ − wⱼᵢ hⱼᵢ)

Without, h = v. A difference that is lost would leave a copy wrong for ever, so unless every link
is always up, each link has its own copy, which moves only when that link delivers.
"""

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
from dstorm.network.conditions import Conditions
from dstorm.network.failures import Traffic, traffic
from dstorm.network.routes import Mode, Routes, channels_of
from dstorm.network.transport.world import MpiWorld, World

MAX_COPY_VALUES = 2**30


class Relay:
    def __init__(
        self, topology: Topology, conditions: Conditions, world: World, like: Tensor, seed: int
    ) -> None:
        self.topology, self.conditions, self.world = topology, conditions, world
        self.compression: Compression | None = conditions.compression
        self.copies: dict[str, Tensor] = {}
        """For each mixed variable, a row for each of the `_held` channels."""
        self._like, self._seed, self._agents = like, seed, topology.agents
        self._fixed = (
            None if topology.form in ("sequence", "matchings") else topology.links(0, seed)
        )
        self._by_link = conditions.fails or self._fixed is None
        self._recurs = not conditions.fails and topology.form != "matchings"
        self._rounds: dict[int, tuple[Traffic, dict[tuple[bool, bool], Routes]]] = {}
        self._templates: dict[tuple[int, torch.dtype], Parts] = {}
        self._moment = 0
        if self.compression:
            every, own = Links.of_matrix(topology.weights), world.agents(self._agents)
            channels = channels_of(every, self._agents, self._by_link)
            self._channels = np.unique(channels)
            if len(self._channels) * like.shape[1] > MAX_COPY_VALUES:
                raise DstormError(
                    f"compression here keeps {len(self._channels):,} copies of the weights, over"
                    f" the limit of {MAX_COPY_VALUES:,} values: take a graph with fewer links"
                )
            self._held = np.unique(
                channels[np.isin(every.senders, own) | np.isin(every.receivers, own)]
            )
            self._written = np.isin(self._held // self._agents, own)

    def begin(self, moment: int) -> None:
        self._moment = moment
        if not self._recurs:
            self._rounds.clear()

    def traffic(self, turn: int) -> Traffic:
        return self._round(turn)[0]

    def step(self, size: int) -> float:
        """γ, for vectors of this size."""
        given = self.conditions.consensus_step
        return given or (self.compression and self.compression.cautious_step(size)) or 1.0

    def send(self, rows: Tensor, turn: int, mode: Mode, step: float, name: str | None) -> Tensor:
        """One round. Without a `name` for their copies, the rows go as they are."""
        routes = self._routes(turn, mode == "pull", name is not None)
        if name is not None:
            return routes.combine(rows, self._update_copies(rows, routes, turn, name), mode, step)
        mine = rows if len(routes.mine) == len(rows) else rows.index_select(0, routes.senders)
        table, before = mine, routes.received_before
        if arrived := self._swap(routes, [mine], [rows]):
            table = torch.cat([arrived[0][:before], mine, arrived[0][before:]])
        return routes.combine(rows, table, mode, step)

    def written_copies(self) -> dict[str, Tensor]:
        """Those of this rank's own agents. End to end over the ranks, they are all copies."""
        return {name: rows[torch.as_tensor(self._written)] for name, rows in self.copies.items()}

    def restore(self, copies: dict[str, Tensor]) -> None:
        places = torch.as_tensor(np.searchsorted(self._channels, self._held)) if copies else None
        self.copies = {name: rows[places].to(self._like.device) for name, rows in copies.items()}

    def _update_copies(self, rows: Tensor, routes: Routes, turn: int, name: str) -> Tensor:
        compression, size = self.compression, rows.shape[1]
        assert compression
        if name not in self.copies:
            self.copies[name] = rows.new_zeros(len(self._held), size)
        copies = self.copies[name]
        if copies.shape[1] != size:
            raise DstormError(
                "the method mixes rows of another size than before: give each `mix` a name"
            )

        def draws(channels: np.ndarray) -> list[np.random.Generator]:
            keys = self._moment, turn % self.conditions.repeats, zlib.crc32(name.encode())
            return [stream(self._seed, "compression", *keys, one) for one in channels.tolist()]

        parts: Parts = []
        if len(routes.mine):
            places, seeded = routes.places(routes.mine), partial(draws, routes.mine)
            change = rows.index_select(0, routes.senders).sub_(copies.index_select(0, places))
            parts = compression.encode(change, seeded)
            compression.add(copies, places, parts, seeded)
        if routes.incoming and (size, rows.dtype) not in self._templates:
            self._templates[size, rows.dtype] = compression.encode(
                rows[:1].clone(), partial(draws, np.zeros(1, int))
            )
        if arrived := self._swap(routes, parts, self._templates.get((size, rows.dtype), [])):
            theirs = routes.received
            compression.add(copies, routes.places(theirs), arrived, partial(draws, theirs))
        return copies

    def _swap(self, routes: Routes, parts: Parts, like: Parts) -> Parts:
        """The parts of all `received` channels. Each rank that needs one gets one flat message of
        bytes, always through the host: a GPU makes one copy each way, for all of them together."""
        if not isinstance(self.world, MpiWorld):
            return []
        comm, sizes = self.world.comm, [part[0].nbytes for part in like]
        inbox = torch.empty(len(routes.received), sum(sizes), dtype=torch.uint8)
        requests = [
            comm.Irecv(inbox[span].view(-1).numpy(), rank) for rank, span in routes.incoming.items()
        ]
        if routes.outgoing:
            pieces = [_flat(part).view(torch.uint8).index_select(0, routes.sent) for part in parts]
            outbox = torch.cat(pieces, 1).cpu()
            for rank, span in routes.outgoing.items():
                requests.append(comm.Isend(outbox[span].view(-1).numpy(), rank))
        for request in requests:
            request.Wait()
        if not routes.incoming:
            return []
        arrived = inbox.to(self._like.device).split(sizes, 1)
        return [_flat(piece).view(part.dtype) for piece, part in zip(arrived, like, strict=True)]

    def _round(self, turn: int) -> tuple[Traffic, dict[tuple[bool, bool], Routes]]:
        if self.topology.form != "matchings":
            turn %= len(self.topology.period) or 1
        if turn not in self._rounds:
            links = self._fixed or self.topology.links(turn, self._seed)
            self._rounds[turn] = (
                traffic(links, self._agents, self.conditions, self._seed, self._moment),
                {},
            )
        return self._rounds[turn]

    def _routes(self, turn: int, pulling: bool, copied: bool) -> Routes:
        (links, _), known = self._round(turn)
        pulling &= self.topology.form == "directed"
        if (pulling, copied) not in known:
            if pulling:  # evenly from the agent itself and all that could send to it
                assert self._fixed
                heard = 1 + np.bincount(self._fixed.receivers, minlength=self._agents)
                links = links._replace(weights=1 / heard[links.receivers])
            held = self._held if copied else None
            known[pulling, copied] = Routes(
                links, self._agents, self.world, held, copied and self._by_link, self._like
            )
        return known[pulling, copied]


def _flat(rows: Tensor) -> Tensor:
    """A fresh copy, which may be read as any type wherever the rows lay."""
    return rows.new_empty(rows.shape).copy_(rows)
