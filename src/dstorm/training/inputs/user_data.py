"""Data as a caller supplies it: tensors, arrays, tables, datasets or streams."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from dstorm.base.errors import DstormError
from dstorm.base.frames import Columns, in_known_order
from dstorm.base.plugins import blamed
from dstorm.base.randomness import derived_seed
from dstorm.base.seeding import UserGenerators
from dstorm.network.transport.world import World
from dstorm.problem.module_state import unchanged
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sampling import Resident, Streams
from dstorm.problem.samples.sparse import SparseRows, dense
from dstorm.problem.samples.trees import Samples, count, joined, leaves, mapped, rows_of, stacked
from dstorm.training.inputs.conversion import (
    as_pair,
    as_samples,
    as_tensor,
    as_tree,
    cast,
    shapes_of,
)

EXAMPLE_ROWS = 16
SPARSE_FROM = 2**24
"""Rows × features, in all. Smaller sparse data is made dense, which is faster."""


class UserData:
    """This rank's data, as tensors of the types that it came in. Making it is a collective."""

    def __init__(
        self, data: Any, evaluation: Any, test: Any, agents: int, world: World, seed: int
    ) -> None:
        self.own, self.world, self.seed = world.agents(agents), world, seed
        self.sources = _own_sources(data, agents, self.own)
        if evaluation is None:  # a list of samples is a stream only where that can be meant
            self.sources = [
                _Listed(one) if type(one) is list and _is_stream(one) else one
                for one in self.sources
            ]
        self.columns: Columns = {}
        in_known_order(evaluation if _is_stream(self.sources[0]) else self.sources[0], self.columns)
        self.columns = world.broadcast(self.columns)
        self.evaluation, self.test = (
            None
            if given is None
            else _whole(in_known_order(given, self.columns), name, derived_seed(seed, name))[0]
            for name, given in (("the evaluation set", evaluation), ("the test set", test))
        )
        streamed = {
            one for rank in world.all_gather([*map(_is_stream, self.sources)]) for one in rank
        }
        if len(streamed) > 1:
            raise DstormError("either every agent's data is a stream, or none is")
        if True in streamed and evaluation is None:
            raise DstormError(
                "a stream (an iterator or DataLoader) is read only once, so the metrics need"
                " evaluation=(inputs, targets)"
            )
        read = [
            _whole(
                in_known_order(source, self.columns),
                f"the data of agent {agent}",
                derived_seed(seed, "data", agent),
            )
            for agent, source in zip(self.own, self.sources, strict=True)
            if True not in streamed
        ]
        self.shards, self.random = [samples for samples, _ in read], [flag for _, flag in read]
        self.sparse = self._settle_sparse()
        """Whether any rank holds sparse inputs."""
        self.example = self._example(self.shards or [self.evaluation])
        """A few of agent 0's samples, on every rank, so that all ranks decide alike."""

    def _settle_sparse(self) -> bool:
        """The agents' inputs stay sparse if they all are, and there are many."""

        def values(samples: Samples | None) -> int:
            is_sparse = samples and isinstance(samples[0], SparseRows)
            return math.prod(samples[0].shape) if samples and is_sparse else 0

        def made_dense(samples: Any) -> Any:
            why = "where another agent's is dense"
            return (samples[0].dense(why), samples[1]) if values(samples) else samples

        own = [one for rank in self.world.all_gather([*map(values, self.shards)]) for one in rank]
        common = values(self.evaluation) + values(self.test)
        if sum(own) * all(own) + common < SPARSE_FROM:
            self.evaluation, self.test = made_dense(self.evaluation), made_dense(self.test)
            own, common = [0], 0
        if not all(own):
            self.shards = [*map(made_dense, self.shards)]
        return bool(common or (own and all(own)))

    def _example(self, sets: list[Any]) -> Samples:
        wide = isinstance(sets[0][0], SparseRows) and sets[0][0].width * EXAMPLE_ROWS > SPARSE_FROM
        size = min(count(sets[0]), EXAMPLE_ROWS // 2 if wide else EXAMPLE_ROWS)
        rows = torch.linspace(0, count(sets[0]) - 1, size).long()
        mine = [mapped(lambda part: dense(part[:0]).cpu().clone(), samples) for samples in sets]
        every = [samples for rank in self.world.all_gather(mine) for samples in rank]
        for agent, samples in enumerate(every):
            if shapes_of(samples) != shapes_of(every[0]):
                raise DstormError(
                    f"the agents' samples differ in shape: {shapes_of(every[0])} for agent 0, and"
                    f" {shapes_of(samples)} for agent {agent}"
                )
        example = self.world.broadcast(mapped(lambda part: dense(part[rows]).cpu(), sets[0]))
        return mapped(_of_common_type, example, *every)

    def sets(self) -> list[Samples]:
        return [one for one in (*self.shards, self.evaluation, self.test) if one is not None]

    def common(self, like: Samples) -> list[Samples | None]:
        """The evaluation set and the test set."""
        names = {"the evaluation set": self.evaluation, "the test set": self.test}
        return [one and cast(one, like, name) for name, one in names.items()]

    def training(self, like: Samples, replacement: bool) -> Resident | Streams:
        """With the types and device of `like`."""
        if not self.shards:
            return Streams([_batches(source, like, self.columns) for source in self.sources], like)
        sizes = [
            size for rank in self.world.all_gather([*map(count, self.shards)]) for size in rank
        ]
        samples = cast(mapped(_joined, *self.shards), like, "the training data")
        readers = [
            partial(_afresh if random else _held, source if random else shard, like)
            for source, shard, random in zip(self.sources, self.shards, self.random, strict=True)
        ]
        return Resident(
            samples, sizes, self.own, self.seed, replacement, readers if any(self.random) else None
        )


class _Listed(Dataset[Any]):
    def __init__(self, samples: list[Any]) -> None:
        self.samples = samples

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, row: int) -> Any:
        return self.samples[row]


def _own_sources(data: Any, agents: int, own: range) -> list[Any]:
    if isinstance(data, Mapping):
        if missing := [agent for agent in own if agent not in data]:
            raise DstormError(f"data has no entry for agents {missing}, which this process holds")
    elif not isinstance(data, Sequence) or len(data) != agents:
        raise DstormError(
            f"data must be a list with one entry for each of the graph's {agents} agents, or a"
            " dict from the agents of dstorm.local_agents to their data"
        )
    return [data[agent] for agent in own]


def _of_common_type(part: Tensor, *others: Tensor) -> Tensor:
    return part.to(reduce(torch.promote_types, (one.dtype for one in others)))


def _joined(*parts: Any) -> Any:
    """End to end. Parts that were cut from one tensor are not copied, so it is never held twice."""
    if isinstance(first := parts[0], Pixels):
        return replace(first, bytes=_joined(*(part.bytes for part in parts)))
    if isinstance(first, SparseRows):
        return joined([part.to(first.device) for part in parts])
    if len({(part.untyped_storage().data_ptr(), part.dtype) for part in parts}) == 1 and all(
        a.is_contiguous() and b.is_contiguous() and a.data_ptr() + a.nbytes == b.data_ptr()
        for a, b in pairwise(parts)
    ):
        size = sum(map(Tensor.numel, parts))
        return first.contiguous().as_strided([size], [1]).view(-1, *first.shape[1:])
    return torch.cat([part.to(first.device) for part in parts])


def _is_stream(source: Any) -> bool:
    if isinstance(source, Dataset):
        return isinstance(source, IterableDataset)
    if isinstance(source, tuple) or (isinstance(source, list) and len(source) in (1, 2)):
        arrays = any(hasattr(part, "shape") or isinstance(part, Mapping) for part in source)
        return not (arrays or (isinstance(source, tuple) and len(source) == 2))
    return isinstance(source, Iterable) and not (
        isinstance(source, Mapping) or hasattr(source, "ndim")
    )


def _whole(source: Any, name: str, seed: int) -> tuple[Samples, bool]:
    """All the samples, and whether reading them again would give others."""
    if isinstance(source, DataLoader):
        noise = _noise_of(source)
        with noise.kept(), blamed(f"{name} cannot be read"):
            noise.seed(seed)
            return joined([mapped(as_tree, as_pair(batch)) for batch in source]), False
    if not isinstance(source, Dataset):
        return as_samples(source, name), False
    if not (hasattr(source, "__len__") and len(source)):
        raise DstormError(f"{name} is a Dataset with no length, or no samples")
    noise, first = _noise_of(source), range(min(len(source), 64))
    with noise.kept():
        noise.seed(seed)
        before = noise.position()
        samples = _collated(_item(source, row) for row in range(len(source)))
        drew, again = noise.position() != before, _collated(_item(source, row) for row in first)
    same = all(map(unchanged, leaves(again), leaves(rows_of(samples, slice(len(first))))))
    return samples, drew or not same


def _noise_of(dataset: Any) -> UserGenerators:
    return UserGenerators(owners=[dataset, *getattr(dataset, "__dict__", {}).values()])


def _item(dataset: Any, row: int) -> Samples:
    with blamed(f"the Dataset fails at sample {row}"):
        inputs, targets = as_pair(dataset[row])
    return mapped(torch.clone, (as_tree(inputs), as_tree(targets)))  # it may refill one buffer


def _collated(items: Iterable[Samples]) -> Samples:
    with blamed("a Dataset's samples must be alike in shape, so pad or crop them"):
        return stacked(list(items))


def _afresh(dataset: Any, like: Samples, rows: list[int], seeds: list[int]) -> Samples:
    noise, items = _noise_of(dataset), []
    with noise.kept():
        for row, seed in zip(rows, seeds, strict=True):
            noise.seed(seed)
            items.append(_item(dataset, row))
    return cast(_collated(items), like, "a Dataset")


def _held(shard: Samples, like: Samples, rows: list[int], seeds: list[int]) -> Samples:
    return cast(mapped(dense, rows_of(shard, rows)), like, "the training data")


def _batches(source: Iterable[Any], like: Samples, columns: Columns) -> Iterator[Samples]:
    for item in source:
        with blamed("a stream's samples must have the parts that the evaluation set has"):
            # Copied, since a generator may refill one buffer while samples are still held.
            samples = mapped(
                lambda _, part: as_tensor(part).clone(),
                like,
                as_pair(in_known_order(item, columns)),
            )
        shapes = mapped(lambda part: list(part.shape), samples)
        if shapes[0] == shapes_of(like)[0]:
            samples = rows_of(samples, None)
        if (
            shapes_of(samples) != shapes_of(like)
            or len({one.shape[:1] for one in leaves(samples)}) > 1
        ):
            raise DstormError(
                f"a stream gave inputs of shape {shapes[0]} with targets of shape {shapes[1]}, but"
                f" a sample of the evaluation set has shapes {shapes_of(like)[0]} and"
                f" {shapes_of(like)[1]}"
            )
        yield cast(samples, like, "a stream")
