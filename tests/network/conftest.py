"""Running this folder's scripts on several ranks."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import support

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def run_script():
    """Gives the function that runs a script of this folder, and returns its output."""
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        warm = [sys.executable, HERE / "warm.py", Path(folder, "socket")]

        def run(script, *arguments, ranks=1, mpiexec=support.mpiexec):
            launcher = mpiexec(ranks) if ranks > 1 else []
            python = warm if mpiexec is support.mpiexec else [sys.executable]  # MPICH's only
            return support.call(*launcher, *python, HERE / script, *arguments)

        with subprocess.Popen(warm, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
            server.stdout.readline()
            yield run
