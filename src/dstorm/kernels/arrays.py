"""Matrix products, copies and elementwise functions."""

from typing import Any

from dstorm.kernels.compiler import WIDE, inlined, routine, variant
from dstorm.kernels.formulas import activation
from dstorm.kernels.vectors import (
    LANES,
    add_outer,
    load,
    load_rows,
    store,
    store_rows,
    transposed,
    zeros,
)

Floats = Any
"""A pointer to float32 values."""

Matrix = Any
"""A pair of a pointer and a pitch."""

TALL = 8 if WIDE else 4
"""The rows of the largest tile of a product."""


@routine
def clear(target: Floats, count: int) -> None:
    """Write zeros. `count` is rounded up to whole vectors."""
    for i in range(0, count, LANES):
        store(target + i, zeros(1))


@inlined
def copy(target: Floats, source: Floats, count: int) -> None:
    """Copy exactly `count` floats: the last vector overlaps the one before."""
    if count < LANES:
        for i in range(count):
            target[i] = source[i]
    else:
        for i in range(0, count - LANES, LANES):
            store(target + i, load(source + i, 1))
        store(target + (count - LANES), load(source + (count - LANES), 1))


@routine
def transpose(
    target: Floats, target_pitch: int, source: Floats, pitch: int, rows: int, columns: int
) -> None:
    """Transpose in squares of 16, so the source's `rows` and `columns` are rounded up to that."""
    for row in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            square = load_rows(source + (row * pitch + column), LANES, 1, pitch)
            to = target + (column * target_pitch + row)
            store_rows(to, transposed(square), LANES, target_pitch)


def _tiles(height: int, width: int, left_transposed: bool) -> Any:
    """Make a routine for tiles of a product: `height` rows of `width` vectors, held in registers.

    It goes down from `row` for as long as a whole tile fits, and returns the first row not done.
    """
    size = height * width

    @inlined
    def tiles(
        out: Matrix, left: Matrix, right: Matrix, row: int, rows: int, depth: int, add: bool
    ) -> int:
        # The steps in `left` to the next row, and to the next term of a row's sum.
        down, along = (1, left[1]) if left_transposed else (left[1], 1)
        while row + height <= rows:
            sums = zeros(size)
            numbers = left[0] + row * down
            vectors = right[0]
            for _ in range(depth // 4):
                for i in range(4):  # unrolled, so that four steps share their address arithmetic
                    sums = add_outer(sums, numbers + i * along, down, load(vectors, width))
                    vectors = vectors + right[1]
                numbers = numbers + 4 * along
            for _ in range(depth % 4):
                sums = add_outer(sums, numbers, down, load(vectors, width))
                numbers = numbers + along
                vectors = vectors + right[1]
            to = out[0] + row * out[1]
            if add:
                sums = sums + load_rows(to, height, width, out[1])
            store_rows(to, sums, height, out[1])
            row += height
        return row

    return variant(tiles, height, width, left_transposed)


def _product(left_transposed: bool) -> Any:
    """Make a matrix product. It covers each band of columns with ever lower tiles."""
    heights = TALL, 2, 1
    tall_pairs, short_pairs, flat_pairs = (_tiles(h, 2, left_transposed) for h in heights)
    tall, short, flat = (_tiles(h, 1, left_transposed) for h in heights)
    flat_fours = _tiles(1, 4, left_transposed)

    @routine
    def product(
        out: Matrix, left: Matrix, right: Matrix, rows: int, depth: int, n: int, add: bool
    ) -> None:
        column = 0
        while column < n:
            to = (out[0] + column, out[1])
            panel = (right[0] + column, right[1])
            if rows <= 2 and n - column > 3 * LANES:  # narrow tiles would wait for each sum
                flat_fours(to, left, panel, 0, rows, depth, add)
                column += 4 * LANES
            elif WIDE and n - column > LANES:
                row = tall_pairs(to, left, panel, 0, rows, depth, add)
                row = short_pairs(to, left, panel, row, rows, depth, add)
                flat_pairs(to, left, panel, row, rows, depth, add)
                column += 2 * LANES
            else:
                row = tall(to, left, panel, 0, rows, depth, add)
                row = short(to, left, panel, row, rows, depth, add)
                flat(to, left, panel, row, rows, depth, add)
                column += LANES

    return variant(product, left_transposed)


# Set `out` to, or add to it, `left` (rows × depth) times `right` (depth × n, in whole vectors).
multiply = _product(left_transposed=False)
# The same, for a `left` that is stored as depth × rows.
multiply_transposed = _product(left_transposed=True)


@routine
def activate(kind: int, parameter: float, values: Floats, derivatives: Floats, count: int) -> None:
    """Apply an activation in place, and keep its derivatives for the backward pass.

    It takes two vectors at a time, which hides the latency; `count` is rounded up to that.
    """
    for i in range(0, count, 2 * LANES):
        value, derivative = activation(kind, load(values + i, 2), parameter)
        store(values + i, value)
        store(derivatives + i, derivative)


@routine
def scale_by(slopes: Floats, derivatives: Floats, count: int) -> None:
    """The backward pass of `activate`, in place."""
    for i in range(0, count, LANES):
        store(slopes + i, load(slopes + i, 1) * load(derivatives + i, 1))
