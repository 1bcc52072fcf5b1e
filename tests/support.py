"""Running the product as a user does: real processes, real mpiexec, real Snakemake."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import yaml

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
DSTORM = [str(BIN / "dstorm")]
SNAKEMAKE = [str(BIN / "snakemake"), "--snakefile", str(ROOT / "Snakefile")]

# For tests that may have to compile a kernel. They share a worker, so as to do that once.
KERNELS = [pytest.mark.slow, pytest.mark.xdist_group("kernels")]

# One entry for each update rule, with steps that suit a problem of smoothness near 1.
VARIANTS = {
    "deepstorm v2": {"kind": "deepstorm", "step": 0.3},
    "deepstorm v1-sg": {"kind": "deepstorm", "estimator": "v1-sg", "step": 0.3},
    "deepstorm v1-svrg": {"kind": "deepstorm", "estimator": "v1-svrg", "period": 4, "step": 0.3},
    "deepstorm chebyshev": {"kind": "deepstorm", "step": 0.3, "rounds": 3, "first_rounds": 5},
    "deepstorm sampled": {"kind": "deepstorm", "step": 0.3, "output": "sampled"},
    "deepstorm theorem1": {"kind": "deepstorm", "schedule": "theorem1", "lipschitz": 0.03},
    "dsgt": {"kind": "dsgt", "step": 0.3},
    "dsgt chebyshev": {"kind": "dsgt", "step": 0.3, "rounds": "auto"},
    "sppdm": {"kind": "sppdm", "step": 0.1},
    "proxgt sa": {"kind": "proxgt", "estimator": "sa", "step": 0.1},
    "proxgt sr-o": {"kind": "proxgt", "estimator": "sr-o", "large_batch": 96, "step": 0.1},
    "proxgt sr-e": {"kind": "proxgt", "estimator": "sr-e", "period": 4, "step": 0.1},
    "dpsgd": {"kind": "dpsgd", "step": 0.05},
    "d2": {"kind": "d2", "step": 0.1},
    "dpsgd momentum": {"kind": "dpsgd", "step": 0.02, "momentum": 0.5, "local_steps": 2},
    **{
        kind: {"kind": kind, "step": 0.05}
        for kind in (
            *("choco-sgd", "beer", "motef", "docom", "cdproxsgt", "pg-extra", "nids"),
            *("sgp", "push-diging", "push-pull", "qg-dsgdm", "momentum-tracking"),
            *("ad-psgd", "relay-sgd", "admm"),
        )
    },
    "k-gt": {"kind": "k-gt", "step": 0.05, "local_steps": 2},
    "dpsgd nesterov": {
        "kind": "dpsgd",
        "step": 0.02,
        "optimizer": {"kind": "sgd", "momentum": 0.5, "nesterov": True},
        "order": "step_then_mix",
    },
    # With their default optimisers, these two would refuse a regulariser.
    "noloco": {"kind": "noloco", "step": 0.02, "local_steps": 2, "optimizer": "sgd"},
    "diloco": {"kind": "diloco", "step": 0.005, "local_steps": 2, "optimizer": "sgd"},
    "dget": {"kind": "dget", "period": 4, "step": 0.1},
    "gt-hsgd": {"kind": "gt-hsgd", "step": 0.1},
    "prox-dasa": {"kind": "prox-dasa", "step": 0.3},
    "prox-dasa-gt": {"kind": "prox-dasa-gt", "step": 0.3},
    "central-sgd": {"kind": "central-sgd", "step": 0.3},
    "central-storm": {"kind": "central-storm", "step": 0.3},
    "proxgt-published": {"kind": "proxgt-published", "period": 4, "step": 0.05},
}


def mpiexec(ranks):
    found = shutil.which("mpiexec.gforker", path=BIN) or shutil.which("mpiexec")
    if not found:
        pytest.skip("needs mpiexec: pip install mpich")
    return [found, "-n", str(ranks)]


def open_mpiexec(ranks):
    prefix = BIN.parent / "openmpi"
    if not prefix.exists():
        pytest.skip("needs Open MPI beside MPICH, where `make test-cluster` installs it")
    as_root = ["OMPI_ALLOW_RUN_AS_ROOT=1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"]
    launcher = [str(prefix / "bin/mpiexec"), "--oversubscribe", "-n", str(ranks)]
    return ["env", f"MPI4PY_LIBMPI={prefix / 'lib'}", *as_root, *launcher]


def torchrun(ranks, *options):
    """Like `mpiexec`, this goes before a whole command. It listens on loopback alone."""
    launcher = [sys.executable, "-m", "dstorm.cli.doctor.torchrun", "--no-python"]
    return [*launcher, f"--nproc-per-node={ranks}", *options]


def call(*command, cwd=None, env=None, fails=False, timeout=600):
    """The command's output. It must succeed, or with `fails` end in an error with no traceback."""
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout,
    )
    assert (done.returncode != 0) == fails, done.stdout
    assert "Traceback" not in done.stdout, done.stdout
    return done.stdout


def experiment(**changes):
    return {
        "data": {"builtin": "breast_cancer", "scale": "standard"},
        "graph": {"kind": "ring", "agents": 4},
        "model": {"kind": "mlp", "hidden": 4},
        "regularizer": {"kind": "l1", "strength": 1e-3},
        "budget": {"iterations": 30},
        "record_every": 10,
        "methods": {"storm": {"kind": "deepstorm", "batch": 8, "step": 0.3}},
    } | changes


SLOW = """
import time
from dstorm.methods.deepstorm import DeepStorm

class Slow(DeepStorm):
    def update(self, *arguments):
        time.sleep(0.005)
        return super().update(*arguments)
"""


def lasting(folder, seconds, **changes):
    """An experiment that takes at least this long on any machine, so that a test can break it."""
    Path(folder, "slow.py").write_text(SLOW)
    methods = {"storm": {"kind": "slow.py:Slow", "batch": 8, "step": 0.3}}
    budget = {"iterations": 200 * seconds}
    return experiment(methods=methods, budget=budget, record_every=100, **changes)


def write_study(folder, experiments=None, **top):
    document = {"name": "small", "experiments": experiments or {"cancer": experiment()}} | top
    path = Path(folder, "study.yaml")
    path.write_text(yaml.safe_dump(document, allow_unicode=True, sort_keys=False), "utf-8")
    return path


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found


def descendants(pid):
    """The processes that `pid` started, and theirs."""
    files = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in files for child in file.read_text().split()]
    return children + [one for child in children for one in descendants(child)]


def metrics(run):
    """Python's own parser reads back the very numbers that were written."""
    text = pd.read_csv(Path(run, "metrics.csv"), dtype=str).drop(columns="seconds")
    return text.map(float)


def assert_same_run(first, second):
    """Metrics and weights agree bit for bit."""
    pd.testing.assert_frame_equal(metrics(first), metrics(second), check_exact=True)
    weights = [Path(run, "model.safetensors").read_bytes() for run in (first, second)]
    assert weights[0] == weights[1]
