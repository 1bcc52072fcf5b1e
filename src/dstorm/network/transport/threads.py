"""Ranks played by threads, so that a method can be checked across rank counts without MPI."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.network.transport.world import MpiWorld, World

T = TypeVar("T")
_STOPPED = object()
"""The last message of every rank."""


class _PeerStopped(DstormError):
    """A rank waited for one that has ended, most likely with an error of its own."""


class _Comm:
    """The few calls of an mpi4py communicator that dstorm makes, on `queues[from][to]`."""

    def __init__(self, rank: int, queues: list[list[SimpleQueue[Any]]]) -> None:
        self.rank = rank
        self.queues = queues

    def Get_rank(self) -> int:
        return self.rank

    def Get_size(self) -> int:
        return len(self.queues)

    def _receive(self, source: int) -> Any:
        message = self.queues[source][self.rank].get()
        if message is _STOPPED:
            raise _PeerStopped("a rank stopped while another still waited for its message")
        return message

    def Isend(self, memory: np.ndarray, rank: int) -> Any:
        self.queues[self.rank][rank].put(memory.copy())
        return SimpleNamespace(Wait=lambda: None)

    def Irecv(self, memory: np.ndarray, rank: int) -> Any:
        return SimpleNamespace(Wait=lambda: np.copyto(memory, self._receive(rank)))

    def allgather(self, value: Any) -> list[Any]:
        for queue in self.queues[self.rank]:
            queue.put(value)
        return [self._receive(source) for source in range(len(self.queues))]

    def bcast(self, value: Any) -> Any:
        return self.allgather(value)[0]

    def Allreduce(self, values: np.ndarray, total: np.ndarray) -> None:
        total[:] = sum(self.allgather(values.copy()))


def in_threads(ranks: int, work: Callable[[World], T]) -> list[T]:
    """Run `work` in a thread for each rank, and give what each returns."""
    queues: list[list[SimpleQueue[Any]]] = [
        [SimpleQueue() for _ in range(ranks)] for _ in range(ranks)
    ]

    def run_rank(rank: int) -> T:
        try:
            return work(MpiWorld(_Comm(rank, queues)))
        finally:
            for queue in queues[rank]:
                queue.put(_STOPPED)

    with ThreadPoolExecutor(ranks) as pool:
        futures = [pool.submit(run_rank, rank) for rank in range(ranks)]
    for future in futures:  # the first cause, not its echo on the other ranks
        error = future.exception()
        if error and not isinstance(error, _PeerStopped):
            raise error
    return [future.result() for future in futures]
