"""Drawing a results folder: which files are written, and which are removed."""

import shutil

import pytest
from analysis.made_up import experiment, run, write_study
from matplotlib.figure import Figure

from dstorm.analysis.draw import draw_figures, redraw
from dstorm.analysis.figures import catalogue, gallery


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.slow
def test_redrawing_gives_the_same_bytes_and_removes_only_its_own_stale_files(
    awkward_results, tmp_path
):
    folder = shutil.copytree(awkward_results, tmp_path / "elsewhere")
    for name in ("sweep_old.png", "curves_passes_2.pdf", "curves_mine.png"):
        (folder / "figures" / name).write_text("old")
    (folder / "figures" / "graphs.pdf").unlink()
    redraw(folder)
    (folder / "figures" / "curves_mine.png").unlink()
    assert contents(folder) == contents(awkward_results)
    assert b"CreationDate" not in (folder / "figures" / "graphs.pdf").read_bytes()


def test_a_users_figure_that_only_begins_like_ours_stays(tmp_path):
    folder = write_study(tmp_path, {"e": experiment({"A": None})}) / "figures"
    folder.mkdir()
    for name in ("tuning_mine.png", "tuning_e.png"):
        (folder / name).write_text("old")
    draw_figures(tmp_path)
    assert [path.name for path in folder.glob("tuning_*")] == ["tuning_mine.png"]


def test_the_declared_outputs_exist_even_if_nothing_was_run(tmp_path):
    redraw(write_study(tmp_path, {"e": experiment({"A": None})}))
    wanted = [f"tables/summary.{suffix}" for suffix in ("csv", "md", "tex")]
    wanted += [f"figures/curves_{x}.{s}" for x in ("iterations", "passes") for s in ("png", "pdf")]
    assert {*wanted, "report.html"} <= set(map(str, contents(tmp_path)))


def test_a_character_that_the_usual_font_lacks_comes_from_another(tmp_path):
    def figure(name):
        """The footnote names an experiment that was not run."""
        folder = write_study(tmp_path / name, {name: experiment({"A": None})})
        draw_figures(folder)
        return (folder / "figures/curves_passes.png").read_bytes()

    # Two boxes would look alike. A font that comes with matplotlib has these two letters.
    assert figure("\N{MATHEMATICAL SCRIPT CAPITAL A}") != figure(
        "\N{MATHEMATICAL SCRIPT CAPITAL C}"
    )


def test_one_entry_in_the_catalogue_is_all_that_a_figure_needs(tmp_path, monkeypatch):
    kind = catalogue.FigureKind("degrees", "unused", caption="How many neighbours.")
    catalogue_with_it = [*catalogue.FIGURES, kind]
    monkeypatch.setattr(catalogue, "FIGURES", catalogue_with_it)
    monkeypatch.setattr(gallery, "FIGURES", catalogue_with_it)
    monkeypatch.setitem(gallery._FUNCTIONS, "degrees", lambda results: Figure(figsize=(1, 1)))
    redraw(write_study(tmp_path, {"e": experiment({"A": [run()]})}))
    assert (tmp_path / "figures/degrees.pdf").exists()
    assert "How many neighbours." in (tmp_path / "report.html").read_text()
    assert catalogue.is_reserved("degrees")

    monkeypatch.setitem(gallery._FUNCTIONS, "degrees", lambda results: None)
    draw_figures(tmp_path)
    assert not list(tmp_path.glob("figures/degrees.*"))
