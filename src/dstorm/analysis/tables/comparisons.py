"""Results set beside other results: published values, and a base experiment."""

import numpy as np

from dstorm.analysis.outcomes import disclosures, outcomes
from dstorm.analysis.report_options import Band, Published
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Estimate, Sample
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import INTERVAL_COLUMNS, Part, interval_record
from dstorm.analysis.tables.table import Cell, Section, Table


def band_limits(band: Band, value: float) -> tuple[float, float]:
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


def _published(results: Results, name: str, published: Published) -> Part:
    experiment = results.experiments.get(name)
    methods = outcomes(experiment) if experiment else {}
    metrics = [
        m for m in results.metrics if any(m in values for values in published.values.values())
    ]
    rows, records = [], []
    for label, values in published.values.items():
        row = dict.fromkeys(metrics, cells.missing("not published"))
        for key, value in values.items():
            band, metric = published.band(label, key), results.metrics[key]
            if band is None:
                row[key] = cells.missing("no band")
                continue
            low, high = band_limits(band, value)
            if label in methods:
                ours = methods[label].sample(metric).estimate()
                verdict = "reproduced" if low <= ours.mean <= high else "missed"
            else:
                ours, verdict = Estimate(why="not run"), "not run"
            theirs = f"{value:g}"
            if metric.scale == "residual":
                theirs = np.format_float_scientific(value, trim="-", exp_digits=1)
            text = f"{metric.write(ours.mean) if ours.known else ours.why} / {theirs}"
            row[key] = Cell(
                text, f"{verdict} ({_describe(band)})", "missed" if verdict == "missed" else ""
            )
            records.append(
                {"experiment": name, "method": label, "metric": key, "verdict": verdict}
                | {"seeds": ours.n, "mean": ours.mean, "published": value}
                | {"band_low": low, "band_high": high, "note": "" if ours.known else ours.why}
            )
        rows.append([Cell(methods[label].shown if label in methods else label), *row.values()])
    if experiment is None:
        return cells.not_run(results, name), records
    reproduced = sum(record["verdict"] == "reproduced" for record in records)
    notes = [
        f"{reproduced} of {len(records)} cells are reproduced.",
        f"Source: {published.source.removesuffix('.')}.",
        *disclosures(experiment),
    ]
    return Section(
        name, ["Method", *(results.metrics[m].title for m in metrics)], rows, notes
    ), records


def published_table(results: Results) -> Table | None:
    caption = (
        "Our mean / the published value. A cell is reproduced if our mean lies within the band "
        "in brackets (× is a factor either way); a miss is in bold."
    )
    columns = ["experiment", "method", "metric", "verdict", "seeds", "mean", "published"]
    table = Table(
        "Beside the published values", caption, [*columns, "band_low", "band_high", "note"]
    )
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
            _, records = _published(results, name, experiment.options.published)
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
    metrics, before = variant.compared, outcomes(base)
    rows, records = [], []
    for label, method in outcomes(variant).items():
        row, seeds = [], 0
        for metric in metrics:
            new = method.sample(metric)
            old = before[label].sample(metric) if label in before else Sample()
            change = new.minus(old).estimate() if label in before else Estimate(why="not in base")
            start, end = old.shared_with(new).estimate(), new.shared_with(old).estimate()
            cell = cells.with_interval(change, metric, difference=True)
            if change.known:
                text = f"{metric.write(start.mean)} → {metric.write(end.mean)}"
                cell = Cell(text, f"{cell.text} {cell.detail}", cell.mark)
            row.append(cell)
            seeds = max(seeds, change.n)
            records.append(
                {"experiment": variant.name, "base": base.name, "method": label}
                | {"metric": metric.column, "base_mean": start.mean, "variant_mean": end.mean}
                | interval_record(change)
            )
        rows.append([Cell(method.shown), Cell(str(seeds)), *row])
    header = ["Method", "Seeds", *(metric.title for metric in metrics)]
    notes = [variant.record.settings.get("description"), *disclosures(variant)]
    notes += [f"In {base.name}: {note}" for note in disclosures(base)]
    return Section(variant.name, header, rows, [note for note in notes if note]), records


def ablation_table(results: Results) -> Table | None:
    if (ablation := results.options.ablation) is None:
        return None
    caption = (
        f"The mean in {ablation.base} → the mean in each variant, over the seeds that both kept; "
        "then the paired change with its 95% interval. Bold: the interval leaves out zero."
    )
    columns = ["experiment", "base", "method", "metric", "base_mean", "variant_mean"]
    table = Table("Ablation", caption, [*columns, *INTERVAL_COLUMNS])
    if ablation.base not in results.experiments:
        table.sections.append(cells.not_run(results, ablation.base))
        return table
    for name in ablation.variants or [name for name in results.settings if name != ablation.base]:
        if name in results.experiments:
            section, records = _variant(
                results.experiments[ablation.base], results.experiments[name]
            )
            table.sections.append(section)
            table.records.extend(records)
        else:
            table.sections.append(cells.not_run(results, name))
    return table
