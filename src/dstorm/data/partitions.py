"""Partitions: the rules that divide the training rows into a shard for each agent."""

import zipfile
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, PositiveInt

from dstorm.base.errors import DstormError
from dstorm.base.io.files import atomic, check_format
from dstorm.base.randomness import stream
from dstorm.base.settings import Component, Family
from dstorm.data.dataset import Dataset

FORMAT = 1
_NAMES_SHOWN = 12


class Partition(Component):
    """A rule that gives each agent its shard of the training rows."""

    @property
    def group(self) -> str | None:
        """The column that the data must be prepared with, if any."""
        return None

    @abstractmethod
    def divide(
        self, dataset: Dataset, rows: np.ndarray, agents: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """One shard for each agent out of `rows`, which come in random order."""


class Uniform(Partition):
    """Random shards of equal size."""

    def divide(
        self, dataset: Dataset, rows: np.ndarray, agents: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        return np.split(rows[: len(rows) // agents * agents], agents)


class Sorted(Partition):
    """Shards of equal size, cut from the rows in order of their target."""

    def divide(
        self, dataset: Dataset, rows: np.ndarray, agents: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        if dataset.train_targets is None or dataset.train_targets[0].size != 1:
            raise DstormError("a sorted partition needs one target for each row: use `uniform`")
        rows = rows[: len(rows) // agents * agents]
        order = np.argsort(dataset.train_targets[rows].ravel(), kind="stable")
        return [rng.permutation(shard) for shard in np.split(rows[order], agents)]


class Dirichlet(Partition):
    """Label skew: each class is dealt in shares drawn from a Dirichlet distribution."""

    alpha: float = Field(0.5, gt=0, le=1e12)
    """The concentration. The smaller it is, the fewer classes an agent has."""
    min_rows: PositiveInt = 1
    """The least size of a shard. A smaller one is filled up with random rows of the largest."""

    def divide(
        self, dataset: Dataset, rows: np.ndarray, agents: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        if not dataset.has_labels:
            raise DstormError("a dirichlet partition needs classes: for a regression use `sorted`")
        if agents * self.min_rows > len(rows):
            raise DstormError(
                f"{len(rows):,} training rows cannot give each of {agents:,} agents "
                f"{self.min_rows:,} rows: lower `min_rows` to {len(rows) // agents} or less"
            )
        labels = dataset.train_targets[rows]
        owners = np.empty(len(rows), np.int64)
        for members in _positions(labels, len(dataset.classes)):
            shares = rng.dirichlet(np.full(agents, self.alpha))
            ends = np.cumsum(shares)[:-1] * len(members)
            owners[members] = np.searchsorted(ends, np.arange(len(members)) + 0.5)
        shards = [rng.permutation(rows[members]) for members in _positions(owners, agents)]
        return self._filled_up(shards)

    def _filled_up(self, shards: list[np.ndarray]) -> list[np.ndarray]:
        sizes = np.array([len(shard) for shard in shards])
        # Each move fills a shard or uses up a donor's surplus, so there are at most `agents` moves.
        while sizes.min() < self.min_rows:
            smallest = sizes.argmin()
            largest = sizes.argmax()
            moved = min(self.min_rows - sizes[smallest], sizes[largest] - self.min_rows)
            shards[smallest] = np.concatenate([shards[smallest], shards[largest][:moved]])
            shards[largest] = shards[largest][moved:]
            sizes[[smallest, largest]] += [moved, -moved]
        return shards


class ByColumn(Partition):
    """One agent for each value of a column, such as a site, in ascending order of the values."""

    column: str = Field(min_length=1)
    """The column that names each row's agent. It is not used as a feature."""

    @property
    def group(self) -> str:
        return self.column

    def divide(
        self, dataset: Dataset, rows: np.ndarray, agents: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        names = dataset.group_names
        if dataset.groups is None:
            raise DstormError(f"the data was not prepared with the column '{self.column}'")
        if len(names) != agents:
            shown = ", ".join(names[:_NAMES_SHOWN]) + (", …" if len(names) > _NAMES_SHOWN else "")
            raise DstormError(
                f"the column '{self.column}' has {len(names)} values in the training rows "
                f"({shown}), but the graph has {agents} agents: give it {len(names)}"
            )
        return [rows[members] for members in _positions(dataset.groups[rows], agents)]


_KINDS: dict[str, type[Partition]] = {
    "uniform": Uniform,
    "dirichlet": Dirichlet,
    "sorted": Sorted,
    "column": ByColumn,
}
PARTITIONS = Family("partition", Partition, _KINDS)


@dataclass(eq=False)
class Shards:
    """The indices of all training rows, each in just one of these three fields."""

    rows: list[np.ndarray]
    """Each agent's shard."""
    validation: np.ndarray
    remainder: np.ndarray
    """Rows that no agent gets, so that the shards are of equal size."""
    names: list[str] | None = None
    """The agents' names in a partition by column."""

    def summary(self, dataset: Dataset) -> dict[str, Any]:
        counts = [dataset.class_counts(shard) for shard in self.rows] if dataset.has_labels else []
        return {
            "sizes": [len(shard) for shard in self.rows],
            "class_counts": counts,
            "remainder": len(self.remainder),
            "names": self.names,
        }

    def save(self, path: Path) -> None:
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez(
                file,
                format=FORMAT,
                rows=np.concatenate(self.rows),
                sizes=[len(shard) for shard in self.rows],
                validation=self.validation,
                remainder=self.remainder,
                names=np.array(self.names or [], str),
            )

    @classmethod
    def open(cls, path: Path) -> Self:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                check_format(stored["format"].item() if "format" in stored else None, FORMAT, path)
                rows = np.split(stored["rows"], np.cumsum(stored["sizes"])[:-1])
                names = stored["names"].tolist() or None
                return cls(rows, stored["validation"], stored["remainder"], names)
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
            raise DstormError(f"cannot read the partition {path}: {error}") from error


def split(
    partition: Partition, dataset: Dataset, agents: int, seed: int, validation: float = 0.0
) -> Shards:
    """Set a `validation` share of the training rows aside, and divide the rest among the agents."""
    total = dataset.train_rows
    count = max(1, round(validation * total)) if validation else 0
    if total - count < agents:
        raise DstormError(
            f"{total - count:,} training rows are too few for {agents:,} agents: use fewer agents"
            + (f" or a validation share below {validation}" if count else "")
        )
    if partition.group and dataset.groups is not None:
        strata = dataset.groups
    elif dataset.has_labels:
        strata = dataset.train_targets
    else:
        strata = np.zeros(total, np.int64)
    rows, held = hold_out(strata, count, stream(seed, "validation"))
    rng = stream(seed, "partition")
    shards = partition.divide(dataset, rng.permutation(rows), agents, rng)
    remainder = np.setdiff1d(rows, np.concatenate(shards))
    return Shards(shards, held, remainder, dataset.group_names if partition.group else None)


def hold_out(
    strata: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The positions that are kept, and `count` random ones that are held out.

    `strata` has each row's class or site. Each gives up rows in proportion to its size, and its
    last row only once no other has more than one.
    """
    order = rng.permutation(len(strata))
    turn = np.empty(len(strata))  # from 0 to 1 within each stratum; low ones are held out first
    for members in _positions(strata[order], int(strata.max()) + 1):
        turn[members] = (np.arange(len(members)) + 0.5) / max(len(members), 1)
        turn[members[-1:]] = 1
    order = order[np.argsort(turn, kind="stable")]
    return np.sort(order[count:]), np.sort(order[:count])


def _positions(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """For each code below `count`, the positions at which it occurs."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])
