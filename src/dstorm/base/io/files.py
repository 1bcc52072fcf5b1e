"""Writing files whole or not at all, locking them, and making digests and safe names."""

import errno
import fcntl
import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from dstorm.base.errors import BusyError, DstormError

_held_back: ContextVar[dict[Path, Path] | None] = ContextVar("held back", default=None)
"""Within `written_together`: each filled scratch file, by the path that it is to replace."""


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a scratch path that replaces `path` once the block has filled it without error."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    with ExitStack() as on_exit, _writing(path):
        on_exit.callback(_discard, scratch)
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if (held_back := _held_back.get()) is None:
            _flush(path, scratch)
            scratch.replace(path)
        else:
            held_back[path] = scratch
            on_exit.pop_all()


@contextmanager
def written_together() -> Iterator[None]:
    """The files that `atomic` writes in this block appear only at its end, in the same order.

    They then wait for the disk side by side, which takes no longer than it does for one.
    """
    held_back: dict[Path, Path] = {}
    token = _held_back.set(held_back)
    try:
        yield
        list(_waiting_threads(os.getpid()).map(_flush, held_back, held_back.values()))
        for path, scratch in held_back.items():
            with _writing(path):
                scratch.replace(path)
    finally:
        _held_back.reset(token)
        for scratch in held_back.values():
            _discard(scratch)


@cache
def _waiting_threads(pid: int) -> ThreadPoolExecutor:
    """They are kept, since starting one takes as long as a flush. A fork needs its own."""
    return ThreadPoolExecutor(max_workers=8)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DstormError(f"cannot write {path}: {error.strerror or error}") from error


def _flush(path: Path, scratch: Path) -> None:
    with _writing(path), scratch.open("rb") as written:
        os.fsync(written.fileno())


def _discard(scratch: Path) -> None:
    with suppress(OSError):
        scratch.unlink()


@contextmanager
def locked(path: Path, busy: str | None = None) -> Iterator[None]:
    """Hold a lock on a file, which is released even if this process is killed.

    If another process has it, wait, or with `busy` raise a BusyError with that message.
    """
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("a"))
            fcntl.flock(file, fcntl.LOCK_EX | (fcntl.LOCK_NB if busy else 0))
        except BlockingIOError:
            raise BusyError(busy) from None
        except OSError as error:
            # Some cluster file systems have no locks; writes are atomic all the same.
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise DstormError(f"cannot write {path}: {error.strerror}") from error
        yield


def remove_scratch(folder: Path) -> None:
    """Remove what killed writers left in `folder`. The caller must be its only writer."""
    for scratch in folder.glob(".*.partial*"):
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file whole or not at all."""
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    write_bytes(path, text.encode())


def write_json(path: Path, document: Any) -> None:
    """Write JSON, whole or not at all."""
    write_text(path, json.dumps(document, indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path) -> Any:
    """Read JSON, or raise a DstormError that names the file."""
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise DstormError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise DstormError(f"{path} is damaged: {error}") from error


def check_format(found: object, newest: int, path: Path) -> None:
    """Refuse a stored format that this release does not know."""
    if not isinstance(found, int) or found < 1:
        raise DstormError(f"{path} was not written by dstorm: it has no format version")
    if found > newest:
        raise DstormError(
            f"{path} has format {found} and this dstorm reads up to {newest}: upgrade dstorm"
        )


def digest(document: Any) -> str:
    """A short digest of JSON-like settings, whatever the order of their keys."""
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:12]


def is_hidden(name: str) -> bool:
    """Whether a file or folder is one that a system or a tool leaves behind."""
    return name.startswith(".") or name in ("__MACOSX", "Thumbs.db", "desktop.ini")


def files_in(folder: Path) -> dict[str, Path]:
    """All files below a folder, except hidden ones, sorted by their relative paths."""

    def fail(error: OSError) -> None:
        raise DstormError(f"cannot read {error.filename}: {error.strerror}")

    found: dict[str, Path] = {}
    for place, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        here = Path(place)
        above = {parent.resolve() for parent in (here, *here.parents)}  # a link may lead back up
        folders[:] = [n for n in folders if not (is_hidden(n) or (here / n).resolve() in above)]
        start = "".join(f"{part}/" for part in here.relative_to(folder).parts)
        found |= {start + name: here / name for name in names if not is_hidden(name)}
    return dict(sorted(found.items()))


def file_digest(path: Path) -> str:
    """The SHA-256 of a file's content, or of the names and contents of the files in a folder."""
    if path.is_dir():
        digests = {name: file_digest(file) for name, file in files_in(path).items()}
        return hashlib.sha256(json.dumps(digests).encode()).hexdigest()
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise DstormError(f"cannot read {path}: {error.strerror}") from error


def slug(name: str) -> str:
    """One safe path component for a user's name. A name that had to change gains a digest."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"[^\w.-]+", "-", plain)[:60].strip("-.")
    return name if plain == name and name else f"{plain or 'x'}-{digest(name)[:6]}"
