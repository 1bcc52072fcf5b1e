"""report.html: one page that needs no other file and no network."""

import base64
import json
import math
import shlex
from collections.abc import Iterable
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from dstorm.analysis.candidates import Candidate, candidates_of
from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.gallery import Drawing
from dstorm.analysis.figures.style import method_styles
from dstorm.analysis.mean_curves import curve_title, curves_of, featured, needs_log_x, needs_log_y
from dstorm.analysis.outcomes import disclosures, display_names
from dstorm.analysis.remarks import findings, warnings
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.comparisons import verdicts
from dstorm.analysis.tables.table import Cell, Section, Table
from dstorm.base.io.files import slug
from dstorm.base.quantities import METRICS, Quantity

# The most records in a curve. They decide the size of the page.
_FEATURED_RECORDS = 51
_OTHER_RECORDS = 26
_MAX_UNFOLDED = 4  # experiments whose curves are open at first

_CANDIDATE_FLAGS = {
    "chosen": "chosen",
    "final_status": "finalist",
    "pareto": "Pareto front",
    "at_edge": "edge of the grid",
}


def render_page(results: Results, tables: dict[str, Table], drawings: list[Drawing]) -> str:
    """The page's HTML. Call this inside `canvas.house_style`, since it saves the figures."""
    experiments = list(results.experiments.values())
    labels = display_names(experiments)
    styles = method_styles(results)
    featured_names = [experiment.name for experiment in featured(results)]
    tuning = [
        (group, _tuned_methods(group[0])) for group in _tuned_alike(experiments, featured_names)
    ]
    script_data = {
        "labels": list(labels),
        "costs": {name: cost.title for name, cost in results.costs.items()},
        "styles": [[label, style.colour, style.dashes] for label, style in styles.items()],
        "curves": [
            _curves(experiment, experiment.name in featured_names) for experiment in experiments
        ],
        "tuning": [method["chart"] for _, methods in tuning for method in methods],
    }
    environment = Environment(
        loader=PackageLoader("dstorm.analysis.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {
        "settings": _settings_text,
        "quote": shlex.quote,
        "slug": slug,
        "as_png": _embedded_png,
    }
    return environment.get_template("report.html.j2").render(
        results=results,
        experiments=experiments,
        tables=tables,
        drawings=drawings,
        labels=labels,
        styles=styles,
        tuning=tuning,
        unfolded=featured_names[:_MAX_UNFOLDED],
        script_data=script_data,
        findings=findings(results),
        verdicts=verdicts(results),
        warnings=warnings(results),
        disclosures=disclosures,
    )


def _json_numbers(values: Iterable[float], digits: int = 4) -> list[float | None]:
    """The values rounded, so that their JSON is short. JSON has no NaN or infinity."""
    rounded = (float(f"{value:.{digits}g}") for value in values)
    short = (int(value) if value % 1 == 0 and value < 1e9 else value for value in rounded)
    return [value if math.isfinite(value) else None for value in short]


def _curves(experiment: Experiment, is_featured: bool) -> dict[str, Any]:
    """What report.js needs to draw one experiment."""
    metrics = experiment.figure_metrics
    max_records = _FEATURED_RECORDS if is_featured else _OTHER_RECORDS
    curves, medians = curves_of(experiment, max_records, metrics)
    series = [
        {
            "label": label,
            "x": {cost: _json_numbers(values) for cost, values in curve.costs.items()},
            # The band is kept as distances from the mean, which need fewer digits.
            "y": [
                [
                    _json_numbers(mean, 5),
                    _json_numbers(mean - low, 2),
                    _json_numbers(high - mean, 2),
                ]
                for mean, low, high in curve.bands.values()
            ],
        }
        for label, curve in curves.items()
    ]
    return {
        "logX": [cost for cost in experiment.costs if needs_log_x(cost, curves.values())],
        "metrics": [
            {"title": curve_title(metric, medians), "log": needs_log_y(metric, curves.values())}
            for metric in metrics
        ],
        "series": series,
    }


def _tuned_alike(
    experiments: list[Experiment], featured_names: list[str]
) -> list[list[Experiment]]:
    """Groups of experiments that share all their tuning runs. One that has figures comes first."""
    groups: dict[str, list[Experiment]] = {}
    for experiment in experiments:
        if experiment.candidates:
            key = [experiment.candidates, experiment.setting("tuning"), experiment.options.front]
            groups.setdefault(repr(key), []).append(experiment)
    for group in groups.values():
        group.sort(key=lambda experiment: experiment.name not in featured_names)
    return list(groups.values())


def _tuned_methods(experiment: Experiment) -> list[dict[str, Any]]:
    """For each tuned method, its candidates as a table and as points for report.js."""
    quality = experiment.tuning_quality
    x_metric = experiment.metrics.get("stationarity", METRICS["objective"])
    # The quality stands in for the training loss and the test metrics.
    metrics = [
        metric
        for metric in experiment.table_metrics
        if metric.column in METRICS
        and metric.column != "train_loss"
        and not metric.validation_column
    ]
    metrics += [quality, *map(experiment.as_scored, experiment.added_metrics.values())]
    methods = []
    for label, grid in candidates_of(experiment).items():
        points = []
        for candidate in grid:
            x, y = _json_numbers([candidate.score(x_metric), candidate.score(quality)])
            if x is not None and y is not None:
                points.append(
                    [x, y, candidate.row["candidate"], candidate.row["pareto"], candidate.chosen]
                )
        rows = [_candidate_row(candidate, metrics) for candidate in grid]
        chosen = next((candidate.row for candidate in grid if candidate.chosen), None)
        methods.append(
            {
                "label": label,
                "choice": chosen["candidate"] if chosen else "no candidate was chosen",
                "at_edge": bool(chosen and chosen["at_edge"]),
                "diverged": sum(candidate.diverged for candidate in grid),
                "section": Section(label, cells.header(["Candidate"], metrics), rows),
                "chart": {
                    "label": label,
                    "title": quality.title,
                    "xTitle": x_metric.title,
                    "points": points,
                },
            }
        )
    return methods


def _candidate_row(candidate: Candidate, metrics: list[Quantity]) -> list[Cell]:
    flags = ", ".join(text for flag, text in _CANDIDATE_FLAGS.items() if candidate.row.get(flag))
    row = [Cell(candidate.row["candidate"], flags, "bold" if candidate.chosen else "")]
    for metric in metrics:
        # Not `candidate.score`: the table shows whatever a diverged run has stored.
        value = candidate.row.get(metric.score_column, math.nan)
        if math.isnan(value):
            row.append(cells.missing("diverged" if candidate.diverged else "not measured"))
        else:
            row.append(Cell(metric.write(value)))
    return row


def _settings_text(value: Any) -> str:
    """Settings in YAML's flow style, without those that are empty."""
    if isinstance(value, dict):
        pairs = (
            f"{key}: {_settings_text(item)}" for key, item in value.items() if item is not None
        )
        return "{" + ", ".join(pairs) + "}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _embedded_png(drawing: Drawing) -> dict[str, Any]:
    """The `src` and `width` of an img element that holds the figure."""
    png = canvas.to_png(drawing.figure, dpi=100 if canvas.is_wide(drawing.figure) else 160)
    width = int.from_bytes(png[16:20], "big")  # from the PNG's header
    return {"src": "data:image/png;base64," + base64.b64encode(png).decode(), "width": width}
