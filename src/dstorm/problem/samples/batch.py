"""A batch: the same number of samples for each local agent."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.to_device import to_device
from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import Samples, Tree, count, leaves, mapped, rows_of

Seeds = Callable[[int], int]
"""Gives the seed of the dropout masks for a row or a chunk. Where any seed will do, it is `int`."""


class FullBatch(NamedTuple):
    """Stands for every agent's whole shard."""

    key: int
    """The count of gradients when it was drawn, from which its random numbers follow."""


class ByAgent(list[Samples]):
    """Each local agent's samples, where they cannot be stacked."""


class Batch:
    """Samples for each local agent.

    Args:
        inputs: Of shape (agents, samples, …), unless there is an `index`.
        targets: Likewise.
        seeds: Gives the dropout seed for a row of this batch.
        index: Of shape (agents, samples). The samples are then these rows of `inputs` and
            `targets`, and are copied out only when asked for: the kernels read them where they lie.
        place: The number of the first agent among those of all ranks, and how many those are.
    """

    def __init__(
        self,
        inputs: Tree,
        targets: Tree,
        seeds: Seeds,
        index: Tensor | None = None,
        place: tuple[int, int] | None = None,
    ) -> None:
        self.source = (inputs, targets)
        self.seeds = seeds
        self.index = index
        self.agents, self.size = (leaves(inputs)[0] if index is None else index).shape[:2]
        self.place = place or (0, self.agents)
        self.number = 0
        """How many batches of this size the run's counts stood at, if a run drew it."""

    @classmethod
    def of(
        cls, samples: Samples | ByAgent, seeds: Seeds, place: tuple[int, int] | None = None
    ) -> "Batch":
        if isinstance(samples, ByAgent):
            return UnevenBatch(samples, seeds, place or (0, len(samples)))
        return cls(*samples, seeds, place=place)

    @cached_property
    def inputs(self) -> Tree:
        """Of shape (agents, samples, …)."""
        return mapped(self._gather, self.source[0])

    @cached_property
    def targets(self) -> Tree:
        """Of shape (agents, samples, …)."""
        return mapped(self._gather, self.source[1])

    def of_agent(self, row: int) -> Samples:
        """One local agent's samples. Sparse inputs stay sparse here."""
        if self.index is not None and isinstance(self.source[0], SparseRows):
            return self.source[0][self.index[row]], rows_of(self.targets, row)
        return rows_of((self.inputs, self.targets), row)

    def in_blocks(
        self, max_agents: int, work: Callable[..., list[Tensor]], *tensors: Tensor
    ) -> list[Tensor]:
        """`work(batch, *tensors)`, on a block of at most `max_agents` agents at a time.

        PyTorch may round by a tensor's shape, and by a value's place in it. So on the CPU the
        blocks are cut from all ranks' agents, and a rank pads a block with copies of its own agents
        in place of those that it lacks. `tensors` and the results have a row for each local agent.
        """
        first, total = self.place if tensors[0].is_cpu else (0, self.agents)
        if self.agents == total <= max_agents:
            return work(self, *tensors)
        block_size = math.ceil(total / math.ceil(total / max_agents))
        results: list[Tensor] = []
        # Agents are numbered by local row here, so other ranks' are negative or too large.
        for start in range(-(first % block_size), self.agents, block_size):
            block = range(start, min(start + block_size, total - first))
            local = range(max(start, 0), min(block.stop, self.agents))
            padded = [min(max(agent, local[0]), local[-1]) for agent in block]
            rows = slice(local.start, local.stop) if local == block else padded
            parts = work(self.of_rows(rows, padded), *(tensor[rows] for tensor in tensors))
            if not results:
                results = [part.new_empty(self.agents, part.shape[1]) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[local.start : local.stop] = part[local.start - start : local.stop - start]
        return results

    def of_rows(self, rows: slice | list[int], agents: list[int]) -> "Batch":
        """The batch of these local `agents`. `rows` picks them; as a slice, it copies nothing."""

        def seeds(row: int) -> int:
            return self.seeds(agents[row])

        if self.index is None:
            return Batch.of(rows_of(self.source, rows), seeds)
        return Batch(*self.source, seeds, self.index[rows])

    def _gather(self, source: Tensor) -> Tensor:
        if self.index is None:
            return source
        rows = self.index.reshape(-1)
        if isinstance(source, SparseRows):
            return source[rows].dense().unflatten(0, self.index.shape)
        if not source.is_cpu:  # the index of sparse inputs is on the host
            rows = to_device(rows, source.device)
        return source.index_select(0, rows).view(self.agents, self.size, *source.shape[1:])


class UnevenBatch(Batch):
    """A batch in which each agent's sequences have a length of their own."""

    def __init__(self, by_agent: list[Samples], seeds: Seeds, place: tuple[int, int]) -> None:
        self._by_agent = by_agent
        self.seeds = seeds
        self.index = None
        self.agents = len(by_agent)
        self.size = count(by_agent[0])
        self.place = place
        self.number = 0

    def __getattr__(self, name: str) -> Tree:
        if name == "source":  # from which `inputs` and `targets` are made
            raise DstormError(
                "the agents' sequences differ in length, so a batch is not one array: take each"
                " agent's with `batch.of_agent(row)`, or pad all to one length"
            )
        raise AttributeError(name)

    def of_agent(self, row: int) -> Samples:
        return self._by_agent[row]
