"""The tables that every study gets: each compares the methods within an experiment."""

import math
from typing import Any

from dstorm.analysis.leaders import lead, wild_notes, wild_runs
from dstorm.analysis.outcomes import Outcome, disclosures, outcomes
from dstorm.analysis.paired import compare
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Sample
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import INTERVAL_COLUMNS, Part, comparison_record, interval_record
from dstorm.analysis.tables.table import Cell, Mark, Section, Table
from dstorm.analysis.window import describe_window
from dstorm.base.quantities import METRICS, Quantity


def _marks(experiment: Experiment, metric: Quantity) -> dict[str, Mark]:
    """Bold for the leader and those tied with it. Behind a sole leader, the next are underlined.

    A mark that would set no method apart from another is left out.
    """
    first = lead(experiment, metric)
    if not first or not first.behind:
        return {}
    marks: dict[str, Mark] = dict.fromkeys(first.best, "bold")
    second = None if first.tied else lead(experiment, metric, without=first.leader)
    if second and (second.behind or not second.tied):
        marks |= dict.fromkeys(second.best, "underlined")
    return marks


def _row(method: Outcome, seeds: int, values: list[Cell]) -> list[Cell]:
    """A method's name, the number of seeds behind its values, and those values."""
    count = str(seeds) if seeds == len(method.runs) else f"{seeds} of {len(method.runs)}"
    return [Cell(method.display_name), Cell(count), *values]


def _summary(experiment: Experiment) -> Part:
    methods = list(outcomes(experiment).values())
    shown = experiment.summary_metrics
    marks = {metric: _marks(experiment, metric) for metric in shown}
    wild = wild_runs(experiment)
    rows = []
    records = []
    for method in methods:
        estimates = {
            metric: method.sample(metric).estimate() for metric in experiment.metrics.values()
        }
        seeds = estimates[METRICS["train_loss"]].n
        values = [
            cells.with_std(estimates[metric], metric, marks[metric].get(method.label, ""))
            for metric in shown
        ]
        rows.append(_row(method, seeds, values))
        reasons = dict.fromkeys(estimate.why for estimate in estimates.values() if estimate.why)
        remarks = [text.removeprefix(f"{method.label}: ") for text in (*method.notes(), *reasons)]
        record: dict[str, Any] = {
            "method": method.label,
            "seeds": seeds,
            "note": "; ".join(remarks),
            "best_in": "; ".join(
                metric.column for metric in shown if marks[metric].get(method.label) == "bold"
            ),
            "wild_seeds": "; ".join(map(str, sorted(wild.get(method.label, ())))),
        }
        for metric, estimate in estimates.items():
            record |= {metric.column: estimate.mean, f"{metric.column}_std": estimate.std}
        records.append(record)
    notes = [f"Window: {describe_window(experiment.setting('window'))}."]
    if any(record["seeds"] == 1 for record in records):
        notes.append("A mean over one seed has no standard deviation.")
    if any(method.centralized for method in methods):
        notes.append("Centralised methods average over all agents: they are not ranked.")
    header = cells.header(["Method", "Seeds"], shown)
    notes += disclosures(experiment) + wild_notes(experiment)
    return Part(Section(experiment.name, header, rows, notes), records)


def summary_table(results: Results) -> Table:
    caption = (
        "Each run is averaged over its records in the window; cells give the mean ± standard "
        "deviation of that over seeds. Bold: the best, and those that rounding, the tuning grids "
        "or the seeds' spread leave tied with it. Underlined: second to a sole best."
    )
    values = [column for name in results.metric_columns for column in (name, f"{name}_std")]
    columns = ["experiment", "method", "seeds", *values, "note", "best_in", "wild_seeds"]
    return cells.fill(Table("Summary", caption, columns), results, _summary)


def _intervals(experiment: Experiment, baseline: Outcome | None = None) -> Part:
    """Each method's means with their intervals, or its paired differences from `baseline`."""
    metrics = experiment.table_metrics
    rows = []
    records = []
    for method in outcomes(experiment).values():
        if baseline and method.label == baseline.label:
            continue
        key = {"method": method.label, "baseline": baseline.label if baseline else None}
        values = []
        seeds = 0
        for metric in metrics:
            sample = method.sample(metric)
            if baseline:
                rounding = experiment.rounding(metric)
                comparison = compare(sample, baseline.sample(metric), metric, rounding)
                cell, record = cells.compared(comparison, metric), comparison_record(comparison)
            else:
                estimate = sample.estimate()
                cell, record = cells.with_interval(estimate, metric), interval_record(estimate)
            seeds = max(seeds, record["seeds"])
            values.append(cell)
            records.append({**key, "metric": metric.column, **record})
        rows.append(_row(method, seeds, values))
    header = cells.header(["Method", "Seeds"], metrics)
    notes = disclosures(experiment) + wild_notes(experiment)
    return Part(Section(experiment.name, header, rows, notes), records)


def intervals_table(results: Results) -> Table:
    caption = "The mean over seeds in the window, with its 95% interval (Student's t)."
    columns = ["experiment", "method", "metric", *INTERVAL_COLUMNS]
    return cells.fill(Table("Intervals", caption, columns), results, _intervals)


def _differences(experiment: Experiment) -> Part:
    methods = outcomes(experiment)
    label = experiment.options.baseline
    if len(methods) < 2:
        return Part(Section(experiment.name, notes=["There is only one method."]), [])
    if label is not None and label not in methods:
        return Part(Section(experiment.name, notes=[f"The baseline, {label}, was not run."]), [])
    with_runs = [method for method in methods.values() if method.kept] or list(methods.values())
    baseline = with_runs[0] if label is None else methods[label]
    part = _intervals(experiment, baseline)
    part.section.notes.insert(0, f"Each method against {baseline.display_name}.")
    return part


def differences_table(results: Results) -> Table:
    caption = (
        "Each method against the baseline, seed by seed over the seeds that both kept. "
        f"{cells.COMPARISON_CAPTION} The tests are not adjusted for their number."
    )
    columns = ["experiment", "method", "baseline", "metric", *cells.COMPARISON_COLUMNS]
    return cells.fill(Table("Paired differences", caption, columns), results, _differences)


def _runs(experiment: Experiment) -> Part:
    rows = []
    records = []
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
        count_cells = [Cell(str(count)) for count in counts.values()]
        rows.append([Cell(method.display_name), *count_cells, cell])
        model = {"model_nonzeros_pct": saved.mean, "model_nonzeros_pct_std": saved.std}
        key = {"method": method.label, "centralized": method.centralized}
        records.append({**key, **counts, **model, "note": saved.why})
    header = ["Method", "Runs", "Diverged", "All-zero", "Kept", "Saved model's non-zeros (%)"]
    return Part(Section(experiment.name, header, rows, disclosures(experiment)), records)


def runs_table(results: Results) -> Table:
    caption = (
        "What became of every run, at its last iteration. The saved model is an average over "
        "agents, which can undo their zeros, so it may be far denser than the agents are."
    )
    columns = ["experiment", "method", "centralized", "runs", "diverged", "all_zero", "kept"]
    columns += ["model_nonzeros_pct", "model_nonzeros_pct_std", "note"]
    return cells.fill(Table("Runs", caption, columns), results, _runs)


def _sparse(experiment: Experiment) -> Part:
    # An export is one model, while these are measured over all the agents' models.
    metrics = [metric for metric in experiment.table_metrics if not metric.at_each_agent]
    metrics = [metric for metric in metrics if metric.column != "stationarity"]
    rows = []
    records = []
    for method in outcomes(experiment).values():
        exports = {run.seed: run.sparse for run in method.kept if run.sparse}
        values = []
        for metric in metrics:
            by_seed = {
                seed: export.get(metric.column, math.nan) for seed, export in exports.items()
            }
            estimate = Sample(by_seed, "no export").estimate()
            values.append(cells.with_std(estimate, metric))
            key = {"method": method.label, "metric": metric.column}
            records.append(key | interval_record(estimate))
        rows.append(_row(method, len(exports), values))
    header = cells.header(["Method", "Seeds"], metrics)
    return Part(Section(experiment.name, header, rows, disclosures(experiment)), records)


def sparse_table(results: Results) -> Table | None:
    experiments = results.experiments.values()
    if not any(run.sparse for experiment in experiments for run in experiment.stored.runs):
        return None
    caption = (
        "Each run's sparse.safetensors: the agents' last average, with an exact zero wherever at "
        "least half of them have one. Cells give its own values, as mean ± standard deviation."
    )
    columns = ["experiment", "method", "metric", *INTERVAL_COLUMNS]
    return cells.fill(Table("Sparse exports", caption, columns), results, _sparse)
