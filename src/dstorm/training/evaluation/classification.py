"""Applying the metrics of a classifier to a module's outputs."""

import math

import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.chunks import cut
from dstorm.problem.losses import CrossEntropy, Logistic, Loss, NextToken
from dstorm.problem.pytorch_losses import are_probabilities
from dstorm.problem.samples.trees import Samples
from dstorm.training.evaluation.extra_metrics import ClassMetric, Metric

_RULED_OUT = -1e300
"""What stands for a score of −∞, by which a model rules a class out."""


def class_metric(metric: ClassMetric, autograd: Autograd, samples: Samples) -> float:
    """The metric with the module's present weights and mode."""
    scores, labels = _scores_and_labels(metric, autograd, samples)
    scores = scores.double().cpu().clamp(min=_RULED_OUT)
    if not len(scores) or not scores.isfinite().all():
        return math.nan
    return float(metric.score(scores, labels.cpu()))


def log_perplexity(metric: Metric, autograd: Autograd, samples: Samples) -> float:
    """The mean of −log p(label), with the module's present weights and mode.

    It is summed chunk by chunk, since a language model's outputs for a whole set would not fit.
    """
    total = 0.0
    terms = 0
    for _, chunk in cut(samples, autograd.evaluation_chunk_size(samples[0])):
        scores, labels = _scores_and_labels(metric, autograd, chunk)
        if not len(labels):
            continue
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        is_distribution = _gives_probabilities(autograd.loss, scores)
        logs = scores.log() if is_distribution else scores.log_softmax(1)
        total -= float(logs.gather(1, labels.long()[:, None]).sum(dtype=torch.float64))
        terms += len(labels)
    return total / terms if terms else math.nan


def is_log_perplexity(loss: Loss) -> bool:
    """Whether the loss, given class labels, is the mean of −log p(label) and nothing more."""
    if type(loss) is NextToken:
        return True
    if type(loss) is CrossEntropy:
        return not (loss.class_weights or loss.label_smoothing)
    return getattr(type(loss), "function", None) is torch.nn.functional.cross_entropy


def _gives_probabilities(loss: Loss, scores: Tensor) -> bool:
    """The built-in losses take any outputs for logits. A user's loss may take their logarithm."""
    takes_logits = isinstance(loss, CrossEntropy | Logistic) or is_log_perplexity(loss)
    return not takes_logits and are_probabilities(scores, axis=1)


def _scores_and_labels(
    metric: Metric, autograd: Autograd, samples: Samples
) -> tuple[Tensor, Tensor]:
    """Of shapes (labels, classes) and (labels,), without any label that is ignored."""
    inputs, targets = samples
    classified = autograd.loss.classified(autograd.outputs(inputs), targets)
    if classified is None:
        raise DstormError(
            f"the metric {metric.column()} needs class labels, and an output for each class"
            " or the loss logistic: give one-hot or soft labels as the numbers of their"
            " classes, or write a `dstorm.Loss` with `classified`"
        )
    scores, labels = classified
    is_class = (labels >= 0) & (labels < scores.shape[1])
    return scores[is_class], labels[is_class]
