"""Reading PyTorch's `Dataset`s and `DataLoader`s, whose samples may be random."""

from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.seeding import UserGenerators
from dstorm.problem.module_state import unchanged
from dstorm.problem.samples.trees import Samples, leaves, mapped, rows_of, stacked
from dstorm.training.inputs.conversion import as_pair, as_tree
from dstorm.training.inputs.padding import Padding

REREAD_ROWS = 64
"""So many samples are read twice, to see whether a Dataset is random."""
_UNLIKE = "a Dataset's samples must be alike in shape, so pad or crop them"


class ListDataset(Dataset[Any]):
    """A list of samples, marked as data that can be read again, unlike a stream."""

    def __init__(self, samples: list[Any]) -> None:
        self.samples = samples

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, row: int) -> Any:
        return self.samples[row]


def read_loader(loader: DataLoader[Any], name: str, seed: int, padding: Padding) -> Samples:
    """All its batches, end to end."""
    generators = _generators_of(loader)
    with generators.kept(), blamed(f"{name} cannot be read"):
        generators.seed(seed)
        return padding.joined([mapped(as_tree, as_pair(batch)) for batch in loader])


def read_dataset(dataset: Any, name: str, seed: int, padding: Padding) -> tuple[Samples, bool]:
    """All its samples, and whether reading them again would give others."""
    if not (hasattr(dataset, "__len__") and len(dataset)):
        raise DstormError(f"{name} is a Dataset with no length, or no samples")
    generators = _generators_of(dataset)
    reread = min(len(dataset), REREAD_ROWS)
    with generators.kept():
        generators.seed(seed)
        position = generators.position()
        samples = [_sample(dataset, row) for row in range(len(dataset))]
        drew_numbers = generators.position() != position
        again = [_sample(dataset, row) for row in range(reread)]
    is_random = drew_numbers or not all(map(unchanged, leaves(again), leaves(samples[:reread])))
    if is_random:  # a later reading could be longer than any of these
        return _collated(samples), True
    with blamed(_UNLIKE):
        return padding.joined([rows_of(sample, None) for sample in samples]), False


def read_afresh(dataset: Any, rows: list[int], seeds: list[int]) -> Samples:
    """These rows of a random Dataset, each with its own seed."""
    generators = _generators_of(dataset)
    samples = []
    with generators.kept():
        for row, seed in zip(rows, seeds, strict=True):
            generators.seed(seed)
            samples.append(_sample(dataset, row))
    return _collated(samples)


def _generators_of(dataset: Any) -> UserGenerators:
    """The global generators, and any that it or an attribute of it, such as a transform, holds."""
    return UserGenerators(owners=[dataset, *getattr(dataset, "__dict__", {}).values()])


def _sample(dataset: Any, row: int) -> Samples:
    with blamed(f"the Dataset fails at sample {row}"):
        inputs, targets = as_pair(dataset[row])
    return mapped(torch.clone, (as_tree(inputs), as_tree(targets)))  # it may refill one buffer


def _collated(samples: list[Samples]) -> Samples:
    with blamed(_UNLIKE):
        return stacked(samples)
