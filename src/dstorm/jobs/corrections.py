"""Faults that were mended after a release, and the stored jobs that must run again because of them.

A job's folder notes how many corrections there were when it was made. If a later one affects it,
the job gets a new folder, as do those that need it. Every other job keeps its identity.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from dstorm.jobs.records import Record


class Correction(NamedTuple):
    stage: type[Record]
    reason: str
    """What the user is told."""
    affects: Callable[[Any, Path], bool]
    """From the job's record and its folder, whether what that holds may be wrong."""


CORRECTIONS: list[Correction] = []
"""Only ever added to, at the end."""
