"""The files that the user's data function reads, which no setting names.

Its job notes them under runs/read/, where they outlast the job's folder. A later plan gives the
job a new folder if one of them has changed.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from dstorm.base.io.files import check_format, file_digest, is_hidden, read_json, write_json
from dstorm.base.own_imports import is_installed

FORMAT = 1
_PACKAGE = str(Path(__file__).parents[1])
_NO_DATA = ("/proc", "/sys", "/dev", "/etc", "/usr/lib", "/usr/share/zoneinfo", _PACKAGE)
_watches: list[dict[Path, bool]] = []
"""While a job watches: for each file that was opened, whether it was only read."""


def _note_of(folder: Path) -> Path:
    return folder.parents[1] / "read" / f"{folder.name}.json"


def changed_files(folder: Path, study_folder: Path) -> dict[str, str]:
    """The new digests of the files that the job in `folder` read, and that have changed since.

    A missing file counts as unchanged, since results may be copied without their data.
    """
    if not _note_of(folder).exists():
        return {}
    note = read_json(_note_of(folder))
    check_format(note.get("format"), FORMAT, _note_of(folder))
    changed = {}
    for name, noted in note["files"].items():
        path = Path(os.path.normpath(study_folder / name))
        if path.is_file() and (now := file_digest(path)) != noted:
            changed[name] = now
    return changed


@contextmanager
def noting_files(folder: Path, study_folder: Path) -> Iterator[None]:
    """Note the files that Python opens within this block, for the job in `folder`."""
    _listen()
    _watches.append({})
    try:
        yield
    finally:
        opened = _watches.pop()
    files = {}
    for path, only_read in opened.items():
        name = os.path.relpath(path, study_folder)
        # Libraries keep their caches and settings in hidden folders.
        is_cache = any(is_hidden(part) for part in Path(name).parts if part != "..")
        if only_read and not is_cache and _may_be_data(path):
            files[name] = file_digest(path)
    write_json(_note_of(folder), {"format": FORMAT, "files": files})


def _may_be_data(path: Path) -> bool:
    is_foreign = is_installed(path) or any(map(path.is_relative_to, _NO_DATA))
    return not is_foreign and path.suffix not in (".py", ".pyc") and path.is_file()


@cache
def _listen() -> None:
    """Only once, since an audit hook cannot be removed."""

    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watches and not isinstance(arguments[0], int):
            name, _, flags = arguments
            path = Path(os.fsdecode(name)).absolute()
            writes = flags & (os.O_WRONLY | os.O_RDWR)
            _watches[-1][path] = _watches[-1].get(path, True) and not writes

    sys.addaudithook(on_event)
