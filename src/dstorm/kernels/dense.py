"""A stack of dense layers and its loss: a whole model, or the end of LeNet.

A call sums g(x) − keep · g(x_old) at once, by scaling the loss's slopes at x_old. A layer's inputs
are followed by a 1, so that one product sums the gradients of its weights and of its bias.
"""

from typing import Any

import numpy as np

from dstorm.kernels import criteria
from dstorm.kernels.arrays import (
    Floats,
    activate,
    multiply,
    multiply_transposed,
    scale_by,
    transpose,
)
from dstorm.kernels.compiler import kernel, routine
from dstorm.kernels.criteria import CLASSES, cross_entropy, entry_by_entry, loss_at
from dstorm.kernels.formulas import ACTIVATIONS
from dstorm.kernels.memory import Memory
from dstorm.kernels.samples import begin, call_at, gather, report, terms_of
from dstorm.kernels.vectors import (
    LANES,
    Pointer,
    lane_sum,
    load,
    load_rows,
    pointer,
    store,
    structure,
)

BLOCK = 2 * LANES
"""Samples at a time: few enough that their inputs stay in the first-level cache."""
FEW_UNITS = 3
"""Up to this many units in the first layer, dot products cost less than transposing the inputs."""
LAYER, layer_at = structure(
    inputs=int,
    units=int,
    start=int,  # of its weights, in an agent's row
    biased=int,
    activation=int,  # its place in `ACTIVATIONS`; 0 is none
    parameter=float,  # of the activation
    by_rows=int,  # whether the outputs come from `input_rows`, as dot products
    tail=Pointer,  # 1 in the lanes of a row's last 16 inputs that no whole vector covers, else 0
    partial_sums=Pointer,  # room for four vectors
    pitch=int,  # of `input_rows` and `sums`
    input_rows=Pointer,  # [sample][input], for the weights' gradient
    input_columns=Pointer,  # [input][sample]: the `outputs` of the layer before
    outputs=Pointer,  # [unit][sample], as the next two are
    derivatives=Pointer,  # of the activation
    slopes=Pointer,
    sums=Pointer,  # [unit][input, and then the bias]: the gradient so far
)
STEP = LAYER.itemsize
"""From the address of one layer's record to the next."""
STACK, stack_at = structure(
    size=int,  # the number of parameters
    first=int,  # the address of the first layer's record
    last=int,  # of the last layer's
    loss=int,  # of the loss's
    kept=Pointer,  # the first layer's slopes at x, while those at x_old are computed
    front=int,  # the address of a record for what comes before the layers, in LeNet
)


def plan(memory: Memory, model: Any, criterion: Any) -> int:
    """Set up one thread's buffers for a `recognise.Stack`. Returns the address of their record."""
    return records(memory, model, criterion).ctypes.data


def records(memory: Memory, model: Any, criterion: Any) -> np.ndarray:
    """The STACK record, with all that it points to."""

    def columns(units: int) -> int:
        return memory.floats((units + LANES) * BLOCK)

    dense = model.layers
    # An odd number of vectors spreads the rows over the cache's sets.
    pitches = [(layer.inputs // LANES + 1) * LANES | LANES for layer in dense]
    outputs = [columns(layer.units) for layer in dense]
    layers = memory.records(
        LAYER,
        len(dense),
        inputs=[layer.inputs for layer in dense],
        units=[layer.units for layer in dense],
        start=[layer.start for layer in dense],
        biased=[layer.biased for layer in dense],
        activation=[[*ACTIVATIONS].index(layer.activation.name) for layer in dense],
        parameter=[layer.activation.parameter for layer in dense],
        pitch=pitches,
        input_rows=[memory.floats(BLOCK * pitch) for pitch in pitches],
        input_columns=[columns(dense[0].inputs), *outputs[:-1]],
        outputs=outputs,
        derivatives=[columns(layer.units) for layer in dense],
        slopes=[columns(layer.units) for layer in dense],
        sums=[memory.floats(layer.units * p) for layer, p in zip(dense, pitches, strict=True)],
    )
    first = dense[0]
    if first.units <= FEW_UNITS and first.inputs >= LANES and not model.convolutions:
        layers["by_rows"][0] = 1
        layers["tail"][0] = memory.floats(LANES, np.arange(LANES) >= LANES - first.inputs % LANES)
        layers["partial_sums"][0] = memory.floats(4 * LANES)
    loss = criteria.plan(memory, criterion, dense[-1].units, BLOCK)
    return memory.records(
        STACK,
        size=model.size,
        first=layers.ctypes.data,
        last=layers[-1:].ctypes.data,
        loss=loss.ctypes.data,
        kept=columns(dense[0].units),
    )


@routine
def _add_dot_products(layer: Any, weights: Floats, block: int, count: int) -> None:
    """Add to the layer's `outputs` each of its `input_rows` times each unit's weights."""
    inputs = layer.inputs
    pitch = layer.pitch
    last = inputs - LANES  # the last vector overlaps the one before
    for unit in range(layer.units):
        own = weights + unit * inputs
        outputs = layer.outputs + unit * block
        tail = load(own + last, 1) * load(layer.tail, 1)
        for sample in range(0, count, 4):  # four sums at once hide each other's latency
            rows = layer.input_rows + sample * pitch
            sums = load_rows(rows + last, 4, 1, pitch) * tail
            for i in range(0, last + 1, LANES):
                sums = sums + load_rows(rows + i, 4, 1, pitch) * load(own + i, 1)
            store(layer.partial_sums, sums)
            for i in range(4):
                outputs[sample + i] += lane_sum(load(layer.partial_sums + i * LANES, 1))


@routine
def forward(stack: Any, weights: Floats, block: int, count: int, factor: float) -> None:
    """From the first layer's inputs to the last one's `slopes`, times `factor`.

    `weights` is an agent's row, and `count` the number of samples in this block.
    """
    for at in range(stack.first, stack.last + 1, STEP):
        layer = layer_at(at)
        own = weights + layer.start
        units = layer.units
        inputs = layer.inputs
        outputs = layer.outputs
        for unit in range(units):
            bias = own[units * inputs + unit] if layer.biased else np.float32(0)
            # A block is one vector or two, so these may be the same.
            store(outputs + unit * block, bias)
            store(outputs + ((unit + 1) * block - LANES), bias)
        if layer.by_rows:
            _add_dot_products(layer, own, block, count)
        else:
            columns = layer.input_columns, block
            multiply((outputs, block), (own, inputs), columns, units, inputs, count, True)
        if layer.activation:
            activate(layer.activation, layer.parameter, outputs, layer.derivatives, units * block)
    last = layer_at(stack.last)
    loss = loss_at(stack.loss)
    for i in range(0, count, LANES):
        places = (last.slopes + i, last.outputs + i, loss.targets + i)
        live = min(LANES, count - i)
        if loss.kind == CLASSES:
            cross_entropy(loss, *places, block, live, factor)
        else:
            entry_by_entry(loss, *places, block, live, factor)


@routine
def add_gradient(layer: Any, block: int, count: int, add: bool) -> None:
    """Set the layer's `sums` to its `slopes` times its `input_rows`, or `add` that to them."""
    rows = layer.input_rows
    pitch = layer.pitch
    inputs = layer.inputs
    for sample in range(count):
        rows[sample * pitch + inputs] = 1.0
    slopes = (layer.slopes, block)
    width = inputs + layer.biased
    multiply((layer.sums, pitch), slopes, (rows, pitch), layer.units, count, width, add)


@routine
def backward(stack: Any, weights: Floats, block: int, count: int, add: bool) -> None:
    """After `forward`: sum the gradients of all layers but the first, and fill its `slopes`."""
    for at in range(stack.last, stack.first - 1, -STEP):
        layer = layer_at(at)
        units = layer.units
        inputs = layer.inputs
        if layer.activation:
            scale_by(layer.slopes, layer.derivatives, units * block)
        if at > stack.first:
            out = (layer_at(at - STEP).slopes, block)
            own = (weights + layer.start, inputs)
            multiply_transposed(out, own, (layer.slopes, block), inputs, units, count, False)
            transpose(layer.input_rows, layer.pitch, layer.input_columns, block, inputs, count)
            add_gradient(layer, block, count, add)


@routine
def write(stack: Any, out: Floats, scale: float, previous: Floats, keep: float, add: bool) -> None:
    """Write `scale` × the sums in the order of an agent's row; if `add`, plus keep × previous."""
    for at in range(stack.first, stack.last + 1, STEP):
        layer = layer_at(at)
        units = layer.units
        inputs = layer.inputs
        start = layer.start
        for unit in range(units):
            sums = layer.sums + unit * layer.pitch
            row = start + unit * inputs
            if inputs >= LANES:
                for column in range(0, inputs, LANES):
                    i = min(column, inputs - LANES)  # the last vector overlaps the one before
                    values = load(sums + i, 1) * scale
                    if add:
                        values = values + load(previous + (row + i), 1) * keep
                    store(out + (row + i), values)
            # One by one: the bias, and the weights too if they do not fill a vector.
            for i in range(0 if inputs < LANES else inputs, inputs + layer.biased):
                to = row + i if i < inputs else start + units * inputs + unit
                out[to] = sums[i] * scale + (previous[to] * keep if add else 0.0)


@kernel
def run(call_address: int, stack_address: int, first_task: int, last_task: int) -> int:
    """Set `out` to g(x), or to g(x) + keep · (d − g(x_old)), where g is `scale` × the gradient.

    Those names are fields of a `samples.CALL`, and the stack is one that `plan` made.

    Returns:
        1 if an index names no row, or a label no class, and otherwise 0.
    """
    call = call_at(call_address)
    stack = stack_at(stack_address)
    first = layer_at(stack.first)
    loss = loss_at(stack.loss)
    x, x_old, d, out, keep = call.x, call.x_old, call.d, call.out, call.keep
    for task in range(first_task, last_task):
        source = begin(call, task, loss)
        row = source.row_of_x * stack.size
        terms = terms_of(source, loss)
        if terms < 0:
            return 1
        block = BLOCK if source.samples > LANES else LANES
        for start in range(0, source.samples, block):
            rows = first.input_rows
            pitch = first.pitch
            count = gather(rows, pitch, first.inputs, loss, source, start, block)
            if not first.by_rows:
                transpose(first.input_columns, block, rows, pitch, count, first.inputs)
            for point in range(2 if x_old else 1):
                weights = pointer(x_old if point else x) + row
                forward(stack, weights, block, count, -keep if point else 1.0)
                if out:
                    add = start + point > 0  # the task's first pass overwrites the sums
                    backward(stack, weights, block, count, add)
                # Both points have the same inputs, so the largest product is needed only once.
                for i in range(0, first.units * block if x_old else 0, LANES):
                    if point:
                        store(first.slopes + i, load(first.slopes + i, 1) + load(stack.kept + i, 1))
                    else:
                        store(stack.kept + i, load(first.slopes + i, 1))
            if out:
                add_gradient(first, block, count, start > 0)
        report(call, task, loss, terms)
        if out:
            to = pointer(out) + task * stack.size
            write(stack, to, call.scale / (terms or 1.0), pointer(d) + row, keep, d > 0)
    return 0
