"""Fetching the rows of neighbours that live on other ranks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.graphs.topology import Topology
from dstorm.network.world import MpiWorld, World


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
            (rank, np.unique(mine[owner[theirs] == rank]) - own.start)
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
        buffers = self._buffers_for(rows)
        requests = [self.comm.Irecv(memory, rank) for rank, memory in buffers.receiving]
        if rows is not buffers.own:
            buffers.own.copy_(rows)
        for index, outbox in buffers.outboxes:
            if buffers.staged:
                outbox.copy_(rows.index_select(0, index))
            else:
                torch.index_select(rows, 0, index, out=outbox)
        if rows.is_cuda and not buffers.staged:
            torch.cuda.current_stream(rows.device).synchronize()  # MPI knows nothing of streams
        requests += [self.comm.Isend(memory, rank) for rank, memory in buffers.sending]
        for request in requests:
            request.Wait()
        if buffers.staged:
            for span, inbox in zip(self.spans, buffers.inboxes, strict=True):
                buffers.visible[span].copy_(inbox)
        return buffers.visible


class _Buffers:
    """Memory that exchanges of one row width reuse; on the host, unless MPI can read CUDA's."""

    def __init__(self, exchange: MpiExchange, rows: Tensor) -> None:
        self.staged = rows.is_cuda and not exchange.cuda_aware
        self.visible = rows.new_empty(len(exchange.visible), rows.shape[1])
        self.own = self.visible[exchange.own]
        self.inboxes = [self._reachable(self.visible[span]) for span in exchange.spans]
        self.outboxes: list[tuple[Tensor, Tensor]] = []
        ranks = [rank for rank, _ in exchange.peers]
        self.receiving = list(zip(ranks, map(_memory, self.inboxes), strict=True))
        self.sending = [(rank, _memory(self._outbox(index))) for rank, index in exchange.peers]

    def _outbox(self, index: np.ndarray) -> Tensor:
        """Consecutive rows are sent from where they lie; others are gathered first."""
        if not self.staged and index[-1] - index[0] == len(index) - 1:
            return self.own[index[0] : index[-1] + 1]
        chosen = torch.as_tensor(index, device=self.own.device)
        self.outboxes.append((chosen, self._reachable(self.own[chosen])))
        return self.outboxes[-1][1]

    def _reachable(self, tensor: Tensor) -> Tensor:
        return tensor.cpu().pin_memory() if self.staged else tensor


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
