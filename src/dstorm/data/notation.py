"""Recognising names and numbers in the many ways that people spell them."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.io.text import tidy

NUMBER = re.compile(r"[-+−]?[\d.,]*\d\.?([eE][-+]?\d+)?")
"""A bare number, with either decimal mark."""
PLAIN_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")
"""A number as programs write it."""
MAX_EXACT = 1e15
"""Beyond 15 digits, different codes would be the same float."""

# What may stand around a number, and what may stand between its groups of three digits.
_ORNAMENTS = r"[$€£¥₹%\s\x{a0}\x{202f}\x{2009}\x{200b}\x{200e}\x{200f}]"
_GAP = r"[ '’\x{a0}\x{202f}\x{2009}]"


def fold(text: str) -> str:
    """The text without regard to letter case or stray spaces."""
    return tidy(text).casefold()


def name_key(name: str) -> str:
    """What the spellings of one column name have in common."""
    return fold(name.replace("_", " ").lstrip("#"))


def is_number(texts: pa.ChunkedArray, decimal: str) -> np.ndarray:
    """Which texts are numbers with this decimal mark, as a spreadsheet may show them."""
    mark = re.escape(decimal)
    group = _thousands_mark(decimal)
    # 1,234,567, the Indian 12,34,567, or 1 234 567
    grouped = rf"[1-9]\d{{0,2}}(({group}\d\d)*({group}\d{{3}})+|({_GAP}\d{{3}})+)"
    digits = rf"((\d+|{grouped})({mark}\d*)?|{mark}\d+)([eE][-+−]?\d+)?"
    amount = rf"{_ORNAMENTS}*({digits}|(?i:inf|infinity)){_ORNAMENTS}*"
    # A negative amount may also be written (2.25) or 2.25-.
    pattern = rf"^{_ORNAMENTS}*([-+−–]?{amount}|(\({amount}\)|{amount}-){_ORNAMENTS}*)$"
    return matches(texts, pattern)


def _thousands_mark(decimal: str) -> str:
    """As a regular expression."""
    return "," if decimal == "." else r"\."


def matches(texts: pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Which texts contain this regular expression."""
    return pc.fill_null(pc.match_substring_regex(texts, pattern), False).to_numpy()


def to_numbers(texts: pa.ChunkedArray, decimal: str) -> np.ndarray:
    """The value of each text, or NaN where it is not a number."""
    plain = _plain_numbers(texts, decimal)
    if plain is not None:
        return plain
    texts = pa.chunked_array([texts.cast(pa.large_string()).combine_chunks()])
    valid = is_number(texts, decimal)
    values = np.full(len(valid), np.nan)
    texts = texts.filter(valid)
    group = _thousands_mark(decimal)
    if not len(texts):
        return values
    bare = pc.replace_substring_regex(texts, rf"{_ORNAMENTS}|{_GAP}|{group}|[+)]", "")
    bare = pc.replace_substring_regex(bare, "[−–(]", "-")
    bare = pc.replace_substring(bare, decimal, ".")
    bare = pc.replace_substring_regex(bare, "(.+)-$", r"-\1")
    values[valid] = bare.cast(pa.float64()).to_numpy() / np.where(matches(texts, "%"), 100, 1)
    return values


def _plain_numbers(texts: pa.ChunkedArray, decimal: str) -> np.ndarray | None:
    """The quick way, for a column of nothing but bare numbers and empty cells."""
    if decimal != ".":
        texts = pc.replace_substring(texts, ".", "!")  # so that a thousands mark fails the cast
        texts = pc.replace_substring(texts, decimal, ".")
    with suppress(pa.ArrowInvalid):
        return texts.cast(pa.float64()).to_numpy()
    with suppress(pa.ArrowInvalid):
        return pc.if_else(pc.equal(texts, ""), None, texts).cast(pa.float64()).to_numpy()
    return None
