"""The metrics of a run, at the agents' average and on all the data. Methods never see them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.network.transport.world import World
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.backend import Backend
from dstorm.problem.penalties import BoundPenalty
from dstorm.problem.regularizers import BoundRegularizer
from dstorm.problem.samples.trees import Samples, Tree, count, joined, mapped, rows_of, widened
from dstorm.training.evaluation.extra_metrics import ClassMetric, Metric, Point, ReferenceMetric

Prox = Callable[[Tensor, float], Tensor]
ZERO = 1e-6
"""An entry no larger than this in size counts as zero."""
_RULED_OUT = -1e300
"""What stands for a score of −∞, by which a model rules a class out."""
_AVERAGED_AT_ONCE = 2**22
"""The most entries that `average` copies to float64 at a time, unless one row has more."""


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


def slices_by_agent(rows: int, agents: int, local_agents: range) -> list[slice]:
    """Each local agent's slice of a set that all ranks hold.

    It is cut by agent and not by rank, so that its sums agree at every rank count.
    """
    return [slice(agent * rows // agents, (agent + 1) * rows // agents) for agent in local_agents]


@dataclass
class Evaluator:
    """Computes the metrics. Every rank must make the same calls, and gets the same values.

    `rows` and `x` have the shape (local agents, parameters), and a `row` has (parameters,).
    """

    backend: Backend
    autograd: Autograd
    regularizer: BoundRegularizer
    penalty: BoundPenalty | None
    shards: list[Samples]
    """The local agents' data, for the training metrics unless there is an `evaluation` set."""
    evaluation: Samples | None
    test: Samples | None
    world: World
    agents: int
    metrics: list[Metric]
    """Those that the run has asked for, beyond the ones that every run records."""
    reference: Point | None = None
    _metric_samples: Samples | None = field(default=None, init=False)
    _has_gathered: bool = field(default=False, init=False)

    def __call__(self, x: Tensor, before_mixing: Tensor) -> dict[str, float]:
        """The metrics of one record. Zeros are counted in `before_mixing`, as mixing blurs them."""
        self.average_buffers()
        mean = self.average(x)
        train_loss, gradient = self.loss_and_gradient(mean)
        local_spread = widened(x - mean).square_().sum(1).sum(dtype=torch.float64)
        local_nonzeros = (before_mixing.abs() > ZERO).count_nonzero().double()
        consensus, nonzeros = self._all_reduce(torch.stack([local_spread, local_nonzeros])).tolist()
        mapping = gradient_mapping(
            widened(mean[None]), widened(gradient[None]), self.regularizer.prox, step=1.0
        )
        point = Point(mean, train_loss + self._regularizer_value(mean))
        return {
            "train_loss": train_loss,
            "objective": point.objective,
            "consensus": consensus,
            "stationarity": float(mapping.square().sum()) + consensus,
            "nonzeros_pct": 100 * nonzeros / (self.agents * x.shape[1]),
            **self._test_metrics(mean),
            **self._extra_metrics(point),
        }

    def of_model(self, row: Tensor) -> dict[str, float]:
        """The metrics that one set of weights has on its own. Only exact zeros count here."""
        train_loss = self.loss(row)
        point = Point(row, train_loss + self._regularizer_value(row))
        return {
            "train_loss": train_loss,
            "objective": point.objective,
            "nonzeros_pct": 100 * int(row.count_nonzero()) / len(row),
            **self._test_metrics(row),
            **self._extra_metrics(point),
        }

    def average(self, rows: Tensor) -> Tensor:
        """The mean over all agents, summed in float64. A mean of integers is rounded."""
        blocks = rows.split(max(1, _AVERAGED_AT_ONCE // max(1, rows[0].numel())))
        total = reduce(torch.add, (block.sum(0, dtype=torch.float64) for block in blocks))
        mean = self._all_reduce(total) / self.agents
        return (mean if rows.is_floating_point() else mean.round()).to(rows.dtype)

    def average_buffers(self) -> None:
        """Average buffers such as batch norm's statistics, for the evaluations that follow."""
        buffers = self.autograd.buffers
        buffers.check_untracked()
        buffers.mean = {name: self.average(rows) for name, rows in buffers.stacked().items()}

    def measure_from(self, reference: Tensor, dtype: torch.dtype) -> None:
        """Set the point that suboptimality and distance refer to. `dtype` is the run's."""
        row = reference.to(dtype)
        self.reference = Point(reference, self.loss(row) + self._regularizer_value(row))

    def loss(self, row: Tensor) -> float:
        """f: the training loss with its penalty, but without the regulariser."""
        return self._training_loss(row, with_gradient=False)[0]

    def loss_and_gradient(self, row: Tensor) -> tuple[float, Tensor]:
        return self._training_loss(row, with_gradient=True)

    def _training_loss(self, row: Tensor, with_gradient: bool) -> tuple[float, Tensor]:
        parts = self.shards if self.evaluation is None else self._local_parts(self.evaluation)
        loss, _, gradient = self._means(row, parts, with_gradient, by_agent=self.evaluation is None)
        if self.penalty:
            loss += float(self.penalty.value(row[None]))
            if with_gradient:
                self.penalty.add_gradient(gradient[None], row[None], 1.0)
        return loss, gradient

    def _regularizer_value(self, row: Tensor) -> float:
        value = float(self.regularizer.value(row[None]))
        overflowed = math.isinf(value) and row.itemsize < 4  # in half precision
        return float(self.regularizer.value(row[None].float())) if overflowed else value

    def _test_metrics(self, row: Tensor) -> dict[str, float]:
        loss = accuracy = math.nan
        if self.test is not None:
            parts = self._local_parts(self.test)
            loss, accuracy, _ = self._means(row, parts, with_gradient=False, by_agent=False)
        return {"test_loss": loss, "test_accuracy_pct": 100 * accuracy}

    def _local_parts(self, common: Samples) -> list[Samples]:
        """This rank's parts of a set that every rank has. Rank 0 takes one that cannot be cut."""
        can_cut = self.autograd.chunks_in_evaluation and count(common) >= 2 * self.agents
        if not can_cut or self.autograd.loss.terms(*common) is None:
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
        scalars = np.zeros(4)
        gradient = row.new_zeros(len(row) if with_gradient else 0, dtype=torch.float64)
        for samples in parts:
            totals = self.backend.totals(row, *samples, with_gradient)
            of_part = (totals.loss, totals.terms, totals.correct, totals.judged)
            with np.errstate(all="ignore"):  # a part with no terms gives NaN
                weight = 1 / np.float64(float(totals.terms)) if by_agent else 1.0
                scalars += weight * np.array([float(total) for total in of_part])
            if totals.gradient is not None:
                gradient.add_(totals.gradient, alpha=weight)
        sums = self._all_reduce(torch.cat([torch.from_numpy(scalars).to(gradient), gradient]))
        loss, terms, correct, judged = sums[: len(scalars)]
        gradient = sums[len(scalars) :]
        accuracy = math.nan if loss.isnan() else float(correct / judged)
        divisor = self.agents if by_agent else terms
        return float(loss / divisor), accuracy, (gradient / divisor).to(row.dtype)

    def _extra_metrics(self, point: Point) -> dict[str, float]:
        """Rank 0 computes them on all the data, since F1 of parts, say, cannot be averaged."""
        if not self.metrics:
            return {}
        needs_data = not all(isinstance(metric, ReferenceMetric) for metric in self.metrics)
        if needs_data and not self._has_gathered:
            self._metric_samples = self.test or self.evaluation or self._gather_shards()
            self._has_gathered = True
        values = []
        if self.world.rank == 0:
            values = [self._extra_metric(metric, point) for metric in self.metrics]
        columns = [metric.column() for metric in self.metrics]
        return dict(zip(columns, self.world.broadcast(values), strict=True))

    def _gather_shards(self) -> Samples | None:
        """All agents' data on rank 0, and None on the others."""
        blocks = self.world.gather(mapped(lambda part: part.to("cpu"), joined(self.shards)))
        device = self.autograd.parameters[0].device
        return mapped(lambda part: part.to(device), joined(blocks)) if blocks else None

    def _extra_metric(self, metric: Metric, point: Point) -> float:
        if isinstance(metric, ReferenceMetric):
            assert self.reference
            return metric.gap(point, self.reference)
        if not point.x.isfinite().all():
            return math.nan
        assert self._metric_samples
        inputs, targets = self._metric_samples
        autograd = self.autograd
        with (
            autograd.evaluating(point.x),
            torch.no_grad(),
            blamed(f"the metric {metric.column()} fails"),
        ):
            if isinstance(metric, ClassMetric):
                return self._class_metric(metric, inputs, targets)
            return float(
                metric.value(
                    autograd.module, autograd.model_inputs(inputs), autograd.model_inputs(targets)
                )
            )

    def _class_metric(self, metric: ClassMetric, inputs: Tree, targets: Tree) -> float:
        classified = self.autograd.loss.classified(self.autograd.outputs(inputs), targets)
        if classified is None:
            raise DstormError(
                f"the metric {metric.column()} needs class labels, and an output for each class"
                " or the loss logistic: give one-hot or soft labels as the numbers of their"
                " classes, or write a `dstorm.Loss` with `classified`"
            )
        scores = classified[0].double().cpu()
        labels = classified[1].cpu()
        is_class = (labels >= 0) & (labels < scores.shape[1])  # and not, say, an ignored label
        scores = scores[is_class].clamp(min=_RULED_OUT)
        if not len(scores) or not scores.isfinite().all():
            return math.nan
        return float(metric.score(scores, labels[is_class]))

    def _all_reduce(self, values: Tensor) -> Tensor:
        """The sum over all ranks."""
        total = self.world.sum(np.ascontiguousarray(values.cpu().numpy()))
        return torch.from_numpy(total).to(values.device).view(values.shape)
