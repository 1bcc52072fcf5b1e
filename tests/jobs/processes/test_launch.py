"""Real launchers, whose ranks only wait for a request to stop, and so start in no time."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import BIN, descendants, open_mpiexec, wait_for

pytestmark = pytest.mark.slow

RANK = """
import os, pathlib, sys, time
from dstorm.base import process, stopping
from dstorm.base.errors import Interrupted

def work():
    with stopping.requests.caught():
        pathlib.Path(f"{os.getpid()}.ready").touch()
        while not stopping.requests.received or "deaf" in sys.argv:
            time.sleep(0.01)
        time.sleep(0.6)  # a save that takes longer than Open MPI waits after SIGTERM
        pathlib.Path(f"{os.getpid()}.saved").touch()
        while len(list(pathlib.Path().glob("*.saved"))) < 2:
            time.sleep(0.01)
        raise Interrupted("saved")

process.run_and_exit(work)
"""
JOB = """
import pathlib, sys
from dstorm.base.process import run_and_exit
from dstorm.jobs.processes import launch

run_ranks = launch.run_ranks
launch.run_ranks = lambda launcher, ranks, _: run_ranks(launcher, ranks, ["-c", *sys.argv[2:]])
run_and_exit(lambda: launch.launch(sys.argv[1], 2, "train", pathlib.Path("result")))
"""


@pytest.fixture(params=["gforker", "hydra", pytest.param("ompi", marks=pytest.mark.cluster)])
def start(request):
    if request.param == "ompi":
        words = open_mpiexec(2)[:-2]
    else:
        words = [str(BIN / "mpiexec") if request.param == "hydra" else "auto"]

    def start(folder, *arguments):
        folder.mkdir(exist_ok=True)
        command = [sys.executable, "-c", JOB, shlex.join(words), RANK, *arguments]
        job = subprocess.Popen(command, cwd=folder, process_group=0)
        wait_for(lambda: len(list(folder.glob("*.ready"))) == 2)
        return job, descendants(job.pid)

    return start


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def wait_until_gone(pids):
    wait_for(lambda: not any(map(alive, pids)), 10)


def test_a_signal_to_the_jobs_group_leaves_every_rank_time_to_save(start, tmp_path):
    jobs = {}
    for sent in signal.SIGINT, signal.SIGTERM, signal.SIGUSR1:  # they save side by side
        jobs[sent.name] = job, _ = start(tmp_path / sent.name)
        os.killpg(job.pid, sent)  # as a terminal sends Ctrl-C
    for name, (job, started) in jobs.items():
        assert job.wait(30) == 143, name
        assert len(list(tmp_path.glob(f"{name}/*.saved"))) == 2, name
        wait_until_gone(started)


def test_even_ranks_that_hang_do_not_outlive_a_killed_job(start, tmp_path):
    job, started = start(tmp_path, "deaf")
    job.kill()
    job.wait()
    wait_until_gone(started)
