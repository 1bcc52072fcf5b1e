"""Running this folder's scripts on several ranks."""

import sys
from pathlib import Path

import pytest
import support

from dstorm.cli.doctor import torchrun

HERE = Path(__file__).parent
LAUNCHERS = {"mpich": support.mpiexec, "ompi": support.open_mpiexec, "torchrun": support.torchrun}


@pytest.fixture(
    scope="session", params=["mpich", "torchrun", pytest.param("ompi", marks=pytest.mark.cluster)]
)
def launcher(request):
    """Gives the command that starts so many ranks, for each MPI library and for torchrun."""
    return LAUNCHERS[request.param]


@pytest.fixture(scope="session")
def run_script(python):
    """Gives the function that runs a script of this folder, and returns its output."""

    def run(script, *arguments, ranks=1, launcher=support.mpiexec):
        start = launcher(ranks) if ranks > 1 else []
        if start and launcher is support.torchrun:  # which needs PyTorch too
            start[:3] = [*python, torchrun.__file__]
        interpreter = [sys.executable] if launcher is support.open_mpiexec else python
        return support.call(*start, *interpreter, HERE / script, *arguments)

    return run
