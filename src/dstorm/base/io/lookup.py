"""Finding a file that a study names: beside the study, or in DSTORM_DATA."""

import os
from pathlib import Path

from dstorm.base.errors import DstormError, suggest


def require_file(key: str, name: str, folder: Path) -> Path:
    """Like `find_file`, but a missing file is an error that names the study's `key`."""
    if found := find_file(name, folder):
        return found
    raise DstormError(not_found(key, name, folder))


def _places(folder: Path) -> list[Path]:
    """The folders to look in, in order."""
    places = [folder.absolute()]
    if shared := os.environ.get("DSTORM_DATA"):
        places.append(_expand_home(shared).absolute())
    return places


def _expand_home(name: str) -> Path:
    return Path(name).expanduser() if name.startswith("~/") else Path(name)


def _candidates(name: str, folder: Path) -> list[Path]:
    spellings = dict.fromkeys([name, name.replace("\\", "/")])  # as written on Windows too
    return [place / _expand_home(spelling) for place in _places(folder) for spelling in spellings]


def find_file(name: str, folder: Path) -> Path | None:
    """A file that a study names: beside the study, or else in DSTORM_DATA."""
    # Unlike Path.is_file, this never raises: not for a name too long, nor for a closed folder.
    return next(filter(os.path.isfile, _candidates(name, folder)), None)


def find_folder(name: str, folder: Path) -> Path | None:
    """Like `find_file`, for a folder."""
    return next(filter(os.path.isdir, _candidates(name, folder)), None)


def describe_places(folder: Path) -> str:
    """Where files are looked for, in words."""
    beside, *shared = _places(folder)
    if shared:
        return f"{beside} or {shared[0]} (DSTORM_DATA)"
    return f"{beside} or a folder that DSTORM_DATA names"


def not_found(key: str, name: str, folder: Path) -> str:
    """The message for a missing file, with the name of a similar one if there is any."""
    if "://" in name:
        return f"the {key} file '{name}' is a web address: download it and name the local file"
    where = "" if _expand_home(name).is_absolute() else f" in {describe_places(folder)}"
    parents = filter(os.path.isdir, (path.parent for path in _candidates(name, folder)))
    near = [file.name for parent in parents for file in parent.glob("*") if file.is_file()]
    hint = suggest(Path(name).name, near)
    message = f"cannot find the {key} file '{name}'{where}"
    return f"{message}; {hint}" if hint.endswith("?") else message
