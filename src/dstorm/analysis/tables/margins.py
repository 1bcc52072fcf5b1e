"""The table of which differences between methods are smaller than the gaps in their grids."""

import math

from dstorm.analysis.candidates import candidates_of, standings
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import Part
from dstorm.analysis.tables.table import Cell, Section, Table


def _margins(experiment: Experiment) -> Part:
    if not experiment.candidates:
        return Part(Section(experiment.name, notes=["Nothing was tuned."]), [])
    metrics = [metric for metric in experiment.figure_metrics if metric.ranked]
    rows = {label: dict.fromkeys(metrics, cells.missing("not ranked")) for label in experiment.runs}
    grids = candidates_of(experiment)
    records = []
    for metric in metrics:
        for standing in standings(experiment, metric):
            best, worst = standing.places
            places = str(best) if best == worst else f"{best} to {worst}"
            margin = standing.margin
            detail = f"(× {margin:.3g})" if metric.scale == "residual" else f"(± {margin:.2g})"
            chosen = [one for one in grids.get(standing.label, []) if one.chosen]
            if chosen and math.isnan(chosen[0].score(metric)):
                detail = "(not scored in tuning)"
            rows[standing.label][metric] = Cell(
                places, detail, "bold" if standing.is_coarse else ""
            )
            record = {
                "method": standing.label,
                "metric": metric.column,
                "mean": standing.mean,
                "margin": margin,
                "best_place": best,
                "worst_place": worst,
                "too_close": "; ".join(standing.too_close),
            }
            records.append(record)
    body = [[Cell(label), *row.values()] for label, row in rows.items()]
    return Part(Section(experiment.name, cells.header(["Method"], metrics), body), records)


def margins_table(results: Results) -> Table | None:
    if not any(experiment.candidates for experiment in results.experiments.values()):
        return None
    caption = (
        "The places that each method may have, and in brackets its margin: how much its result "
        "changes between the chosen candidate and a neighbour in the grid. Two methods that differ "
        "by less than either margin are not ranked. Bold: the margin is large."
    )
    columns = ["experiment", "method", "metric", "mean", "margin"]
    columns += ["best_place", "worst_place", "too_close"]
    return cells.fill(Table("What the grids leave open", caption, columns), results, _margins)
