"""A results folder in memory: its experiments, and the metrics and costs that each one shows."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dstorm.analysis.csv_files import FORMAT_1_COLUMNS, Row, Run, read_candidates, read_runs
from dstorm.analysis.report_options import ExperimentReport, StudyReport
from dstorm.analysis.statistics import Rounding
from dstorm.analysis.stored_settings import SweptDefaults, Varied, read_setting
from dstorm.analysis.study_json import StoredExperiment, read_study_json
from dstorm.base.errors import SettingsError
from dstorm.base.quantities import COSTS, METRICS, Cost, Quantity, added_metrics, counted_costs

VALUE_ERROR = 8
"""The relative error of a computed value, in units of its type's machine epsilon."""
ITERATE_ERROR = 100
"""The same for weights that have converged, in which many iterations' errors have added up."""


@dataclass(frozen=True)
class Experiment:
    """An experiment that was run, with each method's runs and its tuning candidates."""

    name: str
    options: ExperimentReport
    stored: StoredExperiment
    runs: dict[str, list[Run]]
    candidates: list[Row]

    def setting(self, path: str, default: Any = None) -> Any:
        """A setting that it was run with, by a key path such as `tuning.select`."""
        return read_setting(self.stored.settings, path, default)

    def _has(self, quantity: Quantity) -> bool:
        """False for a quantity that was left out, or that dstorm gained after this was run."""
        if quantity.column == "stationarity":
            return self.setting("measure.stationarity", True)
        return quantity.column in FORMAT_1_COLUMNS or any(
            quantity.column in run.columns for runs in self.runs.values() for run in runs
        )

    @property
    def costs(self) -> dict[str, Cost]:
        counted = counted_costs(self.stored.settings)
        return {name: cost for name, cost in counted.items() if self._has(cost)}

    @property
    def added_metrics(self) -> dict[str, Quantity]:
        """Those that its settings `metrics` and `measure` ask for."""
        return added_metrics(self.stored.settings)

    @property
    def metrics(self) -> dict[str, Quantity]:
        """All that it has a column for."""
        built_in = {name: metric for name, metric in METRICS.items() if self._has(metric)}
        return built_in | self.added_metrics

    def metric(self, name: str) -> Quantity:
        """A metric by name. The options may name one that was added since it ran."""
        return (METRICS | self.added_metrics).get(name) or Quantity(name, name, "other")

    @property
    def tuning_quality(self) -> Quantity:
        """What the Pareto front weighs against stationarity, named after the rows it is on."""
        if self.setting("tuning.score_on") == "train":
            return METRICS["train_loss"]
        has_classes = self.stored.data.task == "classification"
        return self.as_scored(METRICS["test_accuracy_pct" if has_classes else "test_loss"])

    def as_scored(self, metric: Quantity) -> Quantity:
        """A test metric with the title of the rows on which tuning candidates are scored."""
        if not metric.validation_column or self.setting("tuning.score_on") in ("test", "train"):
            return metric
        title = metric.title.replace("Test", "Validation").replace("test", "validation")
        return replace(metric, title=title)

    def rounding(self, metric: Quantity) -> Rounding:
        """What rounding in the runs' type may do to a metric. Every comparison goes by this."""
        epsilon = float(np.finfo(self.setting("dtype", "float32")).eps)
        share = VALUE_ERROR * epsilon
        drift = ITERATE_ERROR * epsilon
        kinds = {entry["name"]: entry["kind"] for entry in self.setting("metrics", [])}
        column = metric.at_each_agent or metric.column
        kind = kinds.get(column, column)
        # The size of the weights is not recorded, so the values at the start give the scale.
        loss_floor = drift**2 * self._least("objective", record=0)
        if kind == "distance":
            return Rounding(share, drift * self._least(metric.column, record=0))
        if kind == "suboptimality":  # a difference of two objectives
            return Rounding(share, loss_floor + share * self._least("objective", record=-1))
        if kind in ("stationarity", "consensus"):
            return Rounding(share, loss_floor + drift**2 * self._least("stationarity", record=0))
        return Rounding(share, loss_floor if kind in METRICS and metric.scale == "loss" else 0)

    def _least(self, column: str, record: int) -> float:
        """The least size that a column has in this record of any run; 0 if it has no value."""
        runs = [run for runs in self.runs.values() for run in runs if column in run.columns]
        sizes = [abs(float(run.columns[column][record])) for run in runs]
        return min(filter(np.isfinite, sizes), default=0.0)

    @property
    def table_metrics(self) -> list[Quantity]:
        """The metrics that suit its data, with the objective first and added ones last."""
        data = self.stored.data
        suited = [
            metric
            for metric in self.metrics.values()
            if data.task in metric.shown_for and (data.test_rows or not metric.validation_column)
        ]
        return sorted(suited, key=lambda metric: metric.column != "objective")

    @property
    def summary_metrics(self) -> list[Quantity]:
        """The table metrics, less those that say nothing under its regulariser."""
        kind = self.setting("regularizer.kind")
        bounds = (self.setting("regularizer.lower"), self.setting("regularizer.upper"))
        hidden = set()
        if kind in (None, "none", "box", "l2_ball"):  # these add nothing to the loss
            hidden.add("objective")
        if kind in ("none", "squared_l2", "l2_ball", "box") and 0 not in bounds:  # make no zeros
            hidden.add("nonzeros_pct")
        return [metric for metric in self.table_metrics if metric.column not in hidden]

    @property
    def figure_metrics(self) -> list[Quantity]:
        """The summary metrics with only one of objective and training loss.

        That is the objective if it is among them, unless a paper's values are to be reproduced.
        """
        metrics = self.summary_metrics
        shows_objective = METRICS["objective"] in metrics and not self.options.published
        hidden = "train_loss" if shows_objective else "objective"
        return [metric for metric in metrics if metric.column != hidden]


@dataclass(frozen=True)
class Results:
    """Everything in a results folder but its runs/."""

    name: str
    description: str
    source: str
    """The path of the study file."""
    options: StudyReport
    settings: dict[str, dict[str, Any]]
    """The latest settings of every experiment, run or not, in the study's order."""
    reports: dict[str, ExperimentReport]
    """The report options of every experiment, run or not."""
    experiments: dict[str, Experiment]
    """Those that were run."""
    varied: Varied
    swept_defaults: SweptDefaults

    @property
    def metrics(self) -> dict[str, Quantity]:
        """Every metric that the report options may name, whether or not it has values."""
        as_run = [experiment.stored.settings for experiment in self.experiments.values()]
        metrics = dict(METRICS)
        for settings in [*self.settings.values(), *as_run]:
            metrics |= added_metrics(settings)
        return metrics

    @property
    def metric_columns(self) -> list[str]:
        """The names of `metrics`, less those that dstorm gained after all experiments ran."""
        too_new = METRICS.keys() - FORMAT_1_COLUMNS
        for experiment in self.experiments.values():
            too_new -= experiment.metrics.keys()
        return [name for name in self.metrics if name not in too_new]

    @property
    def costs(self) -> dict[str, Cost]:
        """Those that any experiment has. If nothing was run, those that any would have."""
        if not self.experiments:
            return counted_costs({})
        names = {name for experiment in self.experiments.values() for name in experiment.costs}
        return {name: cost for name, cost in COSTS.items() if name in names}

    def experiments_named(self, names: list[str]) -> list[Experiment]:
        """Those of these experiments that were run."""
        return [self.experiments[name] for name in names if name in self.experiments]

    def why_not_run(self, name: str) -> str:
        reason = self.reports[name].not_run or "it has no results in this folder yet"
        return f"not run: {reason.removesuffix('.')}"


def read_results(folder: Path) -> Results:
    """Read study.json, curves/ and tuning/, and check the report options against them."""
    study = read_study_json(folder)
    settings = dict(study.settings.experiments)
    for name, stored in study.experiments.items():
        if name not in settings:
            settings[name] = stored.settings
            stored.warnings.append(
                "the study file no longer has it: remove it with `dstorm clean STUDY --remove`"
            )
    try:
        options = StudyReport.parse(study.settings.report or {})
        reports = {
            name: ExperimentReport.parse(read_setting(settings[name], "report", {}))
            for name in settings
        }
        if faults := options.faults(settings, study.settings.varied, study.settings.swept_defaults):
            raise SettingsError(faults)
    except SettingsError as error:
        heading = f"{folder / 'study.json'} has report options that are wrong:"
        raise SettingsError(error.faults, heading) from None

    experiments = {}
    for name in settings:
        if stored_experiment := study.experiments.get(name):
            experiments[name] = Experiment(
                name=name,
                options=reports[name],
                stored=stored_experiment,
                candidates=read_candidates(folder, stored_experiment),
                runs=read_runs(folder, stored_experiment),
            )
    return Results(
        name=study.name,
        description=study.description or "",
        source=study.source,
        options=options,
        settings=settings,
        reports=reports,
        experiments=experiments,
        varied=study.settings.varied,
        swept_defaults=study.settings.swept_defaults,
    )
