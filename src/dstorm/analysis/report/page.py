"""report.html: one page that needs no other file and no network."""

import base64
import io
import json
import shlex
from dataclasses import replace
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image, features

from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.gallery import Drawing
from dstorm.analysis.figures.style import method_styles
from dstorm.analysis.leaders import lead
from dstorm.analysis.outcomes import display_names
from dstorm.analysis.remarks import findings, warnings, warnings_by_experiment
from dstorm.analysis.report.chart_data import chart_data
from dstorm.analysis.report.tuning import tuned_alike, tuned_methods
from dstorm.analysis.report.windows import Windows, by_window
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.tables.table import Cell, Table
from dstorm.base.io.files import slug
from dstorm.base.quantities import COSTS

_KEY_PIXELS = 1500  # the greatest width of a key figure that is a picture
_KEY_HEIGHT = 520  # the most that it takes on the page, in CSS pixels
_LEAST_KEY_DPI = 75  # on a narrower screen it scrolls, since its text would be illegible
_MAX_WEBP_PIXELS = 16383  # along either side


def render_page(results: Results, tables: dict[str, Table], drawings: list[Drawing]) -> str:
    """The page's HTML. Call this inside `canvas.house_style`, since it saves the figures."""
    experiments = list(results.experiments.values())
    numbers = {name: number for number, name in enumerate(results.experiments)}
    groups = by_window(results)
    styles = method_styles(results)
    tuning = [(alike, tuned_methods(alike[0])) for alike in tuned_alike(experiments)]
    overviews = _overviews(results, groups, drawings)
    first_experiment, first_methods = _opening(results)
    labels = display_names(experiments)
    labels = {label: labels[label] for label in (*first_methods, *labels)}
    script_data = {
        **chart_data(results),
        "groups": [[numbers[one.name] for one in group.experiments] for group in groups],
        "opening": numbers.get(first_experiment),
        "labels": list(labels),
        "costs": {name: cost.title for name, cost in results.costs.items()},
        "styles": [[label, style.colour, style.dashes] for label, style in styles.items()],
        "tuning": [method["chart"] for _, methods in tuning for method in methods],
    }
    template = _environment().get_template("report.html.j2")
    return template.render(
        results=results,
        experiments=experiments,
        numbers=numbers,
        groups=groups,
        tables=tables,
        drawings=drawings,
        overviews=overviews,
        key_figure=_key_figure(results, overviews),
        labels=labels,
        first_methods=first_methods or labels,
        styles=styles,
        tuning=tuning,
        script_data=script_data,
        summaries={one.name: _summary(tables["summary"], one) for one in experiments},
        findings={one.name: findings(results, one) for one in experiments},
        warnings=warnings_by_experiment(results),
        all_warnings=warnings(results) if len(experiments) > 1 else [],
    )


def _environment() -> Environment:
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
        "embedded": _embedded,
    }
    return environment


def _overviews(results: Results, groups: list[Windows], drawings: list[Drawing]) -> list[Drawing]:
    """The study's own figures, then that of each `vary` which varies more than the window."""
    single = {group.name for group in groups if len(group.experiments) > 1}
    found = [drawing for drawing in drawings if drawing.section == "findings"]
    return [drawing for drawing in found if drawing.subject not in single]


def _key_figure(results: Results, overviews: list[Drawing]) -> Drawing | None:
    """The picture that opens the page, or None if its sweeps or its own curves do.

    The page draws curves better than a picture can: at any width, and for any experiment.
    """
    first = next(iter(results.options.figures.values()), None)
    if results.options.sweeps or (first and first.x in COSTS):
        return None
    return next(iter(overviews), None)


def _opening(results: Results) -> tuple[str, list[str]]:
    """The experiment that is shown first, and the methods whose curves are, if not all.

    They are those of the study's first figure, if that is one of curves.
    """
    first = next(iter(results.options.figures.values()), None)
    ablation = results.options.ablation
    experiments = results.experiments_named([ablation.base] if ablation else [])
    experiments = experiments or list(results.experiments.values())
    methods = None
    if first and first.x in COSTS:
        experiments = results.experiments_named(first.experiments or []) or experiments
        methods = first.methods
    if not experiments:
        return "", []
    return experiments[0].name, [label for label in methods or () if label in experiments[0].runs]


def _summary(table: Table, experiment: Experiment) -> dict[str, Any]:
    """Its part of the summary, and the class of each cell that leads or is tied with the leader."""
    section = next(one for one in table.sections if one.name == experiment.name)
    metrics = experiment.summary_metrics
    rows = {label: row for row, label in enumerate(experiment.runs)}
    classes = {}
    for column, metric in enumerate(metrics, len(section.header) - len(metrics)):
        first = lead(experiment, metric)
        for label in first.best if first and first.against else ():
            classes[rows[label], column] = "leader" if first and label == first.leader else "tied"
    unmarked = [[name, *map(_with_spread_apart, values)] for name, *values in section.rows]
    return {"section": replace(section, rows=unmarked), "classes": classes}


def _with_spread_apart(cell: Cell) -> Cell:
    """A cell without its mark, whose standard deviation can go below the mean on a phone."""
    mean, sign, spread = cell.text.partition(" ± ")
    return cell if cell.mark == "missing" else Cell(mean, (sign + spread).strip() or cell.detail)


def _settings_text(value: Any) -> str:
    """Settings in YAML's flow style, without those that are empty."""
    if isinstance(value, dict):
        pairs = (
            f"{key}: {_settings_text(item)}" for key, item in value.items() if item is not None
        )
        return "{" + ", ".join(pairs) + "}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _embedded(drawing: Drawing, is_key: bool = False) -> dict[str, Any]:
    """The `src` of an img element that holds the figure, and its width on the page."""
    inches_wide, inches_high = drawing.figure.get_size_inches()
    dpi = 100 if canvas.is_wide(drawing.figure) else 160
    width = round(dpi * inches_wide)
    least_width = 0 if drawing.shrinks else width * 7 // 10
    if is_key:
        least_width = round(_LEAST_KEY_DPI * inches_wide)
        width = max(width, round(_KEY_HEIGHT * inches_wide / inches_high))
        dpi = round(min(_KEY_PIXELS, 1.5 * width) / inches_wide)
    source = _data_url(canvas.to_png(drawing.figure, dpi))
    return {"src": source, "width": width, "least_width": least_width}


def _data_url(png: bytes) -> str:
    """The picture as lossless WebP, which has the same pixels in fewer bytes, if it fits in one."""
    image = Image.open(io.BytesIO(png))
    if max(image.size) > _MAX_WEBP_PIXELS or not features.check("webp"):
        return "data:image/png;base64," + base64.b64encode(png).decode()
    file = io.BytesIO()
    image.save(file, "webp", lossless=True)
    return "data:image/webp;base64," + base64.b64encode(file.getvalue()).decode()
