"""The processes of one run: this one alone, or the ranks that a launcher has started."""

import io
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.process import abort_job, has_mpi_ranks, torchrun_ranks, under_gforker

if TYPE_CHECKING:
    from torch import Tensor

T = TypeVar("T")
Messages = Sequence[tuple[int, "Tensor"]]
"""Pairs of another rank and a contiguous tensor, with at most one pair for each rank."""

_MISMATCH = (
    "The likely cause is a launcher that does not match the MPI library, which starts separate"
    " one-rank jobs (MPICH needs its own mpiexec or `srun --mpi=pmi2`; Open MPI needs its own, or"
    " `srun --mpi=pmix`), or a launcher that was not given `-n`"
)


class World:
    """One process that holds every agent. Each transport gives this interface to several ranks.

    Every rank must make each call, apart from `agents`, `owners` and `prepare_transfer`.
    """

    rank = 0
    size = 1
    uses_nccl = False
    """Whether a transfer takes GPU tensors, in the order of the GPU's other queued work."""

    def agents(self, total: int, rank: int | None = None) -> range:
        """The block of agents that a rank holds; by default, this one."""
        if self.size > total:
            raise DstormError(
                f"{self.size} ranks for {total} agents: each rank needs at least one agent"
            )
        rank = self.rank if rank is None else rank
        return range(rank * total // self.size, (rank + 1) * total // self.size)

    def owners(self, total: int) -> np.ndarray:
        """The rank that holds each agent."""
        counts = [len(self.agents(total, rank)) for rank in range(self.size)]
        return np.repeat(np.arange(self.size), counts)

    def all_gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0; an empty list elsewhere."""
        return [value]

    def broadcast(self, value: T) -> T:
        """Rank 0's value."""
        return value

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The sum over the ranks, entry by entry."""
        return values

    def prepare_transfer(self, sends: Messages, receives: Messages) -> Callable[[], None]:
        """A function that sends and fills these tensors whenever it is called, and waits for that.

        The ranks that they name must make the matching call, with tensors of as many bytes.
        """
        return lambda: None

    def node_rank(self) -> int:
        """This rank's number among those on its machine."""
        # By name: MPI's split by shared memory finds no neighbours where that memory is off.
        nodes = self.all_gather(os.uname().nodename)
        return nodes[: self.rank].count(nodes[self.rank])


class MpiWorld(World):
    """The ranks of an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()

    def all_gather(self, value: T) -> list[T]:
        return self.comm.allgather(value)

    def gather(self, value: T) -> list[T]:
        return self.comm.gather(value) or []

    def broadcast(self, value: T) -> T:
        return self.comm.bcast(value)

    def sum(self, values: np.ndarray) -> np.ndarray:
        total = np.empty_like(values)
        self.comm.Allreduce(values, total)
        return total

    def prepare_transfer(self, sends: Messages, receives: Messages) -> Callable[[], None]:
        outgoing = [(_mpi_memory(tensor), rank) for rank, tensor in sends]
        incoming = [(_mpi_memory(tensor), rank) for rank, tensor in receives]

        def transfer() -> None:
            requests = [self.comm.Irecv(memory, rank) for memory, rank in incoming]
            requests += [self.comm.Isend(memory, rank) for memory, rank in outgoing]
            for request in requests:
                request.Wait()

        return transfer


def _mpi_memory(tensor: "Tensor") -> Any:
    """A flat view that MPI takes."""
    flat = tensor.view(-1)
    if flat.itemsize == 2:  # neither MPI nor NumPy has every half type
        import torch

        flat = flat.view(torch.int16)
    return flat if flat.is_cuda else flat.numpy()


def join(expected: int | None = None) -> World:
    """The world that this process was started in. Without MPI's launcher, MPI is never loaded.

    Every rank must call this. A job that has not the `expected` number of ranks is refused.
    """
    if place := _place_in_torch_job():
        from dstorm.network.transport.distributed import TorchWorld

        rank, size = place
        if expected not in (None, size):
            raise DstormError(f"expected {expected} ranks, but this job has {size}")
        return TorchWorld(rank, size)
    if under_gforker():  # which closes a rank's output at the first byte beyond ASCII
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="ascii", errors="backslashreplace")
    launched = _launched_ranks()
    world = _join_mpi() if launched != 1 or "mpi4py.MPI" in sys.modules else World()
    if expected is None and world.size == 1:  # though a launcher may have started more
        expected = launched or 1
    if expected is not None and world.size != expected:
        if "TORCHELASTIC_RUN_ID" in os.environ:
            raise DstormError(f"expected {expected} ranks, but torchrun has started one")
        raise DstormError(
            f"expected {expected} MPI ranks, but this job has {world.size}. {_MISMATCH}"
        )
    return world


def _place_in_torch_job() -> tuple[int, int] | None:
    """(rank, size) in the user's process group or under torchrun, if that has several ranks."""
    dist = sys.modules.get("torch.distributed")
    if dist and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        if torchrun_ranks() > 1 or not has_mpi_ranks():  # a program that runs MPI keeps it
            return dist.get_rank(), dist.get_world_size()
    elif torchrun_ranks() > 1:
        return int(os.environ["RANK"]), torchrun_ranks()
    return None


def _launched_ranks() -> int | None:
    """How many ranks a launcher started, or None if only MPI can tell."""
    names = ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE"]
    if os.environ.get("PMIX_NAMESPACE", "slurm").startswith("slurm"):  # no launcher within the step
        names.append("SLURM_STEP_NUM_TASKS")
    for name in names:
        if name in os.environ:
            return int(os.environ[name])
    return None if "PMIX_RANK" in os.environ else 1


def _join_mpi() -> World:
    # Waiting ranks must yield their core when there are more ranks than cores.
    os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError) as error:
        raise DstormError(
            f"more than one rank needs MPI, which did not load ({str(error).splitlines()[0]}):"
            " run `pip install mpi4py mpich`, or on a cluster load its MPI and install mpi4py alone"
        ) from error
    if MPI.COMM_WORLD.Get_size() == 1:
        return World()
    if not _earlier_hooks:  # the first call
        _earlier_hooks.append(sys.excepthook)
        sys.excepthook = _report_and_abort
        MPI.COMM_WORLD.Barrier()
        _unlink_shared_memory()
    return MpiWorld(pkl5.Intracomm(MPI.COMM_WORLD))  # the plain one pickles at most 2 GiB


def _unlink_shared_memory() -> None:
    """Remove the file of MPICH's shared memory, which every rank has mapped by now.

    A killed job would leave it behind, and the same Slurm job, requeued, would wait on it for ever.
    """
    with suppress(OSError):
        maps = Path("/proc/self/maps").read_bytes()
        for name in set(re.findall(rb"/dev/shm/mpich_shm_\w+", maps)):
            Path(name.decode()).unlink(missing_ok=True)


_earlier_hooks: list[Any] = []
"""The `sys.excepthook` that `_report_and_abort` replaced, once it has."""


def _report_and_abort(
    kind: type[BaseException], error: BaseException, trace: TracebackType | None
) -> None:
    """End the whole job on an uncaught error, or the other ranks would wait for this one."""
    _earlier_hooks[-1](kind, error, trace)
    abort_job()
