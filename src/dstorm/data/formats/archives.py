"""A folder, a zip or a tar archive, as the files in it."""

import io
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.base.io.files import files_in, is_hidden
from dstorm.base.io.text import MAX_FILE_BYTES

Members = dict[str, Callable[[], bytes]]
"""By name, in sorted order, what gives each file's content."""


def is_zip(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) == b"PK\3\4"
    return False


def is_tar(content: bytes) -> bool:
    return content[257:263] == b"ustar\0" or content[257:265] == b"ustar  \0"


@contextmanager
def opened(path: Path, content: bytes | None = None) -> Iterator[Members]:
    """`content` is that of a file which had to be unpacked, or is a tar archive."""
    try:
        if path.is_dir():
            yield {name: file.read_bytes for name, file in files_in(path).items()}
        elif content and is_tar(content):
            with tarfile.open(fileobj=io.BytesIO(content)) as tar:
                files = (one for one in tar if one.isfile())
                yield _listed(
                    (one.name, partial(_cut, content, one.offset_data, one.size)) for one in files
                )
        else:
            with zipfile.ZipFile(io.BytesIO(content) if content else path) as archive:
                entries = [one for one in archive.infolist() if not one.is_dir()]
                if sum(one.file_size for one in entries) > MAX_FILE_BYTES:
                    raise DstormError(
                        f"{path} holds more than the limit of {MAX_FILE_BYTES >> 30} GiB"
                    )
                yield _listed((one.filename, partial(archive.read, one)) for one in entries)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, tarfile.TarError) as e:
        if isinstance(e, OSError) and e.strerror:
            raise DstormError(f"cannot read {e.filename or path}: {e.strerror}") from e
        raise DstormError(f"cannot unpack {path}, which may be cut off or damaged: {e}") from e


def _cut(content: bytes, start: int, size: int) -> bytes:
    return content[start : start + size]


def _listed(files: Iterable[tuple[str, Callable[[], bytes]]]) -> Members:
    named = {re.sub(r"^\.?/", "", name.replace("\\", "/")): read for name, read in files}
    return {name: named[name] for name in sorted(named) if not any(map(is_hidden, name.split("/")))}
