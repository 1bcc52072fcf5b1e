"""How many threads a kernel gets: PyTorch's own, where the work is worth waking them."""

import ctypes
import os
from functools import cache

import torch

LEAST_WORK = 2**21
"""The multiply-adds, about 100 µs of them, from which several threads are faster than one."""
VALUE_COST = 32
"""What each value of the agents' rows counts for, in multiply-adds, when it is read and written."""
_pool_is_lost = False


def threads_for(work: int) -> tuple[int, ctypes.CDLL | None]:
    """The threads for so many multiply-adds, and the library that starts more than one."""
    if work < LEAST_WORK or _pool_is_lost or not _openmp():
        return 1, None
    return torch.get_num_threads(), _openmp()


@cache
def _openmp() -> ctypes.CDLL | None:
    """The functions of the OpenMP and C libraries that PyTorch is linked to, if it is."""
    library = ctypes.CDLL(torch._C.__file__)
    needed = ("GOMP_parallel", "omp_get_thread_num", "fegetenv", "fesetenv")
    has_all = all(hasattr(library, name) for name in needed)
    return library if has_all and torch.backends.openmp.is_available() else None


def _after_fork() -> None:
    """A fork has none of its parent's threads, and OpenMP would wait for them for ever."""
    global _pool_is_lost
    _pool_is_lost = _pool_is_lost or _parent_had_threads


def _before_fork() -> None:
    global _parent_had_threads
    _parent_had_threads = torch.get_num_threads() > 1


_parent_had_threads = False
os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
