"""A real Slurm of two nodes. `one` has three pretend GPUs; `two` has one, and a clock ahead."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from jobs.studies import run_to_tables
from support import BIN, DSTORM, ROOT, assert_same_run, call, experiment, lasting, write_study

from dstorm.study.load import load_study

pytestmark = [
    pytest.mark.slow,
    pytest.mark.cluster,
    pytest.mark.skipif(
        not all(map(shutil.which, ["slurmctld", "slurmd", "munged", "ip"])) or os.geteuid() != 0,
        reason="needs root and Slurm's daemons: apt-get install slurm-wlm munge iproute2",
    ),
]
NAMESPACES = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
RUN = shlex.join([*DSTORM, "run", "study.yaml"])
FLAGS = (
    "--retries 0 --slurm-status-command squeue"
    " --seconds-between-status-checks 1 --slurm-init-seconds-before-status-checks 1"
)
SUBMIT = f"{RUN} --profile slurm -- tables {FLAGS}"
IMPORTING = ["mine", "--profile", str(ROOT / "profiles/slurm")]
WHERE = """
import os
from dstorm.methods.tracking import DSGT

class Where(DSGT):
    broken: bool = False

    def init(self, *arguments):
        assert not self.broken, "a broken method"
        print(f"at {os.uname().nodename}:{os.getenv('CUDA_VISIBLE_DEVICES')};", flush=True)
        return super().init(*arguments)
"""
METHOD = {"kind": "where.py:Where", "batch": 8, "step": 1}


def on_slurm(script, folder, gpus="3,1"):
    """The script's output, and what Slurm knows of each job. `await` waits for a command."""
    (folder / "where.py").write_text(WHERE)
    waiting = (
        'await() { until eval "$1" >/dev/null 2>&1; do kill -0 $! || exit 1; sleep .2; done; }'
    )
    slurm = [sys.executable, Path(__file__).with_name("two_node_slurm.py"), gpus]
    command = [
        "env",
        "--unset",
        "SLURM_CONF",
        *NAMESPACES,
        *slurm,
        "sh",
        "-c",
        f"{waiting}\n{script}",
    ]
    log = call(*command, cwd=folder)
    lines = re.findall("^JobId=.*", log, re.M)
    return log, [dict(re.findall(r"(\S+?)=(\S*)", line)) for line in lines]


def run_of(folder, name):
    return next(folder.glob(f"results/small/runs/train/{name}/*/*"))


def test_ranks_span_nodes_short_runs_share_a_job_and_the_study_may_be_edited(tmp_path):
    wide = experiment(methods={"m": METHOD}, dtype="float64")
    small = {"device": "cpu", "minutes": 7, "memory_mb": 900}
    experiments = {
        "wide": wide | {"execution": {"ranks": 4}},
        "short": experiment(seeds=3, execution=small),
    }
    write_study(tmp_path, experiments)
    script = f"""
        scontrol update partition=main state=down
        {SUBMIT} &
        await '[ $(squeue -h | wc -l) = 2 ]'
        echo 'name: [broken' > study.yaml
        scontrol update partition=main state=up
        wait $!
    """
    _, jobs = on_slurm(script, tmp_path)
    short, across = sorted(jobs, key=lambda job: job["NumTasks"])
    assert (across["NumTasks"], across["NodeList"], across["MinMemoryCPU"]) == (
        "4",
        "one,two",
        "2000M",
    )
    places = re.findall("at (.*?);", (run_of(tmp_path, "wide") / "log.txt").read_text())
    assert sorted(places) == ["one:0", "one:1", "one:2", "two:0"]
    assert (short["NumTasks"], short["TimeLimit"], short["MinMemoryCPU"]) == (
        "1",
        "00:07:00",
        "900M",
    )
    assert "TresPerJob" not in short
    assert len(list(tmp_path.glob("results/small/runs/train/short/*/*/log.txt"))) == 3

    study = write_study(tmp_path, experiments | {"wide": wide})
    assert "rule train:" not in call(*DSTORM, "run", "study.yaml", "--", "-n", cwd=tmp_path)
    run_to_tables(load_study([study]), tmp_path / "local/results/small")
    tables = [
        pd.read_csv(tmp_path / one / "results/small/tables/summary.csv") for one in (".", "local")
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.outside_ci
def test_runs_go_on_over_time_limits_and_a_requeue(tmp_path):
    limit = {"minutes": 1, "checkpoint_seconds": 1000}
    experiments = {
        "one": lasting(tmp_path, 4, execution=limit),
        "two": lasting(tmp_path, 4, execution=limit | {"ranks": 2}),
        "requeued": lasting(tmp_path, 1, execution={"device": "cpu", "checkpoint_seconds": 0.1}),
    }
    write_study(tmp_path, experiments)
    code = tmp_path / "slow.py"
    code.write_text(code.read_text().replace("0.005", "0.12"))  # 96 s, where a turn has under 45
    script = f"""
        {SUBMIT} &
        await 'ls results/small/runs/train/requeued/*/*/checkpoint.safetensors'
        scontrol requeue $(squeue -ho '%i %k' | awk '/requeued/ {{print $1}}')
        wait $!
    """
    _, jobs = on_slurm(script, tmp_path)
    assert [job["JobState"] for job in jobs] == ["COMPLETED"] * 3
    for name, restarts in (("one", 2), ("two", 2), ("requeued", 1)):
        assert int(next(job for job in jobs if name in job["Comment"])["Restarts"]) >= restarts
        assert "resuming" in (run_of(tmp_path, name) / "log.txt").read_text()
    code.write_text(code.read_text().replace("0.12", "0"))
    call(*DSTORM, "run", "study.yaml", "--dir", "local", "--", "tables", cwd=tmp_path)
    for name in experiments:
        assert_same_run(run_of(tmp_path, name), run_of(tmp_path / "local", name))


@pytest.mark.outside_ci
def test_a_killed_rank_ends_its_job_and_a_failed_run_spares_those_in_its_job(tmp_path):
    methods = {"good": METHOD, "bad": METHOD | {"broken": True}, "fine": METHOD | {"step": 2}}
    execution = {"ranks": 4, "checkpoint_seconds": 0.1}
    experiments = {
        "killed": lasting(tmp_path, 300, execution=execution),
        "shared": experiment(methods=methods, execution={"device": "cpu"}),
    }
    write_study(tmp_path, experiments)
    script = f"""
        {SUBMIT} &
        await 'ls results/small/runs/train/killed/*/*/checkpoint.safetensors'
        kill -9 $(grep -lzx SLURM_PROCID=3 /proc/[0-9]*/environ | cut -d/ -f3)
        ! wait $!
    """
    log, jobs = on_slurm(script, tmp_path)
    assert [job["JobState"] for job in jobs] == ["FAILED"] * 2
    assert all(job["RunTime"] < "00:04:00" for job in jobs)
    assert re.findall("Failed: (.*)", log) == ["killed, storm, seed 0", "shared, bad, seed 0"]
    assert "a broken method" in log
    done = tmp_path.glob("results/small/runs/train/*/*/*/run.json")
    assert {path.parents[1].name for path in done} == {"good", "fine"}


@pytest.mark.outside_ci
def test_without_gpus_and_from_inside_an_allocation(tmp_path):
    tuned = {"m": {"kind": "dsgt", "batch": 8, "step": {"grid": [0.1, 1]}}}
    write_study(tmp_path, {"e": experiment(methods=tuned, execution={"ranks": 2})})
    imported = {"study": "study.yaml", "name": "imported"}
    (tmp_path / "Snakefile").write_text(
        f"module opt:\n  snakefile: '{ROOT}/Snakefile'\n  config: {imported}"
        "\nuse rule * from opt\nrule mine:\n  input: rules.gather_e.output\n"
    )
    script = f"""
        set -e
        srun -n 1 {SUBMIT}
        salloc -n 2 {SUBMIT} --forcerun run_candidate
        grep -r resuming results/small/runs --include log.txt && exit 1
        {shlex.join([str(BIN / "snakemake"), *IMPORTING])} {FLAGS}
        srun -n 1 -c 2 {RUN} --dir inside -- tables
        ! srun -n 2 {RUN} --dir twice -- tables
    """
    log, jobs = on_slurm(script, tmp_path, gpus="0,0")
    submitted = [job for job in jobs if "Comment" in job]
    assert [(job["JobState"], job["NumTasks"]) for job in submitted] == [("COMPLETED", "2")] * 6
    assert_same_run(run_of(tmp_path, "e"), run_of(tmp_path / "inside", "e"))
    assert "srun started this workflow once for each of its tasks" in log


@pytest.mark.outside_ci
def test_a_run_that_makes_no_progress_is_not_requeued(tmp_path):
    (tmp_path / "stuck.py").write_text(
        WHERE.replace('assert not self.broken, "a broken method"', "os.system('sleep 100')")
    )
    methods = {"m": METHOD | {"kind": "stuck.py:Where"}}
    write_study(tmp_path, {"e": experiment(methods=methods, execution={"minutes": 1})})
    log, (job,) = on_slurm(f"! {SUBMIT}", tmp_path)
    assert (job["JobState"], job["Restarts"]) == ("FAILED", "0")
    assert "before any progress: raise execution.minutes" in log


@pytest.mark.outside_ci
def test_the_doctor_shows_each_rank_of_a_job_and_blames_a_wrong_launcher(tmp_path):
    wrong = shutil.copytree(ROOT / "profiles/slurm", tmp_path / "wrong") / "config.yaml"
    wrong.write_text(wrong.read_text().replace("--mpi=pmi2", "--mpi=none"))
    doctor = f"{DSTORM[0]} doctor --profile"
    script = f"{doctor} slurm -- {FLAGS} && ! {doctor} wrong -- {FLAGS}"
    log, jobs = on_slurm(script, tmp_path, gpus="1,1")
    assert [job["NodeList"] for job in jobs] == ["one,two"] * 2
    assert re.findall(r"rank \d: (\w+), cpu, CUDA_VISIBLE_DEVICES=0", log) == ["one", "two"]
    assert re.search("^ok +2 ranks against one", log, re.M)
    assert re.search("^FAILED +2 ranks: .*expected 2 MPI ranks.*Remedy", log, re.M | re.S)
