"""One reader for each file format, and the choice among them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError
from dstorm.base.text import as_text, read_bytes
from dstorm.data.data_settings import DataSettings
from dstorm.data.formats.arff import read_arff
from dstorm.data.formats.binary import is_idx, is_npz, read_idx, read_npz, read_parquet
from dstorm.data.formats.delimited import read_delimited
from dstorm.data.formats.libsvm import is_libsvm, read_libsvm
from dstorm.data.raw_table import Table, text_column


def read_table(
    path: Path,
    settings: DataSettings,
    note: Callable[[str], object],
    labels: Path | None = None,
    like: dict[str, Any] | None = None,
    part: str | None = None,
) -> Table:
    """Read the train or test `part` of a study, or new rows. `like` is the fitted preparation."""
    if is_npz(path) or (content := read_bytes(path)).startswith(b"PK\3\4"):
        _check_declared("npz", path, settings, labels)
        return read_npz(path, settings, note, part)
    if content.startswith(b"\x93NUMPY"):
        raise DstormError(f"{path.name} holds one array: use `numpy.savez(file, X=…, y=…)`")
    if is_idx(content):
        _check_declared("idx", path, settings, labels)
        if part and not (labels or settings.unlabelled):
            raise DstormError(f"{path.name} is an IDX file: name its labels as `{part}_labels`")
        return read_idx(path.name, content, labels)
    if content.startswith(b"PAR1") and b"\0" in content:
        _check_declared("parquet", path, settings, labels)
        return read_parquet(path.name, content, note)
    if settings.format in ("npz", "idx", "parquet") or labels:
        kind: str = settings.format or "idx"
        raise DstormError(f"{path.name} is not in the {kind} format: check the file and `format`")
    # The training file's code page says little about new rows that are valid UTF-8.
    encoding = None if like and not part and _is_utf8(content) else settings.encoding
    text = as_text(content, path, encoding, note)
    del content
    if not re.search(r"\S", text):
        raise DstormError(f"{path.name} is empty")
    kind = settings.format or _text_format(path.name, text)
    if kind == "arff":
        return read_arff(path.name, text)
    if kind == "libsvm":
        return read_libsvm(path.name, text, None if like else settings.shape, labelled=bool(part))
    return read_delimited(path.name, text, settings, note, like, labelled=bool(part))


def read_builtin(name: str) -> Table:
    from sklearn import datasets

    data = getattr(datasets, f"load_{name}")()
    columns = dict(zip(map(str, data.feature_names), data.data.T, strict=True))
    labels = text_column(data.target_names[data.target].astype(str).tolist())
    return Table(name, columns | {"label": labels}, target="label")


def _check_declared(found: str, path: Path, settings: DataSettings, labels: Path | None) -> None:
    if settings.format not in (None, found):
        raise DstormError(
            f"{path.name} is in the {found} format, but `format` is {settings.format}"
        )
    if labels and found != "idx":
        raise DstormError(f"{path.name} is in the {found} format; only IDX has files of labels")


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeError:
        return False
    return True


def _text_format(source: str, text: str) -> str:
    start = text[:1_000_000]
    if re.search(r"^[ \t]*@(relation|attribute)\s", start, re.IGNORECASE | re.MULTILINE):
        return "arff"
    if re.match(r'\s*(<(!doctype|html|\?xml)|\[?\s*\{\s*"|version https://git-lfs)', start, re.I):
        raise DstormError(
            f"{source} starts with {start.strip()[:30]!r}, which is not data in a format that "
            "dstorm reads: download the file itself, or convert it to CSV"
        )
    return "libsvm" if is_libsvm(start) else "csv"
