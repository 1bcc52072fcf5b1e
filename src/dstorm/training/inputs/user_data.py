"""`UserData`: the data that a caller supplies, read into tensors and compared across the ranks."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from dstorm.base.errors import DstormError
from dstorm.base.frames import Columns, in_known_order
from dstorm.base.plugins import blamed
from dstorm.base.randomness import derived_seed
from dstorm.base.seeding import seeded_items
from dstorm.network.transport.world import World
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sources import ResidentShards, Streams
from dstorm.problem.samples.sparse import SparseRows, dense
from dstorm.problem.samples.trees import Samples, count, joined, mapped, rows_of
from dstorm.training.inputs.conversion import as_samples, cast, sample_shapes
from dstorm.training.inputs.padding import Comparison, Padding, longest
from dstorm.training.inputs.streams import batches, is_stream
from dstorm.training.inputs.torch_datasets import (
    ListDataset,
    read_afresh,
    read_dataset,
    read_loader,
)

EXAMPLE_ROWS = 16
SPARSE_FROM = 2**24
"""Rows × features, in all. Smaller sparse data is made dense, which is faster."""
# These name the sets in messages, and are also the purposes of their seeds.
_EVALUATION = "the evaluation set"
_TEST = "the test set"
_UNEVEN_STREAM = (
    "a stream's sequences differ in length within one batch of the method: pad them, in batches"
    " of the method's size"
)


class UserData:
    """This rank's data, as tensors of the types that it came in. Every rank must make one."""

    shards: list[Samples]
    """One for each local agent; none if the data are streams."""
    sparse: bool
    """Whether any rank holds sparse inputs."""
    example: Samples
    """A few of agent 0's samples, on every rank, so that all ranks decide alike."""

    def __init__(
        self,
        data: Any,
        *,
        evaluation: Any,
        test: Any,
        agents: int,
        world: World,
        seed: int,
        model: Any = None,
    ) -> None:
        """`model` is asked for its padding token, if it is a module."""
        self.world = world
        self.local_agents = world.agents(agents)
        self._seed = seed
        self._padding = Padding(model)
        self._relabellings: list[Callable[[Samples], Samples]] = []
        self._sources = _local_sources(data, agents, self.local_agents)
        if evaluation is None:  # streams need it, so a list of samples cannot be meant as one
            self._sources = [
                ListDataset(source) if type(source) is list and is_stream(source) else source
                for source in self._sources
            ]
        self._columns = self._column_order(evaluation)
        self.evaluation = self._read_common(evaluation, _EVALUATION)
        self.test = self._read_common(test, _TEST)
        self.shards = []
        self._is_random = []
        if not self._are_streams():
            for agent, source in zip(self.local_agents, self._sources, strict=True):
                name = f"the data of agent {agent}"
                shard, is_random = self._read(source, name, derived_seed(seed, "data", agent))
                self.shards.append(shard)
                self._is_random.append(is_random)
        self.sparse = self._settle_sparsity()
        self._pad_shards()
        self.example = self._example_as_given = self._common_example()

    def relabel(self, change: Callable[[Samples], Samples]) -> None:
        """Apply `change` to all the samples, also to those that are read later."""
        self._relabellings.append(change)
        self.shards = list(map(change, self.shards))
        self.evaluation = self.evaluation and change(self.evaluation)
        self.test = self.test and change(self.test)
        self.example = change(self.example)

    def confirm_padding(self, compare: Comparison, template: Samples) -> None:
        """Refuse padding that changes the loss. `compare` gets the types of `template`."""

        def compare_as_given(*pair: Samples) -> bool | None:
            return compare(*(self._prepared(samples, template, "the data") for samples in pair))

        self._padding.confirm_with(compare_as_given)

    def _prepared(self, samples: Samples, template: Samples, name: str) -> Samples:
        """Samples as they were read, relabelled, and with the types and device of `template`."""
        for change in self._relabellings:
            samples = change(samples)
        return cast(samples, template, name)

    def _pad_shards(self) -> None:
        """Give all agents' sequences one length. Every rank must call this."""
        if self.shards and not self.sparse:
            empty_sets = self._of_all_agents(map(_without_rows, self.shards))
            lengths = longest(empty_sets)
            if lengths and any(self._of_all_agents(self._is_random)):
                return  # samples that are read afresh would keep their own lengths
            self.shards = [self._padding.padded(shard, lengths) for shard in self.shards]

    def training_sets(self) -> list[Samples]:
        """The local shards, or for streams the evaluation set, which stands in for them."""
        if self.shards:
            return self.shards
        assert self.evaluation is not None
        return [self.evaluation]

    def all_sets(self) -> list[Samples]:
        sets = (*self.shards, self.evaluation, self.test)
        return [samples for samples in sets if samples is not None]

    def evaluation_set(self, template: Samples) -> Samples | None:
        """With the types and device of `template`."""
        return cast(self.evaluation, template, _EVALUATION) if self.evaluation else None

    def test_set(self, template: Samples) -> Samples | None:
        """With the types and device of `template`."""
        return cast(self.test, template, _TEST) if self.test else None

    def training_data(self, template: Samples, replacement: bool) -> ResidentShards | Streams:
        """With the types and device of `template`. Every rank must call this."""
        if not self.shards:
            streams = []
            for agent, source in zip(self.local_agents, self._sources, strict=True):
                items = seeded_items(source, derived_seed(self._seed, "stream", agent))
                streams.append(batches(items, self._example_as_given, self._columns))

            def batch_of(pieces: list[Samples]) -> Samples:
                with blamed(_UNEVEN_STREAM):
                    samples = self._padding.joined(pieces) if pieces[1:] else pieces[0]
                return self._prepared(samples, template, "a stream")

            return Streams(streams, template, batch_of)
        sizes = self._of_all_agents(map(count, self.shards))
        samples = cast(mapped(_concatenated, *self.shards), template, "the training data")
        readers = self._readers(template) if any(self._is_random) else None
        return ResidentShards(samples, sizes, self.local_agents, self._seed, replacement, readers)

    def _readers(self, template: Samples) -> list[Callable[..., Samples]]:
        """For each local agent, a function from rows and their seeds to samples."""

        def read(source: Any, rows: list[int], seeds: list[int]) -> Samples:
            return self._prepared(read_afresh(source, rows, seeds), template, "a Dataset")

        agents = zip(self._sources, self.shards, self._is_random, strict=True)
        return [
            partial(read, source) if is_random else partial(_read_from_memory, shard, template)
            for source, shard, is_random in agents
        ]

    def _of_all_agents(self, local_values: Iterable[Any]) -> list[Any]:
        """Every rank's values, in one list. Every rank must call this."""
        return [value for values in self.world.all_gather(list(local_values)) for value in values]

    def _column_order(self, evaluation: Any) -> Columns:
        """The order of agent 0's DataFrame columns, into which all other frames are put."""
        columns: Columns = {}
        in_known_order(evaluation if is_stream(self._sources[0]) else self._sources[0], columns)
        return self.world.broadcast(columns)

    def _are_streams(self) -> bool:
        streamed = self._of_all_agents(map(is_stream, self._sources))
        if any(streamed) and not all(streamed):
            raise DstormError("either every agent's data is a stream, or none is")
        if any(streamed) and self.evaluation is None:
            raise DstormError(
                "a stream (an iterator or DataLoader) is read only once, so the metrics need"
                " evaluation=(inputs, targets)"
            )
        return any(streamed)

    def _read(self, source: Any, name: str, seed: int) -> tuple[Samples, bool]:
        """All the samples, and whether reading them again would give others."""
        source = in_known_order(source, self._columns)
        if isinstance(source, DataLoader):
            return read_loader(source, name, seed, self._padding), False
        if isinstance(source, Dataset):
            return read_dataset(source, name, seed, self._padding)
        return as_samples(source, name), False

    def _read_common(self, source: Any, name: str) -> Samples | None:
        if source is None:
            return None
        samples, _ = self._read(source, name, derived_seed(self._seed, name))
        return samples

    def _settle_sparsity(self) -> bool:
        """Make sparse inputs dense unless they are large, and say whether any stay sparse.

        The shards stay sparse only if every agent's is.
        """
        shard_sizes = self._of_all_agents(map(_sparse_size, self.shards))
        size_of_shards = sum(shard_sizes) if all(shard_sizes) else 0
        size = size_of_shards + _sparse_size(self.evaluation) + _sparse_size(self.test)
        is_large = size >= SPARSE_FROM
        if not is_large:
            self.evaluation = _made_dense(self.evaluation)
            self.test = _made_dense(self.test)
        if not (is_large and size_of_shards):
            self.shards = [_made_dense(shard) for shard in self.shards]
        return is_large

    def _common_example(self) -> Samples:
        """Rows spread over agent 0's data, in types that can hold every agent's values."""
        sets = self.training_sets()
        empty_sets = self._of_all_agents(map(_without_rows, sets))
        shapes = [sample_shapes(samples) for samples in empty_sets]
        for agent, shape in enumerate(shapes):
            if shape != shapes[0]:
                raise DstormError(
                    f"the agents' samples differ in shape: {shapes[0]} for agent 0, and"
                    f" {shape} for agent {agent}"
                )
        first = sets[0]
        is_wide = isinstance(first[0], SparseRows) and first[0].width * EXAMPLE_ROWS > SPARSE_FROM
        size = min(count(first), EXAMPLE_ROWS // 2 if is_wide else EXAMPLE_ROWS)
        rows = torch.linspace(0, count(first) - 1, size).long()
        example = self.world.broadcast(mapped(lambda part: dense(part[rows]).cpu(), first))
        return mapped(_of_common_type, example, *empty_sets)


def _local_sources(data: Any, agents: int, local_agents: range) -> list[Any]:
    if isinstance(data, Mapping):
        if missing := [agent for agent in local_agents if agent not in data]:
            raise DstormError(f"data has no entry for agents {missing}, which this process holds")
    elif not isinstance(data, Sequence) or len(data) != agents:
        raise DstormError(
            f"data must be a list with one entry for each of the graph's {agents} agents, or a"
            " dict from the agents of dstorm.local_agents to their data"
        )
    return [data[agent] for agent in local_agents]


def _without_rows(samples: Samples) -> Samples:
    """Their types and shapes alone, to send to the other ranks."""
    return mapped(lambda part: dense(part[:0]).cpu().clone(), samples)


def _sparse_size(samples: Samples | None) -> int:
    """Rows × features of sparse inputs, and 0 for any others."""
    if samples and isinstance(samples[0], SparseRows):
        return math.prod(samples[0].shape)
    return 0


def _made_dense(samples: Any) -> Any:
    if not _sparse_size(samples):
        return samples
    inputs, targets = samples
    return inputs.dense("where another agent's is dense"), targets


def _of_common_type(part: Tensor, *others: Tensor) -> Tensor:
    return part.to(reduce(torch.promote_types, (other.dtype for other in others)))


def _concatenated(*parts: Any) -> Any:
    """End to end. Parts that were cut from one tensor are not copied, so it is never held twice."""
    first = parts[0]
    if isinstance(first, Pixels):
        return replace(first, bytes=_concatenated(*(part.bytes for part in parts)))
    if isinstance(first, SparseRows):
        return joined([part.to(first.device) for part in parts])
    if _are_adjacent_in_memory(parts):
        size = sum(part.numel() for part in parts)
        return first.contiguous().as_strided([size], [1]).view(-1, *first.shape[1:])
    return torch.cat([part.to(first.device) for part in parts])


def _are_adjacent_in_memory(parts: Sequence[Tensor]) -> bool:
    storages = {(part.untyped_storage().data_ptr(), part.dtype) for part in parts}
    return len(storages) == 1 and all(
        a.is_contiguous() and b.is_contiguous() and a.data_ptr() + a.nbytes == b.data_ptr()
        for a, b in pairwise(parts)
    )


def _read_from_memory(
    shard: Samples, template: Samples, rows: list[int], seeds: list[int]
) -> Samples:
    """Like `read_afresh`, for an agent whose data is not random although another's is."""
    return cast(mapped(dense, rows_of(shard, rows)), template, "the training data")
