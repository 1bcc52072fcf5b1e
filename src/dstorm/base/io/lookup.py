"""Finding a file that a study names: beside the study, or in DSTORM_DATA."""

import os
from pathlib import Path

from dstorm.base.errors import DstormError, suggest


def require_file(key: str, name: str, folder: Path) -> Path:
    if found := find_file(name, folder):
        return found
    raise DstormError(not_found(key, name, folder))


def _places(folder: Path) -> list[Path]:
    shared = os.environ.get("DSTORM_DATA")
    return [folder.absolute(), *([_at_home(shared).absolute()] if shared else [])]


def _at_home(name: str) -> Path:
    return Path(name).expanduser() if name.startswith("~/") else Path(name)


def _candidates(name: str, folder: Path) -> list[Path]:
    spellings = dict.fromkeys([name, name.replace("\\", "/")])
    return [place / _at_home(spelling) for place in _places(folder) for spelling in spellings]


def find_file(name: str, folder: Path) -> Path | None:
    """A file that a study names: beside the study, or else in DSTORM_DATA."""
    # Unlike Path.is_file, this never raises: not for a name too long, nor for a closed folder.
    return next(filter(os.path.isfile, _candidates(name, folder)), None)


def find_folder(name: str, folder: Path) -> Path | None:
    return next(filter(os.path.isdir, _candidates(name, folder)), None)


def describe_places(folder: Path) -> str:
    beside, *shared = _places(folder)
    return f"{beside} or " + (
        f"{shared[0]} (DSTORM_DATA)" if shared else "a folder that DSTORM_DATA names"
    )


def not_found(key: str, name: str, folder: Path) -> str:
    if "://" in name:
        return f"the {key} file '{name}' is a web address: download it and name the local file"
    where = "" if _at_home(name).is_absolute() else f" in {describe_places(folder)}"
    parents = filter(os.path.isdir, (path.parent for path in _candidates(name, folder)))
    near = [file.name for parent in parents for file in parent.glob("*") if file.is_file()]
    hint = suggest(Path(name).name, near)
    return f"cannot find the {key} file '{name}'{where}" + (
        f"; {hint}" if hint.endswith("?") else ""
    )
