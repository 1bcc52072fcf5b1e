"""Reading the samples of a call from the caller's tensors, by an index."""

from typing import Any, NamedTuple

from dstorm.kernels.arrays import Floats, copy
from dstorm.kernels.compiler import routine
from dstorm.kernels.criteria import CLASSES
from dstorm.kernels.vectors import LANES, integers, pointer, prefetch

INDEX_BYTES = 8


class Source(NamedTuple):
    """Where a call's samples are."""

    inputs: int  # the address of float32 values, of shape (rows, width)
    targets: int  # the same, of shape (rows, the loss's `width`); labels are floats too
    rows: int
    width: int
    indices: int  # the address of int64 row numbers, of shape (agents, samples)
    index_pitch: int
    agents: int
    samples: int


@routine
def terms_of(source: Source, agent: int, loss: Any) -> float:
    """What the agent's loss is a mean over; or −1 if an index names no row, or a label no class."""
    index = integers(source.indices + INDEX_BYTES * agent * source.index_pitch)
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


@routine
def gather(
    rows: Floats, pitch: int, loss: Any, source: Source, agent: int, start: int, block: int
) -> int:
    """Copy the block of an agent's samples that begins at `start`, and return how many it has.

    The inputs go to `rows`, and the targets, as columns, to `loss.targets`.
    """
    index = integers(source.indices + INDEX_BYTES * (agent * source.index_pitch + start))
    inputs = pointer(source.inputs)
    width = source.width
    count = min(block, source.samples - start)
    for i in range(count):  # asking for all the rows first lets their cache misses overlap
        for at in range(0, width + LANES - 1, LANES):
            prefetch(inputs + (index[i] * width + at))
    for i in range(count):
        copy(rows + i * pitch, inputs + index[i] * width, width)
        for entry in range(loss.width):
            loss.targets[entry * block + i] = pointer(source.targets)[index[i] * loss.width + entry]
    return count
