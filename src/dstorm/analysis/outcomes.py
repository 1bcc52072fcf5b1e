"""What became of each method's runs, and which of them its means are taken over."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dstorm.analysis.csv_files import Run
from dstorm.analysis.results import Experiment
from dstorm.analysis.statistics import Estimate, Sample, run_average
from dstorm.analysis.study_json import StoredData
from dstorm.analysis.window import in_window
from dstorm.base.quantities import Cost, Quantity, TaskKind

CENTRALISED = " (centralised)"


@dataclass(frozen=True)
class Outcome:
    """One method's runs in one experiment."""

    label: str
    centralized: bool
    task: TaskKind
    window: dict[str, Any] | None
    budget: dict[str, Any] | None
    runs: list[Run]
    kept: list[Run]
    """The runs behind every mean and curve."""
    all_zero: list[Run]
    """The runs that fell to the all-zero model, kept or not."""
    left_out: dict[str, list[Run]]
    """The runs that are not kept, by reason."""

    @property
    def display_name(self) -> str:
        return self.label + (CENTRALISED if self.centralized else "")

    @property
    def diverged(self) -> list[Run]:
        return [run for run in self.runs if run.diverged]

    def has_column(self, quantity: Quantity) -> bool:
        """Whether there are kept runs, and they recorded this quantity."""
        return bool(self.kept) and quantity.column in self.kept[0].columns

    def _why_none_kept(self) -> str:
        if len(self.diverged) == len(self.runs):
            return "diverged" if self.runs else "no runs"
        return "diverged or all-zero" if self.diverged else "all-zero"

    def _needs_classes(self, metric: Quantity) -> bool:
        """Whether the metric has no values because the task is not classification."""
        return metric.needs_classes and self.task != "classification"

    def sample(self, metric: Quantity, over: str = "window") -> Sample:
        """Each kept run's mean of `metric`, over the "window" or over the whole "run"."""
        if self._needs_classes(metric):
            why = "no accuracy in regression" if self.task == "regression" else "no labels"
            return Sample(why=why)
        if self.runs and metric.column not in self.runs[0].columns:
            return Sample(why="not measured")
        if not self.kept:
            return Sample(why=self._why_none_kept())
        values = {}
        for run in self.kept:
            column = run.columns[metric.column]
            if over == "run":
                values[run.seed] = run_average(run.columns["iteration"], column)
                continue
            inside = in_window(run.columns, self.window, self.budget)
            if inside.any():
                values[run.seed] = float(column[inside].mean())
        if values and all(np.isnan(run.columns[metric.column]).all() for run in self.kept):
            return Sample(why="not measured")
        return Sample(values, "no record in window")

    def cost_to_reach(self, metric: Quantity, level: float, cost: Cost) -> Sample:
        """The cost at the first record at or past `level`, for each kept run that has one."""
        if self._needs_classes(metric) or not self.has_column(metric):
            return self.sample(metric)  # it is empty, and says why
        if not self.has_column(cost):
            return Sample(why="not simulated" if cost.needs_clock else "not measured")
        costs = {}
        for run in self.kept:
            values = run.columns[metric.column]
            reached = values >= level if metric.higher_is_better else values <= level
            if reached.any():
                costs[run.seed] = float(run.columns[cost.column][reached.argmax()])
        return Sample(costs, "not reached")

    def is_complete(self, estimate: Estimate) -> bool:
        """Whether no run diverged, and every kept run went into `estimate`."""
        return estimate.n == len(self.kept) and not self.diverged

    def notes(self) -> Iterator[str]:
        """A sentence for each way in which runs were left out or went wrong."""
        kept = {run.seed for run in self.kept}
        groups = {f"{why}; left out": runs for why, runs in self.left_out.items()}
        groups["fell to the all-zero model; kept in the mean"] = [
            run for run in self.all_zero if run.seed in kept
        ]
        groups["had no record in the window; left out of its means"] = [
            run for run in self.kept if not in_window(run.columns, self.window, self.budget).any()
        ]
        for what, runs in groups.items():
            if runs:
                seeds = "seeds " if len(runs) > 1 else "seed "
                seeds += ", ".join(str(run.seed) for run in runs)
                yield f"{self.label}: {len(runs)} of {len(self.runs)} runs ({seeds}) {what}."


def fell_to_zero(run: Run, data: StoredData) -> bool:
    """Whether a run ends with next to no weights, and has learnt nothing from the features.

    Sparsity alone would not do: a good model of wide data can have under 1% non-zeros.
    """
    nonzeros = run.columns["nonzeros_pct"][-1]
    loss = run.columns["train_loss"]
    constant_loss = loss[0]
    if data.class_counts:  # the best constant prediction has the entropy of the classes as its loss
        shares = np.array([count for count in data.class_counts if count]) / sum(data.class_counts)
        constant_loss = -shares @ np.log(shares)
    return bool(nonzeros == 0 or (nonzeros < 1 and loss[-1] >= 0.98 * constant_loss))


def _outcome(experiment: Experiment, label: str) -> Outcome:
    runs = experiment.runs[label]
    window = experiment.setting("window")
    budget = experiment.setting("budget")

    def loss_in_window(run: Run) -> float:
        values = run.columns["train_loss"][in_window(run.columns, window, budget)]
        return float(values.mean()) if len(values) and np.isfinite(values).all() else math.inf

    kept = [run for run in runs if not run.diverged]
    all_zero = [run for run in kept if fell_to_zero(run, experiment.stored.data)]
    left_out = {"diverged": [run for run in runs if run.diverged]}
    if experiment.options.leave_out_all_zero:
        left_out["fell to the all-zero model"] = all_zero
        kept = [run for run in kept if not fell_to_zero(run, experiment.stored.data)]
    if count := experiment.options.keep_best:
        best = {run.seed for run in sorted(kept, key=loss_in_window)[:count]}
        left_out[f"fell outside the best {count}"] = [run for run in kept if run.seed not in best]
        kept = [run for run in kept if run.seed in best]
    return Outcome(
        label=label,
        centralized=experiment.stored.methods[label].centralized,
        task=experiment.stored.data.task,
        window=window,
        budget=budget,
        runs=runs,
        kept=kept,
        all_zero=all_zero,
        left_out=left_out,
    )


def outcomes(experiment: Experiment) -> dict[str, Outcome]:
    """Each method's outcome, in the study's order."""
    return {label: _outcome(experiment, label) for label in experiment.runs}


def display_names(experiments: Iterable[Experiment]) -> dict[str, str]:
    """For the label of each method in these experiments, what a legend calls it."""
    return {
        label: method.display_name
        for experiment in experiments
        for label, method in outcomes(experiment).items()
    }


def measure_notes(experiment: Experiment) -> list[str]:
    """Sentences on what the records leave out."""
    notes = []
    if rows := experiment.setting("measure.rows"):
        notes.append(f"Training metrics are taken on at most {rows:,} fixed rows of each agent.")
    if not experiment.setting("measure.stationarity", True):
        notes.append("Stationarity was not measured.")
    if experiment.setting("network.attack"):
        notes.append("The metrics are taken at the weights of the honest agents alone.")
    return notes


def disclosures(experiment: Experiment) -> list[str]:
    """Sentences on every option and failure that decides what goes into the means."""
    notes = measure_notes(experiment)
    if best := experiment.options.keep_best:
        notes.append(f"Of each method's seeds, only the best {best} by training loss are kept.")
    if experiment.options.leave_out_all_zero:
        fallen = sum(len(outcome.all_zero) for outcome in outcomes(experiment).values())
        notes.append(f"Runs that fell to the all-zero model are left out: {fallen} did.")
    return notes + [note for outcome in outcomes(experiment).values() for note in outcome.notes()]
