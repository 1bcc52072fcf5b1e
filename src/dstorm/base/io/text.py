"""Reading a file as people save it: compressed or not, in any common encoding."""

import bz2
import codecs
import gzip
import io
import logging
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dstorm.base.errors import DstormError

MAX_FILE_BYTES = 4 * 2**30
_UNMEASURED_BYTES = 64 * 2**20
"""A packed file up to this size is read at once. A larger one is measured first."""
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\u00ad"))

warn = logging.getLogger("dstorm").warning

_REMEDY = "save it as UTF-8 or, for a data file, set `encoding` (such as cp1250 or mac-roman)"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What other code pages turn into when they are read as Windows-1252: unassigned bytes, letters
# that Western text hardly has, whole words of accented letters, or a symbol inside a word.
_NOT_WESTERN = re.compile(r"[\ufffd‚ƒ„†‡ˆ‹Ž˜›žŸ¤¦¨¯¸]|[À-ÿ]{4}|[A-Za-z][¡-¬®±-³¶¹-¿‰™][a-z]")


def read_text(
    path: Path,
    encoding: str | None = None,
    *,
    limit: int = MAX_FILE_BYTES,
    note: Callable[[str], object] = warn,
) -> str:
    """The text of a file of at most `limit` bytes, with every line ended by a line feed.

    A byte-order mark settles the encoding, then `encoding`; otherwise it is UTF-16 or UTF-8. What
    is neither is read as Windows-1252, with a `note`, if that gives Western text, or else refused.
    """
    return as_text(read_bytes(path, limit), path, encoding, note)


def read_start(path: Path, size: int = 2**20) -> bytes:
    """The first bytes that `read_bytes` would give."""
    with _errors_named(path), _unpacked(path) as file:
        return file.read(size)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file, unpacked if it is gzip, bzip2, xz, or a zip of one file."""
    with _errors_named(path), _unpacked(path) as file:
        if isinstance(file, io.BufferedReader) and path.stat().st_size <= limit and path.is_file():
            return path.read_bytes()
        start = file.read(min(limit, _UNMEASURED_BYTES))
        if not file.read(1):
            return start
        del start
        # Seeking unpacks without keeping, so a file beyond the limit takes no memory.
        file.seek(limit)
        if file.read(1):
            raise DstormError(f"{path} holds more than the limit of {limit / 2**20:,g} MiB")
        file.seek(0)
        return file.read()


@contextmanager
def _errors_named(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        if cause := getattr(e, "strerror", None):
            raise DstormError(f"cannot read {path}: {cause}") from e
        raise DstormError(f"cannot unpack {path}, which may be cut off or damaged: {e}") from e


@contextmanager
def _unpacked(path: Path) -> Iterator[io.BufferedIOBase]:
    """Open a file, through a decompressor if its first bytes call for one."""
    with path.open("rb") as file:
        magic = file.peek(10)[:10]
        if magic.startswith(b"\x1f\x8b"):
            yield gzip.GzipFile(fileobj=file)
        elif re.match(rb"BZh\d(1AY&SY|\x17rE8P)", magic):
            yield bz2.BZ2File(file)
        elif magic.startswith(b"\xfd7zXZ\0"):
            yield lzma.LZMAFile(file)  # noqa: SIM115 (it closes with `file`)
        elif magic.startswith(b"PK\3\4"):
            with zipfile.ZipFile(file) as archive:
                yield archive.open(_only_member(archive, path))  # type: ignore[misc]
        else:
            yield file


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    names = archive.namelist()
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise DstormError(f"{path} is a workbook or document: save it as CSV or plain text")
    names = [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    if len(names) != 1:
        raise DstormError(f"{path} holds {len(names)} files: unpack it and name the one to read")
    return names[0]


def as_text(content: bytes, path: Path, encoding: str | None, note: Callable[[str], object]) -> str:
    """Decode the content of `path` by the rules of `read_text`."""
    marked = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    known = marked or encoding or _unmarked_utf16(content)
    if not known and b"\0" in content:
        raise DstormError(f"{path} is not a text file: save it as plain text in UTF-8")
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise DstormError(f"unknown encoding '{known}'; examples are utf-8 and cp1250") from None
    except UnicodeError as error:
        if known:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DstormError(f"{path}, line {line} is not valid {known}") from None
        text = _western(content, path, note)
    if "\0" in text:
        raise DstormError(f"{path} is not {known} text: save it as plain text in UTF-8")
    # Joined files keep their marks, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unmarked_utf16(content: bytes) -> str | None:
    """Detect UTF-16, in which digits, punctuation and Latin letters have a zero byte."""
    start = content[:4096]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    has_few_zeros = max(even, odd) * 8 <= len(start)
    has_zeros_on_both_sides = min(even, odd) * 4 > max(even, odd)
    if has_few_zeros or has_zeros_on_both_sides:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _western(content: bytes, path: Path, note: Callable[[str], object]) -> str:
    """Decode as Windows-1252, unless the file is mostly UTF-8 or in another code page."""
    as_utf8 = content.decode(errors="replace")
    invalid = as_utf8.count("\ufffd")
    valid_non_ascii = len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) - invalid
    if 2 * valid_non_ascii >= invalid:
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        raise DstormError(f"{path}, line {line} is not UTF-8 like the rest: {_REMEDY}")
    text = content.decode("cp1252", errors="replace")
    strange = _NOT_WESTERN.search(text)
    at = (strange or next(re.finditer(r"[^\0-\x7f]", text))).start()
    line = len(re.findall(r"\r\n?|\n", text[:at])) + 1
    near = " ".join(text[max(at - 12, 0) : at + 12].split())
    if strange:
        raise DstormError(f"{path}, line {line} is in an unknown encoding ({near!r}): {_REMEDY}")
    note(f"{path.name} is not UTF-8 and was read as Windows-1252; if {near!r} is wrong, {_REMEDY}")
    return text


def pieces(text: str, size: int, start: int = 0, stop: int | None = None) -> Iterator[str]:
    """Cut `text[start:stop]` into pieces of whole lines, about `size` characters each."""
    stop = len(text) if stop is None else stop
    while start < stop:
        end = text.find("\n", start + size, stop) + 1 or stop
        yield text[start:end]
        start = end


def tidy(text: str) -> str:
    """The text without stray or invisible spaces, and with its accents in one form."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def one_line(text: str) -> str:
    """Text without line breaks or control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)
