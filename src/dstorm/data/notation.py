"""How people spell names and numbers."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.io.text import tidy

NUMBER = re.compile(r"[-+−]?[\d.,]*\d\.?([eE][-+]?\d+)?")
"""A bare number, with either decimal mark."""

_ORNAMENTS = r"[$€£¥₹%\s\x{a0}\x{202f}\x{2009}\x{200b}\x{200e}\x{200f}]"
_GAP = r"[ '’\x{a0}\x{202f}\x{2009}]"


def fold(text: str) -> str:
    return tidy(text).casefold()


def name_key(name: str) -> str:
    """What the spellings of one column name have in common."""
    return fold(name.replace("_", " ").lstrip("#"))


def is_number(texts: pa.ChunkedArray, decimal: str) -> np.ndarray:
    """Which texts are numbers with this decimal mark, as a spreadsheet may show them."""
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(({group}\d\d)*({group}\d{{3}})+|({_GAP}\d{{3}})+)"
    digits = rf"((\d+|{grouped})({mark}\d*)?|{mark}\d+)([eE][-+−]?\d+)?"
    amount = rf"{_ORNAMENTS}*({digits}|(?i:inf|infinity)){_ORNAMENTS}*"
    pattern = rf"^{_ORNAMENTS}*([-+−–]?{amount}|(\({amount}\)|{amount}-){_ORNAMENTS}*)$"
    return matches(texts, pattern)


def matches(texts: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.fill_null(pc.match_substring_regex(texts, pattern), False).to_numpy()


def to_numbers(texts: pa.ChunkedArray, decimal: str) -> np.ndarray:
    """The value of each text, or NaN where it is not a number."""
    if (plain := _plain_numbers(texts, decimal)) is not None:
        return plain
    texts = pa.chunked_array([texts.cast(pa.large_string()).combine_chunks()])
    valid = is_number(texts, decimal)
    values = np.full(len(valid), np.nan)
    texts = texts.filter(valid)
    group = "," if decimal == "." else r"\."
    if not len(texts):
        return values
    bare = pc.replace_substring_regex(texts, rf"{_ORNAMENTS}|{_GAP}|{group}|[+)]", "")
    bare = pc.replace_substring(pc.replace_substring_regex(bare, "[−–(]", "-"), decimal, ".")
    bare = pc.replace_substring_regex(bare, "(.+)-$", r"-\1")
    values[valid] = bare.cast(pa.float64()).to_numpy() / np.where(matches(texts, "%"), 100, 1)
    return values


def _plain_numbers(texts: pa.ChunkedArray, decimal: str) -> np.ndarray | None:
    """The quick way, for a column of nothing but bare numbers and empty cells."""
    if decimal != ".":
        texts = pc.replace_substring(pc.replace_substring(texts, ".", "!"), decimal, ".")
    with suppress(pa.ArrowInvalid):
        return texts.cast(pa.float64()).to_numpy()
    with suppress(pa.ArrowInvalid):
        return pc.if_else(pc.equal(texts, ""), None, texts).cast(pa.float64()).to_numpy()
    return None
