"""The metrics of a run, at the agents' average and at each agent. Methods never see them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dstorm.base.plugins import blamed
from dstorm.base.quantities import WORST_ACCURACY, Quantity
from dstorm.network.transport.world import World
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.backend import Backend
from dstorm.problem.penalties import BoundPenalty
from dstorm.problem.regularizers import BoundRegularizer
from dstorm.problem.samples.trees import Samples, count, joined, mapped, rows_of
from dstorm.training.evaluation import classification
from dstorm.training.evaluation.agent_group import AgentGroup, sum_over_ranks
from dstorm.training.evaluation.extra_metrics import (
    ClassMetric,
    Metric,
    Perplexity,
    Point,
    ReferenceMetric,
    Suboptimality,
)
from dstorm.training.evaluation.rows import TrainingSet, slices_by_agent

Prox = Callable[[Tensor, float], Tensor]


def gradient_mapping(x: Tensor, gradient: Tensor, prox: Prox, step: float) -> Tensor:
    """P(x, y, η) = (x − prox_η(x − η y))/η, row by row: Definition 1 of the DEEPSTORM paper."""
    return (x - prox(x - step * gradient, step)) / step


def stationarity(x: Tensor, gradients: Tensor, prox: Prox, step: float, lipschitz: float) -> float:
    """The mean over agents of ‖P(xᵢ, ∇f(xᵢ), η)‖² + L²‖xᵢ − x̄‖², which is 0 at a solution.

    This is Definition 2 of the DEEPSTORM paper, with P(x, y, η) = (x − prox_η(x − η y))/η. The
    history's `stationarity` is a cheaper variant, which takes one gradient, at x̄.

    Args:
        x: The iterates of all agents, of shape (agents, parameters).
        gradients: The gradient of the *global* loss f at each row of `x`, in the same shape.
        prox: The regulariser's proximal map, which is called as `prox(rows, step)`.
        step: η.
        lipschitz: L, which weights the agents' disagreement.

    Example:
        Two agents at 1 and 3, with f(x) = x²/2 and no regulariser:

        >>> x = torch.tensor([[1.0], [3.0]])
        >>> dstorm.stationarity(x, x, lambda rows, step: rows, step=1.0, lipschitz=1.0)
        6.0
    """
    optimality = gradient_mapping(x, gradients, prox, step).square().sum()
    return float(optimality + lipschitz**2 * (x - x.mean(0)).square().sum()) / len(x)


@dataclass(kw_only=True)
class Evaluator:
    """Computes the metrics. Every rank must make the same calls, and gets the same values.

    `rows` and `x` have the shape (local agents, parameters), and a `row` has (parameters,).
    """

    backend: Backend
    autograd: Autograd
    regularizer: BoundRegularizer
    penalty: BoundPenalty | None
    training: TrainingSet
    """The data that defines f."""
    measured: TrainingSet
    """What a record takes of it: the very same, unless `measure.rows` is set."""
    test: Samples | None
    world: World
    agents: int
    honest: AgentGroup
    """The agents whose weights count, which are all but the attackers. All agents' data counts,
    so that the centralised methods and the optimum have the same f."""
    metrics: list[Metric]
    """Those that the run has asked for, beyond the ones that every run records."""
    per_agent: list[Quantity]
    """The columns that are taken at each agent's own model."""
    with_stationarity: bool
    reference: Point | None = None
    is_trial: bool = False
    _metric_samples: Samples | None = field(default=None, init=False)
    _has_gathered: bool = field(default=False, init=False)

    def __call__(self, x: Tensor, before_mixing: Tensor) -> dict[str, float]:
        """The metrics of one record. Zeros are counted in `before_mixing`, as mixing blurs them."""
        of_agents = self._per_agent_metrics(x)
        self.average_buffers()
        mean = self.average(x)
        train_loss, mapping = self._loss_and_mapping(mean)
        consensus = self.honest.squared_distance(x, mean)
        point = Point(mean, train_loss + self._regularizer_value(mean))
        return {
            "train_loss": train_loss,
            "objective": point.objective,
            "consensus": consensus,
            "stationarity": mapping + consensus,
            "nonzeros_pct": self.honest.nonzeros_pct(before_mixing),
            **self._test_and_extra_metrics(mean, point.objective),
            **of_agents,
        }

    def trial(self, x: Tensor, example: Samples) -> dict[str, float]:
        """A record on a few samples, by which a checkpoint can tell its run at little cost.

        It has all the columns, with NaN in those that need more data.
        """
        few = TrainingSet(shards=[], common=example)
        on_example = replace(self, training=few, measured=few, test=None, is_trial=True)
        return on_example(x, x)

    def of_model(self, row: Tensor) -> dict[str, float]:
        """The metrics that one set of weights has on its own. Only exact zeros count here."""
        train_loss, _ = self._training_loss(row, self.measured, with_gradient=False)
        objective = train_loss + self._regularizer_value(row)
        return {
            "train_loss": train_loss,
            "objective": objective,
            "nonzeros_pct": 100 * int(row.count_nonzero()) / len(row),
            **self._test_and_extra_metrics(row, objective),
        }

    def average(self, rows: Tensor) -> Tensor:
        """The mean over the honest agents."""
        return self.honest.average(rows)

    def average_buffers(self, group: AgentGroup | None = None) -> None:
        """Average buffers such as batch norm's statistics, for the evaluations that follow."""
        buffers = self.autograd.buffers
        buffers.check_untracked()
        average = (group or self.honest).average
        buffers.mean = {name: average(rows) for name, rows in buffers.stacked().items()}

    def measure_from(self, reference: Tensor, dtype: torch.dtype) -> None:
        """Set the point that suboptimality and distance refer to. `dtype` is the run's."""
        is_needed = any(isinstance(metric, Suboptimality) for metric in self.metrics)
        objective = self._objective(reference.to(dtype)) if is_needed else math.nan
        self.reference = Point(reference, objective)

    def loss(self, row: Tensor) -> float:
        """f: the loss on all the training data with its penalty, but without the regulariser."""
        return self._training_loss(row, self.training, with_gradient=False)[0]

    def loss_and_gradient(self, row: Tensor) -> tuple[float, Tensor]:
        return self._training_loss(row, self.training, with_gradient=True)

    def _objective(self, row: Tensor) -> float:
        return self.loss(row) + self._regularizer_value(row)

    def _loss_and_mapping(self, row: Tensor) -> tuple[float, float]:
        """A record's training loss, and ‖P(row, ∇f(row), 1)‖² or else NaN."""
        loss, gradient = self._training_loss(row, self.measured, self.with_stationarity)
        if not self.with_stationarity:
            return loss, math.nan
        # As `gradient_mapping`, but in the gradient's own memory.
        stepped = torch.sub(row, gradient, out=gradient)
        mapping = torch.sub(row, self.regularizer.prox(stepped[None], 1.0)[0], out=gradient)
        return loss, float(mapping.square_().sum())

    def _training_loss(
        self, row: Tensor, data: TrainingSet, with_gradient: bool
    ) -> tuple[float, Tensor]:
        parts = data.shards if data.common is None else self._local_parts(data.common)
        loss, _, gradient = self._means(row, parts, with_gradient, by_agent=data.common is None)
        if self.penalty:
            loss += float(self.penalty.value(row[None]))
            if with_gradient:
                self.penalty.add_gradient(gradient[None], row[None], 1.0)
        return loss, gradient

    def _regularizer_value(self, row: Tensor) -> float:
        return float(self.regularizer.value(row[None]))

    def _per_agent_metrics(self, x: Tensor) -> dict[str, float]:
        """All ranks evaluate one agent after another, each as they would the average."""
        if self.is_trial or not self.per_agent:
            return {metric.column: math.nan for metric in self.per_agent}
        records = []
        for agent in self.honest.members:
            alone = AgentGroup([agent], self.agents, self.world)
            self.average_buffers(alone)
            records.append(self._test_and_extra_metrics(alone.average(x), objective=None))
        found = {}
        for metric in self.per_agent:
            values = [record[str(metric.at_each_agent)] for record in records]
            with np.errstate(all="ignore"):
                combined = np.min(values) if metric == WORST_ACCURACY else np.mean(values)
            found[metric.column] = float(combined)
        return found

    def _test_and_extra_metrics(self, row: Tensor, objective: float | None) -> dict[str, float]:
        """`objective` is that of `row` on the measured rows, if it is known."""
        loss = accuracy = math.nan
        if self.test is not None:
            loss, accuracy, _ = self._means(
                row, self._test_parts, with_gradient=False, by_agent=False
            )
        found = {"test_loss": loss, "test_accuracy_pct": 100 * accuracy}
        has_labels = not math.isnan(accuracy)
        loss_gives_perplexity = has_labels and classification.is_log_perplexity(self.autograd.loss)
        for metric in self.metrics:
            if isinstance(metric, ReferenceMetric):
                value = self._gap(metric, row, objective)
            elif isinstance(metric, Perplexity) and loss_gives_perplexity:
                value = _exp(loss)
            else:
                value = math.nan if self.is_trial else self._on_all_samples(metric, row)
            found[metric.column()] = value
        return found

    def _gap(self, metric: ReferenceMetric, row: Tensor, objective: float | None) -> float:
        assert self.reference
        if not isinstance(metric, Suboptimality):
            objective = math.nan
        elif objective is None or self.measured is not self.training:
            objective = self._objective(row)  # on a sample, a point could beat the optimum
        return metric.gap(Point(row, objective), self.reference)

    @cached_property
    def _test_parts(self) -> list[Samples]:
        assert self.test is not None
        return self._local_parts(self.test)

    def _local_parts(self, common: Samples) -> list[Samples]:
        """This rank's parts of a set that every rank has. Rank 0 takes one that cannot be cut."""
        can_cut = self.autograd.chunks_in_evaluation and count(common) >= 2 * self.agents
        if self.is_trial or not can_cut or self.autograd.loss.terms(*common) is None:
            return [common] if self.world.rank == 0 else []
        slices = slices_by_agent(count(common), self.agents, self.world.agents(self.agents))
        return [rows_of(common, rows) for rows in slices]

    def _means(
        self, row: Tensor, parts: list[Samples], with_gradient: bool, by_agent: bool
    ) -> tuple[float, float, Tensor]:
        """The loss, the accuracy as a share, and the gradient (or an empty tensor) on all ranks.

        With `by_agent`, each part is an agent's shard, and all agents weigh the same. Otherwise
        the parts are taken as one set.
        """
        scalars = [0.0] * 4
        # The scalars and the gradient share one tensor, for one sum over the ranks.
        size = len(scalars) + (len(row) if with_gradient else 0)
        sums = row.new_zeros(size, dtype=torch.float64)
        gradient = sums[len(scalars) :]
        for totals in self.backend.totals_of_each(row, parts, with_gradient):
            of_part = (totals.loss, totals.terms, totals.correct, totals.judged)
            weight = 1.0
            if by_agent:  # a part with no terms gives NaN
                weight = 1 / float(totals.terms) if totals.terms else math.inf
            scalars = [old + weight * float(new) for old, new in zip(scalars, of_part, strict=True)]
            if totals.gradient is not None:
                gradient.add_(totals.gradient, alpha=weight)
            del totals  # its gradient need not be held beside the next
        sums[: len(scalars)] = sums.new_tensor(scalars)
        sums = sum_over_ranks(sums, self.world)
        loss, terms, correct, judged = sums[: len(scalars)]
        accuracy = math.nan if loss.isnan() else float(correct / judged)
        divisor = self.agents if by_agent else float(terms)
        gradient = sums[len(scalars) :].div_(divisor)
        return float(loss / divisor), accuracy, gradient.to(row.dtype)

    def _on_all_samples(self, metric: Metric, row: Tensor) -> float:
        """Rank 0 computes the metric alone, since F1 of parts, say, cannot be averaged."""
        if not self._has_gathered:
            self._metric_samples = self.test or self.measured.common or self._gather_shards()
            self._has_gathered = True
        return self.world.broadcast(self._value(metric, row) if self.world.rank == 0 else math.nan)

    def _gather_shards(self) -> Samples | None:
        """All agents' measured rows on rank 0, and None on the others."""
        local = [mapped(lambda part: part.to("cpu"), shard) for shard in self.measured.shards]
        shards = [shard for of_rank in self.world.gather(local) for shard in of_rank]
        device = self.autograd.parameters[0].device
        return mapped(lambda part: part.to(device), joined(shards)) if shards else None

    def _value(self, metric: Metric, row: Tensor) -> float:
        if not row.isfinite().all():
            return math.nan
        samples = self._metric_samples
        assert samples
        autograd = self.autograd
        with (
            autograd.evaluating(row),
            torch.no_grad(),
            blamed(f"the metric {metric.column()} fails"),
        ):
            if isinstance(metric, ClassMetric):
                return classification.class_metric(metric, autograd, samples)
            if isinstance(metric, Perplexity):
                return _exp(classification.log_perplexity(metric, autograd, samples))
            inputs, targets = map(autograd.model_inputs, samples)
            return float(metric.value(autograd.module, inputs, targets))


def _exp(value: float) -> float:
    """Unlike `math.exp`, it overflows to infinity."""
    with np.errstate(over="ignore"):
        return float(np.exp(value))
