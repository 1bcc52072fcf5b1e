"""Reading the samples of a call from where they lie."""

from typing import NamedTuple

from dstorm.kernels.arrays import Floats, copy, request
from dstorm.kernels.compiler import inlined, routine
from dstorm.kernels.vectors import integers, pointer


class Source(NamedTuple):
    """Addresses and sizes. Without an index (`order`), the agents' samples follow one another."""

    inputs: int
    targets: int
    rows: int
    width: int
    order: int
    order_pitch: int
    agents: int
    samples: int


@inlined
def _row(source: Source, agent: int, sample: int) -> int:
    place = agent * source.order_pitch + sample
    return integers(source.order)[place] if source.order else place


@routine
def in_range(source: Source, classes: int) -> bool:
    """Whether every index names a row, and that row's target a class."""
    for agent in range(source.agents):
        for sample in range(source.samples):
            row = _row(source, agent, sample)
            if not (0 <= row < source.rows and 0 <= integers(source.targets)[row] < classes):
                return False
    return True


@routine
def gather(
    rows: Floats, pitch: int, labels: Floats, source: Source, agent: int, start: int, count: int
) -> None:
    inputs, width = pointer(source.inputs), source.width
    for i in range(count):  # asking for all the rows first lets their cache misses overlap
        request(inputs + _row(source, agent, start + i) * width, width)
    for i in range(count):
        row = _row(source, agent, start + i)
        copy(rows + i * pitch, 0, inputs + row * width, 0, 1, width, 1.0)
        labels[i] = integers(source.targets)[row]
