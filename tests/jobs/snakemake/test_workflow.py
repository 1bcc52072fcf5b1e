"""The real workflow, in a temporary folder with spaces in its path."""

import json
import os
import re
import shutil
import signal
import subprocess

import pandas as pd
import pytest
from jobs.studies import SYNTHETIC
from support import (
    DSTORM,
    SNAKEMAKE,
    assert_same_run,
    call,
    descendants,
    experiment,
    lasting,
    mpiexec,
    wait_for,
    write_study,
)
from typer.testing import CliRunner

from dstorm.base.io.files import slug
from dstorm.base.io.spreadsheet import unescape
from dstorm.cli import app

pytestmark = pytest.mark.slow
NAME, EXPERIMENT = "../é 'x' $(touch ran) {y}", '../../a/b "c" `touch ran` {0}'
LABEL = "=1+1; $HOME/<b> {x} & 50%_é"
METHODS = {
    LABEL: {"kind": "deepstorm", "batch": 8, "step": 0.3},
    "tuned": {"kind": "dpsgd", "batch": 8, "step": {"grid": [0.1, 1e30]}},
}
NOTE_RANK_1_AND_HURRY = """
import os
if os.getenv("PMI_RANK") == "1":
    print(os.getpid(), file=open(__file__ + ".pid", "w"))
if os.path.exists(os.path.join(os.path.dirname(__file__), "hurry")):
    Slow.update = DeepStorm.update
"""


def study_with(folder, methods=METHODS, **top):
    wild = {"wild": {"kind": "dpsgd", "batch": 8, "step": 1e30}}
    experiments = {EXPERIMENT: experiment(methods=methods), "other": experiment(methods=wild)}
    return write_study(folder, experiments, name=NAME, **top)


def snakemake(folder, *arguments, **options):
    command = [*SNAKEMAKE, *arguments, "--cores", "2", "--configfile", "study.yaml"]
    return call(*command, cwd=folder, **options)


def planned(log):
    """The job counts that Snakemake prints first."""
    table = log.partition("Job stats:")[2].partition("total")[0]
    counts = {name: int(n) for name, n in re.findall(r"^(\S+) +(\d+)$", table, re.MULTILINE)}
    return {name.partition("_x")[0]: n for name, n in counts.items()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workflow") / "my project"
    folder.mkdir()
    study_with(folder)
    return folder, snakemake(folder, "--verbose")


@pytest.fixture
def copy(finished, tmp_path):
    """Results as they come back from a cluster: without Snakemake's own records."""
    ignore = shutil.ignore_patterns(".snakemake")
    return shutil.copytree(finished[0], tmp_path / "a copy", ignore=ignore)


def results(folder):
    (only,) = (folder / "results").iterdir()
    return only


@pytest.mark.xdist_group("workflow")
class TestAFinishedStudy:
    def test_it_has_every_output_and_prints_the_table(self, finished):
        folder, log = finished
        for name in ("tables/summary.tex", "figures/curves_passes.pdf", "report.html"):
            assert (results(folder) / name).stat().st_size
        assert LABEL in log
        assert str(results(folder).relative_to(folder)) in log.rpartition(LABEL)[2]

    def test_the_scheduler_wakes_only_when_a_job_ends(self, finished):
        _, log = finished
        assert 0 < log.count("Resources before job selection") <= log.count("Finished jobid") + 1

    def test_names_stay_text_and_inside_results(self, finished):
        folder, _ = finished
        assert {path.name for path in folder.parent.iterdir()} == {"my project"}
        assert {path.name for path in folder.iterdir()} == {"study.yaml", "results", ".snakemake"}
        summary = pd.read_csv(results(folder) / "tables/summary.csv")
        assert summary["method"].tolist() == [f"'{LABEL}", "tuned", "wild"]
        assert unescape(summary["experiment"][0]) == EXPERIMENT

    def test_divergence_is_a_result_and_an_edge_a_warning(self, finished):
        folder, log = finished
        tuning = pd.read_csv(next(results(folder).glob("tuning/*.csv")))
        assert tuning[["status", "chosen"]].values.tolist() == [
            ["finished", True],
            ["diverged", False],
        ]
        assert "step = 0.1 is the smallest of its grid" in log
        study = json.loads((results(folder) / "study.json").read_text("utf-8"))
        assert study["experiments"]["other"]["runs"][0]["status"] == "diverged"
        assert study["experiments"][EXPERIMENT]["methods"]["tuned"]["settings"]["step"] == 0.1

    def test_a_second_call_does_nothing_and_snakemakes_report_works(self, finished, tmp_path):
        assert "Nothing to be done" in snakemake(finished[0])
        snakemake(finished[0], "--report", tmp_path / "report.html")
        assert "curves_passes.png" in (tmp_path / "report.html").read_text("utf-8")

    def test_a_changed_setting_runs_just_its_method_and_going_back_trains_nothing(self, copy):
        curves = {path: path.read_bytes() for path in results(copy).glob("curves/*")}
        study_with(copy, METHODS | {LABEL: METHODS[LABEL] | {"step": 0.2}})
        arguments = [
            "--only",
            EXPERIMENT,
            "--verbose",
            "--",
            f"gather_{slug(EXPERIMENT)}",
            "tables",
        ]
        jobs = planned(call(*DSTORM, "run", "study.yaml", *arguments, cwd=copy))
        assert jobs["train"] == 1
        assert not {"run_candidate", "prepare_data", "build_graph", "gather_other"} & set(jobs)
        assert [path.stem for path in curves if path.read_bytes() == curves[path]] == ["other"]
        assert "wild" in (results(copy) / "tables/summary.md").read_text("utf-8")

        study_with(copy)
        jobs = planned(snakemake(copy, "--dry-run"))
        assert "train" not in jobs
        assert any(name.startswith("gather") for name in jobs)

    def test_dstorm_train_gives_the_workflows_run_and_tunes_first(self, finished, tmp_path):
        command = ["train", str(finished[0] / "study.yaml"), "--out", str(tmp_path)]
        command += ["--experiment", EXPERIMENT, "--method", "tuned"]
        assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
        assert_same_run(tmp_path, next(results(finished[0]).glob("runs/train/*/tuned/*")))


def test_a_faulty_study_starts_no_job(tmp_path):
    large = {"m": {"kind": "dsgt", "step": 1, "batch": 9999}}
    write_study(tmp_path, {"e": experiment(methods=large, **SYNTHETIC)})
    log = snakemake(tmp_path, fails=True)
    assert "experiments.e.methods.m.batch: a batch of 9999 is larger" in log
    assert not (tmp_path / "results").exists()
    with (tmp_path / "study.yaml").open("a") as file:
        file.write("name: again\n")
    log = snakemake(tmp_path, fails=True)
    assert "name: is repeated" in log
    assert "a batch of 9999" in log


@pytest.mark.cluster
def test_after_a_rank_and_then_snakemake_are_killed_the_same_command_goes_on(tmp_path):
    long = lasting(tmp_path, 3, **SYNTHETIC)
    long["methods"]["storm"]["step"] = 0.01
    with (tmp_path / "slow.py").open("a") as code:
        code.write(NOTE_RANK_1_AND_HURRY)
    study = write_study(tmp_path, {"e": long}, execution={"ranks": 2, "checkpoint_seconds": 0.1})
    command = [*SNAKEMAKE, "gather_e", "--cores", "2", "--configfile", "study.yaml"]

    def saves():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("results/**/checkpoint.*")}

    def start_and_wait_for_a_checkpoint():
        before = saves()
        running = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
        wait_for(lambda: saves() != before)
        return running

    running = start_and_wait_for_a_checkpoint()
    # A rank is a fork of the server, which no longer descends from Snakemake.
    os.kill(int((tmp_path / "slow.py.pid").read_text()), signal.SIGKILL)
    assert "the ranks ended early" in running.communicate(timeout=60)[1]
    assert running.returncode != 0

    running = start_and_wait_for_a_checkpoint()
    for pid in [running.pid, *descendants(running.pid)]:
        os.kill(pid, signal.SIGKILL)
    running.communicate()
    run = next(iter(saves())).parent
    assert not (run / "metrics.csv").exists()

    (tmp_path / "hurry").touch()
    call(*command, cwd=tmp_path)
    assert re.search(r"2 rank\(s\) on .*resuming", (run / "log.txt").read_text(), re.DOTALL)
    arguments = ["--experiment", "e", "--method", "storm", "--out", tmp_path / "unbroken"]
    call(*mpiexec(2), *DSTORM, "train", study, *arguments)
    assert_same_run(run, tmp_path / "unbroken")
