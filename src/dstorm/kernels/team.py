"""Sharing a kernel's tasks among threads, with the same bits at any number of them.

A kernel is `run(call, workspace, first, last)`. It does the tasks from `first` to before `last`,
and returns 0 unless one of them was invalid. `call` is the address of a record of its arguments,
and `workspace` that of the buffers of one thread. No task reads what another writes.

The threads are PyTorch's own, from OpenMP. A second pool would compete with them for the cores,
since they spin for a while after each operation.
"""

import ctypes
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types
from numba.extending import intrinsic

from dstorm.kernels.compiler import kernel
from dstorm.kernels.memory import CACHE_LINE, Memory
from dstorm.kernels.vectors import integers, structure

SIGNATURE = (int64,) * 4
"""The types of every kernel's arguments."""
ENVIRONMENT_BYTES = 128
"""Room for C's `fenv_t`, which says among other things whether denormals count as zero."""
TEAM, team_at = structure(
    failed=int,
    tasks=int,
    tasks_per_turn=int,
    threads=int,  # that get a share of the tasks
    kernel=int,  # the address of its code
    call=int,
    workspaces=int,  # the address of their addresses
    taken=int,  # the address of a cache line for each share, with the count of its tasks begun
    environments=int,  # the address of the caller's, which is followed by room for each thread's
    thread_number=int,  # the address of OpenMP's `omp_get_thread_num`
    get_environment=int,  # of C's `fegetenv`
    set_environment=int,  # and of `fesetenv`
)
_I64 = ir.IntType(64)
_intrinsic: Any = intrinsic  # a kernel calls such a function without its first argument


@_intrinsic
def _take(context: Any, address: Any, count: Any) -> Any:
    """Add `count` to the integer at an address, atomically, and give its former value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = builder.inttoptr(values[0], _I64.as_pointer())
        return builder.atomic_rmw("add", counter, values[1], "monotonic")

    return int64(int64, int64), generate


@_intrinsic
def _call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of integers or addresses."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_I64, [_I64] * len(arguments))
        given = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return int64(int64, arguments), generate


@kernel
def member(address: int) -> int:
    """What each thread runs, rounding as the caller does.

    It does its own share of the tasks, whose rows are likely in its cache from the last call, and
    then helps with what is left of the other shares.
    """
    team = team_at(address)
    thread = _call(team.thread_number, (0,)) & 0xFFFFFFFF  # the function gives 32 bits
    if thread >= team.threads:
        return 0
    workspace = integers(team.workspaces)[thread]
    own_environment = team.environments + (thread + 1) * ENVIRONMENT_BYTES
    _call(team.get_environment, (own_environment,))
    _call(team.set_environment, (team.environments,))
    for offset in range(team.threads):
        share = (thread + offset) % team.threads
        start = share * team.tasks // team.threads
        end = (share + 1) * team.tasks // team.threads
        taken = team.taken + share * CACHE_LINE
        first = start + _take(taken, team.tasks_per_turn)
        while first < end:
            last = min(first + team.tasks_per_turn, end)
            if _call(team.kernel, (team.call, workspace, first, last)):
                team.failed = 1
            first = start + _take(taken, team.tasks_per_turn)
    _call(team.set_environment, (own_environment,))
    return 0


class Team:
    """Runs one kernel, on one thread or on several.

    Args:
        run: The kernel.
        call: The type of the record of its arguments.
        make_workspace: Sets up one thread's buffers in the given memory, and returns their address.
        turns: A share is taken in so many parts, so that others can help a slow thread.
    """

    def __init__(
        self, run: Any, call: np.dtype, make_workspace: Callable[[Memory], int], turns: int = 8
    ) -> None:
        self._turns = turns
        self._run = run
        self._make_workspace = make_workspace
        self._memory = Memory()
        self._workspaces = [make_workspace(self._memory)]
        self._call = bytearray(call.itemsize)
        self._call_address = np.frombuffer(self._call, np.uint8).ctypes.data
        codes = ("d" if call[name].kind == "f" else "q" for name in call.names or ())
        self._pack = struct.Struct("".join(codes)).pack_into
        self._record: np.ndarray | None = None

    def run(self, tasks: int, threads: int, openmp: Any, *arguments: float) -> bool:
        """Do all the tasks, and return whether they were valid.

        Args:
            tasks: How many there are.
            threads: The size of PyTorch's pool, or 1. OpenMP would end any that are left out.
            openmp: For more than one thread, a `ctypes` library with OpenMP's and C's functions.
            *arguments: The fields of the kernel's record, in order.
        """
        self._pack(self._call, 0, *arguments)
        if threads == 1 or tasks == 1:
            return not self._run(self._call_address, self._workspaces[0], 0, tasks)
        working = min(threads, tasks)
        if self._record is None or working > len(self._workspaces):
            self._record = self._enlist(working, openmp)
        record = self._record
        record[:4] = 0, tasks, math.ceil(tasks / (self._turns * working)), working  # see TEAM
        self._taken.fill(0)
        openmp.fegetenv(self._environments)
        openmp.GOMP_parallel(self._member, self._record_address, threads, 0)
        return not record[0]

    def _enlist(self, threads: int, openmp: Any) -> np.ndarray:
        """Set up for so many threads. Returns the TEAM record, as plain integers."""
        while len(self._workspaces) < threads:
            self._workspaces.append(self._make_workspace(self._memory))
        environments = self._memory.floats((len(self._workspaces) + 1) * ENVIRONMENT_BYTES // 4)
        self._taken = np.zeros(len(self._workspaces) * CACHE_LINE, np.uint8)
        record = self._memory.records(
            TEAM,
            kernel=_code_address(self._run, SIGNATURE),
            call=self._call_address,
            workspaces=self._memory.integers(self._workspaces),
            taken=self._taken.ctypes.data,
            environments=environments,
            thread_number=_address(openmp.omp_get_thread_num),
            get_environment=_address(openmp.fegetenv),
            set_environment=_address(openmp.fesetenv),
        )
        self._member = ctypes.c_void_p(_code_address(member, (int64,)))
        self._environments = ctypes.c_void_p(environments)
        self._record_address = ctypes.c_void_p(record.ctypes.data)
        return record.view(np.int64)


def _address(c_function: Any) -> int | None:
    return ctypes.cast(c_function, ctypes.c_void_p).value


def _code_address(function: Any, signature: tuple[Any, ...]) -> int:
    """Where a kernel can be called from C."""
    function.compile(signature)
    wrapper: Any = types.CompileResultWAP(function.overloads[signature])
    return int(wrapper.address)
