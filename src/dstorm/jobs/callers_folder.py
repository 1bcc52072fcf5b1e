"""The user's code runs in the folder that `dstorm run` was called in, wherever --dir points."""

import os
from contextlib import AbstractContextManager, chdir, nullcontext
from pathlib import Path

FOLDER_VARIABLE = "DSTORM_CALLED_IN"


def remember_callers_folder() -> None:
    """Call this before Snakemake moves to --dir."""
    os.environ[FOLDER_VARIABLE] = str(Path.cwd())
    if data := os.environ.get("DSTORM_DATA"):
        os.environ["DSTORM_DATA"] = str(Path(data).expanduser().absolute())
    if folders := os.environ.get("PYTHONPATH"):
        absolute = [str(Path(folder).absolute()) for folder in folders.split(os.pathsep)]
        os.environ["PYTHONPATH"] = os.pathsep.join(absolute)


def has_left_callers_folder() -> bool:
    """False too on a cluster's node that lacks the folder."""
    folder = os.environ.get(FOLDER_VARIABLE)
    return bool(folder and Path(folder).is_dir() and not Path(folder).samefile("."))


def in_callers_folder() -> AbstractContextManager[None]:
    """Paths to results must be absolute within this block."""
    return chdir(os.environ[FOLDER_VARIABLE]) if has_left_callers_folder() else nullcontext()
