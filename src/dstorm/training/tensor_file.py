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
from dstorm.base.files import check_format, write_bytes


class DamagedFile(DstormError):
    """The file is cut off, altered, or not one of ours."""


def write(path: Path, version: int, tensors: Mapping[str, Tensor], header: Any) -> None:
    # Cloned, since safetensors refuses tensors that share memory.
    own = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = json.dumps({"format": version, "header": header, "sha256": checksum(own, header)})
    write_bytes(path, save(own, {"dstorm": text}))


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
        digest.update(
            tensor.detach().cpu().to_dense().contiguous().reshape(-1).view(torch.uint8).numpy().data
        )
    return digest.hexdigest()
