"""The workflow as Snakemake's users run it: imported, in conda environments, on scratch space."""

import json
import os
import sys
import sysconfig
import time
import venv

import pytest
from jobs.studies import SYNTHETIC
from support import BIN, ROOT, SNAKEMAKE, call, experiment, write_study

from dstorm.jobs.snakemake import internals

IMPORTER = """
module opt:
    snakefile: {snakefile!r}
    config: config["dstorm"]

use rule * from opt as opt_*

rule mine:
    default_target: True
    input: rules.opt_gather_e.output.curves
    output: "lines.txt"
    shell: "wc -l < {{input}} > {{output}}"
"""
CONDA = """#!/bin/sh
case "$1" in
    info) echo '{{"conda_prefix": "{home}", "platform": "linux-64"}}' ;;
    --version) echo conda 25.1.0 ;;
    config) echo '{{"get": {{"channel_priority": "strict"}}}}' ;;
    env) for word; do [ "$last" = --prefix ] && mkdir -p "$word"; last=$word; done; true ;;
esac
"""


@pytest.mark.slow
@pytest.mark.cluster
def test_as_a_module_with_results_on_scratch_space_a_clock_ahead_and_forcing(tmp_path):
    methods = {"storm": {"kind": "deepstorm", "batch": 8, "step": 0.01}}
    study = {"name": "imported", "experiments": {"e": experiment(methods=methods, **SYNTHETIC)}}
    (tmp_path / "config.json").write_text(json.dumps({"unrelated": 1, "dstorm": study}))
    (tmp_path / "Snakefile").write_text(IMPORTER.format(snakefile=str(ROOT / "Snakefile")))
    (tmp_path / "scratch/user").mkdir(parents=True)
    (tmp_path / "results").symlink_to(tmp_path / "scratch/user")
    command = [BIN / "snakemake", "--cores", 2, "--configfile", "config.json"]
    call(*command, cwd=tmp_path)
    assert int((tmp_path / "lines.txt").read_text()) == 1 + 4

    runs = tmp_path / "scratch/user/imported/runs"
    (log,) = runs.glob("train/e/storm/*/log.txt")
    for path in runs.glob("prepare/*/dataset.json"):
        os.utime(path, (time.time() + 600,) * 2)
    assert "opt_train" not in call(*command, "--dry-run", cwd=tmp_path)
    log.unlink()
    call(*command, "--forcerun", "opt_train", cwd=tmp_path)
    assert "finished at iteration 30" in log.read_text()
    assert "resuming" not in log.read_text()


@pytest.mark.slow
@pytest.mark.cluster
def test_jobs_run_in_a_conda_environment_that_lacks_dstorm(tmp_path):
    home = tmp_path / "conda"
    venv.create(home, symlinks=True)
    # The libraries come without their .pth files, by which an editable dstorm is found.
    (next(home.glob("lib/*/site-packages")) / "libraries.pth").write_text(
        sysconfig.get_path("purelib")
    )
    (tmp_path / "conda-bin").mkdir()
    (conda := tmp_path / "conda-bin/conda").write_text(CONDA.format(home=home))
    conda.chmod(0o755)
    (tmp_path / "own.py").write_text(
        "import sys, dstorm.methods.tracking as t\nprint(sys.prefix)\nclass Own(t.DSGT): ..."
    )
    methods = {"m": {"kind": "own.py:Own", "batch": 8, "step": 0.01}}
    write_study(tmp_path, {"e": experiment(methods=methods, **SYNTHETIC)})
    path = {"PATH": f"{conda.parent}:{os.environ['PATH']}"}
    flags = ["--cores", 2, "--configfile", "study.yaml", "--sdm", "conda"]
    call(*SNAKEMAKE, "gather_e", *flags, cwd=tmp_path, env=path)
    (log,) = tmp_path.glob("results/small/runs/train/e/m/*/log.txt")
    assert str(home) in log.read_text()
    assert sys.prefix not in log.read_text()


def test_a_snakemake_without_the_attributes_that_we_use_raises_nothing():
    assert internals.lift_default_rate_limit(object()) is None
    assert internals.planned_outputs(object()) is None
    assert internals.slurm_partition(object(), "train") is None
