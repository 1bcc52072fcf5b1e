"""Names stay text in every form of a table."""

import csv
import shutil
import subprocess

import pytest
from analysis.made_up import AWKWARD, TITLE
from markdown_it import MarkdownIt

from dstorm.base.io.spreadsheet import unescape


@pytest.mark.slow
def test_names_stay_text_in_csv(awkward_results):
    for path in (awkward_results / "tables").glob("*.csv"):
        rows = csv.reader(path.read_text().splitlines())
        assert not any(cell.startswith("=") for row in rows for cell in row)
    rows = csv.DictReader((awkward_results / "tables/summary.csv").read_text().splitlines())
    assert [unescape(row["method"]) for row in rows][:5] == AWKWARD


@pytest.mark.slow
def test_names_stay_text_in_markdown(awkward_results):
    tokens = MarkdownIt("js-default", {"html": True}).parse(
        (awkward_results / "tables/summary.md").read_text()
    )
    whole = [t.children for t in tokens if t.type == "inline" and len(t.children) == 1]
    plain = {child.content for (child,) in whole if child.type == "text"}
    assert {TITLE, *AWKWARD, f"Not run: {AWKWARD[2]}."} <= plain


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("packages", ["", r"\usepackage{booktabs,graphicx}"])
@pytest.mark.slow
def test_every_latex_table_compiles(awkward_results, tmp_path, packages):
    names = [shutil.copy(path, tmp_path) for path in (awkward_results / "tables").glob("*.tex")]
    assert len(names) == 10
    inputs = "".join(rf"\input{{{path.stem}}}" for path in sorted(tmp_path.glob("*.tex")))
    source = rf"\documentclass{{article}}{packages}\begin{{document}}{inputs}\end{{document}}"
    (tmp_path / "all.tex").write_text(source)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "all"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Missing character" not in (tmp_path / "all.log").read_text(errors="replace")
    assert not packages or "Overfull" not in done.stdout
