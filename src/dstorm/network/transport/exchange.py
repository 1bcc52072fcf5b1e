"""Fetching the rows of neighbours that live on other ranks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.graphs.topology import Topology
from dstorm.network.transport.world import MpiWorld, World


class LocalExchange:
    """Every agent is here already."""

    def __init__(self, agents: int) -> None:
        self.visible = np.arange(agents)

    def __call__(self, rows: Tensor) -> Tensor:
        return rows


class MpiExchange:
    """One flat message to and from each rank that shares an edge with this one.

    The result holds the rows of `visible`, this rank's agents and their neighbours, in the order of
    their numbers, so sums over neighbours run in the same order at every rank count.
    """

    def __init__(self, topology: Topology, world: MpiWorld, cuda_aware: bool) -> None:
        self.comm, self.cuda_aware = world.comm, cuda_aware
        blocks = [world.agents(topology.agents, rank) for rank in range(world.size)]
        owner = np.repeat(np.arange(world.size), [len(block) for block in blocks])
        links = np.concatenate([topology.edges, topology.edges[:, ::-1]])
        mine, theirs = links[owner[links[:, 0]] == world.rank].T
        own = blocks[world.rank]
        self.visible = np.union1d(own, theirs)
        self.own = _span(owner[self.visible] == world.rank)
        self.peers = [
            (rank, tuple((np.unique(mine[owner[theirs] == rank]) - own.start).tolist()))
            for rank in np.unique(owner[theirs]).tolist()
            if rank != world.rank
        ]
        self.spans = [_span(owner[self.visible] == rank) for rank, _ in self.peers]
        self.buffers: dict[tuple[Any, ...], _Buffers] = {}

    def place_for(self, rows: Tensor) -> Tensor:
        """Memory for rows like these, from which the next exchange needs no copy."""
        return self._buffers_for(rows).own

    def _buffers_for(self, rows: Tensor) -> "_Buffers":
        key = (rows.shape[1], rows.dtype)
        if key not in self.buffers:
            self.buffers[key] = _Buffers(self, rows)
        return self.buffers[key]

    def __call__(self, rows: Tensor) -> Tensor:
        """On a GPU it waits for the stream once before MPI, and if staged once more after."""
        buffers, stream = self._buffers_for(rows), _stream_of(rows)
        if rows is not buffers.own:
            buffers.own.copy_(rows)
        if len(buffers.chosen):
            torch.index_select(rows, 0, buffers.chosen, out=buffers.outbox)
        for target, source in buffers.to_host:
            target.copy_(source, non_blocking=True)
        # MPI knows nothing of streams. So this precedes the receives too, whose memory a queued
        # product of the last exchange may still be reading.
        if stream is not None:
            stream.synchronize()
        requests = [self.comm.Irecv(memory, rank) for rank, memory in buffers.receiving]
        requests += [self.comm.Isend(memory, rank) for rank, memory in buffers.sending]
        for request in requests:
            request.Wait()
        if buffers.from_host:
            for target, source in buffers.from_host:
                target.copy_(source, non_blocking=True)
            stream.synchronize()
        return buffers.visible


class _Buffers:
    """Memory that exchanges of one row width reuse. Unless MPI can read a GPU's memory, it gets
    one outbox and one inbox on the host, for all neighbours together."""

    def __init__(self, exchange: MpiExchange, rows: Tensor) -> None:
        staged = _stream_of(rows) is not None and not exchange.cuda_aware
        self.visible = inbox = rows.new_empty(len(exchange.visible), rows.shape[1])
        self.own = self.visible[exchange.own]
        # Consecutive rows are sent from where they lie. Others are gathered first, and just once
        # for all the ranks that want the same ones.
        chosen: list[int] = []
        places: dict[tuple[int, ...], slice] = {}
        for _, wanted in exchange.peers:
            if wanted not in places and (staged or wanted[-1] - wanted[0] >= len(wanted)):
                places[wanted] = slice(len(chosen), len(chosen) + len(wanted))
                chosen += wanted
        self.chosen = torch.tensor(chosen, dtype=torch.int64, device=rows.device)
        self.outbox = outbox = rows.new_empty(len(chosen), rows.shape[1])
        self.to_host: list[tuple[Tensor, Tensor]] = []
        self.from_host: list[tuple[Tensor, Tensor]] = []
        if staged:
            outbox, inbox = _pinned(outbox), _pinned(inbox)
            self.to_host = [(outbox, self.outbox)]
            sides = slice(exchange.own.start), slice(exchange.own.stop, None)
            self.from_host = [(self.visible[one], inbox[one]) for one in sides if len(inbox[one])]
        self.sending, self.receiving = [], []
        for (rank, wanted), span in zip(exchange.peers, exchange.spans, strict=True):
            in_place = self.own[wanted[0] : wanted[-1] + 1]
            sent = outbox[places[wanted]] if wanted in places else in_place
            self.sending.append((rank, _memory(sent)))
            self.receiving.append((rank, _memory(inbox[span])))


def _stream_of(rows: Tensor) -> Any:
    """The queue of a GPU's work; None on the CPU, where work is done when its call returns."""
    return torch.cuda.current_stream(rows.device) if rows.is_cuda else None


def _pinned(like: Tensor) -> Tensor:
    return torch.empty(like.shape, dtype=like.dtype, pin_memory=True)


def _memory(tensor: Tensor) -> Any:
    flat = tensor.view(-1).view(torch.int16) if tensor.itemsize == 2 else tensor.view(-1)
    return flat if tensor.is_cuda else flat.numpy()  # neither MPI nor NumPy has every half type


def _span(mask: np.ndarray) -> slice:
    found = np.flatnonzero(mask)
    return slice(int(found[0]), int(found[-1]) + 1)


def exchange_for(topology: Topology, world: World, cuda_aware: bool) -> LocalExchange | MpiExchange:
    if isinstance(world, MpiWorld):
        return MpiExchange(topology, world, cuda_aware)
    return LocalExchange(topology.agents)
