"""Jobs that are not forked: on macOS, by the user's switch, and after a fork has died."""

import sys

import pytest
from jobs.studies import SYNTHETIC
from support import DSTORM, assert_same_run, call, experiment, write_study

from dstorm.jobs.processes.fork_server import client
from dstorm.jobs.processes.fork_server.socket_folder import use_fork_server

# The stage `tables` fails at once for a folder without results, and needs no PyTorch for that.
JOB = """
from dstorm.jobs.processes.fork_server.client import run_on_server
run_on_server(["tables", "no-results"])
print("not forked")
"""


def start_up_with(folder, code):
    """The variables with which every Python runs this code first."""
    (folder / "sitecustomize.py").write_text(f"import os, sys\n{code}\n")
    return {"PYTHONPATH": str(folder)}


@pytest.mark.parametrize(
    ("system", "switch", "forks"),
    [("linux", "", True), ("linux", "0", False), ("darwin", "", False), ("darwin", "1", False)],
)
def test_macos_and_the_switch_turn_forks_off(monkeypatch, system, switch, forks):
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.setenv("DSTORM_FORK", switch)
    assert client.may_fork() == forks


@pytest.mark.slow
@pytest.mark.skipif(not client.may_fork(), reason="jobs are not forked here")
def test_a_job_runs_again_only_if_its_fork_dies_before_it_begins(tmp_path):
    dying = start_up_with(tmp_path, "os.register_at_fork(after_in_child=lambda: os._exit(9))")
    with use_fork_server():
        output = call(sys.executable, "-c", JOB, cwd=tmp_path, env=dying)
    assert output.count("the fork ended before the job began") == 1
    assert output.count("not forked") == 1
    with use_fork_server():
        output = call(sys.executable, "-c", JOB, cwd=tmp_path, fails=True)
    assert "no-results" in output
    assert "not forked" not in output


@pytest.mark.slow
@pytest.mark.cluster
def test_a_study_without_forks_gives_the_same_runs(tmp_path):
    forks = tmp_path / "forks"
    counting = start_up_with(
        tmp_path, f"os.register_at_fork(before=lambda: open({str(forks)!r}, 'w').close())"
    )
    methods = {"m": {"kind": "dsgt", "batch": 8, "step": 0.01}}
    experiments = {"e": experiment(methods=methods, **SYNTHETIC)}
    runs = {}
    for switch in ("0", "1"):
        (folder := tmp_path / switch).mkdir()
        study = write_study(folder, experiments, seeds=2)
        call(
            *DSTORM,
            "run",
            study,
            "--",
            "tables",
            cwd=folder,
            env=counting | {"DSTORM_FORK": switch},
        )
        assert forks.exists() == (switch == "1" and sys.platform != "darwin")
        runs[switch] = sorted(folder.glob("results/small/runs/train/e/m/*/run.json"))
    assert len(runs["0"]) == 2
    for first, second in zip(runs["0"], runs["1"], strict=True):
        assert_same_run(first.parent, second.parent)
