"""The table of what it costs each method to reach a target level of a metric."""

import math

import numpy as np

from dstorm.analysis.outcomes import disclosures, outcomes
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.stored_settings import given_cost
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import INTERVAL_COLUMNS, Part, interval_record
from dstorm.analysis.tables.table import Cell, Section, Table
from dstorm.base.quantities import Quantity


def targets_table(results: Results) -> Table:
    caption = (
        "The cost at the first record that meets the target: the mean over the kept runs that "
        "met it, with its 95% interval. Where some did not, the mean understates the cost."
    )
    columns = ["experiment", "method", "metric", "target", "cost", "runs", *INTERVAL_COLUMNS]
    return cells.fill(Table("Cost to reach a target", caption, columns), results, _targets)


def _targets(experiment: Experiment) -> Part:
    target = experiment.options.target
    metric = experiment.metric(target.metric)
    level = _default_level(experiment, metric) if target.value is None else target.value
    if math.isnan(level):
        why = f"There is no target: no method has a mean {metric.noun} in the window."
        return Part(Section(experiment.name, notes=[why]), [])
    costs = experiment.costs
    shown = {name: cost for name, cost in costs.items() if cost.in_target_table}
    header = ["Method", "Reached", *(cost.title for cost in shown.values())]
    section = Section(experiment.name, header, notes=_notes(experiment, metric, level))
    records = []
    for method in outcomes(experiment).values():
        spent = {
            name: method.cost_to_reach(metric, level, costs[name]).estimate() for name in costs
        }
        reached = Cell(f"{spent['iterations'].n} of {len(method.runs)}")
        values = [cells.with_interval(spent[name], cost) for name, cost in shown.items()]
        section.rows.append([Cell(method.display_name), reached, *values])
        key = {"method": method.label, "metric": metric.column, "target": level}
        for name, estimate in spent.items():
            records.append(
                key | {"cost": name, "runs": len(method.runs)} | interval_record(estimate)
            )
    return Part(section, records)


def _default_level(experiment: Experiment, metric: Quantity) -> float:
    """Nine tenths of the way from the start to the best mean; NaN if no method has a mean."""
    methods = outcomes(experiment).values()
    estimates = [method.sample(metric).estimate() for method in methods]
    means = [estimate.mean for estimate in estimates if estimate.known]
    if not means:
        return math.nan
    best = max(means) if metric.higher_is_better else min(means)
    floor = experiment.rounding(metric).floor
    if abs(best) < floor:  # noise must not set the target
        best = floor
    columns = [run.columns[metric.column] for method in methods for run in method.kept]
    finite = [column[np.isfinite(column)] for column in columns]
    start = np.mean([values[0] for values in finite if len(values)])
    if metric.scale == "residual" and min(start, best) > 0:  # these fall by powers of ten
        return float(f"{start**0.1 * best**0.9:.4g}")
    return float(f"{0.1 * start + 0.9 * best:.4g}")


def _notes(experiment: Experiment, metric: Quantity, level: float) -> list[str]:
    target = f"Target: {metric.noun} at {'least' if metric.higher_is_better else 'most'} {level:g}"
    if experiment.options.target.value is None:
        target += ", nine tenths of the way from the start to the best method's mean"
    notes = [f"{target}."]
    if abs(level) < experiment.rounding(metric).floor:
        notes.append("That is within rounding of zero, so chance may decide when a run meets it.")
    every = experiment.setting("record_every", 1)
    spacing = ("iterations", every) if isinstance(every, int) else given_cost(every)
    if spacing and every != 1:
        cost, gap = spacing
        unit = cost.replace("_", " ").replace("passes", "pass(es)")
        notes.append(
            f"Records are {gap:,.10g} {unit} apart. A run may have met the target that much "
            "sooner, and the intervals do not show this."
        )
    return notes + disclosures(experiment)
