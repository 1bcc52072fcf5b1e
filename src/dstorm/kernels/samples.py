"""The arguments of the gradients' kernels, and reading samples from the caller's tensors."""

from typing import Any, NamedTuple

from dstorm.kernels.arrays import Floats, copy
from dstorm.kernels.compiler import inlined, routine
from dstorm.kernels.criteria import CLASSES
from dstorm.kernels.vectors import LANES, integers, pointer, prefetch, structure

INDEX_BYTES = 8
AHEAD = 16
"""Rows are asked for so many samples before they are copied, so that cache misses overlap."""
CALL, call_at = structure(
    x=int,  # these four are addresses of float32 rows of parameters
    x_old=int,  # 0 for a plain gradient, as `d` is
    d=int,
    out=int,  # with a row for each task; 0 if only the loss is measured
    scale=float,
    keep=float,
    inputs=int,  # these five are as in the first task's `Source`
    targets=int,
    rows=int,
    index=int,
    samples=int,
    index_pitch=int,  # from one task's index to the next one's
    parts=int,  # if not 0, the address of a PART for each task, which then all share x
    sums=int,  # if not 0, the address of a SUMS for each task
)
# Some consecutive samples of a set.
PART, part_at = structure(inputs=int, targets=int, rows=int)
SUMS, sums_at = structure(total=float, correct=float, judged=float, terms=float)
PART_BYTES = PART.itemsize
SUMS_BYTES = SUMS.itemsize


class Source(NamedTuple):
    """Where a task's samples are, and its weights."""

    inputs: int  # the address of float32 values, of shape (rows, the model's inputs)
    targets: int  # the same, of shape (rows, the loss's `width`); labels are floats too
    rows: int
    index_at: int  # the address of the samples' int64 row numbers
    samples: int
    row_of_x: int


@routine
def begin(call: Any, task: int, loss: Any) -> Source:
    """Clear the loss's sums for this task, and say where its samples are."""
    loss.measuring = call.sums
    loss.total = 0.0
    loss.correct = 0.0
    loss.judged = 0.0
    index = call.index + INDEX_BYTES * task * call.index_pitch
    if call.parts:
        part = part_at(call.parts + task * PART_BYTES)
        return Source(part.inputs, part.targets, part.rows, index, part.rows, 0)
    return Source(call.inputs, call.targets, call.rows, index, call.samples, task)


@routine
def report(call: Any, task: int, loss: Any, terms: float) -> None:
    """Hand over the loss's sums, if the caller has asked for them."""
    if call.sums:
        sums = sums_at(call.sums + task * SUMS_BYTES)
        sums.total = loss.total
        sums.correct = loss.correct
        sums.judged = loss.judged
        sums.terms = terms


@routine
def terms_of(source: Source, loss: Any) -> float:
    """What the task's loss is a mean over; or −1 if an index names no row, or a label no class."""
    index = integers(source.index_at)
    terms = 0.0
    for sample in range(source.samples):
        row = index[sample]
        if row < 0 or row >= source.rows:
            return -1.0
        label = pointer(source.targets)[row * loss.width]
        if loss.kind != CLASSES:
            terms += loss.outputs
        elif label != loss.parameter:
            if not 0 <= label < loss.outputs:
                return -1.0
            terms += loss.weights[int(label)]
    return terms


@inlined
def _prefetch_row(row: Floats, width: int) -> None:
    for at in range(0, width + LANES - 1, LANES):
        prefetch(row + at)


@routine
def gather(
    rows: Floats, pitch: int, width: int, loss: Any, source: Source, start: int, block: int
) -> int:
    """Copy the block of a task's samples that begins at `start`, and return how many it has.

    A sample's `width` inputs go to `rows`, and its targets, as columns, to `loss.targets`.
    """
    index = integers(source.index_at + INDEX_BYTES * start)
    inputs = pointer(source.inputs)
    count = min(block, source.samples - start)
    left = source.samples - start
    for i in range(0 if start else min(AHEAD, left)):
        _prefetch_row(inputs + index[i] * width, width)
    for i in range(count):
        if i + AHEAD < left:
            _prefetch_row(inputs + index[i + AHEAD] * width, width)
        copy(rows + i * pitch, inputs + index[i] * width, width)
        for entry in range(loss.width):
            loss.targets[entry * block + i] = pointer(source.targets)[index[i] * loss.width + entry]
    return count
