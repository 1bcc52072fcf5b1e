"""Tensors with a JSON header, as safetensors: versioned, checksummed, and free of pickled code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.io.files import atomic, check_format


class DamagedFile(DstormError):
    """The file is cut off, altered, or not one of ours."""


def write(path: Path, version: int, tensors: Mapping[str, Tensor], header: Any) -> None:
    """Straight from the tensors: the library's `save` holds two more copies of them, and its
    `save_file` leaves a file that only its owner may read."""
    text = json.dumps({"format": version, "header": header, "sha256": checksum(tensors, header)})
    index: dict[str, Any] = {"__metadata__": {"dstorm": text}}
    ordered, end = sorted(tensors.items(), key=lambda one: (-one[1].itemsize, one[0])), 0
    for name, tensor in ordered:  # the widest types first, so that all are aligned
        entry = json.loads(save({name: torch.empty(0, dtype=tensor.dtype)})[8:])[name]
        start, end = end, end + tensor.numel() * tensor.itemsize
        index[name] = entry | {"shape": list(tensor.shape), "data_offsets": [start, end]}
    front = json.dumps(index).encode()
    front += b" " * (-len(front) % 8)
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.write(len(front).to_bytes(8, "little") + front)
        file.writelines(_bytes_of(tensor) for _, tensor in ordered)


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.detach().cpu().to_dense().contiguous().reshape(-1).view(torch.uint8).numpy().data


def read(path: Path, newest: int) -> tuple[dict[str, Tensor], Any]:
    try:
        with safe_open(path, "pt") as file:
            stored = json.loads((file.metadata() or {})["dstorm"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        check_format(stored["format"], newest, path)
        intact = stored["sha256"] == checksum(tensors, stored["header"])
    except OSError as error:
        raise DstormError(f"cannot read {path}: {error.strerror or error}") from error
    except (SafetensorError, ValueError, KeyError) as error:
        raise DamagedFile(f"{path} is cut off, or was not written by dstorm") from error
    if not intact:
        raise DamagedFile(f"{path} is damaged: its checksum does not match")
    return tensors, stored["header"]


def checksum(tensors: Mapping[str, Tensor], header: Any = None) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(_bytes_of(tensor))
    return digest.hexdigest()
