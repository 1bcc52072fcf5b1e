"""Bugs that were fixed after a release, and the stored jobs that must run again because of them.

A job's folder notes how many corrections there were when it was made. If a later one affects it,
the job gets a new folder, as do those that need it. Every other job keeps its identity.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from dstorm.jobs.planning.corrections import budgets, inputs, mixing, models
from dstorm.jobs.records import Graph, Prepare, Record, Run


class Correction(NamedTuple):
    stage: type[Record]
    reason: str
    """What the user is told."""
    affects: Callable[[Any, Path], bool]
    """Given a job's record and its folder, whether the stored result may be wrong."""


CORRECTIONS: list[Correction] = [
    Correction(
        Run,
        "an earlier dstorm mistook its model, which has gradient hooks, buffers that training"
        " updates, resized layers, parts in evaluation mode, or samples that affect each other",
        models.has_unusual_model,
    ),
    Correction(
        Prepare,
        "an earlier dstorm guessed at what its data file declares, or took a row for the header",
        inputs.was_misread,
    ),
    Correction(
        Graph, "an earlier dstorm misread the nodes or edges of its file", inputs.is_another_graph
    ),
    Correction(
        Graph,
        "an earlier dstorm numbered the nodes of its file in another order than a data set's sites",
        inputs.has_other_names,
    ),
    Correction(
        Run,
        "an earlier dstorm told its method a ρ̃ that left out `consensus_step` or `repeats`",
        mixing.had_wrong_spectrum,
    ),
    Correction(
        Run, "an earlier dstorm trained one iteration past its budget", budgets.went_past_budget
    ),
]
"""Only append to this list: a correction's index enters the digests of the jobs that it affects."""
