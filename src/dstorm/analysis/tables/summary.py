"""The tables that every study gets: each compares the methods within an experiment."""

import math
from typing import Any

import numpy as np

from dstorm.analysis.outcomes import Outcome, describe_window, disclosures, outcomes
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Sample
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import INTERVAL_COLUMNS, Part, interval_record
from dstorm.analysis.tables.table import Cell, Mark, Section, Table
from dstorm.base.quantities import COSTS, METRICS, Quantity


def _marks(methods: list[Outcome], metric: Quantity) -> dict[str, Mark]:
    """The best and the second best. Means that are written alike share a place."""
    means = {
        method.label: float(metric.write(estimate.mean))
        for method in methods
        if metric.ranked
        and not method.centralized
        and (estimate := method.sample(metric).estimate()).known
    }
    places = sorted(set(means.values()), reverse=metric.higher_is_better)
    styles: list[Mark] = ["bold", "underlined"]
    marks = dict(zip(places, styles, strict=False)) if len(places) > 1 else {}
    return {label: marks.get(mean, "") for label, mean in means.items()}


def _seeds(count: int, method: Outcome) -> Cell:
    return Cell(str(count) if count == len(method.runs) else f"{count} of {len(method.runs)}")


def _summary(experiment: Experiment) -> Part:
    methods = list(outcomes(experiment).values())
    metrics = experiment.headline
    marks = {metric: _marks(methods, metric) for metric in metrics}
    rows, records, notes = [], [], [f"Window: {describe_window(experiment)}."]
    for method in methods:
        estimates = {
            metric: method.sample(metric).estimate()
            for metric in (METRICS | experiment.added).values()
        }
        seeds = estimates[METRICS["train_loss"]].n
        values = [
            cells.with_std(estimates[metric], metric, marks[metric].get(method.label, ""))
            for metric in metrics
        ]
        rows.append([Cell(method.shown), _seeds(seeds, method), *values])
        reasons = [*method.notes(), *dict.fromkeys(e.why for e in estimates.values() if e.why)]
        record: dict[str, Any] = {"method": method.label, "seeds": seeds}
        record["note"] = "; ".join(text.removeprefix(f"{method.label}: ") for text in reasons)
        for metric, estimate in estimates.items():
            record |= {metric.column: estimate.mean, f"{metric.column}_std": estimate.std}
        records.append(record)
    if any(record["seeds"] == 1 for record in records):
        notes.append("A mean over one seed has no standard deviation.")
    if any(method.centralized for method in methods):
        notes.append("Centralised methods average over all agents: they are not ranked.")
    header = ["Method", "Seeds", *(metric.title for metric in metrics)]
    return Section(experiment.name, header, rows, notes + disclosures(experiment)), records


def summary_table(results: Results) -> Table:
    caption = (
        "Each run is averaged over its records in the window; cells give the mean ± standard "
        "deviation of that over seeds. The best is in bold and the second best underlined."
    )
    values = [column for name in results.metrics for column in (name, f"{name}_std")]
    columns = ["experiment", "method", "seeds", *values, "note"]
    return cells.fill(Table("Summary", caption, columns), results, _summary)


def _intervals(experiment: Experiment, baseline: Outcome | None = None) -> Part:
    metrics = experiment.compared
    rows, records = [], []
    for method in outcomes(experiment).values():
        if baseline and method.label == baseline.label:
            continue
        row, seeds = [], 0
        for metric in metrics:
            sample = method.sample(metric)
            estimate = (sample.minus(baseline.sample(metric)) if baseline else sample).estimate()
            seeds = max(seeds, estimate.n)
            row.append(cells.with_interval(estimate, metric, difference=bool(baseline)))
            names = {"method": method.label, "baseline": baseline and baseline.label}
            records.append({**names, "metric": metric.column, **interval_record(estimate)})
        rows.append([Cell(method.shown), _seeds(seeds, method), *row])
    header = ["Method", "Seeds", *(metric.title for metric in metrics)]
    return Section(experiment.name, header, rows, disclosures(experiment)), records


def intervals_table(results: Results) -> Table:
    caption = "The mean over seeds in the window, with its 95% interval (Student's t)."
    columns = ["experiment", "method", "metric", *INTERVAL_COLUMNS]
    return cells.fill(Table("Intervals", caption, columns), results, _intervals)


def _differences(experiment: Experiment) -> Part:
    methods, wanted = outcomes(experiment), experiment.options.baseline
    if len(methods) < 2:
        return Section(experiment.name, notes=["There is only one method."]), []
    if wanted is not None and wanted not in methods:
        return Section(experiment.name, notes=[f"The baseline, {wanted}, was not run."]), []
    with_runs = [method for method in methods.values() if method.kept] or list(methods.values())
    baseline = with_runs[0] if wanted is None else methods[wanted]
    section, records = _intervals(experiment, baseline)
    section.notes.insert(0, f"Each method minus {baseline.shown}.")
    return section, records


def differences_table(results: Results) -> Table:
    caption = (
        "Each method minus the baseline, seed by seed over the seeds that both kept, with the 95% "
        "interval of the mean difference. Bold: the interval leaves out zero. The intervals are "
        "not adjusted for their number."
    )
    columns = ["experiment", "method", "baseline", "metric", *INTERVAL_COLUMNS]
    return cells.fill(Table("Paired differences", caption, columns), results, _differences)


def target_level(experiment: Experiment) -> float:
    """The stated level, or else nine tenths of the way from the start to the best mean."""
    if experiment.options.target.value is not None:
        return experiment.options.target.value
    metric, methods = (
        experiment.metric(experiment.options.target.metric),
        outcomes(experiment).values(),
    )
    means = [e.mean for method in methods if (e := method.sample(metric).estimate()).known]
    if not means:
        return math.nan
    best = max(means) if metric.higher_is_better else min(means)
    columns = (run.columns[metric.column] for method in methods for run in method.kept)
    start = np.mean([c[np.isfinite(c)][0] for c in columns if np.isfinite(c).any()])
    if metric.scale == "residual" and min(start, best) > 0:  # these fall by powers of ten
        return float(f"{start**0.1 * best**0.9:.4g}")
    return float(f"{0.1 * start + 0.9 * best:.4g}")


def _targets(experiment: Experiment) -> Part:
    metric, level = experiment.metric(experiment.options.target.metric), target_level(experiment)
    if math.isnan(level):
        why = f"There is no target: no method has a mean {metric.noun} in the window."
        return Section(experiment.name, notes=[why]), []
    shown = [
        COSTS[name]
        for name in ("passes", "rounds", "bytes", "simulated_seconds")
        if name in experiment.costs
    ]
    rows, records = [], []
    for method in outcomes(experiment).values():
        costs = {
            c: method.cost_to_reach(metric, level, c).estimate() for c in experiment.costs.values()
        }
        reached = Cell(f"{costs[COSTS['passes']].n} of {len(method.runs)}")
        values = [cells.with_interval(costs[cost], cost) for cost in shown]
        rows.append([Cell(method.shown), reached, *values])
        common = {"method": method.label, "metric": metric.column, "target": level}
        records += [
            {**common, "cost": name, "runs": len(method.runs), **interval_record(costs[cost])}
            for name, cost in experiment.costs.items()
        ]
    note = f"Target: {metric.noun} at {'least' if metric.higher_is_better else 'most'} {level:g}"
    if experiment.options.target.value is None:
        note += ", nine tenths of the way from the start to the best method's mean"
    notes = [f"{note}."]
    if (every := experiment.record.settings.get("record_every", 1)) != 1:
        ((unit, gap),) = ({"iterations": every} if isinstance(every, int) else every).items()
        apart = f"{gap:,.10g} {unit.replace('_', ' ').replace('passes', 'pass(es)')}"
        notes.append(
            f"Records are {apart} apart. A run may have met the target that much "
            "sooner, and the intervals do not show this."
        )
    header = ["Method", "Reached", *(cost.title for cost in shown)]
    return Section(experiment.name, header, rows, notes + disclosures(experiment)), records


def targets_table(results: Results) -> Table:
    caption = (
        "The cost at the first record that meets the target: the mean over the kept runs that "
        "met it, with its 95% interval. Where some did not, the mean understates the cost."
    )
    columns = ["experiment", "method", "metric", "target", "cost", "runs", *INTERVAL_COLUMNS]
    return cells.fill(Table("Cost to reach a target", caption, columns), results, _targets)


def _runs(experiment: Experiment) -> Part:
    rows, records = [], []
    for method in outcomes(experiment).values():
        groups = {
            "runs": method.runs,
            "diverged": method.diverged,
            "all_zero": method.all_zero,
            "kept": method.kept,
        }
        counts = {name: len(runs) for name, runs in groups.items()}
        by_seed = {run.seed: run.model_nonzeros_pct for run in method.kept}
        saved = Sample(by_seed, "no run kept").estimate()
        cell = cells.with_std(saved, METRICS["nonzeros_pct"])
        rows.append([Cell(method.shown), *(Cell(str(count)) for count in counts.values()), cell])
        model = {"model_nonzeros_pct": saved.mean, "model_nonzeros_pct_std": saved.std}
        names = {"method": method.label, "centralized": method.centralized}
        records.append({**names, **counts, **model, "note": saved.why})
    header = ["Method", "Runs", "Diverged", "All-zero", "Kept", "Saved model's non-zeros (%)"]
    return Section(experiment.name, header, rows, disclosures(experiment)), records


def runs_table(results: Results) -> Table:
    caption = (
        "What became of every run, at its last iteration. The saved model is an average over "
        "agents, which can undo their zeros, so it may be far denser than the agents are."
    )
    columns = ["experiment", "method", "centralized", "runs", "diverged", "all_zero", "kept"]
    columns += ["model_nonzeros_pct", "model_nonzeros_pct_std", "note"]
    return cells.fill(Table("Runs", caption, columns), results, _runs)


def _sparse(experiment: Experiment) -> Part:
    metrics = [metric for metric in experiment.compared if metric.column != "stationarity"]
    rows, records = [], []
    for method in outcomes(experiment).values():
        exports = {run.seed: run.sparse for run in method.kept if run.sparse}
        row = [Cell(method.shown), _seeds(len(exports), method)]
        for metric in metrics:
            values = {seed: one.get(metric.column, math.nan) for seed, one in exports.items()}
            estimate = Sample(values, "no export").estimate()
            row.append(cells.with_std(estimate, metric))
            records.append(
                {"method": method.label, "metric": metric.column, **interval_record(estimate)}
            )
        rows.append(row)
    header = ["Method", "Seeds", *(metric.title for metric in metrics)]
    return Section(experiment.name, header, rows, disclosures(experiment)), records


def sparse_table(results: Results) -> Table | None:
    every = (
        runs for experiment in results.experiments.values() for runs in experiment.runs.values()
    )
    if not any(run.sparse for runs in every for run in runs):
        return None
    caption = (
        "Each run's sparse.safetensors: the agents' last average, with an exact zero wherever at "
        "least half of them have one. Cells give its own values, as mean ± standard deviation."
    )
    columns = ["experiment", "method", "metric", *INTERVAL_COLUMNS]
    return cells.fill(Table("Sparse exports", caption, columns), results, _sparse)
