"""Reading a data file: unpack it, tell its format from its content, and call that reader."""

import re
from dataclasses import replace
from importlib import import_module
from types import ModuleType

from dstorm.base.errors import DstormError
from dstorm.base.io.text import as_text, read_bytes
from dstorm.base.io.unsupported_formats import refuse_foreign
from dstorm.data.formats import archives
from dstorm.data.formats.data_file import DataFile
from dstorm.data.formats.registry import FORMATS
from dstorm.data.notes import listing
from dstorm.data.raw_table import Table

_READERS = {name: import_module(f"{__package__}.{module}") for name, module in FORMATS.items()}
_START_CHARACTERS = 1_000_000
"""How much of a text is searched to tell its format."""
_NOT_DATA = re.compile(r'\s*(<(!doctype|html|\?xml)|\[?\s*\{\s*"|version https://git-lfs)', re.I)


def read_table(file: DataFile) -> Table:
    """The rows of a file or folder in any of the `FORMATS`."""
    path = file.path
    if path.is_dir() or archives.is_zip(path):
        table = _read_archive(file)
        if table is not None:
            return table
    content = read_bytes(path)  # which unpacks a compressed file, or a zip of one file
    if archives.is_tar(content) or content.startswith(archives.ZIP_START):
        table = _read_archive(replace(file, unpacked=content))
        if table is not None:
            return table
        with archives.opened(path, content) as members:
            _, read_only_member = members.popitem()
            content = read_only_member()
    table = _read_binary(content, file)
    if table is not None:
        return table
    text = as_text(content, path, _encoding(content, file), file.note)
    del content  # to lower the peak of memory
    return _read_text(text, file)


def _readers_with(function: str) -> list[ModuleType]:
    """The modules that have this function, in the order in which they are tried."""
    readers = dict.fromkeys(reversed(_READERS.values()))
    return [reader for reader in readers if hasattr(reader, function)]


def _read_archive(file: DataFile) -> Table | None:
    """None if the archive is just the packing of one other file."""
    with archives.opened(file.path, file.unpacked) as members:
        refuse_foreign(file.path, members=list(members))
        for reader in _readers_with("from_archive"):
            table = reader.from_archive(members, file)
            if table is not None:
                return table
    if file.path.is_dir():
        hint = f": name one of its files ({listing(members, 5)})" if members else ""
        raise DstormError(f"{file.name} is a folder, but not of images or CIFAR's batches{hint}")
    if file.unpacked and len(members) != 1:
        raise DstormError(
            f"{file.name} holds {len(members)} files: unpack it and name the one to read"
        )
    return None


def _read_binary(content: bytes, file: DataFile) -> Table | None:
    """None if the file is to be read as text."""
    for reader in _readers_with("from_bytes"):
        table = reader.from_bytes(content, file)
        if table is not None:
            return table
    refuse_foreign(file.path, content)
    declared = file.settings.format
    if file.labels or (declared and not hasattr(_READERS[declared], "from_text")):
        expected = declared or "idx or npy"
        raise DstormError(
            f"{file.name} is not in the {expected} format: check the file and `format`"
        )
    return None


def _encoding(content: bytes, file: DataFile) -> str | None:
    """The study's, but the training file's code page says little about new rows in valid UTF-8."""
    if file.part or not file.preparation:
        return file.settings.encoding
    try:
        content.decode()
    except UnicodeError:
        return file.settings.encoding
    return None


def _read_text(text: str, file: DataFile) -> Table:
    if not re.search(r"\S", text):
        raise DstormError(f"{file.name} is empty")
    if file.settings.format:
        return _READERS[file.settings.format].from_text(text, file)
    start = text[:_START_CHARACTERS]
    if _NOT_DATA.match(start):
        raise DstormError(
            f"{file.name} starts with {start.strip()[:30]!r}, which is not data in a format that "
            "dstorm reads: download the file itself, or convert HTML, XML or JSON to CSV"
        )
    reader = next(reader for reader in _readers_with("from_text") if reader.recognises(start))
    return reader.from_text(text, file)
