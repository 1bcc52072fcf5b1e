"""Metrics equal scikit-learn's for every shape of target and output, or are refused.

Each form of data knows its true scores and labels. Every loss meets every form: the run is either
refused with a `DstormError`, or has the right loss, and the right value or none in each metric.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from laws.registries import LOSSES, METRICS
from sklearn import metrics as sk
from tasks import build_task
from torch import nn
from training.plain import PAIR, descend, shards

from dstorm import DstormError
from dstorm.training.evaluation.extra_metrics import EXTRA_METRICS, ClassMetric

ROWS = 40
RANDOM = torch.Generator().manual_seed(0)
LOGITS = torch.randn(ROWS, 3, generator=RANDOM)
LABELS = (LOGITS + torch.randn(ROWS, 3, generator=RANDOM)).argmax(1)
SCORE = LOGITS[:, :1]
BITS = (LABELS == 0).float()[:, None]
ONE_HOT = F.one_hot(LABELS).float()
STEPS = LOGITS[:36].view(12, 3, 3), LABELS[:36].view(12, 3)  # as many steps as classes
LONG = LOGITS.view(10, 4, 3), LABELS.view(10, 4)
SOFT_STEPS = LONG[0], ONE_HOT.view(10, 4, 3)
CLASS_METRICS = [name for name in METRICS if isinstance(EXTRA_METRICS.build(name), ClassMetric)]


class Form(NamedTuple):
    outputs: torch.Tensor
    targets: torch.Tensor
    scores: torch.Tensor = LOGITS
    """Logits of shape (labels, classes), or (labels, 1) for two classes."""
    labels: torch.Tensor = LABELS


def binary(outputs, targets, scores=SCORE, labels=BITS):
    return Form(outputs, targets, scores.reshape(-1, 1), labels.flatten().long())


def ignoring(label):
    kept = LABELS != 0
    return Form(LOGITS, LABELS.where(kept, label), LOGITS[kept], LABELS[kept])


ABSENT = LABELS.clamp(max=1)
MASKED = LOGITS.where((ONE_HOT == 1) | (LOGITS > -1), -1e30)
FORMS = {
    "labels": Form(LOGITS, LABELS),
    "a column of labels": Form(LOGITS, LABELS[:, None]),
    "two outputs": Form(LOGITS[:, :2], ABSENT, LOGITS[:, :2], ABSENT),
    "an absent class": Form(LOGITS, ABSENT, LOGITS, ABSENT),
    "ignored labels": ignoring(-100),
    "huge logits": Form(300 * LOGITS, LABELS, 300 * LOGITS),
    "one-hot": Form(LOGITS, ONE_HOT),
    "soft labels": Form(LOGITS, 0.7 * ONE_HOT + 0.1),
    "classes last": Form(*LONG),
    "classes second": Form(LONG[0].mT, LONG[1]),
    "one-hot, classes last": Form(*SOFT_STEPS),
    "(n, 1) and (n, 1)": binary(SCORE, BITS),
    "(n, 1) and (n,)": binary(SCORE, BITS[:, 0]),
    "(n,) and (n, 1)": binary(SCORE[:, 0], BITS),
    "(n,) and (n,)": binary(SCORE[:, 0], BITS[:, 0]),
    "signs": binary(SCORE, 2 * BITS - 1),
    "huge scores": binary(300 * SCORE, BITS, 300 * SCORE),
    "multi-label": binary(LOGITS, (LOGITS.roll(1, 0) > 0).float(), LOGITS, LOGITS.roll(1, 0) > 0),
}


class Given(nn.Module):
    """A model whose outputs are its inputs."""

    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(()))

    def forward(self, inputs):
        return inputs + self.shift


def first_record(form, loss, metrics=(), model=None, dtype=None):
    samples = form.outputs.contiguous(), form.targets
    execution = {"fast_paths": model is not None}
    task = build_task(
        model or Given(), [samples] * 2, PAIR, {"kind": "dpsgd", "step": 0.1}, iterations=1,
        loss=loss, test=samples, metrics=list(metrics), execution=execution, dtype=dtype,
    )  # fmt: skip
    return task.evaluator().of_model(task.start[0])


def expected(form):
    """scikit-learn's values. A metric that is added later needs its own here."""
    scores, labels = form.scores.double(), form.labels
    if scores.shape[1] == 1:
        scores = F.pad(scores, (1, 0))
    guesses = scores.argmax(1)
    is_binary = scores.shape[1] == 2

    def area(label):  # by the odds, which have the order of the probabilities
        others = scores[:, torch.arange(scores.shape[1]) != label].logsumexp(1)
        return sk.roc_auc_score(labels == label, scores[:, label] - others)

    return {
        "test_accuracy_pct": 100 * sk.accuracy_score(labels, guesses),
        "f1": sk.f1_score(labels, guesses, average="binary" if is_binary else "macro"),
        "auc": np.mean([area(label) for label in labels.unique()]),
    }


def assert_metrics(record, form):
    wanted = expected(form)
    for name in "test_accuracy_pct", *CLASS_METRICS:
        assert record[name] == pytest.approx(wanted[name], abs=1e-9), name


def log_loss(form):
    scores = F.pad(form.scores, (1, 0)) if form.scores.shape[1] == 1 else form.scores
    return float(F.cross_entropy(scores.double(), form.labels))


def entry_by_entry(function):
    def value(form):
        assert form.outputs.numel() == form.targets.numel(), "it should have been refused"
        return float(function(form.outputs.flatten(), form.targets.flatten().float()))

    return value


def cross_entropy(form):
    if form.targets.shape == form.outputs.shape:
        assert form.outputs.shape[1:] not in ((), (1,)), "it should have been refused"
        return float(F.cross_entropy(form.outputs.flatten(0, -2), form.targets.flatten(0, -2)))
    return log_loss(form)


def logistic(outputs, targets):
    return F.binary_cross_entropy_with_logits(outputs, targets.clamp(min=0))


BUILT_IN = {
    "cross_entropy": cross_entropy,
    "logistic": entry_by_entry(logistic),
    "mse": entry_by_entry(sk.mean_squared_error),
    "huber": entry_by_entry(F.huber_loss),
    "phase_retrieval": entry_by_entry(lambda outputs, targets: F.mse_loss(outputs**2, targets)),
}
EVERY_LOSS = {kind: (entry, BUILT_IN[kind]) for kind, entry in LOSSES.items()} | {
    "F.cross_entropy": (F.cross_entropy, cross_entropy),
    "a function around it": (lambda o, t: F.cross_entropy(o, t), cross_entropy),
    "BCEWithLogitsLoss": (nn.BCEWithLogitsLoss(), BUILT_IN["logistic"]),
    "SoftMarginLoss": (nn.SoftMarginLoss(), BUILT_IN["logistic"]),
    "F.mse_loss": (F.mse_loss, BUILT_IN["mse"]),
    "L1Loss": (nn.L1Loss(), entry_by_entry(sk.mean_absolute_error)),
    "a partial": (partial(F.huber_loss, delta=1.0), BUILT_IN["huber"]),
}
"""Each loss as a user gives it, and its true value on a form."""


@pytest.mark.parametrize("name", EVERY_LOSS)
def test_a_loss_is_right_or_refused_on_every_form(name):
    loss, true_value = EVERY_LOSS[name]
    accepted = 0
    for title, form in FORMS.items():
        try:
            record = first_record(form, loss)
        except DstormError:
            continue
        accepted += 1
        assert record["test_loss"] == pytest.approx(true_value(form), rel=1e-4), title
        if math.isnan(record["test_accuracy_pct"]):
            if accepted == 1:  # one form shows it
                with pytest.raises(DstormError, match="needs class labels"):
                    first_record(form, loss, CLASS_METRICS)
            continue
        if form.targets.shape == form.outputs.shape and form.scores.shape[1] > 1:
            form = binary(form.outputs, form.targets, form.outputs, form.targets > 0.5)
        assert_metrics(first_record(form, loss, CLASS_METRICS), form)
    assert accepted


def last_axis(outputs, targets):
    return F.cross_entropy(outputs.flatten(0, 1), targets.flatten())


def masked_afterwards(outputs, targets):
    terms = F.cross_entropy(outputs, targets.clamp(min=0), reduction="none")
    return terms[targets >= 0].mean()


IN_STEPS = LOGITS[:36], LABELS[:36]
TINY = (SCORE - 20).sigmoid()
ACCEPTED = {
    "BCELoss": (nn.BCELoss(), binary(SCORE.sigmoid(), BITS)),
    "tiny probabilities": (F.binary_cross_entropy, binary(TINY, BITS, SCORE - 20)),
    "a sum": (nn.BCEWithLogitsLoss(reduction="sum"), FORMS["(n, 1) and (n, 1)"]),
    "squeezed": (lambda o, t: logistic(o.squeeze(1), t), FORMS["(n, 1) and (n,)"]),
    "NLLLoss": (nn.NLLLoss(), Form(LOGITS.log_softmax(1), LABELS)),
    "probabilities": (lambda o, t: F.nll_loss(o.log(), t), Form(LOGITS.softmax(1), LABELS)),
    "classes ruled out": (
        "cross_entropy",
        Form(MASKED.where(MASKED > -9, -math.inf), LABELS, MASKED.clamp(min=-1e9)),
    ),
    "ignore_index": (nn.NLLLoss(ignore_index=0), ignoring(0)),
    "ignore_index inside": (lambda o, t: F.cross_entropy(o, t, ignore_index=0), ignoring(0)),
    "labels from 1": (lambda o, t: F.cross_entropy(o, t - 1), Form(LOGITS, LABELS + 1)),
    "masked afterwards": (masked_afterwards, ignoring(-1)),
    "a margin": (lambda o, t: F.cross_entropy(o - F.one_hot(t, 3), t), FORMS["labels"]),
    "a function's classes last": (last_axis, Form(*LONG)),
    "either axis": (last_axis, Form(*STEPS, *IN_STEPS)),
    "either axis, second": (F.cross_entropy, Form(STEPS[0].mT, STEPS[1], *IN_STEPS)),
    "either axis, named": (
        {"kind": "cross_entropy", "class_axis": "last"},
        Form(*STEPS, *IN_STEPS),
    ),
}


@pytest.mark.parametrize("name", ACCEPTED)
def test_the_metrics_follow_what_the_loss_classifies(name):
    loss, form = ACCEPTED[name]
    assert_metrics(first_record(form, loss, CLASS_METRICS), form)


@pytest.mark.parametrize("dtype", ["float32", "float64"])  # the kernel, and the batched layers
@pytest.mark.parametrize(
    ("loss", "title"),
    [
        ("cross_entropy", "huge logits"),
        (F.cross_entropy, "ignored labels"),
        ("logistic", "signs"),
        (nn.BCEWithLogitsLoss(), "multi-label"),
    ],
)
def test_the_fast_paths_give_the_same(loss, title, dtype):
    form = FORMS[title]
    width = form.outputs.shape[1]
    model = nn.Linear(width, width, bias=False)
    nn.init.eye_(model.weight)
    record = first_record(form, loss, CLASS_METRICS, model, dtype)
    assert_metrics(record, form)
    assert record["test_loss"] == pytest.approx(log_loss(form), rel=1e-5)


def test_soft_labels_may_have_their_classes_last():
    record = first_record(Form(*SOFT_STEPS), {"kind": "cross_entropy", "class_axis": "last"})
    assert record["test_loss"] == pytest.approx(log_loss(FORMS["labels"]), rel=1e-5)


@pytest.mark.parametrize(
    "loss",
    [
        lambda o, t: (o - t).square().mean(),
        lambda o, t: F.softplus(-o * t).mean(),
        lambda o, t: F.poisson_nll_loss(o, t.abs()),
    ],
)
def test_a_function_that_broadcasts_is_refused(loss):
    with pytest.raises(DstormError, match="broadcast"):
        first_record(Form(SCORE, LOGITS[:, 1]), loss)


def test_a_function_that_means_to_compare_all_pairs_is_not():
    def ranking(outputs, targets):
        return F.softplus(-(outputs - outputs[:, 0]) * (targets[:, None] - targets)).mean()

    assert first_record(Form(SCORE, LOGITS[:, 1]), ranking)["test_loss"] > 0


def test_a_loss_that_fails_only_in_float64_blames_the_solver():
    def weighted(outputs, targets):
        return F.cross_entropy(outputs, targets, torch.ones(3))

    with pytest.raises(DstormError, match=r"solved for in float64.*`reference"):
        descend(nn.Linear(6, 3), shards(), loss=weighted, metrics=["suboptimality"])
