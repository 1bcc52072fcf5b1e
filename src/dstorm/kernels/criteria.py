"""The losses, which turn the model's scores for up to 16 samples into slopes.

Scores, slopes and targets are columns with the pitch `block`. Only the first `count` lanes are
samples. The slopes are those of the summed loss, times `factor`.
"""

import math
from typing import Any

import numpy as np

from dstorm.kernels.arrays import Floats
from dstorm.kernels.compiler import routine
from dstorm.kernels.formulas import ENTRY_LOSSES, entry_loss, exponential
from dstorm.kernels.memory import Memory
from dstorm.kernels.vectors import (
    LANES,
    Pointer,
    if_equal,
    if_greater,
    load,
    store,
    structure,
    zeros,
)

CLASSES = -1
"""The `kind` of cross-entropy. Any other loss has its place in `ENTRY_LOSSES`."""
LOSS, loss_at = structure(
    kind=int,
    parameter=float,  # δ, the least target, or the label to ignore
    outputs=int,
    width=int,  # of a sample's targets
    targets=Pointer,  # of a block, as columns
    weights=Pointer,  # of the classes
    smoothing=float,
    notes=Pointer,  # room for four vectors, from which single lanes can be read
    measuring=int,  # whether to add to the next three
    total=float,  # the summed loss
    correct=float,
    judged=float,  # what `correct` is out of
)


def plan(memory: Memory, criterion: Any, outputs: int, block: int) -> np.ndarray:
    """The record of a loss, from a `recognise.Criterion`."""
    classes = criterion.name == "cross_entropy"
    width = 1 if classes else outputs
    return memory.records(
        LOSS,
        kind=CLASSES if classes else [*ENTRY_LOSSES].index(criterion.name),
        parameter=criterion.parameter,
        outputs=outputs,
        width=width,
        targets=memory.floats(width * block),
        weights=memory.floats(outputs, criterion.weights or 1),
        smoothing=criterion.smoothing,
        notes=memory.floats(4 * LANES),
    )


@routine
def cross_entropy(
    loss: Any, slopes: Floats, scores: Floats, labels: Floats, block: int, count: int, factor: float
) -> None:
    """Softmax cross-entropy. It overwrites the scores.

    With class weights w and smoothing ε, a sample of class y aims at (1 − ε) w[y] for that class,
    and ε w[c]/C for every class c. Its loss is −Σ aim[c] log softmax[c].
    """
    label = load(labels, 1)
    spread = loss.smoothing / loss.outputs
    counted = if_equal(label, loss.parameter, 0.0, 1.0)
    top = load(scores, 1)  # the largest score
    guess = zeros(1)  # and its class
    total = zeros(1)  # Σ exp(score − top)
    aimed = zeros(1)  # Σ aim
    gaps = zeros(1)  # Σ aim · (top − score)
    for c in range(loss.outputs):
        score = load(scores + c * block, 1)
        guess = if_greater(score, top, float(c), guess)
        top = if_greater(score, top, score, top)
    for c in range(loss.outputs):
        score = load(scores + c * block, 1)
        aim = (if_equal(label, float(c), 1 - loss.smoothing, 0.0) + spread) * loss.weights[c]
        odds = exponential(0, score - top)[0]
        store(scores + c * block, odds)
        store(slopes + c * block, aim)
        total = total + odds + score * 0.0  # NaN if a score is infinite
        aimed = aimed + aim
        gaps = gaps + aim * (top - score)
    share = aimed / total
    for c in range(loss.outputs):
        slope = load(scores + c * block, 1) * share - load(slopes + c * block, 1)
        store(slopes + c * block, slope * counted * factor)
    if loss.measuring:
        notes = loss.notes
        store(notes, total)
        store(notes + LANES, aimed)
        store(notes + 2 * LANES, gaps)
        store(notes + 3 * LANES, guess)
        for i in range(count):
            if labels[i] != loss.parameter:
                loss.total += notes[LANES + i] * math.log(notes[i]) + notes[2 * LANES + i]
                loss.correct += notes[3 * LANES + i] == labels[i]
                loss.judged += 1


@routine
def entry_by_entry(
    loss: Any,
    slopes: Floats,
    scores: Floats,
    targets: Floats,
    block: int,
    count: int,
    factor: float,
) -> None:
    """A loss with a target for each output. `correct` has a meaning for the logistic one only."""
    for at in range(0, loss.outputs * block, block):
        value, slope = entry_loss(
            loss.kind, load(scores + at, 1), load(targets + at, 1), loss.parameter
        )
        store(slopes + at, slope * factor)
        if loss.measuring:
            store(loss.notes, value)
            for i in range(count):
                loss.total += loss.notes[i]
                loss.correct += (scores[at + i] > 0) == (targets[at + i] > 0.5)
            loss.judged += count
