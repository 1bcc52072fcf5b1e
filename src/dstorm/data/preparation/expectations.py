"""Checking that prepared data is what a study's `expect` describes."""

import math
import zlib
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import Expected
from dstorm.data.dataset import Dataset

_TOLERANCE = 1e-3
"""For the mean and the standard deviation, as a share of the latter."""
_BLOCK_VALUES = 2**20
_COMPLETE = "the files are the right ones, and complete"
_HINTS = {
    **dict.fromkeys(
        ["train_class_counts", "test_class_counts", "label_order"], "the rows are in the same order"
    ),
    **dict.fromkeys(["mean", "std"], "the values are on the same scale"),
}


def check_expected(expect: Expected, dataset: Dataset) -> None:
    expected = expect.model_dump(exclude_none=True)
    found = _counts(dataset)
    if "mean" in expected or "std" in expected:
        moments = _moments(dataset.train_inputs)
        for key, value in moments.items():
            if key in expected and abs(value - expected[key]) <= _TOLERANCE * moments["std"]:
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
    """The facts that must match exactly, under the keys of `Expected`."""
    found: dict[str, Any] = {
        "train_rows": dataset.train_rows,
        "test_rows": dataset.test_rows,
        "features": dataset.preparation.width,
    }
    if dataset.train_targets is None:
        return found
    both = np.concatenate([dataset.train_targets, dataset.test_targets])
    found["label_order"] = zlib.crc32(both.astype("<f4").tobytes())
    if dataset.has_labels:
        for key, labels in (
            ("train_class_counts", dataset.train_targets),
            ("test_class_counts", dataset.test_targets),
            ("class_counts", both),
        ):
            found[key] = np.bincount(labels, minlength=len(dataset.classes)).tolist()
    return found


def _moments(inputs: Any) -> dict[str, float]:
    """The mean and the deviation. In blocks, so that no copy of all the data is made in float64."""
    size = math.prod(inputs.shape)
    stored = inputs if isinstance(inputs, np.ndarray) else inputs.data
    mean = stored.sum(dtype=np.float64) / size
    blocks = np.array_split(stored, 1 + stored.size // _BLOCK_VALUES)
    squares = sum(np.square(block.astype(np.float64) - mean).sum() for block in blocks)
    squares += (size - stored.size) * mean**2  # the zeros that a sparse matrix leaves out
    return {"mean": float(mean), "std": math.sqrt(squares / size)}
