"""The Python that jobs run in."""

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
        os.environ["DSTORM_PYTHON"] = str(_lending_dstorm()) if in_conda else sys.executable


def _lending_dstorm() -> Path:
    """A script for a conda environment's Python, which has the dependencies but not dstorm.

    Snakemake clears PYTHONPATH for such jobs, and our own libraries must not shadow theirs.
    """
    home = Path(".snakemake", "dstorm", digest(str(_PACKAGE))).absolute()
    script = home / "python"
    if not os.access(script, os.X_OK):
        write_text(script, f'#!/bin/sh\nPYTHONPATH={shlex.quote(str(home))} exec python "$@"\n')
        (home / "dstorm").unlink(missing_ok=True)
        (home / "dstorm").symlink_to(_PACKAGE)
        script.chmod(0o755)
    return script
