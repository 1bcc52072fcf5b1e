"""Fetching the rows of neighbours that live on other ranks, for `FixedMixing`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dstorm.graphs.topology import Topology
from dstorm.network.transport.world import MpiWorld, World


class LocalExchange:
    """In one process, every agent's row is here already."""

    def __init__(self, agents: int) -> None:
        self.visible = np.arange(agents)

    def __call__(self, rows: Tensor) -> Tensor:
        return rows


class _Peer(NamedTuple):
    """A rank that shares an edge with this one."""

    rank: int
    wanted_rows: tuple[int, ...]
    """The local rows that it needs, ascending."""
    span: slice
    """Where its rows lie among the visible ones."""


class RankExchange:
    """One flat message to and from each rank that shares an edge with this one.

    The result holds the rows of `visible`, this rank's agents and their neighbours, in the order of
    their numbers, so sums over neighbours run in the same order at every rank count.
    """

    def __init__(self, topology: Topology, world: World, cuda_aware: bool) -> None:
        self.world = world
        self.takes_gpu_memory = world.uses_nccl or (cuda_aware and isinstance(world, MpiWorld))
        owners = world.owners(topology.agents)
        local_agents = world.agents(topology.agents)
        links = np.concatenate([topology.edges, topology.edges[:, ::-1]])
        near_ends, far_ends = links[owners[links[:, 0]] == world.rank].T
        self.visible = np.union1d(local_agents, far_ends)
        self.local_span = _span(owners[self.visible] == world.rank)
        self.peers = []
        for rank in np.unique(owners[far_ends]).tolist():
            if rank != world.rank:
                wanted = np.unique(near_ends[owners[far_ends] == rank]) - local_agents.start
                span = _span(owners[self.visible] == rank)
                self.peers.append(_Peer(rank, tuple(wanted.tolist()), span))
        self._buffers: dict[tuple[int, torch.dtype], _Buffers] = {}

    def send_buffer(self, template: Tensor) -> Tensor:
        """Memory for rows like these, from which the next exchange needs no copy."""
        return self._buffers_for(template).local

    def _buffers_for(self, rows: Tensor) -> "_Buffers":
        key = (rows.shape[1], rows.dtype)
        if key not in self._buffers:
            self._buffers[key] = _Buffers(self, rows)
        return self._buffers[key]

    def __call__(self, rows: Tensor) -> Tensor:
        """The visible rows, in memory that the next call reuses. Every rank must call this.

        On a GPU without NCCL, it waits for the stream before sending, and if staged also after.
        """
        buffers = self._buffers_for(rows)
        stream = _stream_of(rows)
        if rows is not buffers.local:
            buffers.local.copy_(rows)
        if len(buffers.gathered_rows):
            torch.index_select(rows, 0, buffers.gathered_rows, out=buffers.outbox)
        for target, source in buffers.to_host:
            target.copy_(source, non_blocking=True)
        # MPI and gloo know nothing of streams. So this precedes the receives too, whose memory a
        # queued product of the last exchange may still be reading.
        if stream is not None and not self.world.uses_nccl:
            stream.synchronize()
        buffers.transfer()
        if buffers.from_host:
            for target, source in buffers.from_host:
                target.copy_(source, non_blocking=True)
            stream.synchronize()
        return buffers.visible


class _Buffers:
    """Memory that exchanges of one row width and type reuse.

    Unless the transport can read a GPU's memory, the rows are *staged*: they pass through one
    outbox and one inbox on the host, for all neighbours together.
    """

    def __init__(self, exchange: RankExchange, rows: Tensor) -> None:
        staged = _stream_of(rows) is not None and not exchange.takes_gpu_memory
        self.visible = rows.new_empty(len(exchange.visible), rows.shape[1])
        self.local = self.visible[exchange.local_span]

        # Consecutive rows are sent from where they lie. Others are gathered first, and just once
        # for all the ranks that want the same ones.
        gathered: list[int] = []
        outbox_spans: dict[tuple[int, ...], slice] = {}
        for _, wanted, _ in exchange.peers:
            has_gaps = wanted[-1] - wanted[0] >= len(wanted)
            if wanted not in outbox_spans and (staged or has_gaps):
                outbox_spans[wanted] = slice(len(gathered), len(gathered) + len(wanted))
                gathered += wanted
        self.gathered_rows = torch.tensor(gathered, dtype=torch.int64, device=rows.device)
        self.outbox = rows.new_empty(len(gathered), rows.shape[1])

        wire_outbox = _pinned(self.outbox) if staged else self.outbox
        wire_inbox = _pinned(self.visible) if staged else self.visible
        self.to_host: list[tuple[Tensor, Tensor]] = []  # (target, source)
        self.from_host: list[tuple[Tensor, Tensor]] = []
        if staged:
            self.to_host.append((wire_outbox, self.outbox))
            for side in (slice(exchange.local_span.start), slice(exchange.local_span.stop, None)):
                if len(wire_inbox[side]):
                    self.from_host.append((self.visible[side], wire_inbox[side]))

        sends = []
        receives = []
        for rank, wanted, span in exchange.peers:
            if wanted in outbox_spans:
                sent = wire_outbox[outbox_spans[wanted]]
            else:
                sent = self.local[wanted[0] : wanted[-1] + 1]
            sends.append((rank, sent))
            receives.append((rank, wire_inbox[span]))
        self.transfer = exchange.world.prepare_transfer(sends, receives)


def _stream_of(rows: Tensor) -> Any:
    """The queue of a GPU's work; None on the CPU, where work is done when its call returns."""
    return torch.cuda.current_stream(rows.device) if rows.is_cuda else None


def _pinned(template: Tensor) -> Tensor:
    return torch.empty(template.shape, dtype=template.dtype, pin_memory=True)


def _span(mask: np.ndarray) -> slice:
    """From the first true entry to the last."""
    found = np.flatnonzero(mask)
    return slice(int(found[0]), int(found[-1]) + 1)


def exchange_for(
    topology: Topology, world: World, cuda_aware: bool
) -> LocalExchange | RankExchange:
    if world.size > 1:
        return RankExchange(topology, world, cuda_aware)
    return LocalExchange(topology.agents)
