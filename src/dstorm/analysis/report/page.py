"""report.html: one page that needs no other file and no network."""

import base64
import json
import math
import shlex
from collections.abc import Iterable
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from dstorm.analysis.figures.style import method_styles
from dstorm.analysis.mean_curves import curve_title, curves_of, featured, needs_log_x, needs_log_y
from dstorm.analysis.outcomes import disclosures, outcomes
from dstorm.analysis.remarks import sentences, warnings
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.comparisons import verdicts
from dstorm.analysis.tables.table import Cell, Section, Table
from dstorm.base.io.files import slug
from dstorm.base.quantities import METRICS, Quantity


def _numbers(values: Iterable[float], digits: int = 4) -> list[float | None]:
    """Values as short JSON, which has no NaN or infinity."""
    rounded = (float(f"{value:.{digits}g}") for value in values)
    short = (int(value) if value % 1 == 0 and value < 1e9 else value for value in rounded)
    return [value if math.isfinite(value) else None for value in short]


def _curves(experiment: Experiment, most_records: int) -> dict[str, Any]:
    """What the page's script needs to draw one experiment."""
    metrics = experiment.drawn
    curves, medians = curves_of(experiment, most_records, metrics)
    plain = list(curves.values())
    series = [
        {
            "label": label,
            "x": {cost: _numbers(values) for cost, values in curve.costs.items()},
            # The band is kept as distances from the mean, which need fewer digits.
            "y": [
                [_numbers(mean, 5), _numbers(mean - low, 2), _numbers(high - mean, 2)]
                for mean, low, high in curve.bands.values()
            ],
        }
        for label, curve in curves.items()
    ]
    return {
        "logX": [cost for cost in experiment.costs if needs_log_x(cost, plain)],
        "metrics": [
            {"title": curve_title(m, medians), "log": needs_log_y(m, plain)} for m in metrics
        ],
        "series": series,
    }


def _score(value: float, quantity: Quantity, status: str) -> Cell:
    if math.isnan(value):
        return cells.missing("diverged" if status == "diverged" else "not measured")
    return Cell(quantity.write(value))


def _tuning(experiment: Experiment) -> list[dict[str, Any]]:
    """For each tuned method, its candidates as a table and as points."""
    rows_used = (experiment.record.settings.get("tuning") or {}).get("score_on", "validation")
    score = Quantity("validation_accuracy_pct", f"{rows_used.title()} accuracy (%)", "percent")
    if rows_used == "train":
        score = METRICS["train_loss"]
    elif experiment.record.data.task != "classification":
        score = Quantity("validation_loss", f"{rows_used.title()} loss", "loss")
    shown = [METRICS["objective"], METRICS["stationarity"], METRICS["nonzeros_pct"], score]
    shown += experiment.added.values()
    flags = {
        "chosen": "chosen",
        "final_status": "finalist",
        "pareto": "Pareto front",
        "at_edge": "edge of the grid",
    }
    methods = []
    for label in dict.fromkeys(candidate["method"] for candidate in experiment.candidates):
        candidates = [one for one in experiment.candidates if one["method"] == label]
        rows, points = [], []
        for one in candidates:
            remarks = ", ".join(text for flag, text in flags.items() if one.get(flag))
            name = Cell(one["candidate"], remarks, "bold" if one["chosen"] else "")
            rows.append([name, *(_score(one[q.column], q, one["status"]) for q in shown)])
            x, y = _numbers([one["stationarity"], one[score.column]])
            if one["status"] != "diverged" and x is not None and y is not None:
                points.append([x, y, one["candidate"], one["pareto"], one["chosen"]])
        chosen = next((one for one in candidates if one["chosen"]), None)
        methods.append(
            {
                "label": label,
                "choice": chosen["candidate"] if chosen else "no candidate was chosen",
                "at_edge": bool(chosen and chosen["at_edge"]),
                "diverged": sum(one["status"] == "diverged" for one in candidates),
                "section": Section(label, ["Candidate", *(q.title for q in shown)], rows),
                "chart": {"label": label, "title": score.title, "points": points},
            }
        )
    return methods


def _tuned_alike(experiments: list[Experiment], main: list[str]) -> list[list[Experiment]]:
    """Those that share all their tuning runs. One that has figures of them comes first."""
    groups: dict[str, list[Experiment]] = {}
    for one in experiments:
        if one.candidates:
            key = repr([one.candidates, one.record.settings.get("tuning"), one.options.front])
            groups.setdefault(key, []).append(one)
    return [sorted(group, key=lambda one: one.name not in main) for group in groups.values()]


def _settings_text(value: Any) -> str:
    """Settings in YAML's flow style, without those that are empty."""
    if isinstance(value, dict):
        pairs = (f"{key}: {_settings_text(one)}" for key, one in value.items() if one is not None)
        return "{" + ", ".join(pairs) + "}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _picture(png: bytes) -> dict[str, Any]:
    width = int.from_bytes(png[16:20], "big")
    return {"source": "data:image/png;base64," + base64.b64encode(png).decode(), "width": width}


def render_page(results: Results, tables: dict[str, Table], pictures: dict[str, bytes]) -> str:
    experiments = list(results.experiments.values())
    labels = {label: m.shown for one in experiments for label, m in outcomes(one).items()}
    styles = method_styles(results)
    main = [experiment.name for experiment in featured(results)]
    tuning = [(alike, _tuning(alike[0])) for alike in _tuned_alike(experiments, main)]
    data = {
        "labels": list(labels),
        "costs": {name: cost.title for name, cost in results.costs.items()},
        "styles": [[label, style.colour, style.dashes] for label, style in styles.items()],
        "curves": [_curves(one, 51 if one.name in main else 26) for one in experiments],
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
    environment.filters |= {"settings": _settings_text, "quote": shlex.quote, "slug": slug}
    return environment.get_template("report.html.j2").render(
        results=results,
        experiments=experiments,
        tables=tables,
        pictures={name: _picture(png) for name, png in pictures.items()},
        labels=labels,
        styles=styles,
        costs=results.costs,
        tuning=tuning,
        unfolded=main[:4],
        data=data,
        sentences=sentences(results),
        verdicts=verdicts(results),
        warnings=warnings(results),
        disclosures=disclosures,
    )
