"""Where batches come from: shards held in memory, or streams read once."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dstorm.base.randomness import stream
from dstorm.base.to_device import to_device
from dstorm.problem.samples.batch import ByAgent
from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import Samples, count, joined, leaves, mapped, rows_of, stacked

BLOCK = 4096
"""Random integers are made this many at a time. Another value would draw other samples."""
Reader = Callable[[list[int], list[int]], Samples]
"""Reads these rows of one agent's data afresh, each with its seed."""


class IntegerStreams:
    """An endless row of integers for each local agent, which can be read from any position.

    `make_block(n)` gives the n-th block of them, of shape (agents, BLOCK), from n alone.
    """

    def __init__(self, make_block: Callable[[int], np.ndarray], device: torch.device) -> None:
        self._make_block = make_block
        self._device = device
        self._cached: tuple[int, Tensor] | None = None

    def at(self, position: int, size: int) -> Tensor:
        """The integers from `position` on, of shape (agents, size)."""
        first, start = divmod(position, BLOCK)
        pool = self._block(first)
        if start + size > BLOCK:
            blocks = range(first, (position + size - 1) // BLOCK + 1)
            pool = torch.cat([self._block(block) for block in blocks], dim=1)
        return pool.narrow(1, start, size)

    def _block(self, block: int) -> Tensor:
        if self._cached is None or self._cached[0] != block:
            self._cached = block, to_device(self._make_block(block), self._device)
        return self._cached[1]


class ShardGroup(NamedTuple):
    """Consecutive agents whose shards have one size."""

    rows: range
    """Those that this rank holds, by local row."""
    size: int
    place: tuple[int, int]
    """The first of them among the group's agents on all ranks, and how many those are."""


class ResidentShards:
    """The local agents' shards, held in memory end to end.

    An agent's n-th sample depends only on the seed, the agent and n, so there is no generator state
    to store. Without replacement, each pass over a shard is a new permutation of it.
    """

    ended = False

    def __init__(
        self,
        samples: Samples,
        sizes: Sequence[int],
        own: range,
        seed: int,
        replacement: bool = True,
        readers: Sequence[Reader] | None = None,
    ) -> None:
        """`sizes` are the shard sizes of all agents; `samples` holds those of `own` alone.

        With `readers`, the data is random: `samples` is one draw of it, which the metrics use.
        """
        self.inputs, self.targets = samples
        self.sizes = sizes
        self.readers = readers
        self.mean_size: float = sum(sizes) / len(sizes)
        self.smallest = min(sizes)
        self.starts = np.cumsum([0, *(sizes[agent] for agent in own)]).tolist()
        """Where each local shard starts, and then where the last one ends."""
        self._own = own
        self._seed = seed
        self._replacement = replacement
        self._order = lru_cache(len(own))(self._permutation)
        is_read_by_host = readers or isinstance(self.inputs, SparseRows)
        self.index_device = torch.device("cpu") if is_read_by_host else leaves(samples)[0].device
        self.index = IntegerStreams(self._block, self.index_device).at
        """`index(position, size)` gives the rows of the next samples, of shape (agents, size)."""

    def shard(self, row: int) -> Samples:
        return rows_of((self.inputs, self.targets), slice(*self.starts[row : row + 2]))

    def shards(self) -> list[Samples]:
        return [self.shard(row) for row in range(len(self._own))]

    @cached_property
    def groups(self) -> list[ShardGroup]:
        """The groups that have a local agent."""
        own = self._own
        groups = []
        first = 0
        for size, equal_sizes in groupby(self.sizes):
            length = len(list(equal_sizes))
            if held := range(max(first, own.start), min(first + length, own.stop)):
                rows = range(held.start - own.start, held.stop - own.start)
                groups.append(ShardGroup(rows, size, place=(held.start - first, length)))
            first += length
        return groups

    def _block(self, block: int) -> np.ndarray:
        rows = np.empty((len(self._own), BLOCK), np.int64)
        for row, agent in enumerate(self._own):
            np.add(self._drawn(agent, block), self.starts[row], out=rows[row])
        return rows

    def _drawn(self, agent: int, block: int) -> np.ndarray:
        """One block of the rows that an agent draws, counted within its shard."""
        size = self.sizes[agent]
        if self._replacement:
            return stream(self._seed, "batches", agent, block).integers(size, size=BLOCK)
        first, start = divmod(block * BLOCK, size)
        passes = range(first, first + (start + BLOCK - 1) // size + 1)
        rows = np.concatenate([self._order(agent, number) for number in passes])
        return rows[start : start + BLOCK]

    def _permutation(self, agent: int, number: int) -> np.ndarray:
        return stream(self._seed, "passes", agent, number).permutation(self.sizes[agent])


class Streams:
    """One iterator of batches, of any sizes, for each agent.

    Once a stream has `ended`, batches are placeholders: the loop learns of the end together with
    the other ranks, and goes back to the last whole iteration.
    """

    mean_size = float("nan")

    def __init__(
        self,
        readers: list[Iterator[Samples]],
        example: Samples,
        batch_of: Callable[[list[Samples]], Samples] = joined,
    ) -> None:
        """`batch_of` makes one agent's batch from the pieces that were read for it."""
        self.ended = False
        self._readers = readers
        self._example = example
        self._batch_of = batch_of
        self._held: list[Samples | None] = [None] * len(readers)  # read, but not yet drawn

    def take(self, size: int) -> Samples | ByAgent:
        """Each agent's next samples: of shape (agents, size, …), unless their lengths differ."""
        by_agent = [self._next(row, size) for row in range(len(self._held))]
        shapes = {tuple(part.shape for part in leaves(samples)) for samples in by_agent}
        return stacked(by_agent) if len(shapes) == 1 else ByAgent(by_agent)

    def _next(self, row: int, size: int) -> Samples:
        pieces = []
        missing = size
        while missing and not self.ended:
            more = self._held[row] or next(self._readers[row], None)
            if more is None:
                self.ended = True
            else:
                pieces.append(rows_of(more, slice(missing)))
                has_spare_rows = count(more) > missing
                self._held[row] = rows_of(more, slice(missing, None)) if has_spare_rows else None
                missing -= count(pieces[-1])
        if self.ended:
            return mapped(lambda part: part[:1].expand(size, *part.shape[1:]), self._example)
        return self._batch_of(pieces)
