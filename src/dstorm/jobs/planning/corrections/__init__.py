"""Bugs that were fixed after a release, and the stored jobs that must run again because of them.

A job's folder notes how many corrections there were when it was made. If a later one affects it,
the job gets a new folder, as do those that need it. Every other job keeps its identity.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from dstorm.jobs.planning.corrections import budgets, inputs, metrics, mixing, models, seeds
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
    Correction(
        Run,
        "an earlier dstorm could lower its step one iteration late",
        budgets.may_have_stepped_late,
    ),
    Correction(
        Run,
        "an earlier dstorm drew its agents towards zero when they pulled compressed messages",
        mixing.pulled_compressed,
    ),
    Correction(
        Run,
        "an earlier dstorm kept compressed push-sum from settling over one-way links that fail",
        mixing.pushed_lagging_copies,
    ),
    Correction(
        Run,
        "an earlier dstorm ignored the network's `consensus_step` for a method with its own"
        " `compression`",
        mixing.missed_consensus_step,
    ),
    Correction(
        Run,
        "an earlier dstorm could get the gradient wrong where a model or loss has an embedding with"
        " padding_idx or scale_grad_by_freq, a hook set in `forward`, or a tensor's max or min",
        models.has_misbatched_operation,
    ),
    Correction(
        Graph,
        "an earlier dstorm took its METIS file for an edge list, or did not order its matrix's"
        " numbered rows",
        inputs.is_read_otherwise,
    ),
    Correction(
        Prepare,
        "an earlier dstorm took the type or task of its computed data from one part alone",
        inputs.followed_last_part,
    ),
    Correction(
        Run,
        "an earlier dstorm did not seed the random numbers that your own code draws",
        seeds.drew_unseeded,
    ),
    Correction(
        Prepare,
        "an earlier dstorm did not seed PyTorch for a data function that imports it late",
        seeds.made_unseeded,
    ),
    Correction(
        Run,
        "an earlier dstorm could round its `auc` into ties, or misread which classes and labels its"
        " loss uses",
        metrics.was_measured_wrongly,
    ),
]
"""Only append to this list: a correction's index enters the digests of the jobs that it affects."""
