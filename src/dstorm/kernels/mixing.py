"""Mixing the agents' rows together with the sums around it, in one pass over memory."""

import numpy as np

from dstorm.kernels.compiler import kernel
from dstorm.kernels.memory import Memory
from dstorm.kernels.vectors import LANES, Pointer, integers, load, pointer, store, structure, zeros

GROUP = 4 * LANES
"""Floats in the registers at a time, and so the least width of a row."""
TILE = 8 * GROUP
"""Columns at a time: enough for the prefetcher, few enough for the first-level cache."""
CALL, call_at = structure(out=int, rows=int, plus=int, minus=int, direction=int, step=float)
MATRIX, matrix_at = structure(
    inputs=int,
    width=int,  # of the rows that it multiplies
    tile=int,
    starts=int,  # the address of int64 values: where each row's entries start
    columns=int,  # likewise: each entry's input row
    needed=int,  # likewise: room to mark the input rows that a call needs
    weights=Pointer,
    sums=Pointer,  # one tile of rows + plus − minus
)


def plan(memory: Memory, matrix: np.ndarray, width: int) -> int:
    """Describe W as compressed sparse rows, with one thread's buffer. Returns their address."""
    rows, columns = np.nonzero(matrix)
    tile = min(TILE, width // GROUP * GROUP)
    return memory.records(
        MATRIX,
        inputs=matrix.shape[1],
        width=width,
        tile=tile,
        starts=memory.integers(np.searchsorted(rows, np.arange(len(matrix) + 1))),
        columns=memory.integers(columns),
        needed=memory.integers(np.zeros(matrix.shape[1])),
        weights=memory.floats(len(rows), matrix[rows, columns]),
        sums=memory.floats(matrix.shape[1] * tile),
    ).ctypes.data


@kernel
def run(call_address: int, matrix_address: int, first_row: int, last_row: int) -> int:
    """out = W(rows + plus − minus) − step · direction, for some rows of `out`.

    Those names are fields of a CALL, and all but `step` are addresses. A `plus` or `direction` of
    0 leaves out its part of the formula.
    """
    call = call_at(call_address)
    out, rows, plus, minus, direction = call.out, call.rows, call.plus, call.minus, call.direction
    step = call.step
    matrix = matrix_at(matrix_address)
    width = matrix.width
    tile = matrix.tile
    starts = integers(matrix.starts)
    columns = integers(matrix.columns)
    needed = integers(matrix.needed)
    weights = matrix.weights
    sums = matrix.sums
    for row in range(matrix.inputs):
        needed[row] = 0
    for entry in range(starts[first_row], starts[last_row]):
        needed[columns[entry]] = 1
    for start in range(0, width, tile):
        length = min(tile, (width - start + GROUP - 1) // GROUP * GROUP)
        first = min(start, width - length)  # the last tile may overlap the one before
        for row in range(matrix.inputs):
            for i in range(0, length if needed[row] else 0, GROUP):
                at = row * width + first + i
                values = load(pointer(rows) + at, 4)
                if plus:
                    values = values + load(pointer(plus) + at, 4) - load(pointer(minus) + at, 4)
                store(sums + (row * tile + i), values)
        for row in range(first_row, last_row):
            for i in range(0, length, GROUP):
                at = row * width + first + i
                total = zeros(4)
                for entry in range(starts[row], starts[row + 1]):
                    total = total + load(sums + (columns[entry] * tile + i), 4) * weights[entry]
                if direction:
                    total = total - load(pointer(direction) + at, 4) * step
                store(pointer(out) + at, total)
    return 0
