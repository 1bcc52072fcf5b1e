"""Mixing a few agents' rows together with the sums around it, in one pass over memory."""

import numpy as np

from dstorm.kernels.compiler import kernel
from dstorm.kernels.vectors import LANES, integers, load, pointer, store, zeros

GROUP = 4 * LANES
"""Floats in the registers at a time, and so the least width of a row."""
TILE = 8 * GROUP
"""Columns at a time: enough for the prefetcher, few enough for the first-level cache."""


def plan(matrix: np.ndarray, width: int) -> list[np.ndarray]:
    """Describe W, for rows of `width` floats, as compressed sparse rows.

    `run` takes the address of the first array. That points to the others, so keep them all alive.
    """
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1)).astype(np.int64)
    places = columns.astype(np.int64) * TILE  # where each entry's input row starts in `sums`
    weights = matrix[rows, columns].astype(np.float32)
    sums = np.zeros(matrix.shape[1] * TILE, np.float32)  # one tile of rows + plus − minus
    parts: list[np.ndarray] = [starts, places, weights, sums]
    addresses = [part.ctypes.data for part in parts]
    return [np.array([*matrix.shape, width, *addresses], np.int64), *parts]


@kernel
def run(
    plan_at: int, out: int, rows: int, plus: int, minus: int, direction: int, step: float
) -> bool:
    """out = W(rows + plus − minus) − step · direction.

    All but `step` are addresses. A `plus` or `direction` of 0 leaves out its part of the formula.
    """
    header = integers(plan_at)
    outputs = header[0]
    inputs = header[1]
    width = header[2]
    starts = integers(header[3])
    places = integers(header[4])
    weights = pointer(header[5])
    sums = pointer(header[6])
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
                at = row * width + first + i
                total = zeros(4)
                for entry in range(starts[row], starts[row + 1]):
                    total = total + load(sums + (places[entry] + i), 4) * weights[entry]
                if direction:
                    total = total - load(pointer(direction) + at, 4) * step
                store(pointer(out) + at, total)
    return True
