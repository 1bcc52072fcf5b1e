"""What became of each method's runs, and which of them its means are taken over."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dstorm.analysis.results import Data, Experiment, Run
from dstorm.analysis.statistics import Estimate, Sample, run_average
from dstorm.analysis.window import in_window
from dstorm.base.quantities import Quantity

CENTRALISED = " (centralised)"


@dataclass(frozen=True)
class Outcome:
    """One method's runs in one experiment."""

    label: str
    centralized: bool
    task: str
    window: dict[str, Any] | None
    runs: list[Run]
    kept: list[Run]
    """The runs behind every mean and curve."""
    all_zero: list[Run]
    left_out: dict[str, list[Run]]
    """The other runs, by reason."""

    @property
    def shown(self) -> str:
        return self.label + (CENTRALISED if self.centralized else "")

    @property
    def diverged(self) -> list[Run]:
        return [run for run in self.runs if run.diverged]

    def _why_empty(self) -> str:
        if len(self.diverged) == len(self.runs):
            return "diverged" if self.runs else "no runs"
        return "diverged or all-zero" if self.diverged else "all-zero"

    def _lacks(self, metric: Quantity) -> bool:
        return metric.column == "test_accuracy_pct" and self.task != "classification"

    def sample(self, metric: Quantity, over: str = "window") -> Sample:
        """Each kept run's mean of `metric`, over the window or over the whole run."""
        if self._lacks(metric):
            return Sample(
                why="no accuracy in regression" if self.task == "regression" else "no labels"
            )
        if self.runs and metric.column not in self.runs[0].columns:
            return Sample(why="not measured")
        if not self.kept:
            return Sample(why=self._why_empty())
        values = {}
        for run in self.kept:
            column = run.columns[metric.column]
            if over == "run":
                values[run.seed] = run_average(run.columns["iteration"], column)
            elif (inside := in_window(run.columns, self.window)).any():
                values[run.seed] = float(column[inside].mean())
        if values and all(np.isnan(run.columns[metric.column]).all() for run in self.kept):
            return Sample(why="not measured")
        return Sample(values, "no record in window")

    def cost_to_reach(self, metric: Quantity, level: float, cost: Quantity) -> Sample:
        """The cost at the first record at or past `level`, for each kept run that has one."""
        if self._lacks(metric) or not self.kept or metric.column not in self.kept[0].columns:
            return self.sample(metric)
        if cost.column not in self.kept[0].columns:
            return Sample(why="not simulated")
        costs = {}
        for run in self.kept:
            values = run.columns[metric.column]
            there = values >= level if metric.higher_is_better else values <= level
            if there.any():
                costs[run.seed] = float(run.columns[cost.column][there.argmax()])
        return Sample(costs, "not reached")

    def is_complete(self, estimate: Estimate) -> bool:
        """Whether no run diverged, and every kept one has a value in it."""
        return estimate.n == len(self.kept) and not self.diverged

    def notes(self) -> Iterator[str]:
        """A sentence for each way in which runs were left out or went wrong."""
        kept = {run.seed for run in self.kept}
        groups = {f"{why}; left out": runs for why, runs in self.left_out.items()}
        groups["fell to the all-zero model; kept in the mean"] = [
            run for run in self.all_zero if run.seed in kept
        ]
        groups["had no record in the window; left out of its means"] = [
            run for run in self.kept if not in_window(run.columns, self.window).any()
        ]
        for what, runs in groups.items():
            if runs:
                seeds = f"seed{'s' * (len(runs) > 1)} {', '.join(str(run.seed) for run in runs)}"
                yield f"{self.label}: {len(runs)} of {len(self.runs)} runs ({seeds}) {what}."


def fell_to_zero(run: Run, data: Data) -> bool:
    """Whether a run ends with next to no weights, and has learnt nothing from the features.

    Sparsity alone would not do: a good model of wide data can have under 1% non-zeros.
    """
    nonzeros, loss = run.columns["nonzeros_pct"][-1], run.columns["train_loss"]
    constant_loss = loss[0]
    if data.class_counts:
        shares = np.array([count for count in data.class_counts if count]) / sum(data.class_counts)
        constant_loss = -shares @ np.log(shares)
    return bool(nonzeros == 0 or (nonzeros < 1 and loss[-1] >= 0.98 * constant_loss))


def _outcome(experiment: Experiment, label: str) -> Outcome:
    options, record, runs = experiment.options, experiment.record, experiment.runs[label]
    window = record.settings.get("window")

    def loss(run: Run) -> float:
        values = run.columns["train_loss"][in_window(run.columns, window)]
        return float(values.mean()) if len(values) and np.isfinite(values).all() else math.inf

    kept = [run for run in runs if not run.diverged]
    all_zero = [run for run in kept if fell_to_zero(run, record.data)]
    left_out = {"diverged": [run for run in runs if run.diverged]}
    if options.leave_out_all_zero:
        left_out["fell to the all-zero model"] = all_zero
        kept = [run for run in kept if not fell_to_zero(run, record.data)]
    if best := options.keep_best:
        chosen = {run.seed for run in sorted(kept, key=loss)[:best]}
        left_out[f"fell outside the best {best}"] = [run for run in kept if run.seed not in chosen]
        kept = [run for run in kept if run.seed in chosen]
    centralized = record.methods[label].centralized
    return Outcome(
        label,
        centralized,
        record.data.task,
        window,
        runs,
        kept,
        all_zero,
        left_out,
    )


def outcomes(experiment: Experiment) -> dict[str, Outcome]:
    """Each method's outcome, in the study's order."""
    return {label: _outcome(experiment, label) for label in experiment.runs}


def describe_window(experiment: Experiment) -> str:
    for unit, span in (experiment.record.settings.get("window") or {}).items():
        if span is not None:
            return f"{unit.replace('_', ' ')} {span[0]:,.10g} to {span[1]:,.10g}"
    return "the last fifth of each run"


def disclosures(experiment: Experiment) -> list[str]:
    """Every choice and mishap that decides which runs an experiment's means are over."""
    notes = []
    if best := experiment.options.keep_best:
        notes.append(f"Of each method's seeds, only the best {best} by training loss are kept.")
    if experiment.options.leave_out_all_zero:
        fallen = sum(len(outcome.all_zero) for outcome in outcomes(experiment).values())
        notes.append(f"Runs that fell to the all-zero model are left out: {fallen} did.")
    return notes + [note for outcome in outcomes(experiment).values() for note in outcome.notes()]
