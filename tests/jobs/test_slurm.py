import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, SNAKEMAKE, assert_same_run, call, experiment, lasting, write_study

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not all(map(shutil.which, ["slurmctld", "slurmd", "munged", "ip"])) or os.geteuid() != 0,
        reason="needs root and Slurm's daemons: apt-get install slurm-wlm munge iproute2",
    ),
]
NAMESPACES = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]


def test_slurm_grants_ranks_and_gpus_survives_a_requeue_and_gives_the_local_table(tmp_path):
    experiments = {
        "wide": experiment(
            graph={"kind": "ring", "agents": 8}, dtype="float64", execution={"ranks": 8}
        ),
        "single": experiment(execution={"device": "cpu", "minutes": 7, "memory_mb": 900}),
        "requeued": lasting(tmp_path, 5, execution={"ranks": 2, "checkpoint_seconds": 0.1}),
    }
    study = write_study(tmp_path, experiments)
    cluster, local = tmp_path / "on the cluster", tmp_path / "local"
    submit = [
        *(*SNAKEMAKE, "tables"),
        *("--profile", ROOT / "profiles/slurm", "--directory", cluster, "--configfile", study),
        *("--default-resources", "slurm_partition=main", "--retries", 0),
        *("--slurm-status-command", "squeue", "--seconds-between-status-checks", 2),
        *("--slurm-init-seconds-before-status-checks", 2),
    ]
    script = f"""
        {shlex.join(map(str, submit))} & workflow=$!
        until ls */results/small/runs/train/requeued/*/*/checkpoint.safetensors 2>/dev/null; do
            kill -0 $workflow || exit 1; sleep 0.1
        done
        scontrol requeue $(squeue -ho '%i %k' | awk '/requeued/ {{print $1}}')
        wait $workflow
    """
    slurm = [
        "env",
        "--unset",
        "SLURM_CONF",
        *NAMESPACES,
        sys.executable,
        Path(__file__).with_name("one_node_slurm.py"),
    ]
    log = call(*slurm, "sh", "-c", script, cwd=tmp_path)

    jobs = [dict(re.findall(r"(\S+?)=(\S*)", line)) for line in re.findall("^JobId=.*", log, re.M)]
    assert len(jobs) == 3, "only training is submitted"
    wide, single, requeued = (next(j for j in jobs if name in j["Comment"]) for name in experiments)
    assert (wide["NumTasks"], wide["NumCPUs"], wide["TresPerJob"]) == ("8", "8", "gres:gpu:8")
    assert "mem=16000M" in wide["TRES"]
    assert (single["NumTasks"], single["TimeLimit"]) == ("1", "00:07:00")
    assert "mem=900M" in single["TRES"]
    assert "TresPerJob" not in single
    assert (requeued["Restarts"], requeued["JobState"]) == ("1", "COMPLETED")

    def run_of(folder, name):
        return next(folder.glob(f"results/small/runs/train/{name}/*/*"))

    assert "8 rank(s)" in (run_of(cluster, "wide") / "log.txt").read_text()
    assert "resuming" in (run_of(cluster, "requeued") / "log.txt").read_text()
    write_study(tmp_path, experiments | {"wide": experiments["wide"] | {"execution": {}}})
    call(*SNAKEMAKE, "tables", "--cores", 2, "--directory", local, "--configfile", study)
    assert_same_run(run_of(cluster, "requeued"), run_of(local, "requeued"))
    tables = [pd.read_csv(one / "results/small/tables/summary.csv") for one in (cluster, local)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
