"""Matrix products, copies and elementwise functions. A pitch is the distance between rows."""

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

TALL = 8 if WIDE else 4


@routine
def clear(target: Floats, count: int) -> None:
    """Whole vectors only."""
    for i in range(0, count, LANES):
        store(target + i, zeros(1))


@inlined
def copy(target: Floats, source: Floats, count: int) -> None:
    """It touches nothing beyond the `count` floats."""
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
    """The source's rows and columns are rounded up to whole vectors."""
    for row in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            square = load_rows(source + (row * pitch + column), LANES, 1, pitch)
            to = target + (column * target_pitch + row)
            store_rows(to, transposed(square), LANES, target_pitch)


def _tiles(height: int, width: int, turned: bool) -> Any:
    """The part of a product that keeps `height` rows of `width` vectors in registers."""
    size = height * width

    @inlined
    def tiles(out: Any, left: Any, right: Any, row: int, rows: int, depth: int, add: bool) -> int:
        down, along = (1, left[1]) if turned else (left[1], 1)
        while row + height <= rows:
            sums, numbers, vectors = zeros(size), left[0] + row * down, right[0]
            for _ in range(depth // 4):
                for i in range(4):  # unrolled, so that four steps share their address arithmetic
                    sums = add_outer(sums, numbers + i * along, down, load(vectors, width))
                    vectors = vectors + right[1]
                numbers = numbers + 4 * along
            for _ in range(depth % 4):
                sums = add_outer(sums, numbers, down, load(vectors, width))
                numbers, vectors = numbers + along, vectors + right[1]
            to = out[0] + row * out[1]
            if add:
                sums = sums + load_rows(to, height, width, out[1])
            store_rows(to, sums, height, out[1])
            row += height
        return row

    return variant(tiles, height, width, turned)


def _product(turned: bool) -> Any:
    tall_pairs, short_pairs, flat_pairs = (_tiles(height, 2, turned) for height in (TALL, 2, 1))
    tall, short, flat = (_tiles(height, 1, turned) for height in (TALL, 2, 1))

    @routine
    def product(out: Any, left: Any, right: Any, rows: int, depth: int, n: int, add: bool) -> None:
        column = 0
        while column < n:
            to, panel = (out[0] + column, out[1]), (right[0] + column, right[1])
            if WIDE and n - column > LANES:
                row = tall_pairs(to, left, panel, 0, rows, depth, add)
                row = short_pairs(to, left, panel, row, rows, depth, add)
                flat_pairs(to, left, panel, row, rows, depth, add)
                column += 2 * LANES
            else:
                row = tall(to, left, panel, 0, rows, depth, add)
                row = short(to, left, panel, row, rows, depth, add)
                flat(to, left, panel, row, rows, depth, add)
                column += LANES

    return variant(product, turned)


# Set `out` to, or add to it, `left` (rows × depth) times `right` (depth × n, in whole vectors).
# Each matrix is (pointer, pitch). The second form takes a `left` stored as depth × rows.
multiply, multiply_transposed = _product(False), _product(True)


@routine
def activate(kind: int, parameter: float, values: Floats, derivatives: Floats, count: int) -> None:
    """In place. Two vectors at a time, which hides the latency; `count` is rounded up to that."""
    for i in range(0, count, 2 * LANES):
        value, derivative = activation(kind, load(values + i, 2), parameter)
        store(values + i, value)
        store(derivatives + i, derivative)


@routine
def scale_by(slopes: Floats, derivatives: Floats, count: int) -> None:
    for i in range(0, count, LANES):
        store(slopes + i, load(slopes + i, 1) * load(derivatives + i, 1))
