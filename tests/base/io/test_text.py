import bz2
import gzip
import io
import lzma
import zipfile

import pytest

from dstorm.base.errors import DstormError
from dstorm.base.io.text import read_text

TEXT = "name,size\nCafé Müller,1\n"


def zipped(content, *others):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        for name in ("folder/table.csv", "__MACOSX/._table.csv", *others):
            file.writestr(name, content)
    return archive.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
def test_encodings_line_ends_and_compression_combine(write, pack):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        for end in ("\n", "\r\n", "\r"):
            assert read_text(write("f", pack(TEXT.replace("\n", end).encode(encoding)))) == TEXT


def test_a_guessed_code_page_is_reported(write, caplog):
    read_text(write("f", TEXT.encode("cp1252")))
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Москва", "cp1251"), ("Wrocław", "cp1250"), ("café", "mac-roman"), ("東京", "shift-jis")],
)
def test_other_code_pages_must_be_named(write, word, encoding):
    path = write("f", f"city\n{word}\n".encode(encoding))
    with pytest.raises(DstormError, match=r"line 2.*`encoding`"):
        read_text(path)
    assert read_text(path, encoding) == f"city\n{word}\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("é\né\n".encode() + b"\xe9\n", "line 3 is not UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (zipped(b"a", "second.csv"), "holds 2 files"),
        (zipped(b"a", "[Content_Types].xml"), "save it as CSV"),
        *((pack(TEXT.encode() * 9)[:-9], "cut off") for pack in PACKERS),
    ],
    ids=range(8),
)
def test_refusals(write, content, message):
    with pytest.raises(DstormError, match=message):
        read_text(write("f", content))


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
def test_the_limit_is_on_the_unpacked_size(write, pack, monkeypatch):
    monkeypatch.setattr("dstorm.base.io.text._UNMEASURED_BYTES", 10)
    path = write("f", pack(b"a" * 1000))
    assert read_text(path, limit=1000) == "a" * 1000
    with pytest.raises(DstormError, match="limit"):
        read_text(path, limit=999)


def test_a_missing_file_or_a_folder(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(DstormError, match="cannot read"):
            read_text(path)
