"""Choosing each rank's device, and setting PyTorch up for reproducible arithmetic on it."""

import ctypes
import logging
import os
import platform
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.backends import cuda, cudnn
from torch.utils import deterministic as deterministic_mode

from dstorm.base.errors import DstormError
from dstorm.network.transport.world import World

_LARGE_STATE_BYTES = 2**23
_CUBLAS_VARIABLE = "CUBLAS_WORKSPACE_CONFIG"
_M_TRIM_THRESHOLD = -1  # this and the next are options of glibc's `mallopt`
_M_MMAP_MAX = -4


def choose_device(wanted: str, world: World, model: object = None) -> torch.device:
    """This rank's device, for `cpu`, `cuda`, `cuda:N` or `auto`. Every rank must call this.

    All ranks take a GPU, or none does: the two kinds of device round differently.
    """
    if wanted == "cpu":
        return torch.device("cpu")
    device = _choose_gpu(wanted, world, model)
    faults = world.all_gather(gpu_fault(device))
    if not any(faults):
        return device
    rank, reason = next((rank, fault) for rank, fault in enumerate(faults) if fault)
    if not all(faults):
        reason = f"on rank {rank}, {reason}"
    if wanted != "auto":
        raise DstormError(
            f"device is {wanted}, but {reason}. Set the device to cpu or auto, or run"
            " `dstorm doctor`"
        )
    if world.rank == 0:
        level = logging.WARNING if has_gpu() or not all(faults) else logging.INFO
        logging.getLogger("dstorm").log(level, f"device auto takes the CPU: {reason}")
    return torch.device("cpu")


def _choose_gpu(wanted: str, world: World, model: object) -> torch.device:
    """The GPU that is named; or else the module's, or PyTorch's current one."""
    named = None if wanted == "auto" else torch.device(wanted).index
    parameters = model.parameters() if isinstance(model, nn.Module) else ()
    chosen = next((part.device.index for part in parameters if part.is_cuda), _current_gpu())
    # GPU 0 on every rank is what a program has that made no choice, or called `model.cuda()`.
    if not any(world.all_gather(chosen)):
        chosen = gpu_number(world)
    return torch.device("cuda", (chosen or 0) if named is None else named)


def _current_gpu() -> int | None:
    if _are_gpus_hidden() or not torch.cuda.device_count():
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.cuda.current_device()
    except (RuntimeError, AssertionError):  # `gpu_fault` gives the reason
        return None


def gpu_number(world: World) -> int:
    """A rank may see one GPU or all those of its machine, so it takes its number modulo theirs."""
    return world.node_rank() % max(torch.cuda.device_count(), 1)


def has_gpu() -> bool:
    """Whether there seems to be a GPU, even if this PyTorch cannot use it."""
    if _are_gpus_hidden():
        return False
    return torch.cuda.device_count() > 0 or Path("/dev/nvidia0").exists()


def _are_gpus_hidden() -> bool:
    return os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")


def gpu_fault(device: torch.device) -> str | None:
    """Why this GPU cannot be used, or None if it can.

    PyTorch counts a GPU even if its driver or its model is too old, so only a kernel can tell.
    """
    build = f"PyTorch {torch.__version__}"
    count = 0 if _are_gpus_hidden() else torch.cuda.device_count()
    if not count:
        has_cuda = torch.version.cuda or torch.version.hip
        return f"{build} sees no GPU" if has_cuda else f"{build} is a build without CUDA"
    if device.index >= count:
        return f"{build} sees only {', '.join(f'cuda:{number}' for number in range(count))}"
    os.environ.setdefault(_CUBLAS_VARIABLE, ":4096:8")  # for the same sums in every run
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            total = _small_product(device)
        except Exception as error:
            first_line = str(error).strip().partition("\n")[0]
            messages = "; ".join([first_line, *(str(warning.message) for warning in warned)])
            return f"{build} cannot compute on {device} ({' '.join(messages.split())})"
    return None if total == 8 else f"{build} gives {total} for 2 × 2 × 2 on {device}"


def _small_product(device: torch.device) -> float:
    ones = torch.ones(2, 2, device=device)
    return float((ones @ ones).sum())


def activate(device: torch.device, tf32: bool) -> None:
    """Make it this process's GPU, with the reproducible algorithms that resuming relies on."""
    if device.type != "cuda":
        return
    torch.cuda.set_device(device)
    cudnn.deterministic = True
    cudnn.benchmark = False
    cuda.enable_cudnn_sdp(False)  # of PyTorch's kernels for attention, only this one cannot repeat
    # STORM subtracts two nearly equal gradients, of which TF32 would keep three digits.
    torch.set_float32_matmul_precision("high" if tf32 else "highest")
    cudnn.allow_tf32 = tf32
    for operation in _operations_with_precision():
        operation.fp32_precision = "tf32" if tf32 else "ieee"
    if not torch.are_deterministic_algorithms_enabled():
        torch.use_deterministic_algorithms(True, warn_only=True)
        # Filling would cost a kernel for each `torch.empty`.
        deterministic_mode.fill_uninitialized_memory = False  # type: ignore[attr-defined]


@contextmanager
def settings_kept(device: str = "auto") -> Iterator[None]:
    """Undo what a run on this `device` tells PyTorch, for the rest of a user's program."""
    attributes = [
        (cudnn, "deterministic"),
        (cudnn, "benchmark"),
        (cudnn, "allow_tf32"),
        (deterministic_mode, "fill_uninitialized_memory"),
        *((operation, "fp32_precision") for operation in _operations_with_precision()),
    ]
    switches: list[tuple[Any, Any]] = [
        (_determinism, lambda mode: torch.use_deterministic_algorithms(mode[0], warn_only=mode[1])),
        (torch.get_num_threads, torch.set_num_threads),
        (lambda: sys.float_info.min / 2 == 0, torch.set_flush_denormal),  # which has no getter
        (cuda.cudnn_sdp_enabled, cuda.enable_cudnn_sdp),
        (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
    ]
    if device != "cpu":  # to ask for the current GPU starts CUDA
        switches.append((_current_gpu, torch.cuda.set_device))
    for owner, name in attributes:
        switches.append((partial(getattr, owner, name), partial(setattr, owner, name)))
    before = [_read_switch(getter) for getter, _ in switches]
    had_cublas_setting = _CUBLAS_VARIABLE in os.environ
    try:
        with _host_as_default_device():
            yield
    finally:
        if not had_cublas_setting:
            os.environ.pop(_CUBLAS_VARIABLE, None)
        for (getter, setter), value in zip(switches, before, strict=True):
            if value is not None and _read_switch(getter) != value:
                setter(value)


@contextmanager
def _host_as_default_device() -> Iterator[None]:
    """Random numbers and indices are made on the host, whatever `torch.set_default_device` says."""
    default = torch.empty(0).device
    if default.type == "cuda":
        torch.cuda.set_device(default)  # it still says which GPU the user has chosen
    with nullcontext() if default.type == "cpu" else torch.device("cpu"):
        yield


def _determinism() -> tuple[bool, bool]:
    only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
    return torch.are_deterministic_algorithms_enabled(), only_warns


def _read_switch(getter: Callable[[], Any]) -> Any:
    try:
        return getter()
    except RuntimeError:  # an older switch for TF32 is unreadable where `fp32_precision` differs
        return None


def _operations_with_precision() -> list[Any]:
    """The operations that have a setting of their own for TF32, from PyTorch 2.9 on."""
    of_cudnn = [getattr(cudnn, name) for name in ("conv", "rnn") if hasattr(cudnn, name)]
    return [cuda.matmul, *of_cudnn] if of_cudnn else []


def keep_freed_memory(rows: torch.Tensor) -> None:
    """If a method's state is large, stop glibc from handing freed blocks back to the system.

    Otherwise every iteration would fault their pages in again.
    """
    if _is_large_on_glibc(rows):
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        libc.mallopt(_M_MMAP_MAX, 0)


def release_freed_memory(rows: torch.Tensor) -> None:
    """Hand back the blocks that `keep_freed_memory` kept, before work that needs other sizes."""
    if _is_large_on_glibc(rows):
        ctypes.CDLL(None).malloc_trim(0)


def _is_large_on_glibc(rows: torch.Tensor) -> bool:
    return rows.is_cpu and rows.nbytes > _LARGE_STATE_BYTES and platform.libc_ver()[0] == "glibc"


def synchronize(device: torch.device) -> None:
    """Wait for a GPU's queued work, so that a clock includes it."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
