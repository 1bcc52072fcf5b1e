"""Data as a Python caller supplies it: tensors, arrays, datasets or streams."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, default_collate

from dstorm.base.errors import DstormError
from dstorm.network.world import World
from dstorm.problem.sampling import Resident, Samples, Streams, as_samples
from dstorm.training.metrics import Portion, share_of


def agent_data(
    data: Sequence[Any] | Mapping[int, Any],
    evaluation: Any,
    like: Tensor,
    agents: int,
    world: World,
    seed: int,
) -> Resident | Streams:
    own = world.agents(agents)
    if isinstance(data, Mapping):
        if missing := [agent for agent in own if agent not in data]:
            raise DstormError(f"data has no entry for agents {missing}, which this process holds")
    elif not isinstance(data, Sequence) or len(data) != agents:
        raise DstormError(
            f"data must be a list with one entry for each of the graph's {agents} agents, or a"
            " dict from the agents of dstorm.local_agents to their data"
        )
    sources = [data[agent] for agent in own]
    streamed = {kind for rank in world.all_gather(list(map(_is_stream, sources))) for kind in rank}
    if len(streamed) > 1:
        raise DstormError("either every agent's data is a stream, or none is")
    if True in streamed:
        if evaluation is None:
            raise DstormError(
                "a stream (an iterator or DataLoader) is read only once, so the metrics need"
                " evaluation=(inputs, targets)"
            )
        return Streams(sources, _whole(evaluation, like, "evaluation"), like)
    shards = [_whole(data[agent], like, f"the data of agent {agent}") for agent in own]
    shapes = {(tuple(inputs.shape[1:]), tuple(targets.shape[1:])) for inputs, targets in shards}
    if len(shapes) > 1:
        raise DstormError(f"the agents' samples differ in shape: {sorted(shapes)}")
    sizes = [size for rank in world.all_gather([len(x) for x, _ in shards]) for size in rank]
    inputs, targets = map(_joined, zip(*shards, strict=True))
    return Resident((inputs, targets), sizes, own, seed)


def portions(common: Any, like: Tensor, agents: int, own: range) -> list[Portion] | None:
    """This rank's share of samples that every rank was given."""
    if common is None:
        return None
    inputs, targets = _whole(common, like, "the test or evaluation set")
    rows = len(inputs)
    return [Portion((inputs[cut], targets[cut]), 1 / rows) for cut in share_of(rows, agents, own)]


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """End to end. Parts that were cut from one tensor are not copied, so it is never held twice."""
    first = parts[0]
    if len({part.untyped_storage().data_ptr() for part in parts}) == 1 and all(
        a.is_contiguous() and b.is_contiguous() and a.data_ptr() + a.nbytes == b.data_ptr()
        for a, b in pairwise(parts)
    ):
        size = sum(map(Tensor.numel, parts))
        return first.contiguous().as_strided([size], [1]).view(-1, *first.shape[1:])
    return torch.cat(list(parts))


def _is_stream(source: Any) -> bool:
    if isinstance(source, Dataset):
        return isinstance(source, IterableDataset)
    is_pair = isinstance(source, tuple | list) and len(source) == 2 and hasattr(source[0], "shape")
    return not is_pair and isinstance(source, Iterable)


def _whole(source: Any, like: Tensor, name: str) -> Samples:
    if isinstance(source, Dataset) and hasattr(source, "__len__") and len(source):
        source = default_collate([source[row] for row in range(len(source))])
    inputs, targets = as_samples(source, like)
    if inputs.ndim == 0 or targets.shape[:1] != inputs.shape[:1] or not len(inputs):
        raise DstormError(
            f"{name} needs as many targets as inputs, and at least one, but their shapes are"
            f" {list(inputs.shape)} and {list(targets.shape)}"
        )
    return inputs, targets
