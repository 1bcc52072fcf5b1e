"""What the built-in figures show."""

import numpy as np
import pytest
from analysis.made_up import AWKWARD, experiment, run, write_study

from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.plot_curves import curve_figures
from dstorm.analysis.figures.plot_setup import graphs_figure, partitions_figure
from dstorm.analysis.figures.plot_tuning import pareto_front
from dstorm.analysis.figures.style import method_styles
from dstorm.analysis.mean_curves import featured, mean_curve
from dstorm.analysis.outcomes import outcomes
from dstorm.analysis.results import read_results
from dstorm.base.quantities import METRICS


@pytest.fixture
def results(tmp_path):
    with canvas.house_style():
        yield lambda *study: read_results(write_study(tmp_path, *study))


def test_a_front_follows_each_metrics_direction():
    points = np.array([[1, 80], [2, 85], [3, 84], [0.5, 70], [1, 79]])
    found = pareto_front(points, [METRICS["stationarity"], METRICS["test_accuracy_pct"]])
    assert found.tolist() == [[0.5, 70], [1, 80], [2, 85]]


@pytest.mark.slow
def test_names_stay_text_in_a_figure(awkward_results):
    with canvas.house_style():
        _, figure = next(curve_figures(read_results(awkward_results)))
    labels = figure.legends[0].get_texts()
    assert [label.get_text() for label in labels] == [*AWKWARD, "Fails"]
    assert not any(label.get_parse_math() for label in labels)
    assert any("Fails: 1 of 1 runs (seed 0) diverged" in text.get_text() for text in figure.texts)


def test_a_curve_is_the_mean_of_the_kept_runs_even_if_they_end_apart(results):
    runs = [
        run([0, 10, 19], train_loss=[5, 3, 1]),
        run([0, 10, 20, 21], train_loss=[5, 5, 9, 3]),
        run([0, 4], "diverged", train_loss=np.nan),
    ]
    (method,) = outcomes(results({"e": experiment({"A": runs})}).experiments["e"]).values()
    curve = mean_curve(method, 50, [METRICS["train_loss"]])
    assert list(curve.costs["iterations"]) == [0, 10, 20]
    mean, std = np.array([5, 4, 2]), np.array([0, 2, 2]) ** 0.5
    assert curve.bands["train_loss"] == pytest.approx(np.array([mean, mean - std, mean + std]))


def test_the_figure_has_a_row_for_each_experiment_and_log_axes_where_needed(results):
    wide = {"A": [run(train_loss=2.0)], "B": [run(train_loss=0.01, passes=np.arange(11) * 100)]}
    on_other_data = experiment(wide, record={"data": {"digest": "other"}})
    figures = dict(curve_figures(results({"e": experiment({"A": [run()]}), "f": on_other_data})))
    axes = figures["passes"].axes
    titles = ["Train loss", "Stationarity", "Non-zeros (%)", "Test accuracy (%)"]
    assert [panel.get_title() for panel in axes] == titles * 2
    assert [panel.get_yscale() for panel in axes[:5]] == [
        "linear",
        "log",
        "linear",
        "linear",
        "log",
    ]
    assert {panel.get_xscale() for panel in axes} == {"log"}
    assert list(axes[0].lines[0].get_xdata()) == list(range(5, 51, 5))
    assert axes[0].get_xlim()[1] < 100 < axes[4].get_xlim()[1]
    assert {panel.get_xscale() for panel in figures["iterations"].axes} == {"linear"}
    assert axes[0].lines[0].get_color() == axes[4].lines[0].get_color()


@pytest.mark.filterwarnings("error::RuntimeWarning", "error:Attempt:UserWarning")
def test_extreme_values_are_drawn(results):
    regression = {"data": {"task": "regression", "classes": [], "class_counts": []}}
    regression["partition"] = {"class_counts": []}
    runs = {
        "zero": [run([0], train_loss=0, stationarity=0, nonzeros_pct=0, test_loss=np.nan)],
        "huge": [run(train_loss=scale, stationarity=0, test_loss=np.inf) for scale in (1, 1e150)],
    }
    study = results({"e": experiment(runs, agents=1, record=regression)})
    _, figure = next(curve_figures(study))
    assert [text.get_text() for text in figure.axes[3].texts] == ["no finite value"]
    for one in (figure, graphs_figure(study), partitions_figure(study)):
        assert canvas.to_png(one, 30).startswith(b"\x89PNG")


def test_a_method_looks_the_same_in_every_study_and_unlike_any_other(results):
    v2 = {"kind": "deepstorm", "estimator": "v2"}
    alone = method_styles(results({"e": experiment({"ours": None}, {"ours": v2})}))
    labels = [*(f"m{i}" for i in range(20)), "DEEPSTORM v2"]
    crowd = method_styles(results({"e": experiment(dict.fromkeys(labels), {labels[-1]: v2})}))
    assert crowd["DEEPSTORM v2"] == alone["ours"]
    assert len({style.colour for style in crowd.values()}) == len(labels)


def test_a_sweep_is_stood_for_by_its_last_experiment_and_an_ablation_by_its_base(results):
    experiments = {name: experiment({"A": [run()]}) for name in "abcde"}
    sweeps = {"s": {"experiments": ["a", "b"], "setting": "graph.agents"}}
    study = results(experiments, {"sweeps": sweeps, "ablation": {"base": "c", "variants": ["d"]}})
    assert [one.name for one in featured(study)] == ["b", "c", "e"]


def test_equal_graphs_share_a_picture_that_gives_rho(results):
    ladder = [[0, 1], [1, 2], [2, 3], [4, 5], [5, 6], [6, 7], [0, 4], [1, 5], [2, 6], [3, 7]]
    record = {"graph": {"edges": ladder, "rho": 0.89181}}
    experiments = {name: experiment({"A": [run()]}, agents=8, record=record) for name in "ab"}
    figure = graphs_figure(results(experiments))
    assert [text.get_text() for text in figure.texts] == ["a, b", "8 agents, 10 edges, ρ = 0.8918"]
    places = np.array([text.get_position() for text in figure.axes[0].texts])
    lengths = [np.linalg.norm(places[i] - places[j]) for i, j in ladder]
    assert max(lengths) < 1.2 * min(lengths), "the ladder is twisted"


def test_the_partition_figure_stacks_each_agents_classes(results):
    few = {"partition": {"sizes": [8, 5], "class_counts": [[7, 1], [0, 5]]}}
    counts = np.arange(24).reshape(2, 12)
    many = {"partition": {"class_counts": counts.tolist()}, "data": {"classes": list(range(12))}}
    experiments = {
        name: experiment({"A": [run()]}, agents=2, record=record)
        for name, record in {"few": few, "many": many}.items()
    }
    stacked, shaded = partitions_figure(results(experiments)).axes
    tops = [[y for x, y in patch.get_xy() if y] for patch in stacked.patches]
    assert tops == [[5, 5, 8, 8], [7, 7]]
    assert [text.get_text() for text in stacked.get_legend().get_texts()] == ["yes", "no"]
    assert (shaded.images[0].get_array() == counts.T).all()
