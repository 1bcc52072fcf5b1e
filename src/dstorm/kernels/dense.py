"""A stack of dense layers and its loss: a whole model, or the end of LeNet.

A call sums g(x) − keep · g(x₋) at once, by scaling the loss's slopes at x₋. A layer's inputs are
followed by a 1, so that one product sums the gradients of its weights and of its bias.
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
from dstorm.kernels.samples import Source, gather, terms_of
from dstorm.kernels.vectors import LANES, Pointer, load, pointer, store, structure

BLOCK = 2 * LANES
"""Samples at a time: few enough that their inputs stay in the first-level cache."""
LAYER, layer_at = structure(
    inputs=int,
    units=int,
    start=int,  # of its weights, in an agent's row
    biased=int,
    activation=int,
    parameter=float,
    pitch=int,  # of `input_rows` and `sums`
    input_rows=Pointer,
    input_columns=Pointer,
    outputs=Pointer,
    derivatives=Pointer,
    slopes=Pointer,
    sums=Pointer,
)
STEP = LAYER.itemsize
# `first` and `last` are addresses of layers. `front` is for a kernel that has more before them.
STACK, stack_at = structure(size=int, first=int, last=int, loss=int, kept=Pointer, front=int)


def plan(memory: Memory, model: Any, criterion: Any) -> tuple[np.ndarray, np.ndarray]:
    """The records of the stack and of its loss."""

    def columns(rows: int) -> int:
        return memory.floats((rows + LANES) * BLOCK)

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
        sums=[memory.floats(one.units * pitch) for one, pitch in zip(dense, pitches, strict=True)],
    )
    loss = criteria.plan(memory, criterion, dense[-1].units, BLOCK)
    ends = {"first": layers.ctypes.data, "last": layers[-1:].ctypes.data}
    kept = columns(dense[0].units)
    return memory.records(STACK, size=model.size, loss=loss.ctypes.data, kept=kept, **ends), loss


@routine
def forward(stack: Any, weights: Floats, block: int, count: int, by: float) -> None:
    """From the first `input_columns` to the last `slopes`, which are `by` times the loss's."""
    for at in range(stack.first, stack.last + 1, STEP):
        layer = layer_at(at)
        own, units, inputs, outputs = (
            weights + layer.start,
            layer.units,
            layer.inputs,
            layer.outputs,
        )
        for unit in range(units):
            bias = own[units * inputs + unit] if layer.biased else np.float32(0)
            store(outputs + unit * block, bias)
            store(outputs + ((unit + 1) * block - LANES), bias)
        columns = layer.input_columns, block
        multiply((outputs, block), (own, inputs), columns, units, inputs, count, True)
        if layer.activation:
            activate(layer.activation, layer.parameter, outputs, layer.derivatives, units * block)
    last, loss = layer_at(stack.last), loss_at(stack.loss)
    for i in range(0, count, LANES):
        places, live = (last.slopes + i, last.outputs + i, loss.targets + i), min(LANES, count - i)
        if loss.kind == CLASSES:
            cross_entropy(loss, *places, block, live, by)
        else:
            entry_by_entry(loss, *places, block, live, by)


@routine
def add_gradient(layer: Any, block: int, count: int, add: bool) -> None:
    """From the layer's `slopes` and `input_rows`."""
    rows, pitch, inputs = layer.input_rows, layer.pitch, layer.inputs
    for sample in range(count):
        rows[sample * pitch + inputs] = 1.0
    slopes, width = (layer.slopes, block), inputs + layer.biased
    multiply((layer.sums, pitch), slopes, (rows, pitch), layer.units, count, width, add)


@routine
def backward(stack: Any, weights: Floats, block: int, count: int, add: bool) -> None:
    """After `forward`: sum the gradients of all layers but the first, and fill its `slopes`."""
    for at in range(stack.last, stack.first - 1, -STEP):
        layer = layer_at(at)
        units, inputs = layer.units, layer.inputs
        if layer.activation:
            scale_by(layer.slopes, layer.derivatives, units * block)
        if at > stack.first:
            out, own = (layer_at(at - STEP).slopes, block), (weights + layer.start, inputs)
            multiply_transposed(out, own, (layer.slopes, block), inputs, units, count, False)
            transpose(layer.input_rows, layer.pitch, layer.input_columns, block, inputs, count)
            add_gradient(layer, block, count, add)


@routine
def write(stack: Any, out: Floats, scale: float, previous: Floats, keep: float, add: bool) -> None:
    """`scale` × the sums in the order of the module's parameters, and `keep` × `previous`."""
    for at in range(stack.first, stack.last + 1, STEP):
        layer = layer_at(at)
        units, inputs, start = layer.units, layer.inputs, layer.start
        for unit in range(units):
            sums, row = layer.sums + unit * layer.pitch, start + unit * inputs
            if inputs >= LANES:
                for column in range(0, inputs, LANES):
                    i = min(column, inputs - LANES)  # the last vector overlaps the one before
                    values = load(sums + i, 1) * scale
                    if add:
                        values = values + load(previous + (row + i), 1) * keep
                    store(out + (row + i), values)
            for i in range(0 if inputs < LANES else inputs, inputs + layer.biased):
                to = row + i if i < inputs else start + units * inputs + unit
                out[to] = sums[i] * scale + (previous[to] * keep if add else 0.0)


@kernel
def run(
    about: int, x: int, x_old: int, d: int, out: int, scale: float, keep: float, data: Any
) -> bool:
    """See `compiled.Compiled._call`."""
    stack, source = stack_at(about), Source(*data)
    first, loss = layer_at(stack.first), loss_at(stack.loss)
    block = BLOCK if source.samples > LANES else LANES
    for agent in range(source.agents):
        row, terms = agent * stack.size, terms_of(source, agent, loss)
        if terms < 0:
            return False
        for start in range(0, source.samples, block):
            rows, pitch = first.input_rows, first.pitch
            count = gather(rows, pitch, loss, source, agent, start, block)
            transpose(first.input_columns, block, rows, pitch, count, first.inputs)
            for point in range(2 if x_old else 1):
                weights = pointer(x_old if point else x) + row
                forward(stack, weights, block, count, -keep if point else 1.0)
                if out:
                    backward(stack, weights, block, count, start + point > 0)
                # Both points have the same inputs, so the largest product is needed only once.
                for i in range(0, first.units * block if x_old else 0, LANES):
                    if point:
                        store(first.slopes + i, load(first.slopes + i, 1) + load(stack.kept + i, 1))
                    else:
                        store(stack.kept + i, load(first.slopes + i, 1))
            if out:
                add_gradient(first, block, count, start > 0)
        loss.terms = terms
        if out:
            write(stack, pointer(out) + row, scale / (terms or 1.0), pointer(d) + row, keep, d > 0)
    return True
