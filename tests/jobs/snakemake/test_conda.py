"""The files in envs/: which one a run gets, that both solve, and a study in a real environment."""

import json
import os
import re
import shutil
import sys
from types import SimpleNamespace

import pytest
from jobs.studies import SYNTHETIC
from support import ROOT, SNAKEMAKE, call, experiment, write_study

from dstorm.jobs.snakemake import interpreter

NEEDS_NETWORK = [pytest.mark.slow, pytest.mark.cluster, pytest.mark.outside_ci]


@pytest.mark.parametrize("where", ["local", "login node", "cluster job"])
@pytest.mark.parametrize(
    ("device", "has_gpus", "expected"),
    [("cpu", True, "cpu"), ("cuda", False, "cuda"), ("auto", False, "cpu"), ("auto", True, "cuda")],
)
def test_a_run_gets_cuda_only_where_it_has_a_gpu(monkeypatch, where, device, has_gpus, expected):
    def seen_from(place):
        """Any place but the one that counts gives the opposite answer."""
        return has_gpus == (place == where)

    allocation = SimpleNamespace(has_gpus=seen_from("cluster job"))
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setattr(interpreter, "Allocation", lambda: allocation)
    monkeypatch.setattr(interpreter, "partition_has_gpus", lambda _: seen_from("login node"))
    monkeypatch.setattr(interpreter, "visible_gpus", lambda: ["0"] * seen_from("local"))
    workflow = SimpleNamespace(
        deployment_settings=SimpleNamespace(deployment_method={"conda"}),
        remote_exec=where == "cluster job",
        non_local_exec=where == "login node",
    )
    for given in (device, lambda wildcards: device):
        file = interpreter.conda_environment(workflow, "train", given)(None)
        assert (ROOT / "workflow/rules" / file).samefile(ROOT / f"envs/{expected}.yaml")


@pytest.fixture(scope="module")
def with_conda(tmp_path_factory):
    """The variables that put `conda`, which Snakemake calls, on the path."""
    variables = {"CONDA_CHANNELS": "conda-forge"}
    if shutil.which("conda"):
        return variables
    if not shutil.which("micromamba"):
        pytest.skip("needs conda or micromamba")
    home = tmp_path_factory.mktemp("tools") / "conda"
    call("micromamba", "create", "--yes", "--prefix", home, "--channel", "conda-forge", "conda")
    return variables | {"PATH": f"{home / 'condabin'}:{os.environ['PATH']}"}


@pytest.mark.xdist_group("conda")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=NEEDS_NETWORK) for name in ("cpu", "cuda")]
)
def test_the_environment_solves_without_a_driver(with_conda, tmp_path, name):
    if name == "cuda" and sys.platform != "linux":
        pytest.skip("CUDA needs Linux")
    driver = {"CONDA_OVERRIDE_CUDA": "12.9" if name == "cuda" else ""}
    command = ["conda", "env", "create", "--dry-run", "--prefix", tmp_path / "environment"]
    solution = call(*command, "--file", ROOT / f"envs/{name}.yaml", env=with_conda | driver)
    assert re.findall(r"::pytorch[-=]+[\d.]+[-=](cpu|cuda)", solution) == [name]


@pytest.mark.slow
@pytest.mark.cluster
@pytest.mark.outside_ci
@pytest.mark.xdist_group("conda")
def test_a_study_with_two_ranks_runs_in_the_cpu_environment(with_conda, tmp_path):
    """Set SNAKEMAKE_CONDA_PREFIX to a folder to keep the environment for the next time."""
    (tmp_path / "own.py").write_text(
        "import sys, dstorm.methods.tracking as t\nprint(sys.prefix)\nclass Own(t.DSGT): ..."
    )
    methods = {"m": {"kind": "own.py:Own", "batch": 8, "step": 0.01}}
    execution = {"ranks": 2, "device": "cpu"}
    write_study(tmp_path, {"e": experiment(methods=methods, execution=execution, **SYNTHETIC)})
    flags = ["--cores", 2, "--configfile", "study.yaml", "--sdm", "conda"]
    output = call(*SNAKEMAKE, *flags, cwd=tmp_path, env=with_conda, timeout=3600)
    assert "cuda.yaml" not in output
    assert (tmp_path / "results/small/report.html").exists()
    (run,) = tmp_path.glob("results/small/runs/train/e/m/*/run.json")
    log = run.with_name("log.txt").read_text()
    assert os.environ.get("SNAKEMAKE_CONDA_PREFIX", str(tmp_path / ".snakemake/conda")) in log
    assert sys.prefix not in log
    assert "Warning" not in log
    assert "2 ranks" in json.loads(run.read_text())["environment"]["hardware"]
