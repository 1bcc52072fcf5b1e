"""Prepared data: arrays that training maps into memory, and how they were made."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.io.files import atomic, check_format, read_json, write_json
from dstorm.data.fitted import Preparation

FORMAT = 2
"""Adds sparse inputs and bytes. Other data is still written as format 1."""
DENSE_DIGEST_VALUES = 2**28
"""Up to this size, sparse inputs have the digest of their dense form."""
_BLOCK_VALUES = 2**20
_SPARSE_PARTS = ("data", "indices", "indptr")
_ARRAYS = ("train_inputs", "train_targets", "test_inputs", "test_targets", "groups")


@dataclass(eq=False)
class Dataset:
    """The training and the test rows, ready for a model.

    Inputs are [rows, *shape]: real numbers, as an array or a SciPy CSR matrix; or the bytes of
    images, which the preparation says how to scale. Targets are int64 class numbers, real numbers,
    or None.
    """

    train_inputs: Any
    train_targets: Any
    test_inputs: Any
    test_targets: Any
    groups: np.ndarray | None
    """For each training row, its place in `group_names`."""
    group_names: list[str]
    classes: list[str]
    """The label of each class number. A regression has none."""
    preparation: Preparation
    notes: list[str]
    """What was assumed, filled in or left out."""

    @cached_property
    def digest(self) -> str:
        """Identifies the content of the arrays, whichever source they came from."""
        content = hashlib.sha256()
        for array in self._arrays().values():
            content.update(f"{array.dtype}{array.shape}".encode())
            for piece in _pieces_to_digest(array):
                content.update(np.ascontiguousarray(piece).ravel().data)
        return content.hexdigest()[:16]

    @property
    def synthetic_kind(self) -> str | None:
        """The kind of synthetic problem that the data was made as, if any."""
        return self.preparation.synthetic_kind

    @property
    def train_rows(self) -> int:
        return self.train_inputs.shape[0]

    @property
    def test_rows(self) -> int:
        return self.test_inputs.shape[0]

    @property
    def shape(self) -> list[int]:
        """The shape of one sample; or of its first entry, if it is a dict."""
        named = self.preparation.named
        return named[0].shape if named else list(self.train_inputs.shape[1:])

    @property
    def outputs(self) -> int:
        """How many outputs a model needs."""
        shape = self.shape if self.train_targets is None else self.train_targets.shape[1:]
        return len(self.classes) or prod(shape)

    @property
    def reproduces_inputs(self) -> bool:
        """Whether the inputs are their own targets, as for an autoencoder."""
        return self.preparation.targets.unlabelled == "inputs"

    @property
    def has_labels(self) -> bool:
        """Whether each row has one class."""
        return bool(self.classes) and self.train_targets.ndim == 1

    @property
    def task(self) -> str:
        if self.train_targets is None and not self.reproduces_inputs:
            return "no targets"
        return "classification" if self.classes else "regression"

    def class_counts(self, rows: np.ndarray | slice = slice(None)) -> list[int]:
        """How many of these training rows each class has."""
        if not self.has_labels:
            return []
        return np.bincount(self.train_targets[rows], minlength=len(self.classes)).tolist()

    def summary(self) -> dict[str, Any]:
        return {
            "digest": self.digest,
            "train_rows": self.train_rows,
            "test_rows": self.test_rows,
            "shape": self.shape,
            "task": self.task,
            "classes": self.classes,
            "class_counts": self.class_counts(),
            "notes": self.notes,
        }

    def save(self, folder: Path) -> None:
        """Write the arrays and then `dataset.json`, which marks the folder as complete."""
        index = folder / "dataset.json"
        if index.is_file():
            index.unlink()
        files = {}
        sparse_shapes = {}
        for name, array in self._arrays().items():
            if isinstance(array, np.ndarray):
                files[name] = array
            else:
                files |= {f"{name}.{part}": getattr(array, part) for part in _SPARSE_PARTS}
                sparse_shapes[name] = array.shape
        for name, array in files.items():
            with atomic(folder / f"{name}.npy") as scratch:
                np.save(scratch, array, allow_pickle=False)
        version: dict[str, Any] = {"format": 1}
        if self.preparation.whole:
            version = {"format": FORMAT, "sparse": sparse_shapes}
        facts = {
            "arrays": list(files),
            "group_names": self.group_names,
            "classes": self.classes,
            "preparation": self.preparation.to_json(),
            "notes": self.notes,
            "digest": self.digest,
        }
        write_json(index, version | facts)

    @classmethod
    def open(cls, folder: Path) -> Self:
        """The data that `save` wrote. Its arrays are mapped into memory, not read."""
        index = folder / "dataset.json"
        stored = read_json(index)
        check_format(stored.get("format") if isinstance(stored, dict) else None, FORMAT, index)
        try:
            dataset = cls(
                **_map_arrays(folder, stored["arrays"], stored.get("sparse", {})),
                group_names=stored["group_names"],
                classes=stored["classes"],
                preparation=Preparation.from_json(stored["preparation"]),
                notes=stored["notes"],
            )
            dataset.digest = stored["digest"]
            return dataset
        except (OSError, ValueError, EOFError, KeyError, TypeError) as error:
            raise DstormError(
                f"the prepared data in {folder} is damaged ({error}): delete it and run again"
            ) from error

    def _arrays(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        return {name: array for name, array in arrays.items() if array is not None}


def _map_arrays(folder: Path, files: list[str], sparse_shapes: dict[str, Any]) -> dict[str, Any]:
    """Each of `_ARRAYS`, or None for one that is not stored."""
    arrays: dict[str, Any] = dict.fromkeys(_ARRAYS)
    for name in files:
        # Copy-on-write, because torch will not share a read-only array.
        arrays[name] = np.load(folder / f"{name}.npy", mmap_mode="c", allow_pickle=False)
    for name, shape in sparse_shapes.items():
        from scipy.sparse import csr_array

        parts = tuple(arrays.pop(f"{name}.{part}") for part in _SPARSE_PARTS)
        arrays[name] = csr_array(parts, tuple(shape))
    return arrays


def _pieces_to_digest(array: Any) -> Iterator[np.ndarray]:
    if isinstance(array, np.ndarray):
        yield array
    elif prod(array.shape) <= DENSE_DIGEST_VALUES:
        step = max(1, _BLOCK_VALUES // array.shape[1])
        yield from (array[at : at + step].toarray() for at in range(0, array.shape[0], step))
    else:
        array = array.copy()
        array.eliminate_zeros()
        yield from (array.data, array.indices.astype(np.int32), array.indptr.astype(np.int64))
