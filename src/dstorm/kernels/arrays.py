"""Matrix products, copies and elementwise functions. A pitch is the distance between rows."""

import math
from typing import Any

from dstorm.kernels.compiler import WIDE, inlined, routine, variant
from dstorm.kernels.vectors import (
    LANES,
    add_outer,
    if_greater,
    load,
    load_rows,
    low_bits_as_exponent,
    prefetch,
    store,
    store_rows,
    transposed,
    zeros,
)

Floats = Any
"""A pointer to float32 values."""
Vectors = Any

TALL = 8 if WIDE else 4
# Adding this rounds to an integer n, and leaves the exponent field of 2ⁿ in the lowest bits.
ROUNDER = 1.5 * 2**23 + 127
# ln 2 in two parts, the first so short that its product with n is exact.
LN2_HIGH = 355 / 512
LN2_LOW = math.log(2) - LN2_HIGH


@inlined
def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@routine
def clear(target: Floats, count: int) -> None:
    """Whole vectors only."""
    for i in range(0, count, LANES):
        store(target + i, zeros(1))


@routine
def copy(
    target: Floats, target_pitch: int, source: Floats, pitch: int, rows: int, count: int, by: float
) -> None:
    """Copy `by` times a matrix, touching nothing beyond the `count` floats of each row."""
    for row in range(rows):
        to, start = target + row * target_pitch, source + row * pitch
        if count < LANES:
            for i in range(count):
                to[i] = start[i] * by
        else:
            for i in range(0, count - LANES, LANES):
                store(to + i, load(start + i, 1) * by)
            store(to + (count - LANES), load(start + (count - LANES), 1) * by)


@inlined
def request(source: Floats, count: int) -> None:
    """Start fetching floats that are needed soon, so that their cache misses overlap."""
    for i in range(0, count + LANES - 1, LANES):
        prefetch(source + i)


@routine
def add_scaled(target: Floats, source: Floats, count: int, by: float) -> None:
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        store(target + i, load(target + i, 1) + load(source + i, 1) * by)
    for i in range(whole, count):
        target[i] += source[i] * by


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


@inlined
def _exponential(x: Vectors) -> tuple[Vectors, Vectors]:
    """(2ⁿ, eʳ − 1), where x = n ln 2 + r and |x| ≤ 87."""
    rounded = x * (1 / math.log(2)) + ROUNDER
    n = rounded - ROUNDER
    r = x - n * LN2_HIGH - n * LN2_LOW
    series = ((((r * (1 / 5040) + 1 / 720) * r + 1 / 120) * r + 1 / 24) * r + 1 / 6) * r + 0.5
    return low_bits_as_exponent(rounded), series * (r * r) + r


@inlined
def exp(x: Vectors) -> Vectors:
    """For x ≤ 0. It stops at e⁻⁶⁰, so that the backward pass meets no denormals."""
    power, rest = _exponential(if_greater(-60.0, x, -60.0, x))
    return power * rest + power


@inlined
def tanh(x: Vectors) -> Vectors:
    """NaN for an infinite x, so that saturation cannot hide weights that have diverged."""
    bounded = if_greater(x, 10.0, 10.0, x)
    power, rest = _exponential(if_greater(-10.0, bounded, -10.0, bounded) * 2.0)
    less_one = power * rest + (power - 1.0)
    return less_one / (less_one + 2.0) + x * 0.0


@routine
def apply_tanh(values: Floats, count: int) -> None:
    """Four vectors at a time, which hides the latency; `count` is rounded up to that."""
    for i in range(0, count, 4 * LANES):
        store(values + i, tanh(load(values + i, 4)))


@routine
def through_tanh(slopes: Floats, values: Floats, count: int) -> None:
    """Turn the slopes of the loss in tanh's `values` into those in its arguments."""
    for i in range(0, count, LANES):
        value = load(values + i, 1)
        store(slopes + i, load(slopes + i, 1) * (1.0 - value * value))
