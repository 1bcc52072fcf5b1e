"""Rules that hold for every figure, checked on the drawn figures of a crowded study."""

import itertools
import math
import re

import numpy as np
import pytest
from analysis.made_up import edit_study, experiment, run, write_study
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import dstorm
from dstorm.analysis.figures import canvas, gallery, style
from dstorm.analysis.results import read_results

LONG = "DEEPSTORM with Chebyshev mixing and a diminishing step"
CASES = {"near": "a ring with a third of its links down", "far": "one peer"}
TARGET = 1e-6


def one_case(scale):
    """Its losses and its costs are `scale` times those of the first case."""
    k = np.arange(11)
    columns = {"train_loss": scale * (1 + 1 / (1 + k)), "bytes": scale * 2e6 * k}
    runs = {label: [run(**columns)] * 2 for label in (LONG, "B")}
    candidates = [
        [label, f"step={step}, batch={batch}", "finished", 1, 1, 1 / step, 5, 1, 80, *[False] * 3]
        for label, steps in ((LONG, (0.01, 1)), ("B", (2, 3)))
        for step in steps
        for batch in (1, 2, 3)
    ]
    report = {"target": {"metric": "stationarity", "value": TARGET}}
    record = {"partition": {"sizes": [40 * scale] * 4, "class_counts": [[40 * scale, 0]] * 4}}
    return experiment(runs, None, 4, candidates, record, report=report)


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    """Every figure by name, after its layout."""
    sweep = {"experiments": ["near", "far"], "setting": "graph.agents", "cost": "bytes"}
    own = {
        "cases": {"x": "bytes", "y": ["train_loss", "stationarity"], "width": "column"}
        | {"experiments": ["near", "far"]},
        "against": {"x": "case", "y": ["stationarity"], "width": "column", "height": 1.5},
    }
    report = {"sweeps": {LONG: sweep | {"metric": "train_loss", "target": 13}}, "figures": own}
    experiments = {"near": one_case(1), "far": one_case(10)}
    folder = write_study(tmp_path_factory.mktemp("crowded"), experiments, report)
    with edit_study(folder) as study:
        study["settings"]["varied"] = {"e": {name: {"case": CASES[name]} for name in CASES}}
    with canvas.house_style():
        drawn = {one.name: one.figure for one in gallery.all_figures(read_results(folder))}
        for figure in drawn.values():
            FigureCanvasAgg(figure)
            figure.draw_without_rendering()
    return drawn


def titles(figure):
    of_panels = [(axes.title, axes.xaxis.label, axes.yaxis.label) for axes in figure.axes]
    return [text for text in itertools.chain(figure.texts, *of_panels) if text.get_text()]


def legends(figure):
    return [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]


def test_no_title_is_cut_off_or_runs_into_another(figures):
    for name, figure in figures.items():
        assert not [text for text in titles(figure) if "…" in text.get_text()], name
        boxes = [(one, one.get_window_extent()) for one in [*titles(figure), *legends(figure)]]
        for artist, box in boxes:
            assert figure.bbox.padded(1).count_contains(box.corners()) == 4, (name, artist)
        for (first, box), (second, other) in itertools.combinations(boxes, 2):
            assert not box.padded(-1).overlaps(other), (name, first, second)


def test_a_title_is_shortened_only_if_the_smallest_type_is_too_large():
    text = Figure().text(0, 0, "word " * 100)
    canvas.fit(text, 2, lines=2)
    assert text.get_text().endswith("…") and text.get_text().count("\n") == 1


def test_no_legend_lies_over_a_panel(figures):
    assert legends(figures["tuning_far"])
    for name, figure in figures.items():
        for legend, axes in itertools.product(legends(figure), figure.axes):
            assert not legend.get_window_extent().overlaps(axes.bbox), name


def test_panels_that_are_compared_share_their_axes(figures):
    def frame(axes):
        return axes.get_xscale(), axes.get_xlim(), axes.get_yscale(), axes.get_ylim()

    near_loss, near_residual, far_loss, far_residual = figures["cases"].axes
    assert frame(near_loss) == frame(far_loss)
    assert frame(near_residual) == frame(far_residual)
    assert near_loss.get_ylim()[1] > 15 and near_loss.get_xscale() == "log"
    for name in ("tuning_far", "fronts_far", "partitions"):
        first, second = figures[name].axes
        assert frame(first) == frame(second), name


def test_rows_against_a_setting_share_their_axes(tmp_path):
    at = {f"{n}-{alpha}": {"n": n, "alpha": alpha} for n in (1, 2) for alpha in (1, 3)}
    runs = {name: {"A": [run(train_loss=one["n"] * one["alpha"])]} for name, one in at.items()}
    folder = write_study(tmp_path, {name: experiment(runs[name]) for name in at})
    with edit_study(folder) as study:
        study["settings"]["varied"] = {"e": at}
    first, second = dstorm.load_results(folder).figure(x="n", y="train_loss").axes
    assert first.get_ylim() == second.get_ylim() == pytest.approx((0.75, 6.25))


def test_bytes_have_a_unit(figures):
    (sweep,) = (figure for name, figure in figures.items() if name.startswith("sweep"))
    for axis in (figures["cases"].axes[0].xaxis, sweep.axes[0].yaxis):
        size = {"(kB)": 1e3, "(MB)": 1e6}[axis.get_label_text().split()[-1]]
        written = [float(text.get_text().replace(",", "")) for text in axis.get_ticklabels()]
        assert written == pytest.approx(axis.get_ticklocs() / size)


@pytest.mark.parametrize("name", ["curves_passes", "cases", "against", "vary_e"])
def test_a_target_is_a_line_within_its_metrics_panels(figures, name):
    figure = figures[name]
    for axes in figure.axes:
        levels = [line.get_ydata()[0] for line in axes.lines if line.get_label() == "Target"]
        if "Stationarity" in (axes.get_title(), axes.get_ylabel()):
            assert levels == [TARGET] and axes.get_ylim()[0] < TARGET
        else:
            assert not levels
    assert figure.legends[0].get_texts()[-1].get_text() == "Target"


@pytest.mark.parametrize("name", ["graphs", "against"])
def test_a_pdf_has_truetype_fonts(figures, name):
    with canvas.house_style():
        pdf = canvas.to_pdf(figures[name])
    assert set(re.findall(rb"/Subtype /(\w*Type\d)", pdf)) == {b"Type0", b"CIDFontType2"}


@pytest.mark.parametrize(("start", "is_shown"), [(2.5, True), (50, False)])
@pytest.mark.parametrize("options", [{"name": "curves_passes"}, {"y": "train_loss"}])
def test_a_curves_start_is_shown_or_the_figure_says_so(tmp_path, start, is_shown, options):
    runs = {"A": [run(train_loss=[start, *np.linspace(2, 1, 10)], test_accuracy_pct=80)]}
    runs["A"][0]["columns"] |= {"stationarity": np.ones(11), "nonzeros_pct": np.ones(11)}
    results = dstorm.load_results(write_study(tmp_path, {"e": experiment(runs)}))
    figure = results.figure(**options)
    says_so = any("outside the y axis for train loss." in text.get_text() for text in figure.texts)
    assert (figure.axes[0].get_ylim()[1] > start, says_so) == (is_shown, not is_shown)


@pytest.mark.parametrize(("others", "least_distance"), [(0, 0.2), (8, 0.1), (100, 0)])
def test_no_two_methods_share_a_colour(tmp_path, others, least_distance):
    kinds = {
        f"{kind} {estimator}": {"kind": kind, "estimator": estimator}
        for kind, estimator in style._USUAL
        if kind != "proxgt-published"
    }
    labels = [*kinds, *(f"m{i}" for i in range(others))]
    results = read_results(write_study(tmp_path, {"e": experiment(dict.fromkeys(labels), kinds)}))
    colours = [to_rgb(one.colour) for one in style.method_styles(results).values()]
    assert len(colours) == 16 + others
    assert min(itertools.starmap(math.dist, itertools.combinations(colours, 2))) > least_distance


def test_a_sweeps_line_takes_its_methods_usual_colour_unless_another_line_has_it(tmp_path):
    lines = {"small": ["A"], "large": ["B"]}
    sweep = {"experiments": ["e"], "setting": "method.batch", "lines": lines}
    experiments = {"e": experiment({"A": [run()], "B": [run()]})}
    results = dstorm.load_results(write_study(tmp_path, experiments, {"sweeps": {"s": sweep}}))
    small, large = results.figure("sweep_s").legends[0].legend_handles
    assert small.get_color() == style.BLUE != large.get_color()
