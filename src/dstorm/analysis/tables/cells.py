"""What all tables are built from: cells and CSV rows for estimates, and a part per experiment."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dstorm.analysis.paired import Comparison
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Estimate
from dstorm.analysis.tables.table import Cell, Mark, Section, Table
from dstorm.base.quantities import Quantity

INTERVAL_COLUMNS = ["seeds", "mean", "std", "low", "high", "note"]
COMPARISON_COLUMNS = [
    *INTERVAL_COLUMNS,
    *("ratio", "ratio_low", "ratio_high", "seeds_won", "seeds_lost", "significant"),
]
COMPARISON_CAPTION = (
    "A residual, such as stationarity, is compared by the geometric mean of its ratios (×), and "
    "any other metric by its mean difference; then come the 95% interval and the seeds won. "
    "Bold: the paired t-test or the sign test finds a difference at 5%."
)
_RATIO = Quantity("ratio", "Ratio", "count")


def interval_record(estimate: Estimate) -> dict[str, Any]:
    """An estimate as the `INTERVAL_COLUMNS` of a CSV row."""
    note = "within rounding" if estimate.excludes_zero and estimate.is_rounding else estimate.why
    values = (estimate.n, estimate.mean, estimate.std, estimate.low, estimate.high, note)
    return dict(zip(INTERVAL_COLUMNS, values, strict=True))


def comparison_record(comparison: Comparison) -> dict[str, Any]:
    """A comparison as the `COMPARISON_COLUMNS` of a CSV row."""
    ratio = comparison.ratio
    return interval_record(comparison.change) | {
        "ratio": ratio.mean,
        "ratio_low": ratio.low,
        "ratio_high": ratio.high,
        "seeds_won": comparison.won,
        "seeds_lost": comparison.lost,
        "significant": comparison.is_significant,
    }


def missing(why: str) -> Cell:
    return Cell(why, mark="missing")


def with_std(estimate: Estimate, quantity: Quantity, mark: Mark = "") -> Cell:
    if not estimate.known:
        return missing(estimate.why)
    spread = f" ± {quantity.write(estimate.std)}" if estimate.has_interval else ""
    return Cell(quantity.write(estimate.mean) + spread, mark=mark)


def _interval_text(estimate: Estimate, quantity: Quantity) -> str:
    if not estimate.has_interval:
        return f"({estimate.why})"
    if estimate.excludes_zero and estimate.is_rounding:
        return "(within rounding)"
    return f"[{quantity.write(estimate.low)}, {quantity.write(estimate.high)}]"


def with_interval(estimate: Estimate, quantity: Quantity) -> Cell:
    """A mean above its interval."""
    if not estimate.known:
        return missing(estimate.why)
    return Cell(quantity.write(estimate.mean), _interval_text(estimate, quantity))


def compared(comparison: Comparison, metric: Quantity) -> Cell:
    """A difference or a residual's ratio, above its interval and the number of seeds won."""
    change, ratio = comparison.change, comparison.ratio
    if not change.known:
        return missing(change.why)
    if ratio.known and not change.is_rounding:
        text, detail = f"× {_RATIO.write(ratio.mean)}", _interval_text(ratio, _RATIO)
    else:
        text, detail = metric.write(change.mean, signed=True), _interval_text(change, metric)
    if change.has_interval and not change.is_rounding:
        detail += f", {'won' if metric.ranked else 'lower in'} {comparison.won} of {change.n}"
    return Cell(text, detail, "bold" if comparison.is_significant else "")


def header(leading: list[str], metrics: list[Quantity]) -> list[str]:
    return [*leading, *(metric.title for metric in metrics)]


class Part(NamedTuple):
    """What one experiment adds to a table."""

    section: Section
    records: list[dict[str, Any]]
    """Its rows of the CSV file."""


def fill(
    table: Table,
    results: Results,
    make_part: Callable[[Experiment], Part],
    names: list[str] | None = None,
) -> Table:
    """Give `table` a part for each experiment, or each of `names`; or say why it was not run."""
    for name in results.settings if names is None else names:
        if name in results.experiments:
            section, records = make_part(results.experiments[name])
            table.sections.append(section)
            table.records.extend({"experiment": name, **record} for record in records)
        else:
            table.sections.append(not_run(results, name))
    return table


def not_run(results: Results, name: str) -> Section:
    why = results.why_not_run(name)
    return Section(name, notes=[f"{why[0].upper()}{why[1:]}."])
