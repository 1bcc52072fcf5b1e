"""Drawing batches from the agents' data, with their augmentation and their seeds for dropout."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from dstorm.base.randomness import derived_seed, stream
from dstorm.base.to_device import to_device
from dstorm.problem.samples.augmentation import Augment
from dstorm.problem.samples.batch import Batch, FullBatch, Seeds
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sources import (
    BLOCK,
    IntegerStreams,
    ResidentShards,
    ShardGroup,
    Streams,
)
from dstorm.problem.samples.sparse import dense
from dstorm.problem.samples.trees import Samples, count, leaves, mapped, rows_of, stacked

INDICES_AT_ONCE = 32
"""The batches whose indices are cut from the stream together."""


class Sampler:
    """Makes the batches of the local agents `own`, of `agents` on all ranks.

    Each sample that is drawn has a key: a random integer that sets its crop and flip, and seeds a
    random `Dataset` as it reads that sample.
    """

    def __init__(
        self,
        data: ResidentShards | Streams,
        own: range,
        agents: int,
        seed: int,
        augment: Augment | None,
    ) -> None:
        self._data = data
        self._own = own
        self._place = (own.start, agents)
        self._seed = seed
        self._augment = augment
        self._keys = IntegerStreams(self._block_of_keys, torch.device("cpu"))
        self._last_size = 0
        self._next_indices: dict[tuple[int, int], Tensor] = {}

    def batch(self, position: int, size: int) -> Batch:
        """Each agent's next `size` samples, when it has drawn `position` of them so far."""
        data, place = self._data, self._place
        seeds = partial(self._dropout_seed, 0, (position,))
        if not isinstance(data, ResidentShards):
            batch = Batch.of(data.take(size), seeds, place)
        elif data.readers:
            batch = Batch.of(self._read_afresh(data, position, size), seeds, place)
        elif isinstance(data.inputs, Pixels):
            pixels, targets = rows_of((data.inputs, data.targets), data.index(position, size))
            batch = Batch(pixels.dense(), targets, seeds, place=place)
        else:
            index = self._index(data, position, size)
            batch = Batch(data.inputs, data.targets, seeds, index, place)
        if self._augment:
            keys = to_device(self._keys.at(position, size), batch.inputs.device)
            batch = Batch(self._augment(batch.inputs, keys), batch.targets, seeds, place=place)
        batch.number = position // size
        return batch

    def _index(self, data: ResidentShards, position: int, size: int) -> Tensor:
        """`data.index`. Cutting many batches' indices at once is faster than one by one."""
        if (position, size) not in self._next_indices:
            # Only batches that lie in the present block of integers, which is at hand anyway.
            batches = min(INDICES_AT_ONCE, (BLOCK - position % BLOCK) // size)
            if batches < 2 or size != self._last_size:
                self._last_size = size
                return data.index(position, size)
            indices = data.index(position, batches * size).split_with_sizes([size] * batches, 1)
            self._next_indices = {(position + i * size, size): indices[i] for i in range(batches)}
        return self._next_indices[position, size]

    @property
    def uses_samples_as_held(self) -> bool:
        """Whether the model gets the stored values: not read afresh, augmented or rescaled."""
        data = self._resident
        return not (data.readers or self._augment or isinstance(data.inputs, Pixels))

    def shards_as_batch(self, group: ShardGroup, full: FullBatch, device: torch.device) -> Batch:
        """The whole shards of a group of agents, as they are held. Dense ones are not copied."""
        data, rows = self._resident, group.rows
        span = slice(data.starts[rows.start], data.starts[rows.stop])
        shape = (len(rows), group.size)
        seeds = partial(self._dropout_seed, rows.start, (full.key, 0))
        samples = (data.inputs, data.targets)
        if all(isinstance(part, Tensor) for part in leaves(samples)):
            views = mapped(lambda part: part[span].unflatten(0, shape), samples)
            batch = Batch.of(views, seeds, group.place)
        else:
            index = torch.arange(span.start, span.stop, device=device).view(shape)
            batch = Batch(*samples, seeds, index, group.place)
        batch.number = round(full.key / data.mean_size)
        return batch

    def shard(self, row: int, full: FullBatch) -> tuple[Samples, Seeds]:
        """One local agent's whole shard, and the dropout seed of a chunk by the chunk's start."""
        readers = self._resident.readers
        inputs, targets = self._resident.shard(row)
        if readers or self._augment:
            rng = stream(self._seed, "variations of a shard", self._own[row], full.key)
            keys = rng.integers(2**32, size=count(inputs))
            if readers:
                inputs, targets = readers[row](list(range(len(keys))), keys.tolist())
            if self._augment:
                inputs = self._augment(dense(inputs), to_device(keys, inputs.device))
        return (inputs, targets), lambda start: self._dropout_seed(row, (full.key, start), 0)

    @property
    def _resident(self) -> ResidentShards:
        assert isinstance(self._data, ResidentShards)
        return self._data

    def _read_afresh(self, data: ResidentShards, position: int, size: int) -> Samples:
        assert data.readers
        shard_starts = torch.tensor(data.starts[:-1], device="cpu")[:, None]
        rows_in_shards = (data.index(position, size).cpu() - shard_starts).tolist()
        sample_keys = self._keys.at(position, size).tolist()
        requests = zip(data.readers, rows_in_shards, sample_keys, strict=True)
        return stacked([read(rows, keys) for read, rows, keys in requests])

    def _block_of_keys(self, block: int) -> np.ndarray:
        rngs = (stream(self._seed, "variations", agent, block) for agent in self._own)
        return np.stack([rng.integers(2**32, size=BLOCK) for rng in rngs])

    def _dropout_seed(self, first_row: int, occasion: tuple[int, ...], row: int) -> int:
        """For `row` of a batch whose first agent is the local agent `first_row`."""
        return derived_seed(self._seed, "dropout", self._own[first_row + row], *occasion)
