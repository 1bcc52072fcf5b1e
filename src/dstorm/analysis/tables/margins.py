"""Which differences between methods are smaller than the gaps in their grids."""

from dstorm.analysis.candidates import standings
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import Part
from dstorm.analysis.tables.table import Cell, Section, Table

_COLUMNS = ["method", "metric", "mean", "margin", "best_place", "worst_place", "too_close"]


def _margins(experiment: Experiment) -> Part:
    if not experiment.candidates:
        return Section(experiment.name, notes=["Nothing was tuned."]), []
    metrics = [metric for metric in experiment.drawn if metric.ranked]
    rows = {label: dict.fromkeys(metrics, cells.missing("not ranked")) for label in experiment.runs}
    records = []
    for metric in metrics:
        for one in standings(experiment, metric):
            size = f"× {one.margin:.3g}" if metric.scale == "residual" else f"± {one.margin:.2g}"
            places = " to ".join(map(str, dict.fromkeys(one.places)))
            rows[one.label][metric] = Cell(places, f"({size})", "bold" if one.is_coarse else "")
            values = one.label, metric.column, one.mean, one.margin, *one.places
            records.append(dict(zip(_COLUMNS, (*values, "; ".join(one.too_close)), strict=True)))
    header = ["Method", *(metric.title for metric in metrics)]
    body = [[Cell(label), *row.values()] for label, row in rows.items()]
    return Section(experiment.name, header, body), records


def margins_table(results: Results) -> Table | None:
    if not any(experiment.candidates for experiment in results.experiments.values()):
        return None
    caption = (
        "The places that each method may have, and in brackets its margin: how much its result "
        "changes between the chosen candidate and a neighbour in the grid. Two methods that differ "
        "by less than either margin are not ranked. Bold: the margin is large."
    )
    table = Table("What the grids leave open", caption, ["experiment", *_COLUMNS])
    return cells.fill(table, results, _margins)
