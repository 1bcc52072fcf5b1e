"""A GPU's exchange, with a stream that runs its work as late as it may, and an MPI that reads and
writes as early as it may. A missing wait then gives wrong numbers here, as it could on a GPU."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from dstorm.graphs.kinds import topology_of
from dstorm.network.transport import exchange
from dstorm.network.transport.world import MpiWorld, World

AGENTS = 12


class LateStream(TorchFunctionMode):
    """It queues every operation that writes into a tensor."""

    def __init__(self, events):
        super().__init__()
        self.events, self.queued, self.running = events, [], False

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if self.running or not (func is torch.Tensor.copy_ or "out" in kwargs):
            return func(*args, **kwargs)
        self.queued.append((func, args, kwargs))
        if func is torch.Tensor.copy_:
            for name, tensor in zip(["to host", "from host"], args, strict=True):
                if hasattr(tensor if tensor._base is None else tensor._base, "on_host"):
                    self.events.append(name)
        return kwargs.get("out", args[0])

    def synchronize(self):
        self.events.append("block")
        self.running = True
        for func, args, kwargs in self.queued:
            func(*args, **kwargs)
        self.queued, self.running = [], False


class EarlyComm:
    """Rank 1 of 4, whose neighbours hold the other rows of `everyone`."""

    def __init__(self, events, edges):
        self.events, self.everyone = events, None
        self.links = np.concatenate([edges, edges[:, ::-1]])

    def Get_rank(self):
        return 1

    def Get_size(self):
        return 4

    def message(self, source, target):
        crossing = (self.links // 3 == [source, target]).all(1)
        return self.everyone[np.unique(self.links[crossing, 0])].ravel()

    def Irecv(self, memory, rank):
        self.events.append("receive")
        memory[:] = self.message(rank, 1)
        return SimpleNamespace(Wait=lambda: self.events.append("wait"))

    def Isend(self, memory, rank):
        self.events.append("send")
        np.testing.assert_array_equal(memory, self.message(1, rank))
        return SimpleNamespace(Wait=lambda: self.events.append("wait"))


def pinned(like):
    tensor = torch.full_like(like, torch.nan)
    tensor.on_host = True
    return tensor


@pytest.mark.parametrize("cuda_aware", [False, True])
@pytest.mark.parametrize(
    ("graph", "peers"),
    [
        ({"kind": "ring"}, 2),
        ({"kind": "complete"}, 3),
        ({"kind": "edges", "edges": [*([n, n + 1] for n in range(11)), [3, 9], [5, 11]]}, 3),
    ],
)
def test_mpi_touches_no_memory_that_the_stream_has_yet_to_use(
    monkeypatch, graph, peers, cuda_aware
):
    topology, events = topology_of(graph | {"agents": AGENTS}), []
    stream, comm = LateStream(events), EarlyComm(events, topology.edges)
    monkeypatch.setattr(exchange, "_stream_of", lambda _: stream)
    monkeypatch.setattr(exchange, "_pinned", pinned)
    fetch = exchange.RankExchange(topology, MpiWorld(comm), cuda_aware)
    rounds = torch.randn(3, AGENTS, 5, generator=torch.Generator().manual_seed(0))
    values, products = rounds.numpy(), torch.zeros(3, len(fetch.visible), 5)
    fetch.send_buffer(rounds[0])
    with stream:
        for number in range(3):
            comm.everyone, rows = values[number], torch.zeros(3, 5)
            rows.copy_(rounds[number, 3:6])
            events.clear()
            products[number].copy_(fetch(rows))  # still queued when the next exchange begins
            order = events.copy()
        stream.synchronize()
    assert torch.equal(products, rounds[:, fetch.visible])
    mpi = ["block", *["receive"] * peers, *["send"] * peers, *["wait"] * 2 * peers]
    # The rows of lower and of higher ranks lie on either side of this rank's own.
    assert order == (mpi if cuda_aware else ["to host", *mpi, "from host", "from host", "block"])


@pytest.mark.parametrize("uses_nccl", [False, True])
def test_nccl_makes_the_host_neither_copy_nor_wait_and_gloo_never_gets_gpu_memory(
    monkeypatch, uses_nccl
):
    events, world = [], World()
    world.rank, world.size, world.uses_nccl = 0, 2, uses_nccl
    world.prepare_transfer = lambda sends, receives: lambda: events.append("transfer")
    stream = LateStream(events)
    monkeypatch.setattr(exchange, "_stream_of", lambda _: stream)
    monkeypatch.setattr(exchange, "_pinned", pinned)
    ring = topology_of({"kind": "ring", "agents": AGENTS})
    with stream:
        exchange.RankExchange(ring, world, cuda_aware=True)(torch.zeros(6, 5))
    staged = ["to host", "block", "transfer", "from host", "block"]
    assert events == (["transfer"] if uses_nccl else staged)
