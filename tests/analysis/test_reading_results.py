"""Reading a results folder: safe CSV, damage, and columns that are newer than the folder."""

import csv
import gzip
import io
import json

import numpy as np
import pytest
from analysis.made_up import experiment, run, write_study
from hypothesis import given
from hypothesis import strategies as st

from dstorm import load_results
from dstorm.analysis.draw import draw_tables
from dstorm.analysis.results import read_results
from dstorm.base.errors import DstormError
from dstorm.base.io.spreadsheet import csv_text, escape, unescape
from dstorm.base.quantities import COSTS, METRICS, Cost, Quantity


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


@pytest.mark.parametrize("cell", [None, "", "0.5"], ids=["missing", "empty", "recorded"])
def test_a_newer_cost_or_metric_is_shown_only_if_it_was_recorded(tmp_path, monkeypatch, cell):
    cost = Cost("joules", "Joules", unit="joules", counted_by="network", in_target_table=True)
    monkeypatch.setitem(COSTS, "joules", cost)
    monkeypatch.setitem(METRICS, "drift", Quantity("drift", "Drift", "residual"))
    curves = write_study(tmp_path, {"e": experiment({"A": [run(), run()]})}) / "curves/e.csv"
    if cell is not None:
        header, *rows = curves.read_text().splitlines()
        lines = [f"{header},joules,drift", *(f"{row},{cell},{cell}" for row in rows)]
        curves.write_text("\n".join(lines))
    draw_tables(tmp_path)
    shown = [
        "Joules" in (tmp_path / "tables/targets.md").read_text(),
        "Drift" in (tmp_path / "tables/summary.md").read_text(),
        "drift" in (tmp_path / "tables/summary.csv").read_text(),
        "joules" in load_results(tmp_path).curves,
        "joules" in read_results(tmp_path).costs,
    ]
    assert shown == [bool(cell)] * len(shown)
