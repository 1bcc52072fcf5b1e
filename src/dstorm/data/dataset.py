"""Prepared data: arrays that training maps into memory, and how they were made."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.files import atomic, check_format, read_json, write_json

FORMAT = 1
_ARRAYS = ("train_inputs", "train_targets", "test_inputs", "test_targets", "groups")
_FACTS = ("group_names", "classes", "preparation", "notes", "digest")


@dataclass(eq=False)
class Dataset:
    """Inputs are real numbers. Targets are int64 class numbers, real numbers, or absent."""

    train_inputs: np.ndarray
    train_targets: Any
    test_inputs: np.ndarray
    test_targets: Any
    groups: np.ndarray | None
    """For each training row, its place in `group_names`."""
    group_names: list[str]
    classes: list[str]
    preparation: dict[str, Any]
    """Turns new rows into inputs: see `dstorm.data.transform`."""
    notes: list[str]
    digest: str = ""
    """Identifies the content of the arrays, whichever source they came from."""

    def __post_init__(self) -> None:
        if not self.digest:
            content = hashlib.sha256()
            for array in self._arrays().values():
                content.update(f"{array.dtype}{array.shape}".encode())
                content.update(np.ascontiguousarray(array).ravel().data)
            self.digest = content.hexdigest()[:16]

    @property
    def outputs(self) -> int:
        """How many outputs a model needs."""
        wanted = self.train_inputs if self.train_targets is None else self.train_targets
        return len(self.classes) or wanted[0].size

    @property
    def reproduces_inputs(self) -> bool:
        return self.preparation.get("unlabelled") == "inputs"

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
            "train_rows": len(self.train_inputs),
            "test_rows": len(self.test_inputs),
            "shape": list(self.train_inputs.shape[1:]),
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
        for name, array in self._arrays().items():
            with atomic(folder / f"{name}.npy") as scratch:
                np.save(scratch, array, allow_pickle=False)
        facts = {name: getattr(self, name) for name in _FACTS}
        write_json(index, {"format": FORMAT, "arrays": list(self._arrays()), **facts})

    @classmethod
    def open(cls, folder: Path) -> Self:
        index = folder / "dataset.json"
        stored = read_json(index)
        check_format(stored.get("format") if isinstance(stored, dict) else None, FORMAT, index)
        try:
            # Copy-on-write, because torch will not share a read-only array.
            arrays: dict[str, Any] = dict.fromkeys(_ARRAYS) | {
                name: np.load(folder / f"{name}.npy", mmap_mode="c", allow_pickle=False)
                for name in stored["arrays"]
            }
            return cls(**arrays, **{name: stored[name] for name in _FACTS})
        except (OSError, ValueError, EOFError, KeyError) as error:
            raise DstormError(
                f"the prepared data in {folder} is damaged ({error}): delete it and run again"
            ) from error

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name in _ARRAYS if (array := getattr(self, name)) is not None}
