"""The report's tuning section: each method's candidates, as a table and as points of a chart."""

import math
from typing import Any

from dstorm.analysis.candidates import Candidate, candidates_of
from dstorm.analysis.report.chart_data import json_numbers
from dstorm.analysis.results import Experiment
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.table import Cell, Section
from dstorm.base.quantities import METRICS, Quantity

_CANDIDATE_FLAGS = {
    "chosen": "chosen",
    "final_status": "finalist",
    "pareto": "Pareto front",
    "at_edge": "edge of the grid",
}


def tuned_alike(experiments: list[Experiment]) -> list[list[Experiment]]:
    """Groups of experiments that share all their tuning runs."""
    groups: dict[str, list[Experiment]] = {}
    for experiment in experiments:
        if experiment.candidates:
            key = [experiment.candidates, experiment.setting("tuning"), experiment.options.front]
            groups.setdefault(repr(key), []).append(experiment)
    return list(groups.values())


def tuned_methods(experiment: Experiment) -> list[dict[str, Any]]:
    """For each tuned method, its candidates as a table and as points for report.js."""
    quality = experiment.tuning_quality
    x_metric = experiment.metrics.get("stationarity", METRICS["objective"])
    # The quality stands in for the training loss and the test metrics.
    metrics = [
        metric
        for metric in experiment.table_metrics
        if metric.column in METRICS
        and metric.column != "train_loss"
        and not metric.validation_column
    ]
    metrics += [quality, *map(experiment.as_scored, experiment.added_metrics.values())]
    methods = []
    for label, grid in candidates_of(experiment).items():
        points = []
        for candidate in grid:
            x, y = json_numbers([candidate.score(x_metric), candidate.score(quality)])
            if x is not None and y is not None:
                points.append(
                    [x, y, candidate.row["candidate"], candidate.row["pareto"], candidate.chosen]
                )
        rows = [_candidate_row(candidate, metrics) for candidate in grid]
        chosen = next((candidate.row for candidate in grid if candidate.chosen), None)
        methods.append(
            {
                "label": label,
                "choice": chosen["candidate"] if chosen else "no candidate was chosen",
                "at_edge": bool(chosen and chosen["at_edge"]),
                "diverged": sum(candidate.diverged for candidate in grid),
                "section": Section(label, cells.header(["Candidate"], metrics), rows),
                "chart": {
                    "label": label,
                    "title": quality.title,
                    "xTitle": x_metric.title,
                    "points": points,
                },
            }
        )
    return methods


def _candidate_row(candidate: Candidate, metrics: list[Quantity]) -> list[Cell]:
    flags = ", ".join(text for flag, text in _CANDIDATE_FLAGS.items() if candidate.row.get(flag))
    row = [Cell(candidate.row["candidate"], flags, "bold" if candidate.chosen else "")]
    for metric in metrics:
        # Not `candidate.score`: the table shows whatever a diverged run has stored.
        value = candidate.row.get(metric.score_column, math.nan)
        if math.isnan(value):
            row.append(cells.missing("diverged" if candidate.diverged else "not measured"))
        else:
            row.append(Cell(metric.write(value)))
    return row
