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
def start(request, tmp_path):
    hydra, ompi = request.param == "hydra", request.param == "ompi"
    words = open_mpiexec(2)[:-2] if ompi else [str(BIN / "mpiexec")] if hydra else ["auto"]

    def start(*arguments):
        command = [sys.executable, "-c", JOB, shlex.join(words), RANK, *arguments]
        job = subprocess.Popen(command, cwd=tmp_path, process_group=0)
        wait_for(lambda: len(list(tmp_path.glob("*.ready"))) == 2)
        return job, descendants(job.pid)

    return start


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_to_the_jobs_group_leaves_every_rank_time_to_save(start, tmp_path, sent):
    job, started = start()
    os.killpg(job.pid, sent)  # as a terminal sends Ctrl-C
    assert job.wait(30) == 143
    assert len(list(tmp_path.glob("*.saved"))) == 2
    wait_for(lambda: not any(map(alive, started)), 10)


def test_even_ranks_that_hang_do_not_outlive_a_killed_job(start):
    job, started = start("deaf")
    job.kill()
    job.wait()
    wait_for(lambda: not any(map(alive, started)), 10)
