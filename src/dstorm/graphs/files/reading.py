"""Edge lists and matrices as people and their programs write them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from unicodedata import normalize

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.io.text import as_text, read_bytes, tidy
from dstorm.graphs.edge_list import Edge, EdgeList, number
from dstorm.graphs.files.standard_formats import read_declared
from dstorm.graphs.topology import check_size
from dstorm.graphs.weights import Names

MAX_FILE_BYTES = 512 * 2**20

Row = tuple[int, list[str]]
"""A line's number and its cells."""

# Neither #3 nor a spreadsheet's #N/A or #REF! starts a comment.
_COMMENT = re.compile(
    r'^"?\s*(#(?!\d|N/A|[A-Z/0]+[!?])|%|//|```|sep=).*|\s(#|//)\s.*|(?<=\d) *#[^\d,;\t]*$'
)
_LEFT_ARROW = re.compile(r"<-|↔")
_ARROW = re.compile(r"\s*(?:<?-+>|--|→|↔)\s*|\s+[-–]\s+")
_ATTRIBUTES = re.compile(r"\{(?:.*['\"]weight['\"]: *(?:np\.\w+\()?([^,)}]+))?.*\}\s*$")
_ENDS = re.compile(
    r"(source|src|from|origin|start|tail|sender)|(target|tgt|dst|dest|destination|to|end|head"
    r"|receiver)|(?:node|agent|vertex|site|id|v)[ _.-]?(?:[12ab]|i|j)|[uvij]"
)
_TUPLE = r"\((?:[^()\n]|\((?:[^()\n]|\([^()\n]*\))*\))*\)"
_TWO_TUPLES = re.compile(rf"^[ \t]*({_TUPLE})[ \t,;|]*({_TUPLE})[ \t,;|]*([^\s(\[,].*)?$", re.M)
_NODE = rf"{_TUPLE}|\[[^][]*\]"
_PAIR_OF_TUPLES = re.compile(
    rf"[(\[]\s*({_NODE})\s*,\s*({_NODE})\s*(?:,\s*(\{{[^}}]*\}}|[-+.\de]+)\s*)?[)\]]"
)
_WEIGHT = re.compile(r".*weight.*|w|w_?ij|value|strength")


def read_edges(path: Path, directed: bool = False) -> EdgeList:
    """The edges of a text file: two ends on each line, and perhaps a weight."""
    notes: list[str] = []
    content = read_bytes(path, MAX_FILE_BYTES)
    if listing := read_declared(path, content):
        return listing
    if content.startswith(b"\x93NUMPY"):
        raise DstormError(f"{path} is a NumPy array: read a square one with `kind: matrix`")
    text = _with_tuples_quoted(as_text(content, path, None, notes.append), path)
    if directed and any(_LEFT_ARROW.search(_COMMENT.sub("", line)) for line in text.split("\n")):
        raise DstormError(f"{path} has arrows that point left: write each edge from its sender")
    rows = _rows(text, path, edges=True)
    if not rows:
        raise DstormError(f"{path} lists no edges")
    _refuse_other_layouts(rows, path)
    first = _first_edge(rows)
    header = rows[first - 1][1] if first else []
    if len(header) > 1 and header[0] and not _is_header(header):
        place = f"{path.name}, line {rows[first - 1][0]} ({' '.join(header)})"
        notes.append(f"{place} was taken for a header, since no other line names its entries")
    rows = rows[first:]
    width = len(rows[0][1]) if rows else 2
    if len(header) == width - 1 and _is_header(header):  # R writes no name above the row names
        header = ["", *header]
    ends, weight = _columns(header, rows, width, path)
    edges = []
    for line, cells in rows:
        if cells == header:  # joined files
            continue
        if len(cells) <= max(ends) or any(cells[max(width, len(header), 3) :]):
            raise DstormError(
                f"{path}, line {line} ({' '.join(cells):.60}) is not one edge: write its two ends"
                " and at most a weight, with a comma between them if names have spaces"
            )
        value = cells[weight] if weight is not None and weight < len(cells) else ""
        edges.append(Edge(cells[ends[0]], cells[ends[1]], value, f"line {line}"))
    return EdgeList(str(path), edges, notes)


def _with_tuples_quoted(text: str, path: Path) -> str:
    """networkx names a grid's nodes (0, 0), (0, 1), …, and so its edges are pairs of tuples."""

    def edge(one: str, other: str, rest: str | None) -> str:
        cells = (re.sub(r"\s*,\s*", ", ", end.replace('"', "'")) for end in (one, other))
        return "\t".join([*(f'"{cell}"' for cell in cells), rest or ""])

    text = re.sub(r"[(（][-\d,， ]+[)）]", lambda found: normalize("NFKC", found[0]), text)
    lines = [line for line in text.split("\n") if "(" in _COMMENT.sub("", line)]
    pairs = [line for line in lines if _TWO_TUPLES.match(line) and line.rstrip()[-1] not in ",]"]
    if len(pairs) == len(lines) > 1:
        text = _TWO_TUPLES.sub(lambda found: edge(*found.groups()), text)
        return re.sub(r"(?mi)^(source|from)[ ,;|]+(target|to)([ ,;|]+|$)", r"\1\t\2\t", text)
    if re.match(r"\s*[(\[]\s*[(\[]", text):
        for listed in (text, text.strip()[1:-1]):  # one on each line, or all in one list
            found = _PAIR_OF_TUPLES.findall(listed)
            if len(found) > 1 and not _PAIR_OF_TUPLES.sub("", listed).strip(", \t\n"):
                return "\n".join(edge(*pair) for pair in found)
    if pairs and len(lines) > 1 and not text.lstrip().startswith("["):
        raise DstormError(f"{path} may have tuples as its nodes: put quotes round each node")
    return text


def _is_header(cells: Sequence[str]) -> bool:
    return len(_end_columns(cells)) == 2


def _end_columns(header: Sequence[str]) -> list[int]:
    names = [name.casefold() for name in header]
    whole = [at for at, name in enumerate(names) if _ENDS.fullmatch(name)]
    words = [re.split(r"[ _.]", name) for name in names]
    starts = [at for at, parts in enumerate(words) if _ENDS.fullmatch(parts[0]) and parts[0][1:]]
    ends = whole if len(whole) == 2 else starts
    # A directed edge starts at its source, whichever column that is.
    first = _ENDS.fullmatch(words[ends[0]][0]) if ends else None
    return ends[::-1] if first and first[2] else ends


def _first_edge(rows: list[Row]) -> int:
    """Where the edges begin. A title or header names nothing that the later lines name."""
    counts = Counter(cell.casefold() for _, cells in rows for cell in set(cells))
    first = 0
    for at, (_, cells) in enumerate(rows[:20]):
        recurs = any(counts[cell.casefold()] > 1 for cell in cells[:2] if cell)
        repeated = rows[at][1] in (later for _, later in rows[at + 1 :])
        if _is_header(cells) and (not recurs or repeated):
            return at + 1
        if not cells[0] and cells[1:3] == ["0", "1"]:  # a data frame with unnamed columns
            return at + 1
        is_text = any(number(cell) is None for cell in cells[:2] if cell)
        if at == first and at < len(rows) - 1 and is_text and not recurs:
            first += 1
    return first


def _columns(
    header: list[str], rows: list[Row], width: int, path: Path
) -> tuple[list[int], int | None]:
    """The columns of the two ends, and that of the weight."""
    weights = [at for at, name in enumerate(header) if _WEIGHT.fullmatch(name.casefold())]
    if _is_header(header):
        ends = _end_columns(header)
    elif len(header) == width:
        ends = [at for at, name in enumerate(header) if name and at not in weights][:2]
    else:
        ends = [0, 1]
    if len(ends) < 2 or (width > 3 and not _is_header(header) and ends == [0, 1]):
        raise DstormError(
            f"{path} has {width} columns: name the two ends in a header, `source` and `target`"
        )
    # Any further column may hold weights, unless it has a name and holds only words or ids.
    for at in range(max(ends) + 1, max(width, len(header), 3)):
        name = header[at].casefold() if at < len(header) else ""
        numbers = (number(cells[at]) is not None for _, cells in rows if at < len(cells))
        if not name or (name not in ("id", "key", "label") and any(numbers)):
            weights.append(at)
    return ends, next(iter(weights), None)


def _refuse_other_layouts(rows: list[Row], path: Path) -> None:
    top, last = rows[0][1], rows[-1][1]
    if len(last) > 2 and len(last) - 1 <= len(rows) <= len(last) + 1:
        skip = int(len(last) > 3)  # names around it; three columns may well be edges and weights
        entries = (_value(cell) for _, cells in rows[skip:] for cell in cells[skip:])
        if len(rows) > 2 and all(0 <= entry <= 1 for entry in entries):
            raise DstormError(f"{path} looks like a matrix: read it with `kind: matrix`")
    nodes = {cell for _, cells in rows[1:] for cell in cells[:2]}
    # A path that is listed from its far end starts with those two numbers too.
    if len(rows) > 3 and top == [str(len(nodes)), str(len(rows) - 1)] and top[1] != rows[1][1][0]:
        raise DstormError(
            f"{path}, line {rows[0][0]} ({' '.join(top)}) may be an edge, or the counts of nodes"
            " and edges: put a # before the counts, or move the edge to the end"
        )


def read_matrix(path: Path) -> tuple[np.ndarray, Names, list[str]]:
    """A square table of numbers, the names around it if it has any, and notes."""
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith(b"\x93NUMPY"):
        return _read_npy(content, path), None, []
    if listing := read_declared(path, content):
        return *listing.matrix(), listing.notes
    notes: list[str] = []
    rows = _rows(as_text(content, path, None, notes.append), path, edges=False)
    while len(rows) > 1 and _is_title(rows[0][1], rows[-1][1]):
        del rows[0]
    if not rows:
        raise DstormError(f"{path} holds no matrix")
    width = max(len(cells) for _, cells in rows)
    check_size(max(width, len(rows), 2) - 1)
    top, side = rows[0][1], [cells[0] for _, cells in rows]
    columns = labels = None
    if len(rows) == width and _are_names(top[1 - width :]) and _are_names(side[1:]):
        if len(top) < width or math.isnan(_value(top[0])) or not top[0]:
            columns, labels, rows = top[1 - width :], side[1:], rows[1:]
    elif len(rows) == width + 1 and _are_names(top):
        columns, rows = top, rows[1:]
    elif len(rows) == width - 1 and _are_names(side):
        labels = side
    if labels:
        rows, width = [(line, cells[1:]) for line, cells in rows], width - 1
    if len(rows) != width:
        raise DstormError(
            f"{path} has {len(rows)} rows of up to {width} entries, but a mixing matrix is square;"
            " if it lists edges, read it with `kind: edges`"
        )
    matrix = np.zeros((width, width))
    known = {cell: _value(cell) for cell in set().union(*(cells for _, cells in rows))}
    for at, (line, cells) in enumerate(rows):
        values = [known[cell] for cell in cells]
        if wrong := [cell for cell, value in zip(cells, values, strict=True) if math.isnan(value)]:
            raise DstormError(
                f"{path}, line {line}: '{wrong[0]:.40}' is not a number; keep only the square of"
                " weights, and at most the agents' names above it and to its left"
            )
        matrix[at, : len(values)] = values
    if columns and labels:
        matrix = matrix[:, _order(columns, labels, path)]
    names = labels or columns
    return matrix, None if names == [str(agent) for agent in range(width)] else names, notes


def _read_npy(content: bytes, path: Path) -> np.ndarray:
    try:
        matrix = np.load(io.BytesIO(content), allow_pickle=False)
        return np.atleast_1d(matrix.astype(float, casting="same_kind"))
    except (ValueError, TypeError, MemoryError) as error:
        raise DstormError(f"{path} is not a whole array of real numbers: {error}") from None


def _is_title(cells: list[str], last: list[str]) -> bool:
    words = [cell for cell in cells if cell]
    is_header = len(cells) == len(last) or len(cells) == len(last) - 1 > 1
    return not is_header and math.isnan(_value(words[0]))


def _are_names(cells: list[str]) -> bool:
    """Distinct words, or distinct whole numbers: no row of weights looks like that."""
    words = all(math.isnan(_value(cell)) or cell.isdecimal() for cell in cells)
    return words and len(set(cells)) == len(cells)


def _order(columns: list[str], labels: list[str], path: Path) -> list[int]:
    """The column of each row's agent."""
    place = {name.casefold(): at for at, name in enumerate(columns)}
    found = [place[name.casefold()] for name in labels if name.casefold() in place]
    if not found:  # as in R's V1, V2, … above rows 1, 2, …
        return list(range(len(labels)))
    if len(set(found)) < len(labels):
        odd = next((name for name in labels if name.casefold() not in place), labels[0])
        raise DstormError(f"{path} has a row '{odd}' but no column of its own by that name")
    return found


def _value(cell: str) -> float:
    """A matrix entry: a blank is 0, as in a spreadsheet, and what is no number is NaN."""
    value = number(cell) if cell not in ("", "-", "–") else 0.0
    return math.nan if value is None else value


def _rows(text: str, path: Path, *, edges: bool) -> list[Row]:
    """The cells of each line that has any, without comments or empty columns at the sides."""
    if re.match(r"\s*(array\()?[\[(]", text):  # as Python, JSON or NumPy print nested lists
        text = re.sub(r"[\])]\s*,?\s*[\[(]", "\n", re.sub(r"(?<![\])])\n", " ", text))
        text = re.sub(r"array\(|[\[\]()']", "", text)
    lines = [
        _COMMENT.sub("", line) if any(mark in line for mark in "#%/`=") else line  # far quicker
        for line in text.split("\n")
    ]
    if edges:
        lines = [_ATTRIBUTES.sub(lambda found: found[1] or "", line) for line in lines]
    delimiter = _delimiter([line for line in lines if line.strip()][-200:])
    rows = []
    for line_number, line in enumerate(lines, 1):
        try:
            cells = _cells(line, delimiter, edges)
        except csv.Error as error:
            raise DstormError(f"{path}, line {line_number} cannot be read: {error}") from None
        cells = [cell if cell.isascii() and " " not in cell else tidy(cell) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((line_number, cells))
    margin = min(
        (next(at for at, cell in enumerate(cells) if cell) for _, cells in rows), default=0
    )
    return [(line_number, cells[margin:]) for line_number, cells in rows]


def _cells(line: str, delimiter: str, edges: bool) -> list[str]:
    if delimiter == " " or (delimiter == "\t" and "\t" not in line):
        line, delimiter = " ".join(line.split()).removesuffix(";"), " "
        if edges and (_ARROW.search(line) or re.fullmatch(r"\d+[-–]\d+", line)):
            pattern = _ARROW if _ARROW.search(line) else "[-–]"
            line, delimiter = re.sub(pattern, "\t", line), "\t"
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The first mark that most lines have. A comma comes last, since it may be a decimal mark."""
    bare = [re.sub(r'"[^"]*"', "x", line.strip()) for line in lines]
    for mark in "\t;|,":
        if 2 * sum(mark in line.rstrip(";") for line in bare) > len(bare):
            spaced = all(re.fullmatch(r"([-\d]+(,\d+)? +)+[-\d]+(,\d+)?", line) for line in bare)
            return " " if spaced else mark
    return " "
