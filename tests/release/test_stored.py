"""What is committed, and what earlier releases stored, opens without data and without training."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support import DSTORM, ROOT, SNAKEMAKE, call

from dstorm.analysis.draw import draw_tables, redraw
from dstorm.jobs.shipped import shipped_studies
from dstorm.study.load import load_study

FIXTURE = ROOT / "tests/fixtures/format1"
COMMITTED = [
    name for name in shipped_studies() if name != "demo" and (ROOT / "results" / name).exists()
]


def clone(name, folder, *left_out):
    ignore = shutil.ignore_patterns("runs", *left_out)
    return shutil.copytree(ROOT / "results" / name, folder / "results" / name, ignore=ignore)


def texts(folder):
    return {path.name: path.read_text("utf-8") for path in folder.iterdir()}


@pytest.mark.parametrize("name", COMMITTED)
@pytest.mark.slow
def test_committed_tables_follow_from_the_curves_and_these_from_the_study(
    name, tmp_path, stand_in_starts
):
    results = clone(name, tmp_path, "tables")
    draw_tables(results)
    assert texts(results / "tables") == texts(ROOT / "results" / name / "tables")

    experiments = load_study([shipped_studies()[name]]).selected
    stored = json.loads((results / "study.json").read_text("utf-8"))["experiments"]
    assert stored
    for experiment, record in stored.items():
        assert within(record["settings"] | {"report": {}}, experiments[experiment].resolved())


def within(stored, current):
    """Equal, but for parameters that were added since."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return all(key in current and within(stored[key], current[key]) for key in stored)
    return stored == current


@pytest.mark.parametrize(
    "command",
    [
        [*DSTORM, "figures", "results/paper"],
        [*SNAKEMAKE, "redraw", "--cores", 1, "--configfile", ROOT / "config/paper.yaml"],
    ],
    ids=["dstorm", "snakemake"],
)
@pytest.mark.slow
def test_a_clone_redraws_everything_and_trains_nothing(command, tmp_path):
    results = clone("paper", tmp_path, "tables", "figures", "report.html")
    call(*command, cwd=tmp_path, env={"DSTORM_DATA": ""})

    def names(folder):
        paths = (path.relative_to(folder) for path in folder.rglob("*"))
        return {path for path in paths if path.parts[0] != "runs"}

    assert names(results) == names(ROOT / "results/paper")
    assert {path.name for path in results.glob("runs/*")} <= {"redraw.log"}


@pytest.mark.slow
def test_a_clone_takes_new_report_options_without_training(tmp_path):
    results = clone("paper", tmp_path, "tables", "figures", "report.html")
    study = (ROOT / "config/paper.yaml").read_text("utf-8")
    changed = study.replace("baseline: DEEPSTORM v2", "keep_best: 2", 1)
    (tmp_path / "paper.yaml").write_text(changed, "utf-8")
    call(
        *DSTORM, "run", "paper.yaml", "--", "describe_study", cwd=tmp_path, env={"DSTORM_DATA": ""}
    )
    draw_tables(results)
    summary = pd.read_csv(results / "tables/summary.csv")
    assert set(summary[summary.experiment == "a9a"].seeds) == {2}
    assert not list(results.rglob("metrics.csv"))


@pytest.mark.slow
def test_a_results_folder_of_format_1_opens_whole(tmp_path):
    results = shutil.copytree(FIXTURE / "results", tmp_path / "results")
    expected = pd.read_csv(results / "tables/summary.csv")
    redraw(results)
    pd.testing.assert_frame_equal(
        pd.read_csv(results / "tables/summary.csv")[list(expected)], expected
    )
    assert "step=0.3" in (results / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_model_of_format_1_predicts(python):
    output = call(*python, *DSTORM, "predict", FIXTURE / "run", FIXTURE / "table.csv")
    assert output == (FIXTURE / "predictions.csv").read_text("utf-8")


@pytest.mark.slow
def test_a_checkpoint_of_format_1_resumes(tmp_path, python):
    shutil.copy(FIXTURE / "halfway.safetensors", tmp_path / "checkpoint.safetensors")
    arguments = ["--experiment", "toy", "--method", "DEEPSTORM", "--out", tmp_path]
    log = call(*python, *DSTORM, "train", FIXTURE / "study.yaml", *arguments)
    assert "resuming from iteration" in log
    resumed, expected = (pd.read_csv(run / "metrics.csv") for run in (tmp_path, FIXTURE / "run"))
    columns = expected.columns.drop("seconds")
    np.testing.assert_allclose(resumed[columns], expected[columns], rtol=1e-6)
