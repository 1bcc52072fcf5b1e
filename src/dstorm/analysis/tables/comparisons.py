"""The tables that set results beside others: published values, and a base experiment."""

from functools import partial
from typing import Any

import numpy as np

from dstorm.analysis.leaders import wild_notes
from dstorm.analysis.outcomes import Outcome, disclosures, outcomes
from dstorm.analysis.paired import compare
from dstorm.analysis.report_options import Band, Published
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Estimate, Sample
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import COMPARISON_COLUMNS, Part, comparison_record
from dstorm.analysis.tables.table import Cell, Section, Table
from dstorm.base.quantities import Quantity


def _band_limits(band: Band, value: float) -> tuple[float, float]:
    """The least and the greatest mean that reproduce a published value."""
    if band.factor is not None:
        ends = (value / band.factor, value * band.factor)
    else:
        width = band.absolute or (band.relative or 0) * abs(value)
        ends = (value - width, value + width)
    # Rounded, so that 0.3308 + 0.003 is 0.3338 and a mean on the edge is inside.
    return float(f"{min(ends):.12g}"), float(f"{max(ends):.12g}")


def _describe(band: Band) -> str:
    if band.factor is not None:
        return f"× {band.factor:g}"
    return f"± {band.absolute:g}" if band.relative is None else f"± {100 * band.relative:g}%"


def _compare(
    method: Outcome | None, metric: Quantity, published: float, band: Band
) -> tuple[Cell, dict[str, Any]]:
    """The cell and the CSV row for one published value. `method` is None if it was not run."""
    low, high = _band_limits(band, published)
    if method:
        ours = method.sample(metric).estimate()
        verdict = "reproduced" if low <= ours.mean <= high else "missed"
    else:
        verdict = "not run"
        ours = Estimate(why=verdict)
    theirs = f"{published:g}"
    if metric.scale == "residual":
        theirs = np.format_float_scientific(published, trim="-", exp_digits=1)
    cell = Cell(
        text=f"{metric.write(ours.mean) if ours.known else ours.why} / {theirs}",
        detail=f"{verdict} ({_describe(band)})",
        mark="missed" if verdict == "missed" else "",
    )
    record = {"verdict": verdict, "seeds": ours.n, "mean": ours.mean, "published": published}
    record |= {"band_low": low, "band_high": high, "note": "" if ours.known else ours.why}
    return cell, record


def _published(results: Results, name: str, published: Published) -> Part:
    experiment = results.experiments.get(name)
    methods = outcomes(experiment) if experiment else {}
    named = {column for values in published.values.values() for column in values}
    metrics = {column: metric for column, metric in results.metrics.items() if column in named}
    rows = []
    records = []
    for label, values in published.values.items():
        method = methods.get(label)
        row = dict.fromkeys(metrics, cells.missing("not published"))
        for column, value in values.items():
            band = published.band(label, column)
            if band is None:
                row[column] = cells.missing("no band")
                continue
            row[column], record = _compare(method, metrics[column], value, band)
            records.append({"experiment": name, "method": label, "metric": column} | record)
        rows.append([Cell(method.display_name if method else label), *row.values()])
    if experiment is None:
        return Part(cells.not_run(results, name), records)
    reproduced = sum(record["verdict"] == "reproduced" for record in records)
    notes = [
        f"{reproduced} of {len(records)} cells are reproduced.",
        f"Source: {published.source.removesuffix('.')}.",
        *disclosures(experiment),
    ]
    header = cells.header(["Method"], list(metrics.values()))
    return Part(Section(name, header, rows, notes), records)


def published_table(results: Results) -> Table | None:
    caption = (
        "Our mean / the published value. A cell is reproduced if our mean lies within the band "
        "in brackets (× is a factor either way); a miss is in bold."
    )
    columns = ["experiment", "method", "metric", "verdict", "seeds", "mean", "published"]
    columns += ["band_low", "band_high", "note"]
    table = Table("Beside the published values", caption, columns)
    for name, options in results.reports.items():
        if options.published:
            section, records = _published(results, name, options.published)
            table.sections.append(section)
            table.records.extend(records)
    return table if table.sections else None


def verdicts(results: Results) -> list[str]:
    """For each experiment run beside published values, a sentence that names every miss."""
    lines = []
    for name, experiment in results.experiments.items():
        if experiment.options.published:
            records = _published(results, name, experiment.options.published).records
            reproduced = sum(record["verdict"] == "reproduced" for record in records)
            missed = "; ".join(
                f"{record['method']}, {results.metrics[record['metric']].noun}"
                for record in records
                if record["verdict"] == "missed"
            )
            line = f"{name}: {reproduced} of {len(records)} published values are reproduced."
            lines.append(f"{line} Missed: {missed}." if missed else line)
    return lines


def _variant(base: Experiment, variant: Experiment) -> Part:
    """How each method's means change from the base to one variant."""
    metrics = variant.table_metrics
    in_base = outcomes(base)
    rows = []
    records = []
    for label, method in outcomes(variant).items():
        values = []
        seeds = 0
        for metric in metrics:
            new = method.sample(metric)
            old = in_base[label].sample(metric) if label in in_base else Sample()
            rounding = max(base.rounding(metric), variant.rounding(metric))  # types may differ
            paired = new if label in in_base else Sample(why="not in base")
            comparison = compare(paired, old, metric, rounding)
            change = comparison.change
            old_mean = old.shared_with(new).estimate().mean
            new_mean = new.shared_with(old).estimate().mean
            cell = cells.compared(comparison, metric)
            if change.known:
                text = f"{metric.write(old_mean)} → {metric.write(new_mean)}"
                cell = Cell(text, f"{cell.text} {cell.detail}", cell.mark)
            values.append(cell)
            seeds = max(seeds, change.n)
            key = {"base": base.name, "method": label, "metric": metric.column}
            means = {"base_mean": old_mean, "variant_mean": new_mean}
            records.append(key | means | comparison_record(comparison))
        rows.append([Cell(method.display_name), Cell(str(seeds)), *values])
    description = variant.setting("description")
    notes = [description] if description else []
    notes += disclosures(variant) + wild_notes(variant)
    notes += [f"In {base.name}: {note}" for note in disclosures(base) + wild_notes(base)]
    header = cells.header(["Method", "Seeds"], metrics)
    return Part(Section(variant.name, header, rows, notes), records)


def ablation_table(results: Results) -> Table | None:
    ablation = results.options.ablation
    if ablation is None:
        return None
    caption = (
        f"The mean in {ablation.base} → the mean in each variant, over the seeds that both kept. "
        f"{cells.COMPARISON_CAPTION}"
    )
    columns = ["experiment", "base", "method", "metric", "base_mean", "variant_mean"]
    table = Table("Ablation", caption, [*columns, *COMPARISON_COLUMNS])
    if ablation.base not in results.experiments:
        table.sections.append(cells.not_run(results, ablation.base))
        return table
    base = results.experiments[ablation.base]
    variants = ablation.variants or [name for name in results.settings if name != base.name]
    return cells.fill(table, results, partial(_variant, base), variants)
