"""Choosing the Python that jobs run in, which the rules call as "$DSTORM_PYTHON"."""

import os
import shlex
import sys
from pathlib import Path
from typing import Any

from dstorm.base.io.files import digest, write_text

_PACKAGE = Path(__file__).parents[2]


def choose_python(workflow: Any) -> None:
    methods = workflow.deployment_settings.deployment_method
    if "DSTORM_PYTHON" not in os.environ:
        in_conda = any(str(method).lower().endswith("conda") for method in methods)
        os.environ["DSTORM_PYTHON"] = str(_conda_wrapper()) if in_conda else sys.executable


def _conda_wrapper() -> Path:
    """A script that starts a conda environment's Python, with this dstorm on its path.

    The environment has the dependencies but not dstorm, and Snakemake clears PYTHONPATH. The path
    holds only a link to dstorm, so that the libraries beside it do not shadow the environment's.
    """
    folder = Path(".snakemake", "dstorm", digest(str(_PACKAGE))).absolute()
    script = folder / "python"
    if not os.access(script, os.X_OK):
        path = shlex.quote(str(folder))
        write_text(script, f'#!/bin/sh\nPYTHONPATH={path} exec python "$@"\n')
        (folder / "dstorm").unlink(missing_ok=True)
        (folder / "dstorm").symlink_to(_PACKAGE)
        script.chmod(0o755)
    return script
