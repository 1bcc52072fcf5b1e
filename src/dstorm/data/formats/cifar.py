"""CIFAR's binary batches: one file, or a folder or archive of them. The images stay bytes."""

import re
from dataclasses import replace
from math import prod

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.formats.archives import Members
from dstorm.data.formats.data_file import DataFile
from dstorm.data.raw_table import Table

_TRAIN_BATCH = re.compile(r"(.*/)?(data_batch_\d+|train)\.bin")
_TEST_BATCH = re.compile(r"(.*/)?(test_batch|test)\.bin")
_SHAPE = 3, 32, 32
_CLASS_COUNTS = [10], [20, 100]
"""CIFAR-10 has a label before each image, and CIFAR-100 a coarse and a fine one."""


def from_archive(members: Members, file: DataFile) -> Table | None:
    train = list(filter(_TRAIN_BATCH.fullmatch, members))
    test = list(filter(_TEST_BATCH.fullmatch, members))
    if not train and not test:
        return None
    file.confirm_format("cifar")
    if train and test:
        file.note_unread_test_part("images")
    chosen = train if file.part == "train" else test
    if file.part and not chosen:
        raise DstormError(f"{file.name} has no CIFAR batch of {file.part} images")
    return _table(file.name, {name: members[name]() for name in chosen or train})


def from_bytes(content: bytes, file: DataFile) -> Table | None:
    may_be_cifar = ".bin" in file.path.suffixes and _records(content) is not None
    if not may_be_cifar and file.settings.format != "cifar":
        return None
    file.confirm_format("cifar")
    return _table(file.name, {file.name: content})


def _records(content: bytes) -> np.ndarray | None:
    """A row for each image: its fine label, and its pixels. None if this is no CIFAR batch."""
    for counts in _CLASS_COUNTS:
        labels = len(counts)
        size = labels + prod(_SHAPE)
        if content and len(content) % size == 0:
            records = np.frombuffer(content, np.uint8).reshape(-1, size)
            if (records[:, :labels] < counts).all():
                return records[:, labels - 1 :]
    return None


def _table(source: str, batches: dict[str, bytes]) -> Table:
    parts = []
    for name, content in batches.items():
        records = _records(content)
        if records is None:
            raise DstormError(f"{name} is cut off or not one of CIFAR's binary batches")
        parts.append(records)
    samples = np.concatenate([part[:, 1:] for part in parts]).reshape(-1, *_SHAPE)
    labels = np.concatenate([part[:, 0] for part in parts])
    return replace(Table.of_samples(source, samples, labels), images=True)
