"""The backward pass through LeNet's two convolutions.

The second convolution's visits only the winners, one sample at a time, with the vectors along a
patch. For that the first layer's output is cut into 8 overlapping strips five pixels wide, in
which any patch is ten consecutive vectors.
"""

from typing import Any

from dstorm.kernels.arrays import Floats, clear, multiply_transposed, scale_by, transpose
from dstorm.kernels.compiler import WIDE, inlined, routine
from dstorm.kernels.lenet_buffers import (
    BIAS_SUMS,
    FILTER,
    FIRST,
    FIRST_BIASES,
    FIRST_LINE,
    FIRST_PITCH,
    IN_PATCH,
    PART,
    PATCH,
    PATCH_SUMS,
    SECOND,
    SECOND_WEIGHTS,
    STRIP,
    STRIP_ROW,
    Space,
    convolution_at,
)
from dstorm.kernels.vectors import (
    LANES,
    if_equal,
    join,
    load,
    pinned,
    store,
    zeros,
)


@inlined
def _winning_patch(strips: Floats, winners: Floats, window: int) -> Floats:
    """The patch of the winner in one of a channel's 4 × 4 windows, which is 4y + x."""
    corner = (window & 3) * 2 * STRIP + (window >> 2) * 2 * STRIP_ROW
    return pinned(strips + (corner + int(winners[window])))


@routine
def _second_gradient(sums: Floats, row: Floats, slopes: Any, winners: Any, strips: Any) -> None:
    """Add one sample's gradient in the second convolution's weights. `row` is its input."""
    for x in range(8):
        for y in range(12):
            store(strips + (x * STRIP + y * STRIP_ROW), load(row + (y * FIRST_LINE + x * 6), 2))
    for _channel in range(16):
        for at in range(0, PATCH, PART * LANES):
            total = load(sums + at, PART)
            for i in range(16):
                total = total + load(_winning_patch(strips + at, winners, i), PART) * slopes[i]
            store(sums + at, total)
        sums = sums + PATCH
        slopes = slopes + 16
        winners = winners + 16


@routine
def _second_slopes(row: Floats, filters: Floats, slopes: Any, winners: Any, strips: Any) -> None:
    """Fill `row` with one sample's slopes in that layer's input. `strips` is left all zero."""
    for _channel in range(16):
        for at in range(0, PATCH, PART * LANES):
            weights = load(filters + at, PART)
            following = _winning_patch(strips + at, winners, 0)
            for i in range(16):
                # Each address is found a step early, so that it need not wait for the stores.
                patch = following
                following = _winning_patch(strips + at, winners, (i + 1) & 15)
                store(patch, load(patch, PART) + weights * slopes[i])
        filters = filters + PATCH
        slopes = slopes + 16
        winners = winners + 16
    clear(row, FIRST_PITCH)
    for x in range(8):
        for y in range(12):
            to = row + (y * FIRST_LINE + x * 6)
            strip = strips + (x * STRIP + y * STRIP_ROW)
            store(to, load(to, 2) + load(strip, 2))
            store(strip, zeros(2))


@inlined
def _add_line(total: Any, left: Any, right: Any, pixels: Floats) -> Any:
    """One line of the patches of two neighbouring outputs, which share four pixels."""
    return total + left * load(pixels, 5) + right * load(pixels + LANES, 5)


@inlined
def _output_slopes(space: Space, y: int, x: int, channel: int, down: int) -> tuple[Any, Any]:
    """The slopes of the two outputs in line `down` of a pooling window: zero for a loser."""
    at = (y * FIRST_LINE + x * 6 + channel) * LANES
    winner = load(convolution_at(space.first_layer).winners + at, 1)
    slope = load(space.first_slopes + at, 1)
    return if_equal(winner, 2.0 * down, slope, 0.0), if_equal(winner, 2.0 * down + 1, slope, 0.0)


@inlined
def _add_whole_patches(to: Floats, space: Space, y: int, channel: int) -> None:
    """Add to one filter's 25 sums what line `y` of its pooling windows gives."""
    line = 28 * LANES
    taps = 5 * LANES
    # One variable for each line of the filter, so that all stay in registers.
    a = load(to, 5)
    b = load(to + taps, 5)
    c = load(to + 2 * taps, 5)
    d = load(to + 3 * taps, 5)
    e = load(to + 4 * taps, 5)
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
    """Add the first convolution's gradient. Its patches are too short to skip the losers."""
    for y in range(12):
        for channel in range(6):
            _add_patches(sums + channel * 25 * LANES, space, y, channel)
    biases = zeros(6)
    for at in range(0, FIRST * LANES, 6 * LANES):
        biases = biases + load(space.first_slopes + at, 6)
    store(sums + FIRST_BIASES * LANES, load(sums + FIRST_BIASES * LANES, 6) + biases)


@routine
def backward(space: Space, head: Any, weights: Floats, point: int, count: int) -> None:
    """From the `slopes` of the first dense layer through both convolutions."""
    sums = space.sums
    slopes = space.second_slopes
    second = convolution_at(space.second_layer)
    own = (weights + head.start, SECOND)
    hidden = (head.slopes, LANES)
    multiply_transposed((slopes, LANES), own, hidden, SECOND, head.units, count, False)
    scale_by(slopes, second.derivatives, SECOND * LANES)
    transpose(space.slope_rows, SECOND, slopes, LANES, SECOND, LANES)
    transpose(space.winner_rows, SECOND, second.winners, LANES, SECOND, LANES)
    transpose(space.first_rows, FIRST_PITCH, space.first, LANES, FIRST, LANES)
    biases = load(sums + BIAS_SUMS, 16)
    for sample in range(count):
        biases = biases + load(space.slope_rows + sample * SECOND, 16)
    store(sums + BIAS_SUMS, biases)
    rows = space.first_rows
    slopes = space.slope_rows
    winners = space.winner_rows
    for i in range(count):  # two loops, so that each one's buffers fit the first-level cache
        pooled = slopes + i * SECOND, winners + i * SECOND, space.strips
        _second_gradient(sums + PATCH_SUMS, rows + i * FIRST_PITCH, *pooled)
    for i in range(count):
        pooled = slopes + i * SECOND, winners + i * SECOND, space.strip_slopes
        _second_slopes(rows + i * FIRST_PITCH, space.filters + point * 16 * PATCH, *pooled)
    clear(space.first_rows + count * FIRST_PITCH, (LANES - count) * FIRST_PITCH)
    transpose(space.first_slopes, LANES, space.first_rows, FIRST_PITCH, LANES, FIRST)
    scale_by(space.first_slopes, convolution_at(space.first_layer).derivatives, FIRST * LANES)
    _first_layer_backward(space, sums)


@routine
def write(
    sums: Floats, out: Floats, scale: float, previous: Floats, keep: float, add: bool
) -> None:
    """As `dense.write`, for the convolutions."""
    for i in range(SECOND_WEIGHTS + 16):  # these sums are vectors, whose lanes add up
        total = 0.0
        for lane in range(LANES):
            total += sums[i * LANES + lane]
        out[i if i < SECOND_WEIGHTS else i + 16 * FILTER] = total * scale
    for i in range(16 * FILTER):
        out[SECOND_WEIGHTS + i] = sums[PATCH_SUMS + IN_PATCH[i]] * scale
    for i in range(SECOND_WEIGHTS + 16 * (FILTER + 1) if add else 0):
        out[i] += previous[i] * keep
