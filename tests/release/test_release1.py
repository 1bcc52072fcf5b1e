"""What dstorm 0.1.0 offered keeps working, and what it stored opens. These tests stay for good."""

import json
import shutil
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
from release import surface
from support import DSTORM, ROOT, call, metrics, mpiexec
from typer.testing import CliRunner

import dstorm
from dstorm.cli import app

FIXTURE = ROOT / "tests/fixtures/release1"
INTERFACE = json.loads((FIXTURE / "interface.json").read_text("utf-8"))


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A user's folder, as 0.1.0 left it."""
    folder = shutil.copytree(FIXTURE, tmp_path / "home")
    with tarfile.open(folder / "finished.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    monkeypatch.chdir(folder)
    return folder


def own_run(home):
    (run,) = home.glob("results/release1/runs/train/own/Mine/*")
    return run


def command(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def assert_alike(now, then, path=""):
    """Numbers agree to rounding. Later versions may add keys and columns."""
    if isinstance(then, dict):
        for key in then:
            assert_alike(now[key], then[key], f"{path}/{key}")
    elif isinstance(then, str | bool):
        assert now == then, path
    else:
        np.testing.assert_allclose(now, then, rtol=1e-9, atol=1e-13, err_msg=path)


def test_the_public_names_keep_their_arguments():
    now = surface.arguments()
    for name, then in INTERFACE["arguments"].items():
        assert all(parameter in now[name] for parameter in then), name
        positional = [parameter for parameter in then if parameter[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional
        assert all(one in then or one[2] != "_empty" for one in now[name]), "new and required"


def test_the_commands_keep_their_flags():
    now = surface.commands()
    for name, then in INTERFACE["commands"].items():
        assert then.keys() <= now[name].keys(), name
        assert all(then.get(flag) for flag, required in now[name].items() if required), name


def test_study_keys_keep_their_defaults_and_choices():
    assert set(INTERFACE["study_keys"]) - set(surface.study_keys()) == set()


@pytest.mark.parametrize("name", INTERFACE["studies"])
def test_a_shipped_study_keeps_its_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(app, ["check", name, "--only", "nothing at all"])
    assert "there is no experiment 'nothing at all'" in str(done.exception)


@pytest.mark.slow
def test_a_study_with_every_key_keeps_the_identities_of_its_jobs(home):
    expected = (FIXTURE / "every_key.jobs").read_text().split()
    assert surface.job_folders("every_key.yaml", home) == expected


@pytest.mark.slow
def test_a_program_resumes_its_checkpoint_and_gives_the_same_values(home):
    # A run that started afresh would reach iteration 0, and be stopped there.
    script = (home / "program.py").read_text("utf-8")
    first = script.index('note("every argument"')
    script = f"import os\n{script[:first]}del os.environ['STOP_AT']\n{script[first:]}"
    output = call(
        sys.executable, "-c", script, own_run(home), "library.checkpoint", env={"STOP_AT": "0"}
    )
    expected = json.loads((FIXTURE / "values.json").read_text())
    assert_alike(json.loads(output.splitlines()[-1]), expected)


@pytest.mark.slow
def test_a_finished_study_trains_nothing_again(home):
    def stamps():
        files = home.glob("results/release1/runs/t[ru]*/**/*.*")
        return {path: path.stat().st_mtime_ns for path in files if path.name != "settings.json"}

    before, table = stamps(), pd.read_csv("results/release1/tables/summary.csv")
    (home / "results/release1/tables/summary.csv").unlink()
    call(*DSTORM, "run", "study.yaml", "--cores", 1, "--dir", home)
    assert len(before) > 20
    assert stamps() == before
    now = pd.read_csv("results/release1/tables/summary.csv")
    pd.testing.assert_frame_equal(now[list(table)], table)


@pytest.mark.slow
def test_the_workflow_resumes_a_half_way_checkpoint(home):
    run = own_run(home)
    expected = metrics(run)
    for name in ("run.json", "metrics.csv", "model.safetensors"):
        (run / name).unlink()
    shutil.copy("study.checkpoint", run / "checkpoint.safetensors")
    target = (run / "run.json").relative_to(home)
    call(*DSTORM, "run", "study.yaml", "--only", "own", "--", target, env={"STOP_AT": "0"})
    assert "resuming from iteration 31" in (run / "log.txt").read_text()
    assert_alike(metrics(run).to_dict("list"), expected.to_dict("list"))


@pytest.mark.slow
def test_dstorm_train_gives_the_stored_run_over_two_ranks(home):
    flags = ["--experiment", "own", "--method", "Mine", "--seed", 0, "--expect-ranks", 2]
    call(*mpiexec(2), *DSTORM, "train", "study.yaml", *flags, "--out", "again")
    assert_alike(metrics("again").to_dict("list"), metrics(own_run(home)).to_dict("list"))


def test_stored_models_predict(home):
    for run, expected in json.loads((FIXTURE / "predictions.json").read_text("utf-8")).items():
        assert command("predict", run, "table.csv") == expected
    command("predict", run, "table.csv", "--out", "labels.csv")
    assert (home / "labels.csv").read_text("utf-8") == expected


@pytest.mark.slow
def test_the_other_commands_work_on_a_stored_study(home):
    assert command("--version").strip() == dstorm.__version__
    assert "DSGT: 2 runs, after tuning 2 candidates; 2 done" in command("check", "study.yaml")
    assert "step" in command("list", "dsgt")
    command("init", "new.yaml")
    assert "DSGT: 2 runs" in command("check", "new.yaml", "--only", "digits")


@pytest.mark.slow
def test_stored_curves_give_the_stored_tables(home):
    tables = {path: pd.read_csv(path) for path in home.glob("results/release1/tables/*.csv")}
    shutil.rmtree("results/release1/tables")
    assert "Mine" in command("figures", "results/release1")
    assert len(tables) == 5
    for path, then in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(path)[list(then)], then)
