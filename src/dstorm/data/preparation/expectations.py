"""Whether prepared data is what a study's `expect` describes."""

import math
import zlib
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import Expected
from dstorm.data.dataset import Dataset

_COMPLETE = "the files are the right ones, and complete"
_ORDER, _SCALE = "the rows are in the same order", "the values are on the same scale"
_HINTS = dict.fromkeys(["train_class_counts", "test_class_counts", "label_order"], _ORDER)
_HINTS |= {"mean": _SCALE, "std": _SCALE}


def check_expected(expect: Expected, dataset: Dataset) -> None:
    expected, found = expect.model_dump(exclude_none=True), _counts(dataset)
    if {"mean", "std"} & set(expected):
        for key, value in (moments := _moments(dataset.train_inputs)).items():
            if key in expected and abs(value - expected[key]) <= 1e-3 * moments["std"]:
                del expected[key]
            found[key] = float(f"{value:.9g}")
    if wrong := [key for key, value in expected.items() if found.get(key) != value]:
        faults = "; ".join(f"{key} is {found.get(key)}, not {expected[key]}" for key in wrong)
        hints = dict.fromkeys(_HINTS.get(key, _COMPLETE) for key in wrong)
        raise DstormError(
            f"this is not the data that `expect` describes: {faults}. Check that"
            f" {', and that '.join(hints)}"
        )


def _counts(dataset: Dataset) -> dict[str, Any]:
    found: dict[str, Any] = {
        "train_rows": dataset.train_rows,
        "test_rows": dataset.test_rows,
        "features": math.prod(dataset.shape),
    }
    if dataset.train_targets is None:
        return found
    parts = {"train_": dataset.train_targets, "test_": dataset.test_targets}
    parts[""] = np.concatenate([*parts.values()])
    found["label_order"] = zlib.crc32(parts[""].astype("<f4").tobytes())
    for prefix, labels in parts.items() if dataset.has_labels else ():
        counts = np.bincount(labels, minlength=len(dataset.classes))
        found[f"{prefix}class_counts"] = counts.tolist()
    return found


def _moments(inputs: Any) -> dict[str, float]:
    """In blocks, so that no copy of all the data is made in float64."""
    size, stored = (
        math.prod(inputs.shape),
        inputs if isinstance(inputs, np.ndarray) else inputs.data,
    )
    mean = stored.sum(dtype=np.float64) / size
    blocks = np.array_split(stored, 1 + stored.size // 2**20)
    squares = sum(np.square(block.astype(np.float64) - mean).sum() for block in blocks)
    squares += (size - stored.size) * mean**2  # the zeros that a sparse matrix leaves out
    return {"mean": float(mean), "std": math.sqrt(squares / size)}
