"""The kernel for LeNet on 28 × 28 grey images, 16 samples at a time.

    1 × 28 × 28  →  6 × 12 × 12 ("first")  →  16 × 4 × 4 ("second")  →  the layers of `dense.py`

Each arrow but the last is a 5 × 5 convolution, 2 × 2 max-pooling and an activation. A patch is the
inputs of one output of a convolution, and a winner is the output that a pooling window keeps.

Pooling comes first, so an increasing activation sees a quarter of the values.
"""

from typing import Any

from dstorm.kernels import dense, lenet_backward
from dstorm.kernels.arrays import Floats, activate, clear, transpose
from dstorm.kernels.compiler import WIDE, inlined, kernel, routine, variant
from dstorm.kernels.criteria import loss_at
from dstorm.kernels.dense import layer_at, stack_at
from dstorm.kernels.formulas import ACTIVATIONS
from dstorm.kernels.lenet_buffers import (
    BUFFERS,
    CONVOLUTION,
    FILTER,
    FIRST,
    FIRST_LINE,
    IN_PATCH,
    KEYS,
    PATCH,
    PIXELS,
    SECOND,
    SECOND_WEIGHTS,
    SPACE,
    STRIP,
    STRIP_ROW,
    SUMS,
    convolution_at,
    space_at,
)
from dstorm.kernels.memory import Memory
from dstorm.kernels.samples import begin, call_at, gather, report, terms_of
from dstorm.kernels.vectors import (
    LANES,
    add_outer,
    if_greater,
    join,
    load,
    load_rows,
    pointer,
    store,
    zeros,
)


def plan(memory: Memory, model: Any, criterion: Any) -> int:
    """As `dense.plan`, with the buffers and records of the convolutions too."""
    stack = dense.records(memory, model, criterion)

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
    buffers: dict[str, Any] = {name: memory.floats(size) for name, size in BUFFERS.items()}
    space = memory.records(SPACE, first_layer=first, second_layer=second, **buffers)
    stack["front"] = space.ctypes.data
    return stack.ctypes.data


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


@kernel
def run(call_address: int, stack_address: int, first_task: int, last_task: int) -> int:
    """As `dense.run`."""
    call = call_at(call_address)
    x, x_old, d, out, keep = call.x, call.x_old, call.d, call.out, call.keep
    stack = stack_at(stack_address)
    head = layer_at(stack.first)  # the first dense layer
    loss = loss_at(stack.loss)
    space = space_at(stack.front)
    first = convolution_at(space.first_layer)
    second = convolution_at(space.second_layer)
    points = 2 if x_old else 1
    pooled = head.input_columns
    for task in range(first_task, last_task):
        source = begin(call, task, loss)
        row = source.row_of_x * stack.size
        terms = terms_of(source, loss)
        if terms < 0:
            return 1
        clear(space.sums, SUMS)
        for point in range(points):
            weights = pointer(x_old if point else x) + (row + SECOND_WEIGHTS)
            for i in range(16 * FILTER):
                space.filters[point * 16 * PATCH + IN_PATCH[i]] = weights[i]
        for start in range(0, source.samples, LANES):
            count = gather(space.image_rows, PIXELS, PIXELS, loss, source, start, LANES)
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
                    lenet_backward.backward(space, head, weights, point, count)
        report(call, task, loss, terms)
        if out:
            to = pointer(out) + task * stack.size
            result = to, call.scale / (terms or 1.0), pointer(d) + row, keep, d > 0
            lenet_backward.write(space.sums, *result)
            dense.write(stack, *result)
    return 0
