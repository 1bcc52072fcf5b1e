"""What each release offered keeps working, and what it stored opens. These tests stay for good."""

import shutil
from pathlib import Path

import pytest
from release import surface
from release.releases import (
    RELEASES,
    assert_alike,
    assert_takes_the_same_calls,
    assert_written_again,
    command,
    own_run,
    read_all,
)
from support import DSTORM, call, metrics, mpiexec
from typer.testing import CliRunner

import dstorm
from dstorm.cli import app


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


def test_the_public_names_keep_their_arguments(release):
    now = surface.arguments()
    for name, then in release.interface["arguments"].items():
        assert_takes_the_same_calls(now[name], then, name)


def test_the_commands_keep_their_flags(release):
    now = surface.commands()
    for name, then in release.interface["commands"].items():
        assert then.keys() <= now[name].keys(), name
        assert all(then.get(flag) for flag, required in now[name].items() if required), name


def test_study_keys_keep_their_defaults_and_choices(release):
    assert set(release.interface["study_keys"]) - set(surface.study_keys()) == set()


@pytest.mark.parametrize(
    "name", sorted({name for release in RELEASES for name in release.interface["studies"]})
)
def test_a_shipped_study_keeps_its_name(name, tmp_path, monkeypatch, stand_in_starts):
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(app, ["check", name, "--only", "nothing at all"])
    assert "there is no experiment 'nothing at all'" in str(done.exception)


@pytest.mark.slow
def test_a_study_with_every_key_keeps_the_identities_of_its_jobs(home):
    expected = (home / "every_key.jobs").read_text().split()
    assert surface.job_folders("every_key.yaml", home) == expected


@pytest.mark.slow
def test_a_finished_study_trains_nothing_again_and_gives_its_stored_tables(release, home):
    results = home / "results" / release.name

    def stamps():
        files = [*results.glob("runs/train/**/*.*"), *results.glob("runs/tune/**/*.*")]
        return {path: path.stat().st_mtime_ns for path in files if path.name != "settings.json"}

    before = stamps()
    frames = read_all(results.glob("*/*.csv"))  # the curves, the tuning and the tables
    for path in frames:
        path.unlink()
    call(*DSTORM, "run", "study.yaml", "--cores", 1, "--dir", home)
    assert len(before) > 20
    assert stamps() == before
    assert results / "tables/summary.csv" in frames
    assert_written_again(frames)
    for name in release.interface.get("figures", []):
        assert (results / "figures" / name).exists()


@pytest.mark.slow
def test_the_workflow_resumes_a_half_way_checkpoint(home):
    run = own_run(home)
    expected = metrics(run)
    for name in ("run.json", "metrics.csv", "model.safetensors"):
        (run / name).unlink()
    shutil.copy("study.checkpoint", run / "checkpoint.safetensors")
    target = (run / "run.json").relative_to(home)
    # A run that started afresh would reach iteration 0, and be stopped there.
    call(*DSTORM, "run", "study.yaml", "--only", "own", "--", target, env={"STOP_AT": "0"})
    assert "resuming from iteration 31" in (run / "log.txt").read_text()
    assert_alike(metrics(run).to_dict("list"), expected.to_dict("list"))


@pytest.mark.slow
def test_dstorm_train_gives_the_stored_run_over_two_ranks(home, python):
    flags = ["--experiment", "own", "--method", "Mine", "--seed", 0, "--expect-ranks", 2]
    call(*mpiexec(2), *python, *DSTORM, "train", "study.yaml", *flags, "--out", "again")
    assert_alike(metrics("again").to_dict("list"), metrics(own_run(home)).to_dict("list"))


def test_stored_models_predict(release, home):
    for run, expected in release.read_json("predictions.json").items():
        assert command("predict", run, "table.csv") == expected
    command("predict", run, "table.csv", "--out", "labels.csv")
    assert Path("labels.csv").read_text("utf-8") == expected


@pytest.mark.slow
def test_the_other_commands_work_on_a_stored_study(release, home):
    assert command("--version").strip() == dstorm.__version__
    assert release.check_says in command("check", "study.yaml")
    assert "step" in command("list", "dsgt")
    command("init", "new.yaml")
    assert "DSGT: 2 runs" in command("check", "new.yaml", "--only", "digits")
