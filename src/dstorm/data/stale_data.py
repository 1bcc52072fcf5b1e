"""Telling whether data that an earlier dstorm prepared would be read in another way today."""

import re
from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.base.io.files import read_json
from dstorm.base.io.text import read_start
from dstorm.data.data_settings import DataSettings
from dstorm.data.sources import download, locate


def differs_now(settings: DataSettings, folder: Path, group: str | None, stored: Path) -> bool:
    """Whether the data in the folder `stored` would now have other arrays, or be refused.

    This is asked whenever a study is planned, so only suspect data is prepared again.
    """
    facts = read_json(stored / "dataset.json")
    if locate.needs_download(settings, folder):
        return False
    try:
        guessed_header = any("as the header" in note for note in facts["notes"])
        if not guessed_header and not _types_may_overrule(settings, folder, facts["notes"]):
            return False
        from dstorm.data.preparation.prepare import prepare

        return prepare(settings, folder, group).digest != facts["digest"]
    except DstormError:
        return True


def _types_may_overrule(settings: DataSettings, folder: Path, notes: list[str]) -> bool:
    """Whether the file has types, which may overrule a guess that was made about a text column."""
    files = locate.local_files(settings, folder)
    path = files["train"] if files else download.cached(int(settings.openml or 0))[0]
    start = read_start(path).replace(b"\0", b"")  # UTF-16 then reads as ASCII
    if start.startswith(b"PAR1"):  # Parquet
        return True
    if not re.search(rb"(?im)^\W*@(relation|attribute)\s", start):  # ARFF
        return False
    # Merging, filling in and leaving out were all noted. Reading a string as a number was not.
    guessed = any(re.search(r"exact_spelling|missing|lack a value|left out", n) for n in notes)
    header, *rows = re.split(rb"(?i)@data\s", start, maxsplit=1)
    may_declare_string = not rows or re.search(rb"(?i)\sstring\b", header)
    return guessed or bool(may_declare_string)
