"""Reading PyTorch's `Dataset`s and `DataLoader`s, whose samples may be random."""

from collections.abc import Iterable
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.seeding import UserGenerators
from dstorm.problem.module_state import unchanged
from dstorm.problem.samples.trees import Samples, joined, leaves, mapped, rows_of, stacked
from dstorm.training.inputs.conversion import as_pair, as_tree, cast

REREAD_ROWS = 64
"""So many samples are read twice, to see whether a Dataset is random."""


class ListDataset(Dataset[Any]):
    """A list of samples, marked as data that can be read again, unlike a stream."""

    def __init__(self, samples: list[Any]) -> None:
        self.samples = samples

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, row: int) -> Any:
        return self.samples[row]


def read_loader(loader: DataLoader[Any], name: str, seed: int) -> Samples:
    """All its batches, end to end."""
    generators = _generators_of(loader)
    with generators.kept(), blamed(f"{name} cannot be read"):
        generators.seed(seed)
        return joined([mapped(as_tree, as_pair(batch)) for batch in loader])


def read_dataset(dataset: Any, name: str, seed: int) -> tuple[Samples, bool]:
    """All its samples, and whether reading them again would give others."""
    if not (hasattr(dataset, "__len__") and len(dataset)):
        raise DstormError(f"{name} is a Dataset with no length, or no samples")
    generators = _generators_of(dataset)
    reread = min(len(dataset), REREAD_ROWS)
    with generators.kept():
        generators.seed(seed)
        position = generators.position()
        samples = _collated(_sample(dataset, row) for row in range(len(dataset)))
        drew_numbers = generators.position() != position
        again = _collated(_sample(dataset, row) for row in range(reread))
    repeats = all(map(unchanged, leaves(again), leaves(rows_of(samples, slice(reread)))))
    return samples, drew_numbers or not repeats


def read_afresh(dataset: Any, template: Samples, rows: list[int], seeds: list[int]) -> Samples:
    """These rows of a random Dataset, each with its own seed, in the types of `template`."""
    generators = _generators_of(dataset)
    samples = []
    with generators.kept():
        for row, seed in zip(rows, seeds, strict=True):
            generators.seed(seed)
            samples.append(_sample(dataset, row))
    return cast(_collated(samples), template, "a Dataset")


def _generators_of(dataset: Any) -> UserGenerators:
    """The global generators, and any that it or an attribute of it, such as a transform, holds."""
    return UserGenerators(owners=[dataset, *getattr(dataset, "__dict__", {}).values()])


def _sample(dataset: Any, row: int) -> Samples:
    with blamed(f"the Dataset fails at sample {row}"):
        inputs, targets = as_pair(dataset[row])
    return mapped(torch.clone, (as_tree(inputs), as_tree(targets)))  # it may refill one buffer


def _collated(samples: Iterable[Samples]) -> Samples:
    with blamed("a Dataset's samples must be alike in shape, so pad or crop them"):
        return stacked(list(samples))
