"""One reader for each file format, and the choice among them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError
from dstorm.base.io.text import as_text, read_bytes
from dstorm.base.io.unsupported_formats import refuse_foreign
from dstorm.data.columns import listing
from dstorm.data.data_settings import DataSettings
from dstorm.data.formats import archives, array_files, images
from dstorm.data.formats.arff import read_arff
from dstorm.data.formats.delimited import read_delimited
from dstorm.data.formats.libsvm import is_libsvm, read_libsvm
from dstorm.data.formats.miniboone import read_counted
from dstorm.data.formats.parquet import read_parquet
from dstorm.data.formats.workbook import sheet_as_text
from dstorm.data.raw_table import Table, text_column

_TEXT_FORMATS = (None, "csv", "tsv", "libsvm", "arff")
_PICTURE = rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*"


def read_table(
    path: Path,
    settings: DataSettings,
    note: Callable[[str], object],
    labels: Path | None = None,
    like: dict[str, Any] | None = None,
    part: str | None = None,
) -> Table:
    """Read the train or test `part` of a study, or new rows. `like` is the fitted preparation."""
    reader = _Reader(path, settings, note, labels, like, part)
    # Tables are what is left, and `read_bytes` unpacks a zip of one.
    if (path.is_dir() or archives.is_zip(path)) and (table := reader.archive(None)) is not None:
        return table
    content = read_bytes(path)
    if archives.is_tar(content) or content.startswith(b"PK\3\4"):
        if (table := reader.archive(content)) is not None:
            return table
        with archives.opened(path, content) as members:
            content = members.popitem()[1]()
    if (table := reader.binary(content)) is not None:
        return table
    # The training file's code page says little about new rows that are valid UTF-8.
    encoding = None if like and not part and _is_utf8(content) else settings.encoding
    text = as_text(content, path, encoding, note)
    del content
    return reader.text(text)


@dataclass
class _Reader:
    path: Path
    settings: DataSettings
    note: Callable[[str], object]
    labels: Path | None
    like: dict[str, Any] | None
    part: str | None

    def archive(self, content: bytes | None) -> Table | None:
        """None for an archive of just one other file."""
        name, rest = self.path.name, (self.settings, self.note, self.part)
        with archives.opened(self.path, content) as members:
            refuse_foreign(self.path, members=list(members))
            if "xl/workbook.xml" in members:
                self._found("xlsx")
                mark = self.settings.decimal or "."  # of numbers that were typed as text
                sheet = self.settings.sheet, mark, self.part, self.note
                text = sheet_as_text(self.path, content, *sheet)
                layout = self.settings.model_copy(update={"delimiter": "\t", "decimal": mark})
                table = read_delimited(name, text, layout, self.note, self.like, bool(self.part))
                table.delimiter, table.decimal = "\t", self.settings.decimal
                return table
            if images.has_batches(members):
                self._found("cifar")
                return images.read_batches(name, members, *rest)
            is_arrays = any(member.endswith(".npy") and "/" not in member for member in members)
            if (
                images.has_images(members)
                and not is_arrays
                and "[Content_Types].xml" not in members
            ):
                return self._images(members)
            if any(member.endswith(".npy") for member in members):
                found = array_files.npz_arrays(name, members)
                self._found("npz", one_array=not isinstance(found, dict))
                if isinstance(found, dict):
                    return array_files.read_named(name, found, *rest)
                return array_files.read_pair(name, found, self.labels, *rest)
            if self.path.is_dir():
                raise DstormError(
                    f"{name} is a folder, but not of images or CIFAR's batches"
                    + (f": name one of its files ({listing(members, 5)})" if members else "")
                )
            if content and len(members) != 1:
                raise DstormError(
                    f"{name} holds {len(members)} files: unpack it and name the one to read"
                )
        return None

    def _images(self, members: archives.Members) -> Table:
        self._found("images")
        shape = self.like and self.like.get("whole", self.like).get("shape")
        rest = self.settings, self.note, self.part, shape or None
        return images.read_images(self.path.name, members, *rest)

    def binary(self, content: bytes) -> Table | None:
        name, rest = self.path.name, (self.settings, self.note, self.part)
        may_be_cifar = ".bin" in self.path.suffixes and images.cifar_records(content) is not None
        if may_be_cifar or self.settings.format == "cifar":
            self._found("cifar")
            return images.read_cifar(name, {name: content})
        if kind := array_files.array_format(content):
            self._found(kind, one_array=True)
            return array_files.read_pair(
                name, array_files.one_array(name, content), self.labels, *rest
            )
        if content.startswith(b"PAR1") and b"\0" in content:
            self._found("parquet")
            return read_parquet(name, content, self.note)
        if re.match(_PICTURE, content):
            if self.part:
                raise DstormError(
                    f"{name} is one image: name a folder with a folder for each class"
                )
            return self._images({"image.png": lambda: content})
        refuse_foreign(self.path, content)
        if content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI"):
            self._found("mat")
            return array_files.read_named(name, array_files.mat_arrays(name, content), *rest)
        if self.settings.format not in _TEXT_FORMATS or self.labels:
            kind = self.settings.format or "idx or npy"
            raise DstormError(f"{name} is not in the {kind} format: check the file and `format`")
        return None

    def text(self, text: str) -> Table:
        name, like, labelled = self.path.name, self.like, bool(self.part)
        if not re.search(r"\S", text):
            raise DstormError(f"{name} is empty")
        kind = self.settings.format or _text_format(name, text)
        if kind == "arff":
            return read_arff(name, text)
        if kind == "libsvm":
            return read_libsvm(name, text, None if like else self.settings.shape, labelled)
        if (table := read_counted(name, text, self.settings, self.note)) is not None:
            return table
        return read_delimited(name, text, self.settings, self.note, like, labelled)

    def _found(self, kind: str, one_array: bool = False) -> None:
        about, declared = f"{self.path.name} is in the {kind} format", self.settings.format
        if declared not in (None, kind):
            raise DstormError(f"{about}, but `format` is {declared}")
        if self.labels and not one_array:
            raise DstormError(
                f"{about}, which holds its own labels: leave `{self.part}_labels` out"
            )


def read_builtin(name: str) -> Table:
    from sklearn import datasets

    data = getattr(datasets, f"load_{name}")()
    columns = dict(zip(map(str, data.feature_names), data.data.T, strict=True))
    labels = text_column(data.target_names[data.target].astype(str).tolist())
    return Table(name, columns | {"label": labels}, target="label")


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeError:
        return False
    return True


def _text_format(source: str, text: str) -> str:
    start = text[:1_000_000]
    if "@" in start and re.search(r"^[ \t]*@(relation|attribute)\s", start, re.I | re.MULTILINE):
        return "arff"
    if re.match(r'\s*(<(!doctype|html|\?xml)|\[?\s*\{\s*"|version https://git-lfs)', start, re.I):
        raise DstormError(
            f"{source} starts with {start.strip()[:30]!r}, which is not data in a format that "
            "dstorm reads: download the file itself, or convert HTML, XML or JSON to CSV"
        )
    return "libsvm" if is_libsvm(start) else "csv"
