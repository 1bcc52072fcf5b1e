"""Where batches come from: shards held in memory, or streams read once."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.randomness import stream

Samples = tuple[Tensor, Tensor]
"""Inputs and their targets."""

BLOCK = 4096


def as_samples(pair: Any, like: Tensor) -> Samples:
    """(inputs, targets) as tensors on the device of `like`; real numbers take its type too."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise DstormError(f"data must come as (inputs, targets), not as {pair!r:.60}")
    tensors = [
        part.detach() if isinstance(part, Tensor) else torch.tensor(np.asarray(part))
        for part in pair
    ]
    inputs, targets = (
        part.to(like.device, like.dtype if part.is_floating_point() else torch.int64)
        for part in tensors
    )
    return inputs, targets


class Resident:
    """The shards of this process's agents, end to end. Samples are drawn with replacement.

    An agent's n-th sample depends only on the seed, the agent and n, so there is no generator state
    to store.
    """

    ended = False

    def __init__(self, samples: Samples, sizes: Sequence[int], own: range, seed: int) -> None:
        """`sizes` are the shard sizes of all agents; `samples` holds those of `own` alone."""
        self.inputs, self.targets = samples
        self.mean_size: float = sum(sizes) / len(sizes)
        self.smallest = min(sizes)
        self._own, self._seed = own, seed
        self._sizes = [sizes[agent] for agent in own]
        self._starts = np.cumsum([0, *self._sizes[:-1]])
        self._cached: tuple[int, Tensor] | None = None

    def shards(self) -> list[Samples]:
        inputs, targets = self.inputs.split(self._sizes), self.targets.split(self._sizes)
        return list(zip(inputs, targets, strict=True))

    def example(self) -> Tensor:
        return self.inputs[:2]

    def index(self, position: int, size: int) -> Tensor:
        """Where each agent's samples number `position` to `position + size` lie."""
        first, start = divmod(position, BLOCK)
        pool = self._block(first)
        if start + size > BLOCK:
            blocks = range(first, (position + size - 1) // BLOCK + 1)
            pool = torch.cat([self._block(block) for block in blocks], dim=1)
        return pool.narrow(1, start, size)

    def _block(self, block: int) -> Tensor:
        if self._cached is None or self._cached[0] != block:
            rows = [
                start + stream(self._seed, "batches", agent, block).integers(size, size=BLOCK)
                for agent, start, size in zip(self._own, self._starts, self._sizes, strict=True)
            ]
            index = torch.from_numpy(np.stack(rows))
            if self.inputs.is_cuda:
                index = index.pin_memory()
            self._cached = block, index.to(self.inputs.device, non_blocking=True)
        return self._cached[1]


class Streams:
    """One iterable of (inputs, targets) for each agent, as single samples or batches of any size.

    Once a stream has `ended`, batches are placeholders: the loop learns of the end together with
    the other ranks, and goes back to the last whole iteration.
    """

    mean_size = float("nan")

    def __init__(self, streams: Iterable[Iterable[Any]], example: Samples, like: Tensor) -> None:
        self.ended = False
        self._example, self._like = example, like
        self._readers = [self._batches(source) for source in streams]
        self._held: list[list[Samples]] = [[] for _ in self._readers]

    def example(self) -> Tensor:
        return self._example[0][:2]

    def take(self, position: int, size: int) -> Samples:
        inputs, targets = zip(
            *(self._next(row, size) for row in range(len(self._held))), strict=True
        )
        return torch.stack(inputs), torch.stack(targets)

    def _next(self, row: int, size: int) -> Samples:
        held = self._held[row]
        count = sum(len(targets) for _, targets in held)
        while count < size and not self.ended:
            if (more := next(self._readers[row], None)) is None:
                self.ended = True
            else:
                held.append(more)
                count += len(more[1])
        if self.ended:
            inputs, targets = (part[:1].expand(size, *part.shape[1:]) for part in self._example)
            return inputs, targets
        inputs, targets = held[0] if len(held) == 1 else map(torch.cat, zip(*held, strict=True))
        self._held[row] = [(inputs[size:], targets[size:])] if count > size else []
        return inputs[:size], targets[:size]

    def _batches(self, source: Iterable[Any]) -> Iterator[Samples]:
        input_shape, target_shape = (part.shape[1:] for part in self._example)
        for item in source:
            inputs, targets = as_samples(item, self._like)
            if inputs.shape == input_shape:
                inputs, targets = inputs[None], targets[None]
            if inputs.shape[1:] != input_shape or targets.shape != (len(inputs), *target_shape):
                raise DstormError(
                    f"a stream gave inputs of shape {list(inputs.shape)} with targets of shape"
                    f" {list(targets.shape)}, but a sample of the evaluation set has shapes"
                    f" {list(input_shape)} and {list(target_shape)}"
                )
            # Copied, since a generator may refill one buffer while samples are still held.
            yield inputs.clone(), targets.clone()
