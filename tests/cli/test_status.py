"""`dstorm status`."""

from pathlib import Path

import pytest
from jobs.studies import FIXED
from support import experiment, write_study
from typer.testing import CliRunner

from dstorm.cli import app
from dstorm.jobs import state
from dstorm.jobs.planning.plan import Plan
from dstorm.study.load import load_study


def test_status_tells_each_state(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = write_study(Path(), {"e": experiment(methods={"m": FIXED}, seeds=5)})
    plan = Plan(load_study([study]), Path("results/small"))
    plan.gather_selected()
    done, running, killed, stopped, _ = (job.folder for job in plan.jobs.values() if job.is_run())
    for job in plan.jobs.values():
        job.write_settings()
    (done / "run.json").touch()
    with state.running(killed):
        noted = (killed / state.FILE).read_text()
    (killed / state.FILE).write_text(noted)
    (killed / state.LOG).write_text("begun\nerror: killed by SIGKILL\n")
    with pytest.raises(KeyboardInterrupt), state.running(stopped):
        raise KeyboardInterrupt
    with state.running(running):
        state.update(running, spent=0.25, loss=1.0)
        shown = CliRunner().invoke(app, ["status", "study.yaml"], catch_exceptions=False).stdout
    lines = [" ".join(line.split()) for line in shown.splitlines()]
    assert lines[1:4] == [
        f"running 25% e, m, seed 1 {running}",
        f"failed e, m, seed 2 {killed}",
        "killed by SIGKILL",
    ]
    assert lines[-1] == "5 runs: 1 done, 1 running, 1 failed, 1 stopped, 1 waiting"
