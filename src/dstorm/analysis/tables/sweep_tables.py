"""The tables of sweeps: their points, and the slopes through them."""

from dstorm.analysis.results import Results
from dstorm.analysis.statistics import Estimate
from dstorm.analysis.sweeps import measure_sweeps, slope_interval
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import INTERVAL_COLUMNS, interval_record
from dstorm.analysis.tables.table import Cell, Section, Table


def sweeps_table(results: Results) -> Table | None:
    caption = "The mean over seeds at each point, with its 95% interval."
    columns = ["sweep", "line", "experiment", "method", "setting", "value", "quantity", "fitted"]
    table = Table("Sweeps", caption, [*columns, "runs", *INTERVAL_COLUMNS])
    for sweep in measure_sweeps(results):
        rows = []
        for line in sweep.lines:
            for point in line.points:
                seeds = Cell(f"{point.y.n} of {point.runs}", "" if point.fitted else "not fitted")
                value = cells.with_interval(point.y, sweep.quantity)
                rows.append([Cell(line.display_name), Cell(f"{point.x:,.10g}"), seeds, value])
                record = {
                    "sweep": sweep.title,
                    "line": line.name,
                    "experiment": point.experiment,
                    "method": point.method,
                    "setting": sweep.options.setting,
                    "value": point.x,
                    "quantity": sweep.y_title,
                    "fitted": point.fitted,
                    "runs": point.runs,
                }
                table.records.append(record | interval_record(point.y))
        header = ["Line", sweep.options.setting, "Seeds", sweep.y_title]
        table.sections.append(Section(sweep.title, header, rows, sweep.notes))
    return table if table.sections else None


def slopes_table(results: Results) -> Table | None:
    caption = (
        "The least-squares slope of each line's means on log axes, with its 95% interval. A point "
        "is not fitted if a run diverged or missed the target, or if it is not above zero."
        " Points that lie on no line get no slope."
    )
    columns = ["sweep", "line", "points", "slope", "low", "high", "reference_slope", "note"]
    table = Table("Slopes", caption, columns)
    for sweep in measure_sweeps(results):
        reference = sweep.options.reference_slope
        rows = []
        for line in sweep.lines:
            slope = line.slope
            points = Cell(f"{slope.n} of {len(line.points)}")
            name = Cell(line.display_name)
            rows.append([name, points, _slope_cell(slope), _reference_cell(reference, slope)])
            values = (slope.n, slope.mean, slope.low, slope.high, reference, slope.why)
            table.records.append(dict(zip(columns, (sweep.title, line.name, *values), strict=True)))
        notes = [f"{sweep.y_title}, against {sweep.options.setting}.", *sweep.notes]
        header = ["Line", "Points", "Slope", "Reference"]
        table.sections.append(Section(sweep.title, header, rows, notes))
    return table if table.sections else None


def _slope_cell(slope: Estimate) -> Cell:
    if not slope.known:
        return cells.missing(slope.why)
    return Cell(f"{slope.mean:.2f}", slope_interval(slope))


def _reference_cell(reference: float | None, slope: Estimate) -> Cell:
    if reference is None:
        return cells.missing("none stated")
    side = "inside" if slope.low <= reference <= slope.high else "outside"
    return Cell(f"{reference:.2f}", f"{side} the interval" if slope.has_interval else "")
