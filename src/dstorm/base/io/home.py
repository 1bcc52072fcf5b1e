"""Working where the home folder cannot be written, as in many containers and on compute nodes."""

import os
from contextlib import suppress
from pathlib import Path

_USUAL_FOLDERS = {"XDG_CACHE_HOME": ".cache", "XDG_CONFIG_HOME": ".config"}
"""Where Snakemake, Matplotlib, Numba and OpenML keep their files, unless the variable is set."""


def replace_unwritable_home() -> None:
    """Send those files to .snakemake/home in the working folder, which a cluster's nodes share."""
    for variable, name in _USUAL_FOLDERS.items():
        usual = Path(os.path.expanduser(f"~/{name}"))  # noqa: PTH111, since pathlib's may raise
        # Settings that exist are still read.
        holds_settings = variable == "XDG_CONFIG_HOME" and os.access(usual, os.R_OK)
        if not (os.environ.get(variable) or holds_settings or _can_be_written(usual)):
            if variable == "XDG_CACHE_HOME" and os.access(usual / "dstorm", os.R_OK):
                os.environ.setdefault("DSTORM_CACHE", str(usual / "dstorm"))  # earlier downloads
            with suppress(OSError):  # the working folder is gone
                os.environ[variable] = str(Path(".snakemake", "home", name).absolute())


def _can_be_written(folder: Path) -> bool:
    """Whether one may write in this folder, or else make it."""
    nearest = next((path for path in (folder, *folder.parents) if os.access(path, os.F_OK)), folder)
    return folder.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK)
