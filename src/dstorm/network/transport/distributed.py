"""Ranks that talk through torch.distributed: gloo on the CPU, and NCCL between GPUs."""

import atexit
import itertools
import logging
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.network.transport.world import Messages, World

T = TypeVar("T")

LOOPBACK = "127.0.0.1"
_TIMEOUT = timedelta(days=20)
"""For a message. Ranks wait for as long as rank 0 prepares data or another job holds a lock, and a
rank that dies is noticed by its closed connections."""
_INTERFACE = "GLOO_SOCKET_IFNAME"

_starts = itertools.count()
_own_groups: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
"""By default process group and then by backend, the group in which dstorm's messages travel. So
they cannot be taken for the user's, and they end when the default group is destroyed."""


class TorchWorld(World):
    """The ranks of the default process group, or of the torchrun job that has none yet.

    They connect at the first message, so a script may still make its group after `local_agents`.
    """

    def __init__(self, rank: int, size: int, uses_nccl: bool = False) -> None:
        self.rank = rank
        self.size = size
        self.uses_nccl = uses_nccl

    def all_gather(self, value: T) -> list[T]:
        values = [value] * self.size
        with self._in_contact():
            dist.all_gather_object(values, value, group=_group("gloo"))
        return values

    def gather(self, value: T) -> list[T]:
        values = [value] * self.size if self.rank == 0 else None
        with self._in_contact():
            dist.gather_object(value, values, dst=0, group=_group("gloo"))
        return values or []

    def broadcast(self, value: T) -> T:
        values = [value]
        with self._in_contact():
            dist.broadcast_object_list(values, src=0, group=_group("gloo"))
        return values[0]

    def sum(self, values: np.ndarray) -> np.ndarray:
        total = values.copy()
        with self._in_contact():
            dist.all_reduce(torch.from_numpy(total), group=_group("gloo"))
        return total

    def prepare_transfer(self, sends: Messages, receives: Messages) -> Callable[[], None]:
        group = _group("nccl" if self.uses_nccl else "gloo")
        operations = [
            dist.P2POp(operation, _as_bytes(tensor), rank, group)
            for operation, messages in ((dist.irecv, receives), (dist.isend, sends))
            for rank, tensor in messages
        ]

        def transfer() -> None:
            # As one batch, since NCCL would do them in turn and two ranks would wait on each other.
            with self._in_contact():
                for request in dist.batch_isend_irecv(operations) if operations else ():
                    request.wait()

        return transfer

    @contextmanager
    def _in_contact(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise DstormError(
                f"rank {self.rank} lost contact with another rank, which has most likely failed or"
                f" been killed ({_cause(error)})"
            ) from None


def _as_bytes(tensor: Tensor) -> Tensor:
    """A flat view of a type that every backend has."""
    return tensor.view(-1).view(torch.uint8)


def _cause(error: Exception) -> str:
    """The first sentence of PyTorch's message, without the place in gloo's source."""
    return str(error).partition("\n")[0].split("] ", 1)[-1].partition(". ")[0]


def _group(backend: str) -> Any:
    """dstorm's process group for this backend. Every rank must make the first call."""
    if not dist.is_initialized():
        _start_under_torchrun()
    groups = _own_groups.setdefault(dist.group.WORLD, {})
    if backend not in groups:
        with _connecting():
            groups[backend] = dist.new_group(backend=backend, timeout=_TIMEOUT)
    return groups[backend]


def _start_under_torchrun() -> None:
    with _connecting():
        store, rank, size = next(dist.rendezvous("env://"))
    on_one_machine = os.environ.get("LOCAL_WORLD_SIZE") == str(size)
    # torchrun's store keeps the addresses of ranks that have died, and of destroyed groups. Each
    # machine counts only its own restarts, so several machines cannot go by that count.
    restarts = os.environ.get("TORCHELASTIC_RESTART_COUNT") if on_one_machine else ""
    store = dist.PrefixStore(f"dstorm/{restarts}/{next(_starts)}", store)
    _start(store, rank, size, on_one_machine)


def _start(store: Any, rank: int, size: int, on_one_machine: bool) -> None:
    """Make the default process group, which lasts until this process ends."""
    on_loopback = on_one_machine and _INTERFACE not in os.environ
    if on_loopback:  # no other machine needs to reach these ranks
        os.environ[_INTERFACE] = "lo0" if sys.platform == "darwin" else "lo"
    try:
        with _connecting():
            dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
        _group("gloo")
    finally:
        if on_loopback:
            del os.environ[_INTERFACE]
    atexit.register(_close)


def _close() -> None:
    # After an uncaught error, NCCL could wait for ever for a message that no rank will send.
    if dist.is_initialized() and not hasattr(sys, "last_value"):
        dist.destroy_process_group()


@contextmanager
def _connecting() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise DstormError(
            f"the ranks cannot connect through torch.distributed ({_cause(error)}). If no other"
            f" rank has failed, set {_INTERFACE} to the network interface, such as eth0, by which"
            " the machines reach each other"
        ) from None


def loopback_store() -> Any:
    """A store for ranks to meet at, on a free port that only this machine can reach."""
    listener = socket.create_server((LOOPBACK, 0))  # PyTorch itself would listen on every address
    return dist.TCPStore(
        LOOPBACK,
        listener.getsockname()[1],
        is_master=True,
        multi_tenant=True,
        master_listen_fd=listener.detach(),
    )


def _connect_mpi_ranks(world: World) -> TorchWorld:
    """The same ranks over torch.distributed. Every rank must call this."""
    if not dist.is_available():
        raise DstormError("execution.transport is torch, but this PyTorch lacks torch.distributed")
    if not any(world.all_gather(dist.is_initialized())):
        hosts = world.all_gather(socket.gethostname())
        on_one_machine = len(set(hosts)) == 1
        host = LOOPBACK if on_one_machine else hosts[0]
        with _connecting():
            if world.rank == 0:
                store = loopback_store() if on_one_machine else dist.TCPStore(host, 0, None, True)
                world.broadcast(store.port)
            else:
                store = dist.TCPStore(host, world.broadcast(0))
        _start(store, world.rank, world.size, on_one_machine)
    place = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else None
    if not all(world.all_gather(place == (world.rank, world.size))):
        raise DstormError(
            "execution.transport is torch, but this program's process group has other ranks than"
            " MPI has: give each process its MPI rank, or set the transport to mpi"
        )
    return TorchWorld(world.rank, world.size)


def with_transport(world: World, wanted: str, device: torch.device) -> World:
    """The ranks of a run on `device`, as `execution.transport` asks. Every rank must call this."""
    if world.size == 1:
        return world
    if len(set(world.all_gather(wanted))) > 1:
        raise DstormError("the ranks were given different values of execution.transport")
    if not isinstance(world, TorchWorld):
        if wanted != "torch":
            return world
        world = _connect_mpi_ranks(world)
    elif wanted == "mpi":
        raise DstormError(
            "execution.transport is mpi, but these ranks belong to torchrun or to a process group:"
            " start them with mpiexec, or set the transport to auto"
        )
    if device.type != "cuda":
        return world
    if obstacle := _obstacle_to_nccl(world, device):
        if world.rank == 0:
            logging.getLogger("dstorm").info(f"rows pass through the host, since {obstacle}")
        return world
    # All ranks must take part in NCCL's first call, and some may have no link in the first round.
    dist.all_reduce(torch.zeros(1, device=device), group=_group("nccl"))
    return TorchWorld(world.rank, world.size, uses_nccl=True)


def _obstacle_to_nccl(world: World, device: torch.device) -> str | None:
    """Why these ranks cannot use NCCL, or None if they can. Every rank must call this."""
    if not all(world.all_gather(dist.is_nccl_available())):
        return "this PyTorch lacks NCCL"
    gpus = world.all_gather(str(torch.cuda.get_device_properties(device).uuid))
    return "NCCL needs a GPU for each rank" if len(set(gpus)) < world.size else None
