"""`load_results`: its frames, and the figures that a user chooses."""

import json

import numpy as np
import pytest
from analysis.made_up import experiment, run, write_study

import dstorm
from dstorm.analysis.figures import canvas
from dstorm.analysis.remarks import warnings
from dstorm.analysis.results import read_results


@pytest.mark.parametrize(
    ("kind", "titles"),
    [
        ("l1", ["Objective", "Stationarity", "Non-zeros (%)"]),
        ("squared_l2", ["Objective", "Stationarity"]),
        ("none", ["Train loss", "Stationarity"]),
    ],
)
def test_the_usual_panels_follow_the_regulariser(tmp_path, kind, titles):
    study = write_study(tmp_path, {"e": experiment({"A": [run()]}, regularizer={"kind": kind})})
    panels = dstorm.load_results(study).figure("curves_passes").axes
    assert [panel.get_title() for panel in panels] == [*titles, "Test accuracy (%)"]


def test_one_unstable_seed_brings_medians_and_a_crowd_is_drawn_in_groups(tmp_path):
    runs = {f"m{i}": [run(train_loss=0.3)] * 5 for i in range(8)}
    runs["m0"] = [*runs["m0"][1:], run(train_loss=50)]
    results = dstorm.load_results(write_study(tmp_path, {"e": experiment(runs)}))
    first, second = results.figure(y="train_loss").axes
    assert (first.get_ylabel(), first.get_ylim()[1] < 1) == ("Train loss, median", True)
    assert second.get_legend_handles_labels()[1] == ["m4", "m5", "m6", "m7"]
    (means,) = results.figure(y="train_loss", methods="m0", average="mean").axes
    assert means.lines[0].get_ydata()[-1] == pytest.approx((4 * 0.3 + 50) / 5)


@pytest.fixture
def varied(tmp_path):
    at = {
        f"{kind}{n}": {"graph.agents": n, "graph.kind": kind}
        for n in (2, 32)
        for kind in ("ring", "$_")
    }
    target = {"target": {"metric": "train_loss", "value": 1}}
    experiments = {
        name: experiment(
            {"A": [run(train_loss=one["graph.agents"] / np.arange(1, 12) ** 2)] * 2}, report=target
        )
        for name, one in at.items()
    }
    figures = {"my figure": {"x": "graph.agents", "y": "rounds", "width": "column"}}
    study = json.loads(
        (write_study(tmp_path, experiments, {"figures": figures}) / "study.json").read_text()
    )
    study["settings"]["varied"] = {"e": at}
    (tmp_path / "study.json").write_text(json.dumps(study))
    return dstorm.load_results(tmp_path)


@pytest.mark.slow
def test_results_against_a_number_or_a_name(varied):
    figure = varied.figure("my figure")
    ring = figure.axes[0]
    assert (figure.get_figwidth(), ring.get_title(), ring.get_xscale()) == (
        3.3,
        "graph.kind=ring",
        "log",
    )
    assert ring.lines[0].get_xydata().tolist() == [[2, 20], [32, 100]]
    by_name = varied.figure(x="graph.kind", y="train_loss", experiments="e")
    assert [text.get_text() for text in by_name.axes[0].get_xticklabels()] == ["ring", "$_"]
    assert b"/Type3" not in canvas.to_pdf(by_name)


@pytest.mark.slow
def test_cases_go_by_their_names_and_what_they_share_is_said_once(tmp_path):
    target = {"target": {"metric": "train_loss", "value": 1}}
    experiments = {
        name: experiment({"A": [run(train_loss=loss)]}, report=target)
        for name, loss in (("e1", 0.5), ("e2", 2))
    }
    study = json.loads((write_study(tmp_path, experiments) / "study.json").read_text())
    study["settings"]["varied"] = {"e": {"e1": {"case": "fast"}, "e2": {"case": "slow"}}}
    study["experiments"]["e1"]["warnings"] = ["shared", "own"]
    study["experiments"]["e2"]["warnings"] = ["shared"]
    (tmp_path / "study.json").write_text(json.dumps(study))
    assert warnings(read_results(tmp_path)) == ["e: shared", "e1: own"]

    results = dstorm.load_results(tmp_path)
    curves = results.figure(y="train_loss", experiments="e")
    assert [axes.get_title() for axes in curves.axes] == ["fast", "slow"]
    (costs,) = results.figure(x="case", y="rounds").axes
    crosses = [line.get_xydata().tolist() for line in costs.lines if line.get_marker() == "x"]
    assert crosses == [[[1, costs.get_ylim()[1]]]]


def test_frames_have_the_varied_keys(varied):
    assert len(varied.curves) == 4 * 2 * 11
    starts = varied.curves.query("iteration == 0").groupby("graph.agents").train_loss.mean()
    assert starts.to_dict() == {2: 2, 32: 32}
    means = varied.table("varied").query("metric == 'train_loss'").groupby("graph.agents")["mean"]
    assert list(means.mean()) == pytest.approx(
        varied.runs.groupby("graph.agents").train_loss.mean()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "byts"}, "did you mean 'bytes'"),
        ({"x": "simulated_seconds"}, "there is no cost or key"),
        ({"y": "bytes"}, "there is no metric 'bytes'"),
        ({"methods": ["a"]}, "there is no method 'a'"),
        ({"name": "grahps"}, "did you mean 'graphs'"),
    ],
)
def test_faulty_figures_are_refused(varied, options, message):
    with pytest.raises(dstorm.DstormError, match=message):
        varied.figure(**options)
