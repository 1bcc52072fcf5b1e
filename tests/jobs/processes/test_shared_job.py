"""Short runs that share a job on this machine: each keeps its own result, state and failure."""

import os
import re
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest
from jobs.studies import SYNTHETIC, carry_out
from support import DSTORM, assert_same_run, call, experiment, wait_for, write_study

from dstorm.jobs import state
from dstorm.jobs.planning.plan import Plan
from dstorm.study.load import load_study

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="it finds processes in /proc"),
]
LEAKY = """
import torch
from dstorm.methods.tracking import DSGT

class Leaky(DSGT):
    def init(self, *arguments):
        assert not hasattr(torch, "left_behind"), "another run's state"
        torch.left_behind = True
        DSGT.update = lambda self, state, *_: state  # this would freeze the built-in method too
        return super().init(*arguments)
"""
RUN = [*DSTORM, "run", "study.yaml", "--cores", "1", "--", "gather_e", "gather_own"]


def writer_of(folder):
    """The process that trains the run in `folder`, once that has a checkpoint."""
    wait_for((folder / state.CHECKPOINT).exists)
    for errors in Path("/proc").glob("[0-9]*/fd/2"):
        with suppress(OSError):
            if errors.readlink() == folder / state.LOG:
                return int(errors.parts[2])
    raise AssertionError("the run ended too soon")


def is_paused(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "T"


def test_after_a_kill_a_pause_and_a_stop_shared_runs_end_as_unbroken_ones(tmp_path):
    (tmp_path / "leaky.py").write_text(LEAKY)
    builtin = {"kind": "dsgt", "batch": 8, "step": 0.01}
    leaky = {"leaky": builtin | {"kind": "leaky.py:Leaky"}, "plain": builtin}
    common = {"model": {"kind": "linear"}, **SYNTHETIC}
    # A checkpoint in every iteration makes a run last long enough to be broken.
    slow = experiment(methods={"m": builtin}, budget={"iterations": 400}, seeds=4, **common)
    experiments = {"e": slow, "own": experiment(methods=leaky, seeds=2, **common)}
    write_study(tmp_path, experiments, execution={"checkpoint_seconds": 0})
    plan = Plan(load_study([tmp_path / "study.yaml"]), tmp_path / "results" / "small")
    runs = [job.folder for job in plan.train("e", "m", [0, 1, 2, 3])]

    running = subprocess.Popen(RUN[:-1], cwd=tmp_path)
    try:
        os.kill(writer_of(runs[0]), signal.SIGKILL)
        worker = writer_of(runs[1])
        assert writer_of(runs[2]) == worker
        running.send_signal(signal.SIGTSTP)
        wait_for(lambda: is_paused(worker) and is_paused(running.pid), 20)
        time.sleep(0.2)  # until every process in between has stopped too
    finally:
        running.send_signal(signal.SIGCONT)
        running.send_signal(signal.SIGINT)
        status = running.wait(60)
    assert status == 130
    states = [state.read(run / "run.json").name for run in runs]
    assert states == ["failed", "done", "stopped", "waiting"]
    assert state.log_summary(runs[0]).startswith("killed by SIGKILL")

    study = write_study(tmp_path, experiments)
    call(*RUN, cwd=tmp_path)
    logs = [(run / state.LOG).read_text() for run in runs]
    assert ["resuming" in log for log in logs] == [True, False, True, False]
    assert [re.findall(r"m, seed (\d)", log) for log in logs] == [["0"], ["1"], ["2"], ["3"]]
    assert not list(tmp_path.glob("results/small/runs/*/.together/*"))

    unbroken = Plan(load_study([study]), tmp_path / "unbroken")
    expected = unbroken.train("e", "m", [0, 1, 2, 3]) + unbroken.train("own", "plain", [0, 1])
    carry_out(unbroken)
    for job in expected:
        assert_same_run(job.folder, plan.results / job.folder.relative_to(unbroken.results))
