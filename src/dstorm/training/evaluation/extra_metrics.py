"""The metrics that a run may ask for, each of which becomes a column.

A built-in one has a row in `OPTIONAL_METRICS` of base/quantities.py, which gives its direction,
and here a class and an entry in `_KINDS`. Its class extends `Metric`, `ClassMetric` or
`ReferenceMetric`.
"""

import math
import re
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from dstorm.base.deferred import Module, Tensor
from dstorm.base.errors import DstormError, Faults
from dstorm.base.quantities import COSTS, METRICS, OPTIONAL_METRICS, SCORES
from dstorm.base.settings import Component, Family
from dstorm.base.user_code import guarded, one_number
from dstorm.problem.samples.trees import Tree

Better = Literal["lower", "higher"] | None
_RESERVED_NAMES = {
    *METRICS,
    *SCORES.values(),
    *COSTS,
    *(cost.column for cost in COSTS.values()),
    *("experiment", "method", "seed", "seeds", "note", "status"),
    *("candidate", "pareto", "chosen", "at_edge"),
}
"""The columns that histories, summaries and tuning tables have already."""


@guarded("metric", value=one_number)
class Metric(Component):
    """A number that is recorded with the others, as a column of the history.

    Subclass it, define `value`, and declare any parameters as annotated attributes. Give it to
    `dstorm.train` in `metrics`, or name it in a study as "file.py:Class". Without parameters, a
    plain function of (module, inputs, targets) will do instead.

    Args:
        name: The column's name; unset, that of the class.
        better: "lower" or "higher". Unset, tables do not rank by it, nor can tuning choose by it.

    Example:
        >>> class WorstError(dstorm.Metric):
        ...     def value(self, module, inputs, targets):
        ...         return float((module(inputs) - targets).abs().max())
        >>> metric = WorstError(name="worst_error", better="lower")
        >>> metric.value(torch.nn.Identity(), torch.tensor([1.0, 5.0]), torch.tensor([1.0, 2.0]))
        3.0
    """

    name: str | None = None
    """The column's name; unset, that of the function or class."""
    better: Better = None
    """Which way is better. Unset, tables do not rank by it, and tuning cannot choose by it."""

    @abstractmethod
    def value(self, module: Module, inputs: Tree, targets: Tree) -> float:
        """The metric at one record. Rank 0 alone calls this, with gradients turned off.

        Args:
            module: The model with the agents' average weights, in evaluation mode. With
                `measure.per_agent`, each agent's own model follows, in further calls.
            inputs: The whole test set; without one, the `evaluation` set or all training data.
            targets: Those of the inputs.

        Example:
            >>> class Samples(dstorm.Metric):
            ...     def value(self, module, inputs, targets):
            ...         return len(inputs)
            >>> Samples().value(torch.nn.Identity(), torch.zeros(5, 2), torch.zeros(5))
            5
        """

    def column(self) -> str:
        """Its column: `name`, or else its kind without any file, or else its class's name."""
        return self.name or self.kind.rpartition(":")[2] or type(self).__name__


class MetricFunction(Metric):
    """A user's plain function, as a metric."""

    function: ClassVar[Callable[..., float]]

    def value(self, module: Module, inputs: Tree, targets: Tree) -> float:
        return type(self).function(module, inputs, targets)


class Point(NamedTuple):
    """Weights of shape (parameters,), and the objective there."""

    x: Tensor
    objective: float


class _WithoutValue(Metric):
    """A metric for which the evaluator calls another method than `value`."""

    def value(self, module: Module, inputs: Tree, targets: Tree) -> float:
        raise TypeError(f"{self.kind} needs more than the module and the data")


class ReferenceMetric(_WithoutValue):
    """A metric that compares the agents' average with the optimum, or with a given point."""

    @abstractmethod
    def gap(self, point: Point, reference: Point) -> float: ...


class Suboptimality(ReferenceMetric):
    """The objective at x̄, less that at the reference: the optimum, or the experiment's point."""

    better: Better = OPTIONAL_METRICS["suboptimality"].better
    """Which way is better."""

    def gap(self, point: Point, reference: Point) -> float:
        return point.objective - reference.objective


class Distance(ReferenceMetric):
    """‖x̄ − reference‖₂."""

    better: Better = OPTIONAL_METRICS["distance"].better
    """Which way is better."""

    def gap(self, point: Point, reference: Point) -> float:
        return float((point.x.double() - reference.x).norm())


class ClassMetric(_WithoutValue):
    """A metric of a classifier's outputs."""

    @abstractmethod
    def score(self, scores: Tensor, labels: Tensor) -> float:
        """`scores` are finite, of shape (samples, classes); `labels` has (samples,)."""


class F1(ClassMetric):
    """F1 of the second of two classes, or the mean over more classes. From 0 to 1."""

    better: Better = OPTIONAL_METRICS["f1"].better
    """Which way is better."""

    def score(self, scores: Tensor, labels: Tensor) -> float:
        from sklearn.metrics import f1_score

        average = "binary" if scores.shape[1] == 2 else "macro"
        return f1_score(labels, scores.argmax(1), average=average, zero_division=0.0)


class AUC(ClassMetric):
    """The area under the ROC curve; for more classes, the mean of each against the rest."""

    better: Better = OPTIONAL_METRICS["auc"].better
    """Which way is better."""

    def score(self, scores: Tensor, labels: Tensor) -> float:
        from sklearn.metrics import roc_auc_score

        from dstorm.problem.pytorch_losses import are_probabilities

        classes = labels.unique()
        if len(classes) < 2:
            return math.nan
        ranked = scores if are_probabilities(scores, axis=1) else _log_odds(scores)
        if scores.shape[1] == 2:
            return roc_auc_score(labels, ranked[:, 1])
        areas = [roc_auc_score(labels == label, ranked[:, label]) for label in classes]
        return sum(areas) / len(areas)


class Perplexity(_WithoutValue):
    """exp of the mean of −log p(label), over all labels that are not ignored."""

    better: Better = OPTIONAL_METRICS["perplexity"].better
    """Which way is better."""


def _log_odds(logits: Tensor) -> Tensor:
    """log(p / (1 − p)) for each class. It has the order of p, which would round to ties at 1."""
    largest, top = logits.max(1, keepdim=True)
    shifted = logits - largest
    if logits.shape[1] == 2:
        return shifted - shifted.flip(1)
    weights = shifted.exp()
    others = (weights.sum(1, keepdim=True) - weights).log()
    # For the top class that difference would cancel.
    others_of_top = shifted.scatter(1, top, -math.inf).logsumexp(1, keepdim=True)
    return shifted - others.where(shifted < 0, others_of_top)


_KINDS: dict[str, type[Metric]] = {
    "suboptimality": Suboptimality,
    "distance": Distance,
    "f1": F1,
    "auc": AUC,
    "perplexity": Perplexity,
}
EXTRA_METRICS = Family("metric", Metric, _KINDS, extensible=True, of_function=MetricFunction)


def build_metrics(given: Any, folder: Path) -> list[Metric]:
    """The metrics for the key `metrics`: a list of entries, or one. `folder` has users' files."""
    entries = given if isinstance(given, list | tuple) else [given]
    faults = Faults()
    metrics: dict[str, Metric] = {}
    for number, entry in enumerate(entries):
        if metric := faults.attempt(str(number), EXTRA_METRICS.build, entry, folder):
            taken = _RESERVED_NAMES | metrics.keys()
            faults.attempt(str(number), _check_name, metric.column(), taken)
            metrics[metric.column()] = metric
    faults.raise_any()
    return list(metrics.values())


def _check_name(name: str, taken: set[str]) -> None:
    is_identifier = re.fullmatch(r"[^\W\d]\w*", name)
    if name in taken or name.endswith("_std") or not is_identifier:  # summaries add NAME_std
        raise DstormError(
            f"a metric's column cannot be called '{name}', which is taken or is not one word:"
            " write {kind: …, name: another_name}"
        )
