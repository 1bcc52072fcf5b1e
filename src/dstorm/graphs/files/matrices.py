"""Reading a mixing or adjacency matrix from a file, with or without the agents' names around it."""

import io
import math
from pathlib import Path

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.io.text import as_text, read_bytes
from dstorm.graphs.files.cells import MAX_FILE_BYTES, NUMPY_MAGIC, Row, matrix_entry, split_rows
from dstorm.graphs.files.standard_formats import read_standard_format
from dstorm.graphs.nodes import as_nodes, in_agent_order, with_columns_as_rows
from dstorm.graphs.topology import check_size
from dstorm.graphs.weights import Names


def read_matrix(path: Path) -> tuple[np.ndarray, Names, list[str]]:
    """A square table of numbers, the names around it if it has any, and notes for the user."""
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith(NUMPY_MAGIC):
        return _read_npy(content, path), None, []
    if edge_list := read_standard_format(path, content):
        return *edge_list.matrix(), edge_list.notes
    notes: list[str] = []
    rows = split_rows(as_text(content, path, None, notes.append), path, are_edges=False)
    while len(rows) > 1 and _is_title(rows[0].cells, last=rows[-1].cells):
        del rows[0]
    if not rows:
        raise DstormError(f"{path} holds no matrix")
    width = max(len(row.cells) for row in rows)
    check_size(max(width, len(rows), 2) - 1)  # one row and column may hold names

    column_names, row_names = _names_around(rows, width)
    if column_names is not None:
        rows = rows[1:]
    if row_names:
        rows = [Row(line, cells[1:]) for line, cells in rows]
        width -= 1
    matrix = _square(rows, width, path)
    if column_names and row_names:
        matrix = with_columns_as_rows(matrix, row_names, column_names, path)
    names = row_names or column_names
    if not names:
        return matrix, None, notes
    nodes = as_nodes(names)
    row_of = {node: row for row, node in enumerate(nodes)}
    order = [row_of[node] for node in in_agent_order(nodes)]
    names = [names[row] for row in order]
    is_counted = names == [str(agent) for agent in range(width)]
    return matrix[np.ix_(order, order)], None if is_counted else names, notes


def _read_npy(content: bytes, path: Path) -> np.ndarray:
    try:
        matrix = np.load(io.BytesIO(content), allow_pickle=False)
        return np.atleast_1d(matrix.astype(float, casting="same_kind"))
    except (ValueError, TypeError, MemoryError) as error:
        raise DstormError(f"{path} is not a whole array of real numbers: {error}") from None


def _is_title(cells: list[str], last: list[str]) -> bool:
    """Whether a first row starts with a word, and is not as long as a header would be."""
    is_header = len(cells) == len(last) or len(cells) == len(last) - 1 > 1
    return not is_header and _is_word(next(cell for cell in cells if cell))


def _names_around(rows: list[Row], width: int) -> tuple[Names, Names]:
    """The names above the columns and those before the rows. The table's shape tells which."""
    top = rows[0].cells
    side = [row.cells[0] for row in rows]
    if len(rows) == width and _are_names(top[1 - width :]) and _are_names(side[1:]):
        corner_is_no_entry = len(top) < width or _is_word(top[0]) or not top[0]
        if corner_is_no_entry:
            return top[1 - width :], side[1:]
    elif len(rows) == width + 1 and _are_names(top):
        return top, None
    elif len(rows) == width - 1 and _are_names(side):
        return None, side
    return None, None


def _is_word(cell: str) -> bool:
    return math.isnan(matrix_entry(cell))


def _are_names(cells: list[str]) -> bool:
    """Distinct words, or distinct whole numbers: no row of weights looks like that."""
    are_distinct = len(set(cells)) == len(cells)
    return are_distinct and all(_is_word(cell) or cell.isdecimal() for cell in cells)


def _square(rows: list[Row], width: int, path: Path) -> np.ndarray:
    """The numbers in the cells. A short row ends in zeros."""
    if len(rows) != width:
        raise DstormError(
            f"{path} has {len(rows)} rows of up to {width} entries, but a mixing matrix is square;"
            " if it lists edges, read it with `kind: edges`"
        )
    matrix = np.zeros((width, width))
    distinct = set().union(*(row.cells for row in rows))  # few, even in a large matrix
    value_of = {cell: matrix_entry(cell) for cell in distinct}
    for at, (line, cells) in enumerate(rows):
        words = [cell for cell in cells if math.isnan(value_of[cell])]
        if words:
            raise DstormError(
                f"{path}, line {line}: '{words[0]:.40}' is not a number; keep only the square of"
                " weights, and at most the agents' names above it and to its left"
            )
        matrix[at, : len(cells)] = [value_of[cell] for cell in cells]
    return matrix
