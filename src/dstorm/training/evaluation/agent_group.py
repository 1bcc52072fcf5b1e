"""Sums and means over some of a run's agents, whichever ranks hold them."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from dstorm.network.transport.world import World

ZERO = 1e-6
"""An entry no larger than this in size counts as zero."""
_ENTRIES_AT_ONCE = 2**20
"""The state may fill the memory, so it is never copied whole, but in blocks of about this size."""


class AgentGroup:
    """All agents, the honest ones, or a single one. Every rank must make the same calls.

    `rows` has a row for each local agent, whether or not that is in the group.
    """

    def __init__(self, members: Sequence[int], agents: int, world: World) -> None:
        """`members` are in ascending order, and `agents` is the number in the whole graph."""
        self.members = members
        self.world = world
        local_agents = world.agents(agents)
        local_rows = [agent - local_agents.start for agent in members if agent in local_agents]
        self._spans = list(_consecutive(local_rows))

    def average(self, rows: Tensor) -> Tensor:
        """The members' mean, summed in float64. A mean of integers is rounded."""
        flat = rows.reshape(len(rows), rows[0].numel())
        total = flat.new_zeros(flat.shape[1], dtype=torch.float64)
        for span in self._spans:
            width = max(1, _ENTRIES_AT_ONCE // len(flat[span]))
            for block, part in zip(flat[span].split(width, 1), total.split(width), strict=True):
                part += block.sum(0, dtype=torch.float64)
        mean = sum_over_ranks(total, self.world).div_(len(self.members)).view(rows.shape[1:])
        return (mean if rows.is_floating_point() else mean.round()).to(rows.dtype)

    def squared_distance(self, rows: Tensor, point: Tensor) -> float:
        """Σ ‖rowᵢ − point‖² over the members."""
        total = rows.new_zeros((), dtype=torch.float64)
        for block in self._blocks(rows):
            total += (block - point).square_().sum(1).sum(dtype=torch.float64)
        return float(sum_over_ranks(total, self.world))

    def nonzeros_pct(self, rows: Tensor) -> float:
        """The percentage of the members' entries that do not count as zero."""
        total = rows.new_zeros((), dtype=torch.float64)
        for block in self._blocks(rows):
            total += (block.abs() > ZERO).count_nonzero()
        return 100 * float(sum_over_ranks(total, self.world)) / (len(self.members) * rows.shape[1])

    def is_below(self, rows: Tensor, bound: float) -> bool:
        """Whether all the members' entries are smaller than this in size. NaN is not."""
        is_below = all(float(block.abs().max()) < bound for block in self._blocks(rows))
        return all(self.world.all_gather(is_below))

    def _blocks(self, rows: Tensor) -> Iterator[Tensor]:
        """The local members' rows, a few at a time."""
        for span in self._spans:
            yield from rows[span].split(max(1, _ENTRIES_AT_ONCE // rows.shape[1]))


def _consecutive(numbers: list[int]) -> Iterator[slice]:
    """Ascending numbers as the fewest slices."""
    for _, pairs in groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        yield slice(run[0], run[-1] + 1)


def sum_over_ranks(values: Tensor, world: World) -> Tensor:
    """Every rank must call this. In one process the result may be `values` itself."""
    total = world.sum(np.ascontiguousarray(values.cpu().numpy()))
    return torch.from_numpy(total).to(values.device).view(values.shape)
