"""Arrow's reader, for the body of a table that has nothing but rows."""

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
from dstorm.data.raw_table import Column, Parsed, check_size, text_column

TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_PIECE = 2**20
_PIECE_PER_COLUMN = 2**11
"""Arrow spends time on each column of each piece, so a wide table has larger ones."""


@dataclass
class Body:
    source: str
    text: str
    start: int
    """Where the first row begins in `text`."""
    delimiter: str
    width: int
    header: list[str] | None
    missing: list[str]

    def read(self, numeric: list[int], sample: list[list[str]]) -> list[Column] | None:
        """Trimmed text, and numbers at the places `numeric`; one row for each line.

        None if there is any row that the careful reader would read in another way.
        """
        rows = 1 + sum(map(_line_ends, pieces(self.text, _PIECE, self.start, self._stop())))
        check_size(self.source, rows, self.width)
        others = sorted(set(range(self.width)) - set(numeric))
        types = dict.fromkeys(numeric, pa.float64()) | dict.fromkeys(others, pa.string())
        numbers, done = np.empty((len(numeric), rows)), 0
        texts: list[list[pa.Array]] = [[] for _ in others]
        try:
            for batch in self._batches(types):
                block = numbers[:, done : done + len(batch)]
                filled = np.full(len(batch), len(numeric))
                if numeric:
                    some = batch.select(range(len(numeric)))
                    block[:] = some.to_tensor(null_to_nan=True, row_major=False).to_numpy().T
                    if (gaps := np.isnan(block)).any():
                        if gaps.sum() > sum(one.null_count for one in some.columns):
                            return None  # a NaN that does not count as missing
                        filled -= gaps.sum(0)
                words = [
                    *map(
                        pc.utf8_trim_whitespace,
                        batch.select(range(len(numeric), self.width)).columns,
                    )
                ]
                if not self._are_rows(filled, words):
                    return None
                for chunks, chunk in zip(texts, words, strict=True):
                    chunks.append(chunk)
                done += len(batch)
        except (pa.ArrowException, ValueError):
            return None
        if done != rows:
            return None
        heads = list(zip_longest(*sample, fillvalue=""))
        columns = dict(zip(others, map(pa.chunked_array, texts), strict=True))
        if self._repeats_header(columns, dict(zip(numeric, numbers, strict=True))):
            return None
        for place, values in zip(numeric, numbers, strict=True):
            columns[place] = Parsed(values, heads[place], partial(self._text_of, place))
        return [columns[place] for place in range(self.width)]

    def _stop(self) -> int:
        stop = len(self.text)
        while stop > self.start and self.text[stop - 1] == "\n":
            stop -= 1
        return stop

    def _batches(self, types: dict[int, pa.DataType]) -> Iterator[pa.RecordBatch]:
        names = list(map(str, range(self.width)))
        kinds = {names[place]: kind for place, kind in types.items()}
        convert = csv.ConvertOptions(
            column_types=kinds, include_columns=list(kinds), null_values=["", *self.missing]
        )
        size = min(max(_PIECE, self.width * _PIECE_PER_COLUMN), 2**29)
        for piece in pieces(self.text, size, self.start, self._stop()):
            if '"' in piece and piece.count('"') % 2:
                raise ValueError("a quote may be open")
            content = (_single_blanks(piece) if self.delimiter == " " else piece).encode()
            content += b"" if content.endswith(b"\n") else b"\n"
            reading = csv.ReadOptions(
                column_names=names, block_size=len(content), use_threads=False
            )
            parsing = csv.ParseOptions(delimiter=self.delimiter, quote_char='"' in piece and '"')
            yield from csv.read_csv(
                pa.BufferReader(content), reading, parsing, convert
            ).to_batches()

    def _text_of(self, place: int) -> pa.ChunkedArray:
        chunks = [batch[0] for batch in self._batches({place: pa.string()})]
        return pc.utf8_trim_whitespace(pa.chunked_array(chunks))

    @staticmethod
    def _are_rows(filled: np.ndarray, words: list[pa.Array]) -> bool:
        """Not remarks or totals, and with no quote after a blank, which Arrow takes for text."""
        for column in words:
            if filled.min() < 2:
                filled = filled + (pc.binary_length(column).to_numpy() > 0)
        odd = rf'^"|^(?i:{TOTAL.pattern})$|\n'
        cells = pa.chunked_array(words, pa.string()).unique()
        return filled.min() >= 2 and not pc.any(pc.match_substring_regex(cells, odd)).as_py()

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


def _line_ends(text: str) -> int:
    """Several times faster than `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


def _single_blanks(text: str) -> str:
    codes = np.frombuffer(f"\n{text}\n".replace("\t", " ").encode(), np.uint8)
    is_blank = codes == ord(" ")
    # The first blank of a run stays, unless it starts a line or, as is seen next, ends one.
    codes = codes[1:][~(is_blank[1:] & (is_blank | (codes == ord("\n")))[:-1])]
    return codes.tobytes().replace(b" \n", b"\n").decode()
