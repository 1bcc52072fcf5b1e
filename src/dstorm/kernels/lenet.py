"""The kernel for LeNet on 28 × 28 grey images, 16 samples at a time.

    1 × 28 × 28  →  6 × 12 × 12 ("first")  →  16 × 4 × 4 ("second")  →  the layers of `dense.py`

Each arrow but the last is a 5 × 5 convolution, 2 × 2 max-pooling and an activation. A patch is the
inputs of one output of a convolution, and a winner is the output that a pooling window keeps.

Pooling comes first, so an increasing activation sees a quarter of the values. The second
convolution's backward pass visits only the winners, one sample at a time, with the vectors along a
patch. For that the first layer's output is cut into 8 overlapping strips five pixels wide, in
which any patch is ten consecutive vectors.
"""

from typing import Any

import numpy as np

from dstorm.kernels import dense
from dstorm.kernels.arrays import Floats, activate, clear, multiply_transposed, scale_by, transpose
from dstorm.kernels.compiler import WIDE, inlined, kernel, routine, variant
from dstorm.kernels.criteria import loss_at
from dstorm.kernels.dense import layer_at, stack_at
from dstorm.kernels.formulas import ACTIVATIONS
from dstorm.kernels.memory import Memory
from dstorm.kernels.samples import Source, gather, terms_of
from dstorm.kernels.vectors import (
    LANES,
    Pointer,
    add_outer,
    if_equal,
    if_greater,
    join,
    load,
    load_rows,
    pinned,
    pointer,
    store,
    structure,
    zeros,
)

PIXELS = 28 * 28
FIRST_LINE = 12 * 6
FIRST = 12 * FIRST_LINE  # pooled outputs of the first convolution, as [y][x][channel]
SECOND = 16 * 4 * 4  # and of the second, as [channel][y][x]
FIRST_PITCH = FIRST + LANES  # a strip's padding reaches beyond a sample's last pixel
FIRST_BIASES = 6 * 25  # where they start in an agent's row
SECOND_WEIGHTS = FIRST_BIASES + 6  # likewise
FILTER = 6 * 25  # the weights of each of the second convolution's 16 channels
STRIP_ROW = 2 * LANES  # 5 pixels × 6 channels, and padding
STRIP = 12 * STRIP_ROW
PATCH = 5 * STRIP_ROW
KEYS = 24 * LANES  # the room for the pooling windows of six channels
PART = 10 if WIDE else 5  # the vectors of a patch that the registers hold at once
# The sums: vectors for the first layer's parameters and the second's biases, then patches.
BIAS_SUMS = SECOND_WEIGHTS * LANES
PATCH_SUMS = BIAS_SUMS + 16 * LANES
SUMS = PATCH_SUMS + 16 * PATCH

# The sizes of the buffers. Those called rows have a row for each sample; others are columns.
_BUFFERS = {
    "image_rows": PIXELS * LANES,
    "images": PIXELS * LANES,
    "window": 3 * KEYS,  # scratch: pooling windows, their activations, and the derivatives of those
    "first": FIRST * LANES,
    "first_rows": FIRST_PITCH * LANES,  # the first layer's outputs, and later their slopes
    "first_slopes": FIRST * LANES,
    "second_slopes": SECOND * LANES,
    "winner_rows": SECOND * LANES,  # of the second layer, as the next is
    "slope_rows": SECOND * LANES,
    "strips": 8 * STRIP,  # of one sample, as the next is
    "strip_slopes": 8 * STRIP,
    "filters": 32 * PATCH,  # the second convolution's weights as patches, for each of two points
    "sums": SUMS,
}
SPACE, space_at = structure(first_layer=int, second_layer=int, **dict.fromkeys(_BUFFERS, Pointer))
Space = Any
"""A SPACE record: the addresses of the two convolutions' records, and the buffers."""
CONVOLUTION, convolution_at = structure(
    activation=int,
    parameter=float,
    pools_activated=int,  # whether the winner is the largest after the activation but not before
    winners=Pointer,  # each one's place in its window
    derivatives=Pointer,  # of the activation
)


def plan(memory: Memory, model: Any, criterion: Any) -> tuple[np.ndarray, np.ndarray]:
    """As `dense.plan`, with the buffers and records of the convolutions too."""
    stack, loss = dense.plan(memory, model, criterion)

    def record(convolution: Any, outputs: int) -> int:
        activation = convolution.activation
        return memory.records(
            CONVOLUTION,
            activation=[*ACTIVATIONS].index(activation.name),
            parameter=activation.parameter,
            pools_activated=not (convolution.pools_first or activation.increases()),
            winners=memory.floats(outputs * LANES),
            derivatives=memory.floats(outputs * LANES),
        ).ctypes.data

    first = record(model.convolutions[0], FIRST)
    second = record(model.convolutions[1], SECOND)
    buffers: dict[str, Any] = {name: memory.floats(size) for name, size in _BUFFERS.items()}
    space = memory.records(SPACE, first_layer=first, second_layer=second, **buffers)
    stack["front"] = space.ctypes.data
    return stack, loss


def _pooled_convolution(
    side: int, inputs: int, outputs: int, together: int, order: Any, numbering: Any
) -> Any:
    """Make a 5 × 5 convolution of [y][x][channel] columns, with its pooling and activation.

    Args:
        side: Of the input, in pixels.
        inputs, outputs: The numbers of channels.
        together: How many output channels are summed in registers at once.
        order: The output's steps for (channel, y, x), in vectors.
        numbering: The steps for (y, x) in which a winner's place in its window is counted.
    """
    pixel = inputs * LANES
    line = side * pixel
    taps = inputs * 25  # the weights of one output channel
    down, right = map(float, numbering)
    registers = 4 * together  # a pooling window for each channel

    @routine
    def convolve(out: Floats, layer: Any, source: Floats, weights: Floats, window: Any) -> None:
        winners = layer.winners
        keys = window + (KEYS if layer.pools_activated else 0)  # what pooling compares
        kind = layer.activation
        parameter = layer.parameter
        biases = weights + outputs * taps
        for y in range((side - 4) // 2):
            for x in range((side - 4) // 2):
                for channel in range(0, outputs, together):
                    sums = zeros(registers)
                    tap = weights + channel * taps
                    for plane in range(inputs):
                        for i in range(5):
                            at = source + ((2 * y + i) * line + 2 * x * pixel + plane * LANES)
                            for _ in range(5):
                                top = load_rows(at, 2, 1, pixel)
                                square = join(top, load_rows(at + line, 2, 1, pixel))
                                sums = add_outer(sums, tap, taps, square)
                                at = at + pixel
                                tap = tap + 1
                    store(window, sums)
                    if layer.pools_activated:
                        for i in range(together):
                            own = i * 4 * LANES
                            store(keys + own, load(window + own, 4) + biases[channel + i])
                        activate(kind, parameter, keys, keys + KEYS, registers * LANES)
                    for c in range(channel, channel + together):
                        own = (c - channel) * 4 * LANES
                        best, winner = _pool(window + own, keys + own, down, right)
                        to = (c * order[0] + y * order[1] + x * order[2]) * LANES
                        store(out + to, best + biases[c])
                        store(winners + to, winner)
        activate(kind, parameter, out, layer.derivatives, outputs * (side - 4) ** 2 // 4 * LANES)

    return variant(convolve, side)


@inlined
def _pool(square: Floats, keys: Floats, down: float, right: float) -> tuple[Any, Any]:
    """Of four vectors, that with the largest key and its place. The first wins a tie."""
    top = load(keys, 1)
    best = load(square, 1)
    winner = zeros(1)
    for i, place in (1, right), (2, down), (3, down + right):
        key = load(keys + i * LANES, 1)
        best = if_greater(key, top, load(square + i * LANES, 1), best)
        winner = if_greater(key, top, place, winner)
        top = if_greater(key, top, key, top)
    return best, winner


_first_layer = _pooled_convolution(
    side=28,
    inputs=1,
    outputs=6,
    together=6 if WIDE else 1,
    order=(1, FIRST_LINE, 6),
    numbering=(2, 1),
)
# Its winners are numbered by where their patches lie in the strips.
_second_layer = _pooled_convolution(
    side=12,
    inputs=6,
    outputs=16,
    together=4 if WIDE else 1,
    order=(16, 4, 1),
    numbering=(STRIP_ROW, STRIP),
)

# Where each weight of the second convolution, [channel][plane][y][x], lies among the patches.
IN_PATCH = np.tensordot([PATCH, 1, STRIP_ROW, 6], np.indices((16, 6, 5, 5)), 1).ravel()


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
def _backward(space: Space, head: Any, weights: Floats, point: int, count: int) -> None:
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
def _write(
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


@kernel
def run(
    stack_address: int, x: int, x_old: int, d: int, out: int, scale: float, keep: float, data: Any
) -> bool:
    """As `dense.run`."""
    stack = stack_at(stack_address)
    source = Source(*data)
    head = layer_at(stack.first)  # the first dense layer
    loss = loss_at(stack.loss)
    space = space_at(stack.front)
    first = convolution_at(space.first_layer)
    second = convolution_at(space.second_layer)
    points = 2 if x_old else 1
    pooled = head.input_columns
    for agent in range(source.agents):
        row = agent * stack.size
        terms = terms_of(source, agent, loss)
        if terms < 0:
            return False
        clear(space.sums, SUMS)
        for point in range(points):
            weights = pointer(x_old if point else x) + (row + SECOND_WEIGHTS)
            for i in range(16 * FILTER):
                space.filters[point * 16 * PATCH + IN_PATCH[i]] = weights[i]
        for start in range(0, source.samples, LANES):
            count = gather(space.image_rows, PIXELS, loss, source, agent, start, LANES)
            clear(space.image_rows + count * PIXELS, (LANES - count) * PIXELS)
            transpose(space.images, LANES, space.image_rows, PIXELS, LANES, PIXELS)
            for point in range(points):
                weights = pointer(x_old if point else x) + row
                add = start + point > 0
                _first_layer(space.first, first, space.images, weights, space.window)
                _second_layer(pooled, second, space.first, weights + SECOND_WEIGHTS, space.window)
                dense.forward(stack, weights, LANES, count, -keep if point else 1.0)
                if out:
                    dense.backward(stack, weights, LANES, count, add)
                    transpose(head.input_rows, head.pitch, pooled, LANES, SECOND, LANES)
                    dense.add_gradient(head, LANES, count, add)
                    _backward(space, head, weights, point, count)
        loss.terms = terms
        if out:
            result = pointer(out) + row, scale / (terms or 1.0), pointer(d) + row, keep, d > 0
            _write(space.sums, *result)
            dense.write(stack, *result)
    return True
