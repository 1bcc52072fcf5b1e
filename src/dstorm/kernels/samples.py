"""Reading the samples of a call from where they lie."""

from typing import Any, NamedTuple

from dstorm.kernels.arrays import Floats, copy
from dstorm.kernels.compiler import routine
from dstorm.kernels.criteria import CLASSES
from dstorm.kernels.vectors import LANES, integers, pointer, prefetch


class Source(NamedTuple):
    """Addresses and sizes. `order` has the numbers of each agent's rows."""

    inputs: int
    targets: int
    rows: int
    width: int
    order: int
    order_pitch: int
    agents: int
    samples: int


@routine
def terms_of(source: Source, agent: int, loss: Any) -> float:
    """What the agent's loss is a mean over; or −1 if an index names no row, or a label no class."""
    order, terms = integers(source.order + 8 * agent * source.order_pitch), 0.0
    for sample in range(source.samples):
        row = order[sample]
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
    """Copy the inputs of a block as rows, and its targets as columns. Gives their number."""
    order = integers(source.order + 8 * (agent * source.order_pitch + start))
    inputs, width, count = pointer(source.inputs), source.width, min(block, source.samples - start)
    for i in range(count):  # asking for all the rows first lets their cache misses overlap
        for at in range(0, width + LANES - 1, LANES):
            prefetch(inputs + (order[i] * width + at))
    for i in range(count):
        copy(rows + i * pitch, inputs + order[i] * width, width)
        for entry in range(loss.width):
            loss.targets[entry * block + i] = pointer(source.targets)[order[i] * loss.width + entry]
    return count
