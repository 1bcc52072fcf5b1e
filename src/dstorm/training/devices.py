"""One device for each rank."""

import ctypes
import logging
import os
import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.backends import cuda, cudnn
from torch.utils import deterministic as deterministic_mode

from dstorm.base.errors import DstormError
from dstorm.network.transport.world import World


def choose_device(wanted: str, world: World) -> torch.device:
    """A rank may see one GPU or all those of its machine, so it takes its number modulo theirs.

    All ranks take a GPU, or none does: the two kinds of device round differently.
    """
    if wanted == "cpu":
        return torch.device("cpu")
    device = torch.device("cuda", world.node_rank() % max(torch.cuda.device_count(), 1))
    faults = world.all_gather(gpu_fault(device))
    if not any(faults):
        return device
    rank, reason = next((rank, fault) for rank, fault in enumerate(faults) if fault)
    reason = reason if all(faults) else f"on rank {rank}, {reason}"
    if wanted == "cuda":
        raise DstormError(
            f"device is cuda, but {reason}. Set the device to cpu or auto, or run `dstorm doctor`"
        )
    if world.rank == 0:
        level = logging.WARNING if has_gpu() or not all(faults) else logging.INFO
        logging.getLogger("dstorm").log(level, f"device auto takes the CPU: {reason}")
    return torch.device("cpu")


def has_gpu() -> bool:
    """Whether there seems to be one, even if this PyTorch cannot use it."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not hidden and (torch.cuda.device_count() > 0 or Path("/dev/nvidia0").exists())


def gpu_fault(device: torch.device) -> str | None:
    """Why this GPU cannot be used. One is counted even if its driver or its model is too old for
    this PyTorch, so only a kernel can tell."""
    build = f"PyTorch {torch.__version__}"
    if not torch.cuda.device_count():
        has_cuda = torch.version.cuda or torch.version.hip
        return f"{build} sees no GPU" if has_cuda else f"{build} is a build without CUDA"
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # for the same sums in every run
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            total = _small_product(device)
        except Exception as error:
            said = [str(error).strip().partition("\n")[0], *(str(one.message) for one in warned)]
            return f"{build} cannot compute on {device} ({' '.join('; '.join(said).split())})"
    return None if total == 8 else f"{build} gives {total} for 2 × 2 × 2 on {device}"


def _small_product(device: torch.device) -> float:
    ones = torch.ones(2, 2, device=device)
    return float((ones @ ones).sum())


def activate(device: torch.device, tf32: bool) -> None:
    """Make it this process's GPU, with the reproducible algorithms that resuming relies on."""
    if device.type != "cuda":
        return
    torch.cuda.set_device(device)
    cudnn.deterministic, cudnn.benchmark = True, False
    # STORM subtracts two nearly equal gradients, of which TF32 would keep three digits.
    torch.set_float32_matmul_precision("high" if tf32 else "highest")
    cudnn.allow_tf32 = tf32
    for operation in _with_precision():
        operation.fp32_precision = "tf32" if tf32 else "ieee"
    if not torch.are_deterministic_algorithms_enabled():
        torch.use_deterministic_algorithms(True, warn_only=True)
        # It would cost a kernel for each `empty`.
        deterministic_mode.fill_uninitialized_memory = False  # type: ignore[attr-defined]


@contextmanager
def settings_kept() -> Iterator[None]:
    """Undo what `activate` tells PyTorch about arithmetic, for the rest of a user's program."""
    named = [(cudnn, "deterministic"), (cudnn, "benchmark"), (cudnn, "allow_tf32")]
    named += [(deterministic_mode, "fill_uninitialized_memory")]
    named += [(operation, "fp32_precision") for operation in _with_precision()]
    switches: list[tuple[Any, Any]] = [
        (torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms),
        (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
        *((partial(getattr, *one), partial(setattr, *one)) for one in named),
    ]
    before = [_read(get) for get, _ in switches]
    try:
        yield
    finally:
        for (get, put), value in zip(switches, before, strict=True):
            if value is not None and _read(get) != value:
                put(value)


def _read(get: Callable[[], Any]) -> Any:
    try:
        return get()
    except RuntimeError:  # an older switch for TF32 is unreadable where `fp32_precision` differs
        return None


def _with_precision() -> list[Any]:
    """The operations that have a setting of their own for TF32, from PyTorch 2.9 on."""
    of_cudnn = [getattr(cudnn, name) for name in ("conv", "rnn") if hasattr(cudnn, name)]
    return of_cudnn and [cuda.matmul, *of_cudnn]


def keep_freed_memory(rows: torch.Tensor) -> None:
    """glibc hands large freed blocks back to the system, so every iteration would fault them in."""
    if rows.is_cpu and rows.nbytes > 2**23 and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def synchronize(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
