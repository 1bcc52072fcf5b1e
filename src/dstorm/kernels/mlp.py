"""Linear, tanh, linear and cross-entropy: the whole MLP, and the end of LeNet.

A layer's inputs are followed by a 1, so that one product sums the gradients of its weights and
of its bias.
"""

import math
from typing import Any, NamedTuple

from dstorm.kernels.arrays import (
    Floats,
    add_scaled,
    apply_tanh,
    copy,
    exp,
    multiply,
    multiply_transposed,
    padded,
    through_tanh,
    transpose,
)
from dstorm.kernels.compiler import inlined, kernel, routine
from dstorm.kernels.samples import Source, gather, in_range
from dstorm.kernels.vectors import (
    LANES,
    if_equal,
    if_greater,
    load,
    pointer,
    store,
    zeros,
)

BLOCK = 2 * LANES
"""Samples at a time: few enough that their inputs stay in the first-level cache."""


class Head(NamedTuple):
    """The sizes of the two layers, and the buffers for one block of samples."""

    features: int
    units: int
    classes: int
    block: int
    input_rows: Floats
    input_columns: Floats
    hidden_rows: Floats
    hidden_columns: Floats
    hidden_slopes: Floats
    old_slopes: Floats
    scores: Floats
    labels: Floats
    notes: Floats
    sums: Floats
    """The gradients so far, for each of two points."""


@inlined
def pitch(inputs: int) -> int:
    """Of a layer's input rows. An odd number of vectors spreads the rows over the cache's sets."""
    return padded(inputs + 1) | LANES


@inlined
def _sums_size(features: int, units: int, classes: int) -> int:
    return units * pitch(features) + classes * pitch(units)


def buffers(features: int, units: int, classes: int, block: int = BLOCK) -> list[int]:
    """The floats in each buffer of a `Head`."""
    inputs, hidden = block * pitch(features), block * (pitch(units) + 4)
    sums = 2 * _sums_size(features, units, classes)
    return [inputs, inputs, *[hidden] * 4, block * classes, block, 3 * LANES, sums]


@inlined
def make_head(sizes: Any, block: int, at: Any) -> Head:
    rows = pointer(at[0]), pointer(at[1]), pointer(at[2]), pointer(at[3]), pointer(at[4])
    rest = pointer(at[5]), pointer(at[6]), pointer(at[7]), pointer(at[8]), pointer(at[9])
    return Head(sizes[0], sizes[1], sizes[2], block, *rows, *rest)


@routine
def _linear(out: Floats, weights: Floats, columns: Floats, shape: Any, block: int, n: int) -> None:
    outputs, inputs = shape
    bias = weights + outputs * inputs
    for unit in range(outputs):
        for i in range(0, block, LANES):
            store(out + (unit * block + i), bias[unit])
    multiply((out, block), (weights, inputs), (columns, block), outputs, inputs, n, True)


@routine
def _cross_entropy(head: Head, first: int, count: int, measures: Any) -> None:
    """Replace the scores of up to 16 samples by the loss's slopes in them."""
    scores, label = head.scores + first, load(head.labels + first, 1)
    top, guess, own, total = load(scores, 1), zeros(1), zeros(1), zeros(1)
    for c in range(head.classes):
        score = load(scores + c * head.block, 1)
        guess = if_greater(score, top, float(c), guess)
        top = if_greater(score, top, score, top)
        own = if_equal(label, float(c), score, own)
    for c in range(head.classes):
        score = load(scores + c * head.block, 1)
        weight = exp(score - top)
        store(scores + c * head.block, weight)
        total = total + weight + score * 0.0  # NaN if a score is infinite
    share = 1.0 / total
    for c in range(head.classes):
        at = scores + c * head.block
        store(at, load(at, 1) * share - if_equal(label, float(c), 1.0, 0.0))
    if len(measures):
        store(head.notes, total)
        store(head.notes + LANES, top - own)
        store(head.notes + 2 * LANES, if_equal(label, guess, 1.0, 0.0))
        for i in range(count):
            measures[0] += math.log(head.notes[i]) + head.notes[LANES + i]
            measures[1] += head.notes[2 * LANES + i]


@routine
def forward(head: Head, weights: Floats, count: int, measures: Any) -> None:
    """From `input_columns` to the slopes in the scores. Adds (loss, correct) to any `measures`."""
    features, units, classes, block = head[:4]
    second = weights + units * (features + 1)
    _linear(head.hidden_columns, weights, head.input_columns, (units, features), block, count)
    apply_tanh(head.hidden_columns, units * block)
    _linear(head.scores, second, head.hidden_columns, (classes, units), block, count)
    for i in range(0, count, LANES):
        _cross_entropy(head, i, min(LANES, count - i), measures)


@routine
def _add_gradient(sums: Floats, slopes: Any, rows: Floats, shape: Any, n: int, add: bool) -> None:
    outputs, inputs = shape
    for sample in range(n):
        rows[sample * pitch(inputs) + inputs] = 1.0
    multiply((sums, pitch(inputs)), slopes, (rows, pitch(inputs)), outputs, n, inputs + 1, add)


@routine
def _second_backward(head: Head, weights: Floats, point: int, count: int, add: bool) -> None:
    features, units, classes, block = head[:4]
    second, scores = (weights + units * (features + 1), units), (head.scores, block)
    multiply_transposed((head.hidden_slopes, block), second, scores, units, classes, count, False)
    through_tanh(head.hidden_slopes, head.hidden_columns, units * block)
    transpose(head.hidden_rows, pitch(units), head.hidden_columns, block, units, count)
    sums = head.sums + (point * _sums_size(features, units, classes) + units * pitch(features))
    _add_gradient(sums, scores, head.hidden_rows, (classes, units), count, add)


@routine
def _first_backward(head: Head, point: int, count: int, add: bool) -> None:
    features, units, classes, block = head[:4]
    sums = head.sums + point * _sums_size(features, units, classes)
    _add_gradient(sums, (head.hidden_slopes, block), head.input_rows, (units, features), count, add)


@inlined
def backward(head: Head, weights: Floats, point: int, count: int, add: bool) -> None:
    """After `forward`, and given `input_rows`: fill `hidden_slopes`, and sum the gradients."""
    _second_backward(head, weights, point, count, add)
    _first_backward(head, point, count, add)


@routine
def _difference(head: Head, points: Any, keep: float, count: int, add: bool, measures: Any) -> None:
    """Sum g(x) − keep · g(x₋). The two share their inputs, so the large product is needed once."""
    new, old = points
    forward(head, old, count, measures)
    copy(head.scores, 0, head.scores, 0, 1, head.classes * BLOCK, -keep)
    _second_backward(head, old, 0, count, add)
    copy(head.old_slopes, 0, head.hidden_slopes, 0, 1, head.units * BLOCK, 1.0)
    forward(head, new, count, measures)
    _second_backward(head, new, 0, count, True)
    add_scaled(head.hidden_slopes, head.old_slopes, head.units * BLOCK, 1.0)
    _first_backward(head, 0, count, add)


@routine
def write(out: Floats, head: Head, point: int, scale: float) -> None:
    """The summed gradients times `scale`, in the order of the module's parameters."""
    features, units, classes = head[:3]
    sums = head.sums + point * _sums_size(features, units, classes)
    for outputs, inputs in (units, features), (classes, units):
        copy(out, inputs, sums, pitch(inputs), outputs, inputs, scale)
        out = out + outputs * inputs
        for unit in range(outputs):
            out[unit] = sums[unit * pitch(inputs) + inputs] * scale
        out, sums = out + outputs, sums + outputs * pitch(inputs)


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
    head, source = make_head(sizes, BLOCK, scratch), Source(*data)
    features, units, classes = head[:3]
    size = units * (features + 1) + classes * (units + 1)
    if not in_range(source, classes):
        return False
    for agent in range(source.agents):
        weights = pointer(points[0]) + agent * size, pointer(points[1]) + agent * size
        for start in range(0, source.samples, BLOCK):
            count = min(BLOCK, source.samples - start)
            gather(head.input_rows, pitch(features), head.labels, source, agent, start, count)
            transpose(head.input_columns, BLOCK, head.input_rows, pitch(features), count, features)
            if points[2]:
                _difference(head, weights, keep, count, start > 0, measures)
                continue
            for point in range(2 if points[1] else 1):
                forward(head, weights[point], count, measures)
                if results[point]:
                    backward(head, weights[point], point, count, start > 0)
        for point in range(2):
            if results[point]:
                write(pointer(results[point]) + agent * size, head, point, scale)
        if points[2]:
            out, previous = pointer(results[0]) + agent * size, pointer(points[2]) + agent * size
            add_scaled(out, previous, size, keep)
    return True
