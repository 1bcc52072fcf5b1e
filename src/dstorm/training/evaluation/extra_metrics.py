"""The metrics that a run may ask for, each of which becomes a column."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from dstorm.base.deferred import Module, Tensor
from dstorm.base.errors import DstormError, Faults
from dstorm.base.quantities import COSTS, METRICS
from dstorm.base.settings import Component, Family
from dstorm.problem.samples.trees import Tree

Better = Literal["lower", "higher"] | None
_TAKEN = {*METRICS, *COSTS, "iteration", "experiment", "method", "seed", "seeds", "note", "status"}
_TAKEN |= {"candidate", "pareto", "chosen", "at_edge", "validation_loss", "validation_accuracy_pct"}


class Metric(Component):
    """A number that is recorded with the others. Subclass it, with `value`, or name a function."""

    name: str | None = None
    """The column's name; unset, that of the function or class."""
    better: Better = None
    """Which way is better. Unset, tables do not rank by it, and tuning cannot choose by it."""

    @abstractmethod
    def value(self, module: Module, inputs: Tree, targets: Tree) -> float:
        """Of the agents' average, on the test set, or on all training data if there is none."""

    def column(self) -> str:
        return self.name or self.kind.rpartition(":")[2] or type(self).__name__


class MetricFunction(Metric):
    function: ClassVar[Callable[..., float]]

    def value(self, module: Module, inputs: Tree, targets: Tree) -> float:
        return type(self).function(module, inputs, targets)


class Point(NamedTuple):
    x: Tensor
    objective: float


class BuiltIn(Metric):
    def value(self, module: Module, inputs: Tree, targets: Tree) -> float:
        raise TypeError(f"{self.kind} needs more than the module and the data")


class FromReference(BuiltIn):
    better: Better = "lower"
    """Which way is better."""

    @abstractmethod
    def gap(self, point: Point, reference: Point) -> float: ...


class Suboptimality(FromReference):
    """The objective at x̄, less that at the reference: the optimum, or the experiment's point."""

    def gap(self, point: Point, reference: Point) -> float:
        return point.objective - reference.objective


class Distance(FromReference):
    """‖x̄ − reference‖₂."""

    def gap(self, point: Point, reference: Point) -> float:
        return float((point.x.double() - reference.x).norm())


class OfClasses(BuiltIn):
    better: Better = "higher"
    """Which way is better."""

    @abstractmethod
    def score(self, scores: Tensor, labels: Tensor) -> float: ...


class F1(OfClasses):
    """F1 of the second of two classes, or the mean over more classes. From 0 to 1."""

    def score(self, scores: Tensor, labels: Tensor) -> float:
        from sklearn.metrics import f1_score

        average = "binary" if scores.shape[1] == 2 else "macro"
        return f1_score(labels, scores.argmax(1), average=average, zero_division=0.0)


class AUC(OfClasses):
    """The area under the ROC curve; for more classes, the mean of each against the rest."""

    def score(self, scores: Tensor, labels: Tensor) -> float:
        from sklearn.metrics import roc_auc_score

        if len(present := labels.unique()) < 2:
            return math.nan
        if scores.shape[1] == 2:  # probabilities would round to ties
            return roc_auc_score(labels, scores[:, 1] - scores[:, 0])
        logs = scores.log_softmax(1)
        return sum(roc_auc_score(labels == one, logs[:, one]) for one in present) / len(present)


_KINDS: dict[str, type[Metric]] = {
    "suboptimality": Suboptimality,
    "distance": Distance,
    "f1": F1,
    "auc": AUC,
}
EXTRA_METRICS = Family("metric", Metric, _KINDS, extensible=True, of_function=MetricFunction)


def build_metrics(given: Any, folder: Path) -> list[Metric]:
    faults, metrics = Faults(), dict[str, Metric]()
    for number, entry in enumerate(given if isinstance(given, list | tuple) else [given]):
        if metric := faults.attempt(str(number), EXTRA_METRICS.build, entry, folder):
            faults.attempt(str(number), _check_name, metric.column(), _TAKEN | metrics.keys())
            metrics[metric.column()] = metric
    faults.raise_any()
    return list(metrics.values())


def _check_name(name: str, taken: set[str]) -> None:
    if name in taken or name.endswith("_std") or not re.fullmatch(r"[^\W\d]\w*", name):
        raise DstormError(
            f"a metric's column cannot be called '{name}', which is taken or is not one word:"
            " write {kind: …, name: another_name}"
        )
