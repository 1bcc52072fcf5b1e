"""The checks of the `report:` sections of a study file."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from analysis.made_up import experiment

from dstorm.analysis.report_options import ExperimentReport, StudyReport
from dstorm.base.errors import SettingsError


def test_an_experiments_options_name_its_methods():
    published = {"source": "s", "values": {"DSGD": {"train_loss": 1}}, "bands": {}}
    faults = dict(
        ExperimentReport.parse({"baseline": "x", "published": published}).faults(["DSGT"])
    )
    assert list(faults) == ["baseline", "published.values", "published.bands"]
    assert "did you mean 'DSGT'" in faults["published.values"]
    assert ExperimentReport(baseline="DSGT").faults(["DSGT"]) == []


@pytest.mark.parametrize("band", [{}, {"absolute": 1, "factor": 2}, {"factor": 0.5}])
def test_a_band_has_one_width(band):
    with pytest.raises(SettingsError, match=r"published\.bands\.train_loss"):
        ExperimentReport.parse(
            {"published": {"source": "s", "values": {}, "bands": {"train_loss": band}}}
        )


def test_a_studys_options_name_its_experiments_and_settings():
    settings = {"e": experiment({"A": None})["settings"]}
    sweeps = {
        "good": {"experiments": ["e"], "setting": "method.batch"},
        "a": {"experiments": ["f"], "setting": "graph.agents"},
        "b": {"experiments": ["e"], "setting": "budget.passes"},
        "c": {"experiments": ["e"], "setting": "graph.agents", "lines": {"l": ["B"]}},
    }
    report = StudyReport.parse({"ablation": {"base": "f", "variants": ["g"]}, "sweeps": sweeps})
    assert [path for path, _ in report.faults(settings, {})] == [
        "ablation.base",
        "ablation.variants",
        "sweeps.a.experiments",
        "sweeps.b.setting",
        "sweeps.c.lines.l",
    ]


@pytest.mark.slow
def test_drawing_needs_nothing_that_trains_and_options_need_no_numpy():
    code = """if True:
        import sys, dstorm.analysis.report_options, dstorm.base.io.spreadsheet
        assert not {"numpy", "matplotlib"} & set(sys.modules)
        from dstorm.analysis import draw
        from dstorm.analysis.report import page
        from dstorm.analysis.figures import gallery
        assert not {"torch", "dstorm.study", "dstorm.methods", "dstorm.problem"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_manuals_examples_are_valid():
    page = (Path(__file__).parents[2] / "docs/results.md").read_text()
    blocks = re.findall(r"```yaml\n(report:.*?)```", page, re.DOTALL)
    figures, first, second = map(yaml.safe_load, blocks)
    assert ExperimentReport.parse(first["report"]).faults(["DSGT"]) == []
    assert list(StudyReport.parse(second["report"]).sweeps) == ["Speed-up", "Batch size"]
    assert StudyReport.parse(figures["report"]).figures["main"].width == "column"


@pytest.mark.parametrize(
    ("name", "is_free"),
    [
        *[(name, False) for name in ("Graphs", "curves_passes_2", "sweep_x", "fronts_x", "vary_x")],
        *[(name, True) for name in ("graphs_2", "curves_bytes", "sweep", "main")],
    ],
)
def test_a_users_figure_cannot_take_the_name_of_a_built_in_one(name, is_free):
    settings = {"e": experiment({"A": None})["settings"]}
    faults = StudyReport.parse({"figures": {name: {}}}).faults(settings, {})
    assert (not faults) == is_free
