"""Report options, safe CSV, and reading a results folder."""

import csv
import gzip
import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from analysis.made_up import experiment, run, write_study
from hypothesis import given
from hypothesis import strategies as st

from dstorm import load_results
from dstorm.analysis.report_options import ExperimentReport, StudyReport
from dstorm.analysis.results import read_results
from dstorm.base.errors import DstormError, SettingsError
from dstorm.base.io.spreadsheet import csv_text, escape, unescape


@given(st.lists(st.text("=+-@' \t\r\n\",1.ea", max_size=5), min_size=2, max_size=30))
def test_any_text_comes_back_from_csv(texts):
    header, row = csv.reader(io.StringIO(csv_text(texts, [texts]), newline=""))
    assert list(map(unescape, header)) == list(map(unescape, row)) == texts


@pytest.mark.parametrize("text", ["=1+1", "+a", "-1+2", "@x", " =1", "\t1", "'=1", "-inf"])
def test_formulas_are_escaped(text):
    assert escape(text) == f"'{text}"
    assert unescape(escape(text)) == text


def test_numbers_and_numerals_are_left_alone():
    row = ["-1", "+1", "-1e-3", "'tis", -2.5, np.float32(0.5), np.int64(3), np.inf, np.nan, None]
    assert csv_text("ab", [row]) == "a,b\n-1,+1,-1e-3,'tis,-2.5,0.5,3,inf,,\n"


def test_labels_that_look_like_numbers_or_gaps_stay_text(tmp_path):
    labels = ["NA", "1", "01", "null", "=x", "a,b\nc"]
    write_study(tmp_path, {"1e3": experiment({label: [run()] for label in labels})})
    assert list(read_results(tmp_path).experiments["1e3"].runs) == labels


def _edit_json(change):
    def edit(text):
        document = json.loads(text)
        change(document)
        return json.dumps(document)

    return edit


@pytest.mark.parametrize(
    ("file", "edit", "message"),
    [
        ("study.json", None, "not a results folder"),
        ("study.json", lambda text: text[:50], "is damaged"),
        ("study.json", lambda text: "[]", "no format version"),
        ("study.json", _edit_json(lambda d: d.update(format=2)), "upgrade dstorm"),
        ("study.json", _edit_json(lambda d: d["experiments"]["e"].pop("graph")), "e.graph"),
        ("study.json", _edit_json(lambda d: d["experiments"]["e"].update(file="../e")), "no file"),
        ("study.json", _edit_json(lambda d: d["settings"].update(report={"x": 1})), "unknown key"),
        ("curves/e.csv", None, "cannot read"),
        ("curves/e.csv", lambda text: "", "no column"),
        ("curves/e.csv", lambda text: text[:-30], "line 23"),
        ("curves/e.csv", lambda text: text.replace(",0.7,", ",x,"), "line 2"),
        ("curves/e.csv", lambda text: text[: text.index("e,A,1")], "seed 1 of 'A'"),
        ("curves/e.csv", lambda text: text[: text.index("e,A,1,50")], "seed 1 of 'A'"),
    ],
)
def test_a_damaged_folder_is_explained(tmp_path, file, edit, message):
    path = write_study(tmp_path, {"e": experiment({"A": [run(), run()]})}) / file
    if edit:
        path.write_text(edit(path.read_text()))
    else:
        path.unlink()
    with pytest.raises(DstormError, match=message):
        read_results(tmp_path)


def test_gzipped_curves_are_read_and_damage_to_them_is_named(tmp_path):
    plain = write_study(tmp_path, {"e": experiment({"A": [run(), run()]})}) / "curves/e.csv"
    expected, packed = load_results(tmp_path).curves, gzip.compress(plain.read_bytes())
    (tmp_path / "curves/e.csv.gz").write_bytes(packed[:-20])
    assert load_results(tmp_path).curves.equals(expected)  # the plain file comes first
    plain.unlink()
    with pytest.raises(DstormError, match=r"e\.csv\.gz is damaged"):
        read_results(tmp_path)
    (tmp_path / "curves/e.csv.gz").write_bytes(packed)
    assert load_results(tmp_path).curves.equals(expected)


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
        assert "numpy" not in sys.modules
        from dstorm.analysis import draw
        from dstorm.analysis.report import page
        from dstorm.analysis.figures import plot_curves
        from dstorm.analysis.figures import plot_setup
        from dstorm.analysis.figures import plot_sweeps
        assert not {"torch", "dstorm.study", "dstorm.methods", "dstorm.problem"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_manuals_examples_are_valid():
    page = (Path(__file__).parents[2] / "docs/results.md").read_text()
    figures, first, second = map(yaml.safe_load, re.findall(r"```yaml\n(.*?)```", page, re.DOTALL))
    assert ExperimentReport.parse(first["report"]).faults(["DSGT"]) == []
    assert list(StudyReport.parse(second["report"]).sweeps) == ["Speed-up", "Batch size"]
    assert StudyReport.parse(figures["report"]).figures["main"].width == "column"
