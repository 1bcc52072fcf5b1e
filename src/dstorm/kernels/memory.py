"""The buffers and records that a kernel reaches by their addresses."""

from typing import Any

import numpy as np

CACHE_LINE = 64  # bytes


class Memory:
    """Hands out zeroed memory, and keeps it alive for as long as it lives itself."""

    def __init__(self) -> None:
        self._held: list[np.ndarray] = []

    def floats(self, count: int, values: Any = 0) -> int:
        """The address of a buffer that starts on a cache line. Vectors may run over its end."""
        whole = np.zeros(count + 2 * CACHE_LINE, np.float32)
        start = -whole.ctypes.data % CACHE_LINE // whole.itemsize
        aligned = whole[start : start + count]
        aligned[:] = values
        self._held.append(whole)
        return aligned.ctypes.data

    def integers(self, values: Any) -> int:
        """The address of a copy of these values, as int64."""
        self._held.append(np.array(values, np.int64))
        return self._held[-1].ctypes.data

    def records(self, kind: np.dtype, count: int = 1, /, **fields: Any) -> np.ndarray:
        """An array of `count` records. Each field takes one value for all, or one for each."""
        records = np.zeros(count, kind)
        for name, values in fields.items():
            records[name] = values
        self._held.append(records)
        return records
