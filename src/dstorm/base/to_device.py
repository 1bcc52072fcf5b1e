"""Copying from the host to a device, without waiting for the work that is queued there."""

from typing import Any

from dstorm.base.deferred import Tensor, torch

MAX_PINNED_BYTES = 2**26
"""Larger arrays are copied in the plain way, since PyTorch never gives pinned memory back."""


def to_device(array: Any, device: "torch.device", dtype: "torch.dtype | None" = None) -> Tensor:
    """A tensor, an array or a list of numbers as a tensor on `device`."""
    tensor = array if torch.is_tensor(array) else torch.as_tensor(array, dtype=dtype, device="cpu")
    if dtype is not None:
        tensor = tensor.to(dtype)
    if device.type != "cuda" or not tensor.is_cpu or tensor.nbytes > MAX_PINNED_BYTES:
        return tensor.to(device)
    # Only a copy from pinned memory runs in the background. This buffer is a new one, since the
    # caller may overwrite its own before the copy is done.
    pinned = torch.empty_like(tensor, device="cpu", pin_memory=True).copy_(tensor)
    return pinned.to(device, non_blocking=True)
