"""The fast CSV reader: Arrow's, for a table that has nothing but rows below its header.

It gives up wherever the careful reader of `delimited.py` might read the text in another way.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dstorm.base.io.text import pieces
from dstorm.data.notation import to_numbers
from dstorm.data.raw_table import Column, ParsedColumn, check_size, text_column

TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
"""The first cell of a row of totals."""
_PIECE = 2**20
"""How many characters Arrow is given at a time."""
_PIECE_PER_COLUMN = 2**11
"""Arrow spends time on each column of each piece, so a wide table has larger ones."""
_MAX_PIECE = 2**29


@dataclass
class Body:
    """The rows of a text table, one on each line."""

    source: str
    text: str
    start: int
    """Where the first row begins in `text`."""
    delimiter: str
    width: int
    header: list[str] | None
    missing: list[str]

    def read(self, numeric: list[int], sample: list[list[str]]) -> list[Column] | None:
        """The columns, or None to give up. Those at the places `numeric` are parsed as numbers.

        The others are trimmed text. `sample` holds the cells of the first rows.
        """
        rows = 1 + sum(map(_line_ends, pieces(self.text, _PIECE, self.start, self._stop())))
        check_size(self.source, rows, self.width)
        textual = sorted(set(range(self.width)) - set(numeric))
        try:
            numbers, texts = self._parse(rows, numeric, textual)
        except (pa.ArrowException, ValueError):
            return None
        columns = dict(zip(textual, texts, strict=True))
        if self._repeats_header(columns, dict(zip(numeric, numbers, strict=True))):
            return None
        heads = list(zip_longest(*sample, fillvalue=""))
        for place, values in zip(numeric, numbers, strict=True):
            columns[place] = ParsedColumn(values, heads[place], partial(self._text_of, place))
        return [columns[place] for place in range(self.width)]

    def _parse(
        self, rows: int, numeric: list[int], textual: list[int]
    ) -> tuple[np.ndarray, list[Column]]:
        """The numbers, as [columns, rows], and the text columns. A ValueError gives up."""
        types = dict.fromkeys(numeric, pa.float64()) | dict.fromkeys(textual, pa.string())
        numbers = np.empty((len(numeric), rows))
        texts: list[list[pa.Array]] = [[] for _ in textual]
        done = 0
        for batch in self._batches(types):
            filled = np.full(len(batch), len(numeric))
            if numeric:
                block = numbers[:, done : done + len(batch)]
                parsed = batch.select(range(len(numeric)))
                block[:] = parsed.to_tensor(null_to_nan=True, row_major=False).to_numpy().T
                gaps = np.isnan(block)
                if gaps.any():
                    if gaps.sum() > sum(column.null_count for column in parsed.columns):
                        raise ValueError("a NaN does not count as missing")
                    filled -= gaps.sum(0)
            untrimmed = batch.select(range(len(numeric), self.width)).columns
            words = list(map(pc.utf8_trim_whitespace, untrimmed))
            if not _are_plain_rows(filled, words):
                raise ValueError("a line may not be data")
            for chunks, chunk in zip(texts, words, strict=True):
                chunks.append(chunk)
            done += len(batch)
        if done != rows:
            raise ValueError("not every line is a row")
        return numbers, list(map(pa.chunked_array, texts))

    def _stop(self) -> int:
        """Where the last row ends in `text`."""
        stop = len(self.text)
        while stop > self.start and self.text[stop - 1] == "\n":
            stop -= 1
        return stop

    def _batches(self, types: dict[int, pa.DataType]) -> Iterator[pa.RecordBatch]:
        """Some rows at a time of the columns at these places, in the order of `types`."""
        names = list(map(str, range(self.width)))
        kinds = {names[place]: kind for place, kind in types.items()}
        convert = csv.ConvertOptions(
            column_types=kinds, include_columns=list(kinds), null_values=["", *self.missing]
        )
        size = min(max(_PIECE, self.width * _PIECE_PER_COLUMN), _MAX_PIECE)
        for piece in pieces(self.text, size, self.start, self._stop()):
            if '"' in piece and piece.count('"') % 2:
                raise ValueError("a quote may be open")
            content = (_single_blanks(piece) if self.delimiter == " " else piece).encode()
            if not content.endswith(b"\n"):
                content += b"\n"
            reading = csv.ReadOptions(
                column_names=names, block_size=len(content), use_threads=False
            )
            quote = '"' if '"' in piece else False
            parsing = csv.ParseOptions(delimiter=self.delimiter, quote_char=quote)
            table = csv.read_csv(pa.BufferReader(content), reading, parsing, convert)
            yield from table.to_batches()

    def _text_of(self, place: int) -> pa.ChunkedArray:
        chunks = [batch[0] for batch in self._batches({place: pa.string()})]
        return pc.utf8_trim_whitespace(pa.chunked_array(chunks))

    def _repeats_header(self, texts: dict[int, Column], numbers: dict[int, np.ndarray]) -> bool:
        """Whether any row may be the header again."""
        alike = np.bool_(self.header is not None)
        for place, heading in enumerate(self.header or ()):
            if place in texts:
                alike = alike & pc.equal(texts[place], heading.strip()).to_numpy()
            elif heading.strip() and heading not in self.missing:
                alike = alike & (numbers[place] == to_numbers(text_column([heading]), ".")[0])
            if not alike.any():
                break
        return bool(alike.any())


def _are_plain_rows(filled: np.ndarray, words: list[pa.Array]) -> bool:
    """Whether no row is a remark or a total, or has a quote after a blank, which Arrow keeps.

    `filled` counts each row's numbers, and `words` are the text columns.
    """
    for column in words:
        if filled.min() < 2:
            filled = filled + (pc.binary_length(column).to_numpy() > 0)
    odd = rf'^"|^(?i:{TOTAL.pattern})$|\n'
    cells = pa.chunked_array(words, pa.string()).unique()
    return filled.min() >= 2 and not pc.any(pc.match_substring_regex(cells, odd)).as_py()


def _line_ends(text: str) -> int:
    """Several times faster than `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


def _single_blanks(text: str) -> str:
    """The text with one blank for each run of blanks and tabs, and none at a line's ends."""
    codes = np.frombuffer(f"\n{text}\n".replace("\t", " ").encode(), np.uint8)
    is_blank = codes == ord(" ")
    follows_blank_or_line_end = (is_blank | (codes == ord("\n")))[:-1]
    codes = codes[1:][~(is_blank[1:] & follows_blank_or_line_end)]
    return codes.tobytes().replace(b" \n", b"\n").decode()
