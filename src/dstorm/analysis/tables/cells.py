"""How an estimate is put into a cell of a table, and into a row of its CSV."""

from collections.abc import Callable
from typing import Any

from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Estimate
from dstorm.analysis.tables.table import Cell, Mark, Section, Table
from dstorm.base.quantities import Quantity

INTERVAL_COLUMNS = ["seeds", "mean", "std", "low", "high", "note"]


def interval_record(estimate: Estimate) -> dict[str, Any]:
    values = (estimate.n, estimate.mean, estimate.std, estimate.low, estimate.high, estimate.why)
    return dict(zip(INTERVAL_COLUMNS, values, strict=True))


def missing(why: str) -> Cell:
    return Cell(why, mark="missing")


def with_std(estimate: Estimate, quantity: Quantity, mark: Mark = "") -> Cell:
    if not estimate.known:
        return missing(estimate.why)
    spread = f" ± {quantity.write(estimate.std)}" if estimate.has_interval else ""
    return Cell(quantity.write(estimate.mean) + spread, mark=mark)


def interval_text(estimate: Estimate, quantity: Quantity) -> str:
    if not estimate.has_interval:
        return f"({estimate.why})"
    return f"[{quantity.write(estimate.low)}, {quantity.write(estimate.high)}]"


def with_interval(estimate: Estimate, quantity: Quantity, difference: bool = False) -> Cell:
    """A difference gets its sign, and is bold if its interval leaves out zero."""
    if not estimate.known:
        return missing(estimate.why)
    mark: Mark = "bold" if difference and estimate.excludes_zero else ""
    return Cell(quantity.write(estimate.mean, difference), interval_text(estimate, quantity), mark)


Part = tuple[Section, list[dict[str, Any]]]
"""What one experiment adds to a table: its section, and its rows of the CSV."""


def fill(table: Table, results: Results, part: Callable[[Experiment], Part]) -> Table:
    """Give `table` a part for each experiment, or the reason why it was not run."""
    for name in results.settings:
        if name in results.experiments:
            section, records = part(results.experiments[name])
            table.sections.append(section)
            table.records.extend({"experiment": name, **record} for record in records)
        else:
            table.sections.append(not_run(results, name))
    return table


def not_run(results: Results, name: str) -> Section:
    why = results.why_not_run(name)
    return Section(name, notes=[f"{why[0].upper()}{why[1:]}."])
