"""The metrics of a run, at the agents' average and on all the data. Methods never see them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.network.transport.world import World
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.backend import Backend
from dstorm.problem.penalties import BoundPenalty
from dstorm.problem.regularizers import Bound
from dstorm.problem.samples.trees import Samples, count, joined, mapped, rows_of, widened
from dstorm.training.evaluation.extra_metrics import FromReference, Metric, OfClasses, Point

Prox = Callable[[Tensor, float], Tensor]
ZERO = 1e-6
"""An entry no larger than this in size counts as zero."""


def gradient_mapping(x: Tensor, gradient: Tensor, prox: Prox, step: float) -> Tensor:
    """P(x, y, η) = (x − prox_η(x − η y))/η, row by row: the paper's Definition 1."""
    return (x - prox(x - step * gradient, step)) / step


def stationarity(x: Tensor, gradients: Tensor, prox: Prox, step: float, lipschitz: float) -> float:
    """The paper's Definition 2: mean over agents of ‖P(xᵢ, ∇f(xᵢ), η)‖² + L²‖xᵢ − x̄‖².

    `x` has a row for each agent, and `gradients` the gradient of the *global* loss at each row.
    `prox(rows, step)` is the regulariser's proximal map.
    """
    optimality = gradient_mapping(x, gradients, prox, step).square().sum()
    return float(optimality + lipschitz**2 * (x - x.mean(0)).square().sum()) / len(x)


def share_of(rows: int, agents: int, own: range) -> list[slice]:
    """Common data is cut by agent, not by rank, so that its sums agree at every rank count."""
    return [slice(agent * rows // agents, (agent + 1) * rows // agents) for agent in own]


@dataclass
class Evaluator:
    """Every method here is a collective: all ranks call it together, and get the same values."""

    backend: Backend
    autograd: Autograd
    regularizer: Bound
    penalty: BoundPenalty | None
    shards: list[Samples]
    """This rank's. They stand behind the training metrics, unless there is an `evaluation` set."""
    evaluation: Samples | None
    test: Samples | None
    world: World
    agents: int
    metrics: list[Metric]
    reference: Point | None = None
    _gathered: list[Samples | None] = field(default_factory=list)

    def average(self, rows: Tensor) -> Tensor:
        blocks = rows.split(max(1, 2**22 // max(1, rows[0].numel())))  # each is copied to float64
        total = reduce(torch.add, (block.sum(0, dtype=torch.float64) for block in blocks))
        mean = self._everywhere(total) / self.agents
        return (mean if rows.is_floating_point() else mean.round()).to(rows.dtype)

    def average_buffers(self) -> None:
        buffers = self.autograd.buffers
        buffers.check_untracked()
        buffers.mean = {name: self.average(rows) for name, rows in buffers.stacked().items()}

    def __call__(self, x: Tensor, before_mixing: Tensor) -> dict[str, float]:
        self.average_buffers()
        mean = self.average(x)
        train_loss, gradient = self.smooth(mean)
        spread = widened(x - mean).square_().sum(1).sum(dtype=torch.float64)
        nonzeros = (before_mixing.abs() > ZERO).count_nonzero().double()
        consensus, nonzero_count = self._everywhere(torch.stack([spread, nonzeros])).tolist()
        at, slope = widened((mean[None], gradient[None]))
        mapping = gradient_mapping(at, slope, self.regularizer.prox, 1.0)
        point = Point(mean, train_loss + self._regularizer(mean))
        return {
            "train_loss": train_loss,
            "objective": point.objective,
            "consensus": consensus,
            "stationarity": float(mapping.square().sum()) + consensus,
            "nonzeros_pct": 100 * nonzero_count / (self.agents * x.shape[1]),
            **self._held_out(point),
        }

    def of_model(self, row: Tensor) -> dict[str, float]:
        """The metrics that one set of weights has on its own. Only exact zeros count here."""
        loss = self.smooth(row, gradient=False)[0]
        point = Point(row, loss + self._regularizer(row))
        nonzeros = 100 * int(row.count_nonzero()) / len(row)
        own = {"train_loss": loss, "objective": point.objective, "nonzeros_pct": nonzeros}
        return own | self._held_out(point)

    def measure_from(self, reference: Tensor, dtype: torch.dtype) -> None:
        row = reference.to(dtype)
        self.reference = Point(reference, self.smooth(row, False)[0] + self._regularizer(row))

    def smooth(self, row: Tensor, gradient: bool = True) -> tuple[float, Tensor]:
        """f and, if asked for, its gradient."""
        by_agent = self.evaluation is None
        parts = self.shards if self.evaluation is None else self._share(self.evaluation)
        loss, _, slopes = self._means(row, parts, gradient, by_agent)
        if self.penalty:
            loss += float(self.penalty.value(row[None]))
            if gradient:
                self.penalty.add_gradient(slopes[None], row[None], 1.0)
        return loss, slopes

    def _regularizer(self, row: Tensor) -> float:
        value = float(self.regularizer.value(row[None]))
        overflowed = math.isinf(value) and row.itemsize < 4
        return float(self.regularizer.value(row[None].float())) if overflowed else value

    def _held_out(self, point: Point) -> dict[str, float]:
        loss, accuracy = math.nan, math.nan
        if self.test is not None:
            loss, accuracy, _ = self._means(point.x, self._share(self.test), False, False)
        return {"test_loss": loss, "test_accuracy_pct": 100 * accuracy, **self._extra(point)}

    def _share(self, common: Samples) -> list[Samples]:
        """This rank's part of a set that every rank has. One that cannot be cut is rank 0's."""
        cuttable = self.autograd.chunks_in_evaluation and count(common) >= 2 * self.agents
        if not cuttable or self.autograd.loss.terms(*common) is None:
            return [common] * (self.world.rank == 0)
        cuts = share_of(count(common), self.agents, self.world.agents(self.agents))
        return [rows_of(common, cut) for cut in cuts]

    def _means(
        self, row: Tensor, parts: list[Samples], gradient: bool, by_agent: bool
    ) -> tuple[float, float, Tensor]:
        """The loss, the share of correct answers and the gradient: of the parts as one set, or
        as the mean of the agents' means."""
        numbers, slopes = np.zeros(4), row.new_zeros(gradient * len(row), dtype=torch.float64)
        for samples in parts:
            totals = self.backend.totals(row, *samples, gradient)
            own = np.array(
                [*map(float, (totals.loss, totals.terms, totals.correct, totals.judged))]
            )
            with np.errstate(all="ignore"):
                weight = 1 / own[1] if by_agent else 1.0
                numbers += weight * own
            if totals.gradient is not None:
                slopes.add_(totals.gradient, alpha=weight)
        sums = self._everywhere(torch.cat([torch.from_numpy(numbers).to(slopes), slopes]))
        accuracy = math.nan if sums[0].isnan() else float(sums[2] / sums[3])
        terms = self.agents if by_agent else sums[1]
        return float(sums[0] / terms), accuracy, (sums[4:] / terms).to(row.dtype)

    def _extra(self, point: Point) -> dict[str, float]:
        if not self.metrics:
            return {}
        needs_data = not all(isinstance(metric, FromReference) for metric in self.metrics)
        if needs_data and not self._gathered:
            self._gathered = [self._judged()]
        samples = self._gathered[0] if needs_data else None
        first = self.world.rank == 0
        values = [self._measure(metric, point, samples) for metric in self.metrics if first]
        return dict(
            zip(map(Metric.column, self.metrics), self.world.broadcast(values), strict=True)
        )

    def _judged(self) -> Samples | None:
        """On rank 0, all that a metric is taken on: F1 of parts, say, cannot be averaged."""
        if common := self.test or self.evaluation:
            return common
        blocks = self.world.gather(mapped(lambda part: part.to("cpu"), joined(self.shards)))
        device = self.autograd.parameters[0].device
        return mapped(lambda part: part.to(device), joined(blocks)) if blocks else None

    def _measure(self, metric: Metric, point: Point, samples: Any) -> float:
        if isinstance(metric, FromReference):
            assert self.reference
            return metric.gap(point, self.reference)
        if not point.x.isfinite().all():
            return math.nan
        autograd = self.autograd
        with (
            autograd.evaluating(point.x),
            torch.no_grad(),
            blamed(f"the metric {metric.column()} fails"),
        ):
            if not isinstance(metric, OfClasses):
                return float(metric.value(autograd.module, *map(autograd.given, samples)))
            if (
                found := autograd.loss.classified(autograd.outputs(samples[0]), samples[1])
            ) is None:
                raise DstormError(
                    f"the metric {metric.column()} needs class labels, and an output for each class"
                    " or the loss logistic"
                )
            scores, labels = found[0].double().cpu(), found[1].cpu()
            counted = (labels >= 0) & (labels < scores.shape[1])
            finite = scores.isfinite().all()
            return float(metric.score(scores[counted], labels[counted])) if finite else math.nan

    def _everywhere(self, values: Tensor) -> Tensor:
        total = self.world.sum(np.ascontiguousarray(values.cpu().numpy()))
        return torch.from_numpy(total).to(values.device).view(values.shape)
