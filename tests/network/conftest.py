"""Running this folder's scripts on several ranks."""

import sys
from pathlib import Path

import pytest
import support

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def run_script(python):
    """Gives the function that runs a script of this folder, and returns its output."""

    def run(script, *arguments, ranks=1, mpiexec=support.mpiexec):
        launcher = mpiexec(ranks) if ranks > 1 else []
        interpreter = python if mpiexec is support.mpiexec else [sys.executable]  # MPICH's only
        return support.call(*launcher, *interpreter, HERE / script, *arguments)

    return run
