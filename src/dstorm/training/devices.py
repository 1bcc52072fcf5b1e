"""One device for each rank."""

import ctypes
import platform

import torch

from dstorm.base.errors import DstormError


def choose_device(wanted: str, node_rank: int) -> torch.device:
    """A rank may see one GPU or all those of its machine, so it takes its number modulo theirs."""
    count = 0 if wanted == "cpu" else torch.cuda.device_count()
    if count:
        return torch.device("cuda", node_rank % count)
    if wanted == "cuda":
        reason = "sees no GPU" if torch.version.cuda else "is a build without CUDA"
        raise DstormError(
            f"device is cuda, but PyTorch {torch.__version__} {reason}: set the device to cpu or"
            " auto, or run where there is a GPU and a CUDA build of PyTorch"
        )
    return torch.device("cpu")


def activate(device: torch.device) -> None:
    """Make it this process's GPU, with the reproducible algorithms that resuming relies on."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
        torch.backends.cudnn.deterministic, torch.backends.cudnn.benchmark = True, False


def keep_freed_memory(rows: torch.Tensor) -> None:
    """glibc hands large freed blocks back to the system, so every iteration would fault them in."""
    if rows.is_cpu and rows.nbytes > 2**23 and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def synchronize(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
