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

_LENGTH_BYTES = 8
"""A safetensors file has the length of its JSON index in so many bytes, the index, and the data."""


class DamagedFile(DstormError):
    """The file is cut off, altered, or not one of ours."""


def write(path: Path, version: int, tensors: Mapping[str, Tensor], header: Any) -> None:
    """Write the file atomically, straight from the tensors' memory.

    safetensors' own `save` holds two more copies of them, and its `save_file` leaves a file that
    only its owner may read.
    """
    text = json.dumps({"format": version, "header": header, "sha256": checksum(tensors, header)})
    index: dict[str, Any] = {"__metadata__": {"dstorm": text}}
    # The widest types come first, so that all are aligned.
    names = sorted(tensors, key=lambda name: (-tensors[name].itemsize, name))
    offset = 0
    for name in names:
        tensor = tensors[name]
        size = tensor.numel() * tensor.itemsize
        index[name] = {
            "dtype": _dtype_name(tensor.dtype),
            "shape": list(tensor.shape),
            "data_offsets": [offset, offset + size],
        }
        offset += size
    encoded = json.dumps(index).encode()
    encoded += b" " * (-len(encoded) % 8)  # aligns the data
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.write(len(encoded).to_bytes(_LENGTH_BYTES, "little") + encoded)
        file.writelines(_bytes_of(tensors[name]) for name in names)


def _dtype_name(dtype: torch.dtype) -> str:
    """What safetensors calls the type, read from its index of an empty tensor."""
    content = save({"empty": torch.empty(0, dtype=dtype)})
    return json.loads(content[_LENGTH_BYTES:])["empty"]["dtype"]


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.detach().cpu().to_dense().contiguous().reshape(-1).view(torch.uint8).numpy().data


def read(path: Path, newest: int) -> tuple[dict[str, Tensor], Any]:
    """The tensors and the header. A file whose version is above `newest` is refused."""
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


def peek(path: Path) -> dict[str, Any]:
    """The header, unchecked and without reading the tensors; empty if there is none to be had."""
    try:
        with safe_open(path, "pt") as file:
            return dict(json.loads((file.metadata() or {})["dstorm"])["header"])
    except (OSError, SafetensorError, ValueError, KeyError, TypeError):
        return {}


def checksum(tensors: Mapping[str, Tensor], header: Any = None) -> str:
    """SHA-256 of the header, and of each tensor's name, type, shape and bytes."""
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(_bytes_of(tensor))
    return digest.hexdigest()
