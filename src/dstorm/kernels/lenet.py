"""LeNet on 28 × 28 grey images, 16 samples at a time.

Pooling comes before tanh, which is increasing, so tanh sees a quarter of the values. The second
convolution's backward pass visits only the pooling winners, one sample at a time, with the
vectors along a patch. For that the first layer's output is cut into overlapping strips five
pixels wide, in which any patch is ten consecutive vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from dstorm.kernels import mlp
from dstorm.kernels.arrays import (
    Floats,
    apply_tanh,
    clear,
    multiply_transposed,
    through_tanh,
    transpose,
)
from dstorm.kernels.compiler import WIDE, inlined, kernel, routine, variant
from dstorm.kernels.samples import Source, gather, in_range
from dstorm.kernels.vectors import (
    LANES,
    add_outer,
    if_equal,
    if_greater,
    join,
    load,
    load_rows,
    pinned,
    pointer,
    store,
    zeros,
)

PIXELS = 28 * 28
FIRST = 12 * 12 * 6  # pooled outputs of the first convolution, as [y][x][channel]
SECOND = 16 * 4 * 4  # and of the second, as [channel][y][x]
FIRST_PITCH = FIRST + LANES  # a strip's padding reaches beyond a sample's last pixel
SECOND_WEIGHTS = 6 * 25 + 6  # where they start in an agent's row
HEAD_WEIGHTS = SECOND_WEIGHTS + 16 * 150 + 16
STRIP_ROW = 2 * LANES  # 5 pixels × 6 channels, and padding
STRIP = 12 * STRIP_ROW
PATCH = 5 * STRIP_ROW
PART = 10 if WIDE else 5  # the vectors of a patch that the registers hold at once
# One point's sums: vectors for the first layer's parameters and the second's biases, then patches.
BIAS_SUMS = SECOND_WEIGHTS * LANES
PATCH_SUMS = BIAS_SUMS + 16 * LANES
SUMS = PATCH_SUMS + 16 * PATCH


class Space(NamedTuple):
    image_rows: Floats
    images: Floats
    window: Floats
    first: Floats
    first_winners: Floats
    first_rows: Floats
    first_slopes: Floats
    second_winners: Floats
    second_slopes: Floats
    winner_rows: Floats
    slope_rows: Floats
    strips: Floats
    strip_slopes: Floats
    filters: Floats
    """The second convolution's weights laid out as patches, for each of two points."""
    sums: Floats


def buffers(features: int, units: int, classes: int) -> list[int]:
    """The floats in each buffer of a `Head`, and then of a `Space`."""
    for_each_sample = [PIXELS, PIXELS, 24, FIRST, FIRST, FIRST_PITCH, FIRST] + [SECOND] * 4
    space = [LANES * size for size in for_each_sample] + [8 * STRIP] * 2 + [32 * PATCH, 2 * SUMS]
    return mlp.buffers(features, units, classes, LANES) + space


@inlined
def _make_space(at: Any) -> Space:
    images = pointer(at[0]), pointer(at[1]), pointer(at[2])
    first = pointer(at[3]), pointer(at[4]), pointer(at[5]), pointer(at[6])
    second = pointer(at[7]), pointer(at[8]), pointer(at[9]), pointer(at[10])
    rest = pointer(at[11]), pointer(at[12]), pointer(at[13]), pointer(at[14])
    return Space(*(images + first + second + rest))


def _pooled_convolution(
    side: int, inputs: int, outputs: int, together: int, order: Any, numbering: Any
) -> Any:
    """A 5 × 5 convolution of [y][x][channel] columns, and 2 × 2 max-pooling.

    `order` has the output's steps for (channel, y, x). A winner is noted as its place in the
    2 × 2 window, counted in the steps that `numbering` has for (y, x).
    """
    pixel, line, taps = inputs * LANES, side * inputs * LANES, inputs * 25
    down, right = map(float, numbering)
    registers = 4 * together

    @routine
    def convolve(
        out: Floats, winners: Floats, source: Floats, weights: Floats, window: Any
    ) -> None:
        for y in range((side - 4) // 2):
            for x in range((side - 4) // 2):
                for channel in range(0, outputs, together):
                    sums, tap = zeros(registers), weights + channel * taps
                    for plane in range(inputs):
                        for i in range(5):
                            at = source + ((2 * y + i) * line + 2 * x * pixel + plane * LANES)
                            for _ in range(5):
                                top = load_rows(at, 2, 1, pixel)
                                square = join(top, load_rows(at + line, 2, 1, pixel))
                                sums = add_outer(sums, tap, taps, square)
                                at, tap = at + pixel, tap + 1
                    store(window, sums)
                    for c in range(channel, channel + together):
                        best, winner = _pool(window + (c - channel) * 4 * LANES, down, right)
                        to = (c * order[0] + y * order[1] + x * order[2]) * LANES
                        store(out + to, best + weights[outputs * taps + c])
                        store(winners + to, winner)

    return variant(convolve, side)


@inlined
def _pool(square: Floats, down: float, right: float) -> tuple[Any, Any]:
    """The largest of four vectors and its place. The first wins a tie, as in PyTorch."""
    best, winner = load(square, 1), zeros(1)
    for i, place in (1, right), (2, down), (3, down + right):
        value = load(square + i * LANES, 1)
        best, winner = if_greater(value, best, value, best), if_greater(value, best, place, winner)
    return best, winner


_first_layer = _pooled_convolution(28, 1, 6, 6 if WIDE else 1, (1, 72, 6), (2, 1))
_second_layer = _pooled_convolution(12, 6, 16, 4 if WIDE else 1, (16, 4, 1), (STRIP_ROW, STRIP))


# Where each weight of the second convolution, [channel][plane][y][x], lies among the patches.
IN_PATCH = np.tensordot([PATCH, 1, STRIP_ROW, 6], np.indices((16, 6, 5, 5)), 1).ravel()


@inlined
def _winning_patch(strips: Floats, winners: Floats, window: int) -> Floats:
    corner = (window & 3) * 2 * STRIP + (window >> 2) * 2 * STRIP_ROW
    return pinned(strips + (corner + int(winners[window])))


@routine
def _second_gradient(sums: Floats, row: Floats, slopes: Any, winners: Any, strips: Any) -> None:
    """Add one sample's gradient in the second convolution's weights. `row` is its input."""
    for x in range(8):
        for y in range(12):
            store(strips + (x * STRIP + y * STRIP_ROW), load(row + (y * 72 + x * 6), 2))
    for _ in range(16):
        for at in range(0, PATCH, PART * LANES):
            total = load(sums + at, PART)
            for i in range(16):
                total = total + load(_winning_patch(strips + at, winners, i), PART) * slopes[i]
            store(sums + at, total)
        sums, slopes, winners = sums + PATCH, slopes + 16, winners + 16


@routine
def _second_slopes(row: Floats, filters: Floats, slopes: Any, winners: Any, strips: Any) -> None:
    """Fill `row` with one sample's slopes in that convolution's input. `strips` stay zero."""
    for _ in range(16):
        for at in range(0, PATCH, PART * LANES):
            weights, following = load(filters + at, PART), _winning_patch(strips + at, winners, 0)
            for i in range(16):
                # Each address is found a step early, so that it need not wait for the stores.
                patch, following = following, _winning_patch(strips + at, winners, (i + 1) & 15)
                store(patch, load(patch, PART) + weights * slopes[i])
        filters, slopes, winners = filters + PATCH, slopes + 16, winners + 16
    clear(row, FIRST_PITCH)
    for x in range(8):
        for y in range(12):
            to, strip = row + (y * 72 + x * 6), strips + (x * STRIP + y * STRIP_ROW)
            store(to, load(to, 2) + load(strip, 2))
            store(strip, zeros(2))


@inlined
def _add_line(total: Any, left: Any, right: Any, pixels: Floats) -> Any:
    """One line of the patches of two neighbouring outputs, which share four pixels."""
    return total + left * load(pixels, 5) + right * load(pixels + LANES, 5)


@inlined
def _output_slopes(space: Space, y: int, x: int, channel: int, down: int) -> tuple[Any, Any]:
    """Of the two outputs in one line of a pooling window: zero for a loser."""
    at = (y * 72 + x * 6 + channel) * LANES
    winner, slope = load(space.first_winners + at, 1), load(space.first_slopes + at, 1)
    return if_equal(winner, 2.0 * down, slope, 0.0), if_equal(winner, 2.0 * down + 1, slope, 0.0)


@inlined
def _add_whole_patches(to: Floats, space: Space, y: int, channel: int) -> None:
    line, taps = 28 * LANES, 5 * LANES
    a, b, c = load(to, 5), load(to + taps, 5), load(to + 2 * taps, 5)
    d, e = load(to + 3 * taps, 5), load(to + 4 * taps, 5)
    for down in range(2):
        for x in range(12):
            left, right = _output_slopes(space, y, x, channel, down)
            patch = pinned(space.images + ((2 * y + down) * line + 2 * x * LANES))
            a = _add_line(a, left, right, patch)
            b = _add_line(b, left, right, patch + line)
            c = _add_line(c, left, right, patch + 2 * line)
            d = _add_line(d, left, right, patch + 3 * line)
            e = _add_line(e, left, right, patch + 4 * line)
    store(to, join(join(join(a, b), join(c, d)), e))


@inlined
def _add_patches_by_line(to: Floats, space: Space, y: int, channel: int) -> None:
    """The same sums, for registers that hold only a fifth of them."""
    for down in range(2):
        for x in range(12):
            store(space.window + 2 * x * LANES, join(*_output_slopes(space, y, x, channel, down)))
        for i in range(5):
            total = load(to + i * 5 * LANES, 5)
            pixels = space.images + (2 * y + down + i) * 28 * LANES
            for at in range(0, 24 * LANES, LANES):
                total = total + load(space.window + at, 1) * load(pinned(pixels + at), 5)
            store(to + i * 5 * LANES, total)


_add_patches = _add_whole_patches if WIDE else _add_patches_by_line


@routine
def _first_layer_backward(space: Space, sums: Floats) -> None:
    """Dense, with zeros for the losers: a patch of 25 is too short to gain by skipping them."""
    for y in range(12):
        for channel in range(6):
            _add_patches(sums + channel * 25 * LANES, space, y, channel)
    biases = zeros(6)
    for at in range(0, FIRST * LANES, 6 * LANES):
        biases = biases + load(space.first_slopes + at, 6)
    store(sums + 150 * LANES, load(sums + 150 * LANES, 6) + biases)


@routine
def _backward(space: Space, head: mlp.Head, weights: Floats, point: int, count: int) -> None:
    """From the head's `hidden_slopes` through both convolutions."""
    sums, slopes = space.sums + point * SUMS, space.second_slopes
    dense, hidden = (weights + HEAD_WEIGHTS, SECOND), (head.hidden_slopes, LANES)
    multiply_transposed((slopes, LANES), dense, hidden, SECOND, head.units, count, False)
    through_tanh(slopes, head.input_columns, SECOND * LANES)
    transpose(space.slope_rows, SECOND, slopes, LANES, SECOND, LANES)
    transpose(space.winner_rows, SECOND, space.second_winners, LANES, SECOND, LANES)
    transpose(space.first_rows, FIRST_PITCH, space.first, LANES, FIRST, LANES)
    biases = load(sums + BIAS_SUMS, 16)
    for sample in range(count):
        biases = biases + load(space.slope_rows + sample * SECOND, 16)
    store(sums + BIAS_SUMS, biases)
    rows, slopes, winners = space.first_rows, space.slope_rows, space.winner_rows
    for i in range(count):  # two loops, so that each one's buffers fit the first-level cache
        pooled = slopes + i * SECOND, winners + i * SECOND, space.strips
        _second_gradient(sums + PATCH_SUMS, rows + i * FIRST_PITCH, *pooled)
    for i in range(count):
        pooled = slopes + i * SECOND, winners + i * SECOND, space.strip_slopes
        _second_slopes(rows + i * FIRST_PITCH, space.filters + point * 16 * PATCH, *pooled)
    clear(space.first_rows + count * FIRST_PITCH, (LANES - count) * FIRST_PITCH)
    transpose(space.first_slopes, LANES, space.first_rows, FIRST_PITCH, LANES, FIRST)
    through_tanh(space.first_slopes, space.first, FIRST * LANES)
    _first_layer_backward(space, sums)


@routine
def _write(out: Floats, sums: Floats, scale: float) -> None:
    for i in range(SECOND_WEIGHTS + 16):
        total = 0.0
        for lane in range(LANES):
            total += sums[i * LANES + lane]
        out[i if i < SECOND_WEIGHTS else i + 16 * 150] = total * scale
    for i in range(16 * 150):
        out[SECOND_WEIGHTS + i] = sums[PATCH_SUMS + IN_PATCH[i]] * scale


@kernel
def run(
    points: Any,
    results: Any,
    data: Any,
    scale: float,
    keep: float,
    measures: Any,
    sizes: Any,
    scratch: Any,
) -> bool:
    """See `compiled.Compiled._call`. An address of 0 stands for a tensor that is not there."""
    head, space = mlp.make_head(sizes, LANES, scratch), _make_space(scratch[10:])
    source, second = Source(*data), head.input_columns
    size = HEAD_WEIGHTS + head.units * (SECOND + 1) + head.classes * (head.units + 1)
    if not in_range(source, head.classes):
        return False
    given, wanted = 1 + (points[1] > 0), (results[0] > 0) + (results[1] > 0)
    for agent in range(source.agents):
        for point in range(wanted):
            clear(space.sums + point * SUMS, SUMS)
            weights = pointer(points[point]) + (agent * size + SECOND_WEIGHTS)
            for i in range(16 * 150):
                space.filters[point * 16 * PATCH + IN_PATCH[i]] = weights[i]
        for start in range(0, source.samples, LANES):
            count = min(LANES, source.samples - start)
            gather(space.image_rows, PIXELS, head.labels, source, agent, start, count)
            clear(space.image_rows + count * PIXELS, (LANES - count) * PIXELS)
            transpose(space.images, LANES, space.image_rows, PIXELS, LANES, PIXELS)
            for point in range(given):
                weights = pointer(points[point]) + agent * size
                _first_layer(space.first, space.first_winners, space.images, weights, space.window)
                apply_tanh(space.first, FIRST * LANES)
                filters = weights + SECOND_WEIGHTS
                _second_layer(second, space.second_winners, space.first, filters, space.window)
                apply_tanh(second, SECOND * LANES)
                dense = weights + HEAD_WEIGHTS
                mlp.forward(head, dense, count, measures)
                if point < wanted:
                    transpose(head.input_rows, mlp.pitch(SECOND), second, LANES, SECOND, LANES)
                    mlp.backward(head, dense, point, count, start > 0)
                    _backward(space, head, weights, point, count)
        for point in range(wanted):
            out = pointer(results[point]) + agent * size
            _write(out, space.sums + point * SUMS, scale)
            mlp.write(out + HEAD_WEIGHTS, head, point, scale)
    return True
