"""Opening a folder, a zip or a tar archive in one way: as the files in it."""

import io
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.base.io.files import files_in, is_hidden
from dstorm.base.io.text import MAX_FILE_BYTES

Members = dict[str, Callable[[], bytes]]
"""For each file's name, in sorted order, a function that reads it."""

ZIP_START = b"PK\3\4"
_FAULTS = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, tarfile.TarError)


def is_zip(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(ZIP_START)) == ZIP_START
    return False


def is_tar(content: bytes) -> bool:
    return content.startswith((b"ustar\0", b"ustar  \0"), 257)  # POSIX's mark, or GNU's


@contextmanager
def opened(path: Path, content: bytes | None = None) -> Iterator[Members]:
    """The members of `path`; or of its `content`, if it had to be unpacked or is a tar archive."""
    try:
        if path.is_dir():
            yield {name: file.read_bytes for name, file in files_in(path).items()}
        elif content and is_tar(content):
            with tarfile.open(fileobj=io.BytesIO(content)) as tar:
                files = [entry for entry in tar if entry.isfile()]
            yield _visible({entry.name: partial(_tar_member, content, entry) for entry in files})
        else:
            with zipfile.ZipFile(io.BytesIO(content) if content else path) as archive:
                entries = [entry for entry in archive.infolist() if not entry.is_dir()]
                if sum(entry.file_size for entry in entries) > MAX_FILE_BYTES:
                    raise DstormError(
                        f"{path} holds more than the limit of {MAX_FILE_BYTES >> 30} GiB"
                    )
                yield _visible({entry.filename: partial(archive.read, entry) for entry in entries})
    except _FAULTS as error:
        if isinstance(error, OSError) and error.strerror:
            raise DstormError(f"cannot read {error.filename or path}: {error.strerror}") from error
        raise DstormError(
            f"cannot unpack {path}, which may be cut off or damaged: {error}"
        ) from error


def _tar_member(content: bytes, entry: tarfile.TarInfo) -> bytes:
    return content[entry.offset_data : entry.offset_data + entry.size]


def _visible(files: Members) -> Members:
    """Without hidden files, and with sorted, relative names that have forward slashes."""
    named = {re.sub(r"^\.?/", "", name.replace("\\", "/")): read for name, read in files.items()}
    return {name: named[name] for name in sorted(named) if not any(map(is_hidden, name.split("/")))}
