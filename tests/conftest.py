import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import support
from hypothesis import settings

from dstorm.jobs.processes.fork_server.client import may_fork

# One thread each: tests run side by side, and so do the jobs that they start.
os.environ["OMP_NUM_THREADS"] = "1"

# With PyTorch loaded, each full collection takes a fifth of a second.
gc.set_threshold(100_000)

# Slurm's commands, which Snakemake tries, would look for a missing configuration on the network.
if not Path("/etc/slurm/slurm.conf").exists():
    os.environ.setdefault("SLURM_CONF", os.devnull)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--gpu",
        choices=["hidden", "real", "pretend"],
        default="hidden",
        help="real leaves this machine's GPUs visible; pretend gives every call of dstorm.train in"
        " the tests' own process a pretend GPU",
    )


def pytest_configure(config):
    # `device: auto` would take a GPU, and the tests' expected values are those of the CPU.
    if config.getoption("--gpu") != "real":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    if config.getoption("--gpu") == "pretend":
        from pretend_gpu import pretend_gpu

        import dstorm

        dstorm.train = pretend_gpu()(dstorm.train)


@pytest.fixture(scope="session")
def real_data():
    """The folder with the real a9a and MNIST files."""
    if not os.environ.get("DSTORM_DATA"):
        pytest.skip("needs the real a9a and MNIST files: set DSTORM_DATA to their folder")
    return Path(os.environ["DSTORM_DATA"]).resolve()


@pytest.fixture(scope="session")
def python():
    """A command that stands for `python`, and starts a script with PyTorch already imported."""
    if not may_fork():
        yield [sys.executable]
        return
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        script = Path(__file__).with_name("preloaded_python.py")
        command = [sys.executable, script, Path(folder, "socket")]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
            server.stdout.readline()
            yield command


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="session", params=["mpich", pytest.param("ompi", marks=pytest.mark.cluster)])
def mpiexec(request):
    """Gives the command that starts so many ranks, under each MPI library in turn."""
    return support.mpiexec if request.param == "mpich" else support.open_mpiexec


@pytest.fixture
def stand_in_starts(tmp_path, monkeypatch):
    """The studies on the authors' files load only where those files are."""
    data = tmp_path / "data"
    for name in ("mnist", "miniboone"):
        (data / f"{name}-starts").mkdir(parents=True)
        for trial in range(1, 11):
            (data / f"{name}-starts/trial{trial}.npy").touch()
    for part in ("train", "test"):
        (data / f"miniboone-{part}.parquet").touch()
    monkeypatch.setenv("DSTORM_DATA", str(data))
