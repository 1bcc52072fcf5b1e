"""The figures of `report.figures`, at their size in print: curves, or results against a setting."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.curve_panels import (
    cut_start_note,
    draw_curves,
    framed,
    in_groups,
    panels_of,
)
from dstorm.analysis.figures.setting_panels import (
    SettingPanel,
    draw_against,
    marks_note,
    setting_panel,
)
from dstorm.analysis.figures.style import TARGET, Style, method_styles
from dstorm.analysis.mean_curves import featured, sample_remark
from dstorm.analysis.outcomes import display_names
from dstorm.analysis.report_options import FigureOptions
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.stored_settings import varied_keys
from dstorm.base.quantities import COSTS, Cost

_WIDTH_INCHES = {"column": 3.3, "page": 6.9}
_MIN_PANEL_INCHES = 1.7
_MAX_PANELS = 48
_PRINT_LOOK: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.titley": None,
}


class Panel(NamedTuple):
    """A panel that has yet to be drawn. The layout needs to know them all first."""

    heading: str
    y_title: str
    labels: list[str]
    has_target: bool
    draw: Callable[[Axes], None]


def custom_figure(results: Results, options: FigureOptions) -> Figure:
    make_panels = _curve_panels if options.x in COSTS else _setting_panels
    all_panels, notes = make_panels(results, options)
    panels = all_panels[:_MAX_PANELS]
    if left_out := len(all_panels) - len(panels):
        notes.append(f"{left_out} more panels: choose `experiments` or `y`.")
    width = _width(options)
    columns = _panel_columns(panels, width)
    rows = max(1, math.ceil(len(panels) / columns))

    entries = _legend_entries(results, panels, width)
    entry_inches = 0.065 * max((len(name) for name, _ in entries), default=0) + 0.45
    legend_rows = math.ceil(len(entries) / max(1, int(width / entry_inches)))
    note = canvas.wrapped(" ".join(notes), int(18 * width), lines=6)
    height = rows * options.height + 0.1 + 0.16 * legend_rows + 0.13 * len(note.splitlines())

    with matplotlib.rc_context(_PRINT_LOOK):
        figure = Figure(figsize=(width, height), layout="constrained")
        needs_headings = len({panel.heading for panel in panels}) > 1
        for number, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, number)
            axes.tick_params(labelsize=_PRINT_LOOK["xtick.labelsize"])  # also for ticks made later
            axes.set_ylabel(panel.y_title)
            panel.draw(axes)
            # Ticks and labels take about half an inch of a panel's width and height.
            canvas.fit(axes.yaxis.label, options.height - 0.45, lines=3)
            canvas.fit(axes.xaxis.label, width / columns - 0.48, lines=2)
            if needs_headings:
                canvas.fit(axes.set_title(panel.heading), width / columns - 0.55, lines=3)
        if not panels:
            canvas.say_empty(figure.add_subplot(), "none of this has been run")
        if entries:
            canvas.legend(
                figure,
                [canvas.legend_handle(style) for _, style in entries],
                [name for name, _ in entries],
                loc="outside upper center",
                ncols=math.ceil(len(entries) / legend_rows),
                handlelength=2.4,
                columnspacing=1,
                borderpad=0,
            )
        if note:
            figure.supxlabel(note, size=7, color=canvas.GREY)
    return figure


def vary_figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """For each experiment with `vary`, its results against the first key, sized for a screen."""
    for name, combinations in results.varied.items():
        x = varied_keys(combinations)[0]
        options = FigureOptions(x=x, experiments=list(combinations), width=11, height=2.3)
        yield name, custom_figure(results, options)


def _legend_entries(results: Results, panels: list[Panel], width: float) -> list[tuple[str, Style]]:
    names = display_names(results.experiments.values())
    styles = method_styles(results)
    labels = dict.fromkeys(label for panel in panels for label in panel.labels)
    characters = int((width - 0.5) / 0.065)
    entries = [(canvas.wrapped(names[one], characters, lines=1), styles[one]) for one in labels]
    if any(panel.has_target for panel in panels):
        entries.append((canvas.TARGET_LABEL, TARGET))
    return entries


def _width(options: FigureOptions) -> float:
    return _WIDTH_INCHES[options.width] if isinstance(options.width, str) else float(options.width)


def _panel_columns(panels: list[Panel], width: float) -> int:
    """If they fit, a row has the panels that differ only in their metric, or else all panels."""
    rows = [(panel.heading, panel.labels) for panel in panels]
    like_first = sum(row == rows[0] for row in rows)
    wanted = like_first if like_first > 1 else len(panels)
    return max(1, min(wanted, int(width / _MIN_PANEL_INCHES)))


def _method_groups(available: Collection[str], options: FigureOptions) -> list[list[str]]:
    """The labels that share a panel. Methods that the user chose are never split up."""
    if not options.methods:
        return in_groups(list(available))
    chosen = [label for label in options.methods if label in available]
    return [chosen] if chosen else []


def _describe(values: Mapping[str, Any]) -> str:
    """Values of varied keys, as in "fast; graph.agents=8". A case goes by its name alone."""
    parts = [str(value) if key == "case" else f"{key}={value}" for key, value in values.items()]
    return "; ".join(parts)


def _headings(results: Results, names: list[str]) -> dict[str, str]:
    """Each experiment's name, or if all come from one `vary`, the values that set it apart."""
    for combinations in results.varied.values():
        if combinations.keys() >= set(names):
            return {name: _describe(combinations[name]) for name in names}
    return {name: name for name in names}


def _curve_panels(results: Results, options: FigureOptions) -> tuple[list[Panel], list[str]]:
    """Panels against a cost, with a row for each experiment; and the figure's notes."""
    names = options.experiments or [experiment.name for experiment in featured(results)]
    experiments = [one for one in results.experiments_named(names) if options.x in one.costs]
    chosen_y = [results.metrics[name] for name in options.y or ()]
    unframed = [panels_of(one, chosen_y or one.figure_metrics, options) for one in experiments]
    rows = framed(unframed, options)

    styles = method_styles(results)
    headings = _headings(results, names)
    panels = []
    for experiment, row in zip(experiments, rows, strict=True):
        labels = dict.fromkeys(label for panel, _ in row for label in panel.curves)
        for group in _method_groups(labels, options):
            group_styles = {label: styles[label] for label in group}
            for panel, frame in row:
                title = panel.title + sample_remark(panel.metric, [experiment])
                has_target = panel.target is not None
                draw = partial(draw_curves, panel=panel, frame=frame, styles=group_styles)
                panels.append(Panel(headings[experiment.name], title, group, has_target, draw))
    return panels, cut_start_note(rows)


def _setting_panels(results: Results, options: FigureOptions) -> tuple[list[Panel], list[str]]:
    """Panels against a key of `vary`, with a row for each combination of the other keys."""
    rows: dict[tuple[str, str], dict[Any, Experiment]] = {}
    for base, combinations in results.varied.items():
        for name, values in combinations.items():
            is_wanted = not options.experiments or name in options.experiments
            if is_wanted and options.x in values and name in results.experiments:
                others = _describe({key: values[key] for key in values if key != options.x})
                rows.setdefault((base, others), {})[values[options.x]] = results.experiments[name]

    styles = method_styles(results)
    quantities = COSTS | results.metrics
    chosen_y = [quantities[name] for name in options.y or ()]
    several_bases = len({base for base, _ in rows}) > 1
    # Drawing comes later, so each panel then sees all the others in this list.
    all_panels: list[SettingPanel] = []
    panels = []
    for (base, others), by_x in rows.items():
        heading = " ".join(filter(None, [base, others])) if several_bases else others
        experiments = by_x.values()
        usual_y = dict.fromkeys(y for experiment in experiments for y in experiment.figure_metrics)
        row = [setting_panel(by_x, y, options) for y in chosen_y or usual_y]
        all_panels += row
        labels = dict.fromkeys(label for experiment in experiments for label in experiment.runs)
        for group in _method_groups(labels, options):
            for panel in row:
                y = panel.y
                title = f"{y.title} to the target" if isinstance(y, Cost) else y.title
                title += sample_remark(y, experiments)
                draw = partial(
                    draw_against,
                    panel=panel,
                    all_panels=all_panels,
                    styles={label: styles[label] for label in group},
                    options=options,
                )
                panels.append(Panel(heading, title, group, panel.target is not None, draw))
    return panels, marks_note(all_panels)
