"""Each fault is brought about for real, on `dstorm train` under MPI and under torchrun."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pandas as pd
import pytest
from support import (
    DSTORM,
    assert_same_run,
    call,
    descendants,
    experiment,
    metrics,
    torchrun,
    wait_for,
    write_study,
)

from dstorm.training.formats import tensor_file
from dstorm.training.storage import checkpoint

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("faults")]


ITERATIONS = 100
PAUSING = """
import os
import time
from dstorm.methods.deepstorm import DeepStorm

class Pausing(DeepStorm):
    def update(self, *arguments):
        time.sleep(float(os.environ.get("PAUSE_SECONDS", 0)))
        return super().update(*arguments)
"""
SLOWLY = {"PAUSE_SECONDS": "0.05"}  # for a run that a test must have the time to break
DATA = {"synthetic": {"kind": "logistic", "rows": 100, "features": 30}}


def command(study, out):
    arguments = ["train", study, "--experiment", "e", "--method", "storm", "--out", out]
    return [*DSTORM, *map(str, arguments)]


def start(ranks):
    return subprocess.Popen(ranks, stderr=subprocess.PIPE, text=True, env=os.environ | SLOWLY)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "pausing.py").write_text(PAUSING)
    pausing = experiment(
        data=DATA,
        methods={"storm": {"kind": "pausing.py:Pausing", "batch": 8, "step": 0.3}},
        budget={"iterations": ITERATIONS},
        record_every=20,
        dtype="float64",
    )
    return write_study(folder, {"e": pausing}, execution={"checkpoint_seconds": 0.1})


@pytest.fixture(scope="module")
def unbroken(study, run_script):
    run_script("train_one.py", study, study.parent / "unbroken", ranks=2)
    return study.parent / "unbroken"


def saved_iteration(out):
    path = out / "checkpoint.safetensors"
    return tensor_file.read(path, checkpoint.FORMAT)[1]["at"]["iteration"] if path.exists() else 0


def broken(ranks, out, sent):
    """Signal a run's last rank once it has saved a checkpoint of its own."""
    before = saved_iteration(out)
    job = start(ranks)
    wait_for(lambda: saved_iteration(out) > before)
    rank = descendants(job.pid)[-1]
    shared = re.findall(r"/dev/shm/mpich\S+", Path(f"/proc/{rank}/maps").read_text())
    os.kill(rank, sent)
    log = job.communicate(timeout=60)[1]
    assert not any(map(os.path.exists, shared)), "a requeued job would wait on this segment"
    assert not (out / "metrics.csv").exists()
    return log


def test_a_killed_and_then_terminated_job_ends_as_an_unbroken_one(
    study, unbroken, tmp_path, launcher, run_script
):
    out = tmp_path / "run"
    broken([*launcher(2), *command(study, out)], out, signal.SIGKILL)
    first = saved_iteration(out)
    seldom = tmp_path / "seldom.yaml"  # so that only the signal can make it save
    seldom.write_text(study.read_text().replace("seconds: 0.1", "seconds: 999"))
    shutil.copy(study.with_name("pausing.py"), tmp_path)
    job = start([*launcher(2), *command(seldom, out)])
    assert f"resuming from iteration {first}\n" in job.stderr
    time.sleep(0.3)
    job.terminate()
    job.communicate(timeout=60)
    assert first < saved_iteration(out) < ITERATIONS

    elsewhere = shutil.copytree(out, tmp_path / "other rank count")
    assert "resuming" in run_script("train_one.py", study, out, ranks=2, launcher=launcher)
    assert_same_run(out, unbroken)
    assert "resuming" in run_script("train_one.py", study, elsewhere)
    pd.testing.assert_frame_equal(metrics(elsewhere), metrics(unbroken), rtol=0, atol=1e-10)


@pytest.mark.cluster
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGUSR1])
def test_one_rank_that_is_asked_to_stop_makes_all_save(study, tmp_path, launcher, sent):
    log = broken([*launcher(2), *command(study, tmp_path)], tmp_path, sent)
    assert f"stopped by {sent.name} at iteration {saved_iteration(tmp_path)}," in log


def test_a_full_disk_is_a_clear_error_and_leaves_the_last_checkpoint(
    study, unbroken, tmp_path, run_script
):
    if subprocess.run(["sh", "-c", "unshare -rm true"], capture_output=True).returncode:
        pytest.skip("needs a mount namespace, for a small disk")
    disk, out = tmp_path / "disk", tmp_path / "run"
    disk.mkdir()
    script = f"""
        mount -t tmpfs -o size=2m none disk
        {shlex.join(command(study, "disk/run"))} & job=$!
        until [ -e disk/run/checkpoint.safetensors ]; do sleep 0.02; done
        while kill -0 $job; do cat /dev/zero >> disk/filler; sleep 0.02; done 2>/dev/null
        wait $job; status=$?; cp -r disk/run run; exit $status
    """
    log = call("unshare", "-rm", "sh", "-c", script, cwd=tmp_path, env=SLOWLY, fails=True)
    assert re.search("error: cannot write .*checkpoint.safetensors: No space left on device", log)
    resuming = f"resuming from iteration {saved_iteration(out)}\n"
    assert resuming in run_script("train_one.py", study, out)
    pd.testing.assert_frame_equal(metrics(out), metrics(unbroken), rtol=0, atol=1e-10)


FAILING = """
import dstorm

class Failing(dstorm.Method):
    def init(self, x, problem, network):
        return {"x": x}

    def update(self, state, k, problem, network):
        if k == 3 and 3 in dstorm.local_agents(4):
            raise ValueError("only this rank went wrong: ρ")
        return {"x": network.mix(state["x"])}
"""


def test_an_error_on_one_rank_ends_the_job_with_its_message(tmp_path, launcher):
    (tmp_path / "failing.py").write_text(FAILING, "utf-8")
    methods = {"storm": {"kind": "failing.py:Failing"}}
    study = write_study(tmp_path, {"e": experiment(data=DATA, methods=methods)})
    ranks = [*launcher(2), *command(study, tmp_path / "run")]
    done = subprocess.run(ranks, capture_output=True, timeout=120)
    assert done.returncode != 0
    assert b"only this rank went wrong" in done.stderr
    assert re.search(rb"rank 1 failed|rank +: 1 .*\n +exitcode +: 1 ", done.stderr)
    assert b"gloo/" not in done.stderr  # the other rank says in plain words what it has seen


@pytest.mark.cluster
def test_ranks_that_torchrun_restarts_go_on_from_the_checkpoint(study, unbroken, tmp_path):
    job = start([*torchrun(2, "--max-restarts=1"), *command(study, tmp_path)])
    wait_for(lambda: saved_iteration(tmp_path))
    os.kill(descendants(job.pid)[-1], signal.SIGKILL)
    assert "resuming from iteration" in job.communicate(timeout=120)[1]
    assert job.returncode == 0
    assert_same_run(tmp_path, unbroken)


def test_the_wrong_number_of_ranks_is_refused(study, tmp_path, mpiexec):
    log = call(*mpiexec(2), *command(study, tmp_path), "--expect-ranks", 3, fails=True)
    assert "expected 3 MPI ranks, but this job has 2" in log
    # Open MPI's launcher sets this, and MPICH then takes each process for a job of its own.
    log = call(*command(study, tmp_path), env={"OMPI_COMM_WORLD_SIZE": "4"}, fails=True)
    assert "expected 4 MPI ranks, but this job has 1" in log
    assert "launcher that does not match the MPI library" in log
    assert not list(tmp_path.iterdir())
