"""The tuning candidates, with a panel for each method: against the step, and in a plane."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dstorm.analysis.candidates import Candidate, along, candidates_of
from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.style import COLOURS, Style
from dstorm.analysis.results import Experiment
from dstorm.base.pareto import unbeaten
from dstorm.base.quantities import METRICS, Quantity

_RING = {"marker": "o", "ms": 10, "mfc": "none", "mec": "black", "mew": 0.9, "clip_on": False}


def _sheet(experiment: Experiment, labels: list[str], note: str) -> tuple[Figure, Iterator[Axes]]:
    across, tuning = max(2, min(4, len(labels))), experiment.record.settings.get("tuning") or {}
    if tuning.get("select", "pareto") == "pareto":
        note += " The choice weighs accuracy too."
    if tuning.get("finalists"):
        note += " These are the first seed's scores, and the choice rests on all seeds."
    rows, note = math.ceil(len(labels) / across), canvas.wrapped(note, 48 * across, 4)
    figure = Figure(figsize=(3.0 * across, 0.5 + 2.5 * rows + 0.15 * len(note.splitlines())))
    canvas.write(figure, 0.12, 0.1, canvas.wrapped(experiment.name, 28 * across, 1), weight="bold")
    canvas.write(figure, 0.12, 0.4 + 2.5 * rows, note, size=8, color=canvas.GREY)
    panels = []
    for number, label in enumerate(labels):
        row, column = divmod(number, across)
        panels.append(canvas.panel(figure, 0.78 + 3 * column, 0.6 + 2.5 * row, 2.1, 1.7))
        panels[-1].set_title(canvas.wrapped(label, 30, 1))
    return figure, iter(panels)


def _range(every: list[Candidate], metric: Quantity) -> tuple[np.ndarray, bool]:
    """The scores that set an axis, and whether it is logarithmic. The worst would flatten it."""
    scores = np.array([one.score(metric) for one in every])
    scores = scores[np.isfinite(scores)]
    if metric.scale in ("loss", "residual") and not metric.higher_is_better and len(scores) > 3:
        least, middle = scores.min(), np.median(scores)
        usual = least + 3 * (middle - least) if metric.scale == "loss" else 100 * middle
        chosen = [one.score(metric) for one in every if one.row["chosen"]]
        scores = scores[scores <= np.nanmax([usual, *chosen])]
    return scores, metric.scale != "percent" and canvas.spans_decades(scores)


def steps_figure(experiment: Experiment) -> Figure | None:
    grids, swept = candidates_of(experiment), {}
    for label, candidates in grids.items():
        tried = {pair for one in candidates for pair in one.values.items()}
        counts = Counter(name for name, value in sorted(tried, key=str) if isinstance(value, float))
        if counts:  # the number with the most values, which is the step unless that matters little
            swept[label] = max(counts, key=lambda name: (counts[name], name == "step"))
    if not swept:
        return None
    select = (experiment.record.settings.get("tuning") or {}).get("select")
    metric = (METRICS | experiment.added).get(str(select), METRICS["stationarity"])
    scores, log_y = _range([one for grid in grids.values() for one in grid], metric)
    note = "Tuning scores. The ring marks the choice, × a run that diverged, ▲ one above the axis."
    figure, panels = _sheet(experiment, list(swept), note)
    for (label, name), axes in zip(swept.items(), panels, strict=True):
        through = {one.but_for(name): one for one in grids[label]}
        lines = {rest: along(grids[label], name, one) for rest, one in through.items()}
        xs = [float(one.values[name]) for line in lines.values() for one in line]
        axes.set(xlabel=name, ylabel=canvas.wrapped(metric.title, 26))
        if not canvas.frame(axes, xs, scores, canvas.spans_decades(xs), log_y):
            canvas.say_empty(axes, "no finite score")
            continue
        top, handles = axes.get_ylim()[1], list[Line2D]()
        for number, line in enumerate(lines.values()):
            colour = COLOURS[number % len(COLOURS)]
            x = np.array([one.values[name] for one in line], float)
            y = np.array([one.score(metric) for one in line])
            handles += axes.plot(x, y, "o-", color=colour, ms=3, lw=1)
            for off, mark in ((np.isnan(y), "x"), (y > top, "^")):
                axes.plot(x[off], np.full(off.sum(), top), mark, color=colour, ms=4, clip_on=False)
            chosen = np.array([one.row["chosen"] for one in line], bool)
            axes.plot(x[chosen], np.fmin(y[chosen], top), **_RING)  # type: ignore[arg-type]
        if 1 < len(lines) <= len(COLOURS):
            texts = [
                ", ".join(f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in rest)
                for rest in lines
            ]
            texts = [canvas.wrapped(text, 30, 1) for text in texts]
            canvas.legend(axes, handles, texts, fontsize=7, handlelength=1.2, labelspacing=0.2)
    return figure


def front(points: np.ndarray, metrics: list[Quantity]) -> np.ndarray:
    """The points that no other beats in one metric without losing in the other, from the left."""
    costs = points * [-1 if metric.higher_is_better else 1 for metric in metrics]
    kept = points[np.array(unbeaten([(x, y) for x, y in costs]), bool)]
    return kept[np.argsort(kept[:, 0])]


def fronts_figure(experiment: Experiment, styles: dict[str, Style]) -> Figure | None:
    if not (grids := candidates_of(experiment)):
        return None
    sparse = METRICS["nonzeros_pct"] in experiment.drawn
    names = experiment.options.front or ("stationarity", "nonzeros_pct" if sparse else "objective")
    metrics = [experiment.metric(name) for name in names]
    every = [one for grid in grids.values() for one in grid]

    def placed(candidates: list[Candidate]) -> np.ndarray:
        points = np.reshape(
            [[one.score(metric) for metric in metrics] for one in candidates], (-1, 2)
        )
        return points[np.isfinite(points).all(1)]

    (xs, log_x), (ys, log_y) = (_range(every, metric) for metric in metrics)
    note = "Tuning scores of all candidates. One method's are in colour, with its front and choice."
    figure, panels = _sheet(experiment, list(grids), note)
    for (label, candidates), axes in zip(grids.items(), panels, strict=True):
        axes.set(
            xlabel=canvas.wrapped(metrics[0].title, 34), ylabel=canvas.wrapped(metrics[1].title, 26)
        )
        if not canvas.frame(axes, xs, ys, log_x, log_y):
            canvas.say_empty(axes, "no finite score")
            continue
        colour, own = styles.get(label, Style("black")).colour, placed(candidates)
        axes.plot(*placed(every).T, "o", color="#cfcfcf", ms=2.5, mew=0)
        axes.plot(*own.T, "o", color=colour, mfc="white", ms=4)
        axes.plot(*front(own, metrics).T, "o-", color=colour, ms=4, lw=1.2)
        axes.plot(*placed([one for one in candidates if one.row["chosen"]]).T, **_RING)  # type: ignore[arg-type]
    return figure
