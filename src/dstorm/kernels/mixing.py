"""Mixing a few agents' rows together with the sums around it, in one pass over memory."""

import numpy as np

from dstorm.kernels.compiler import kernel
from dstorm.kernels.vectors import LANES, integers, load, pointer, store, zeros

GROUP = 4 * LANES
"""Floats at a time, and the least width of a row."""
TILE = 8 * GROUP
"""Columns at a time: enough for the prefetcher, few enough for the first-level cache."""


def plan(matrix: np.ndarray, width: int) -> list[np.ndarray]:
    """What `run` needs to know of W: first the array whose address it takes, then its parts."""
    rows, columns = np.nonzero(matrix)
    parts: list[np.ndarray] = [
        np.searchsorted(rows, np.arange(len(matrix) + 1)).astype(np.int64),
        columns.astype(np.int64) * TILE,
        matrix[rows, columns].astype(np.float32),
        np.zeros(matrix.shape[1] * TILE, np.float32),
    ]
    return [np.array([*matrix.shape, width, *(a.ctypes.data for a in parts)], np.int64), *parts]


@kernel
def run(
    about: int, out: int, rows: int, plus: int, minus: int, direction: int, step: float
) -> bool:
    """out = W(rows + plus − minus) − step · direction. An address of 0 leaves its term out."""
    given = integers(about)
    outputs, inputs, width = given[0], given[1], given[2]
    starts, places = integers(given[3]), integers(given[4])
    weights, sums = pointer(given[5]), pointer(given[6])
    tile = min(TILE, width // GROUP * GROUP)
    for start in range(0, width, tile):
        first = min(start, width - tile)  # the last tile overlaps the one before
        for row in range(inputs):
            for i in range(0, tile, GROUP):
                at = row * width + first + i
                values = load(pointer(rows) + at, 4)
                if plus:
                    values = values + load(pointer(plus) + at, 4) - load(pointer(minus) + at, 4)
                store(sums + (row * TILE + i), values)
        for row in range(outputs):
            for i in range(0, tile, GROUP):
                at, total = row * width + first + i, zeros(4)
                for entry in range(starts[row], starts[row + 1]):
                    total = total + load(sums + (places[entry] + i), 4) * weights[entry]
                if direction:
                    total = total - load(pointer(direction) + at, 4) * step
                store(pointer(out) + at, total)
    return True
