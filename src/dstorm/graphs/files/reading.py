"""Reading an edge list from a file, as people and their programs write them."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from unicodedata import normalize

from dstorm.base.errors import DstormError
from dstorm.base.io.text import as_text, read_bytes
from dstorm.graphs.edge_list import Edge, EdgeList, parse_number
from dstorm.graphs.files.cells import (
    MAX_FILE_BYTES,
    NUMPY_MAGIC,
    Row,
    matrix_entry,
    split_rows,
    without_comment,
)
from dstorm.graphs.files.standard_formats import read_standard_format

_EDGE_CELLS = 3
"""Two ends and a weight."""
_MAX_HEADER_ROWS = 20

_LEFT_ARROW = re.compile(r"<-|↔")
_END_HEADING = re.compile(
    r"source|src|from|origin|start|tail|sender"
    r"|(?P<target>target|tgt|dst|dest|destination|to|end|head|receiver)"
    r"|(?:node|agent|vertex|site|id|v)[ _.-]?(?:[12ab]|i|j)|[uvij]"
)
_WEIGHT_HEADING = re.compile(r".*weight.*|w|w_?ij|value|strength")

_TUPLE = r"\((?:[^()\n]|\((?:[^()\n]|\([^()\n]*\))*\))*\)"  # nested up to three deep
_TWO_TUPLES = re.compile(rf"^[ \t]*({_TUPLE})[ \t,;|]*({_TUPLE})[ \t,;|]*([^\s(\[,].*)?$", re.M)
"""A line such as `(0, 0) (0, 1) 0.5`."""
_NODE = rf"{_TUPLE}|\[[^][]*\]"
_PAIR_OF_TUPLES = re.compile(
    rf"[(\[]\s*({_NODE})\s*,\s*({_NODE})\s*(?:,\s*(\{{[^}}]*\}}|[-+.\de]+)\s*)?[)\]]"
)
"""An edge such as `((0, 0), (0, 1), 0.5)`."""


def read_edges(path: Path, directed: bool = False) -> EdgeList:
    """The edges of a file in a standard format, or of text with an edge on each line."""
    content = read_bytes(path, MAX_FILE_BYTES)
    if edge_list := read_standard_format(path, content):
        return edge_list
    if content.startswith(NUMPY_MAGIC):
        raise DstormError(f"{path} is a NumPy array: read a square one with `kind: matrix`")
    notes: list[str] = []
    text = _with_tuples_quoted(as_text(content, path, None, notes.append), path)
    if directed and any(_LEFT_ARROW.search(without_comment(line)) for line in text.split("\n")):
        raise DstormError(f"{path} has arrows that point left: write each edge from its sender")
    rows = split_rows(text, path, are_edges=True)
    if not rows:
        raise DstormError(f"{path} lists no edges")
    _refuse_matrix(rows, path)
    _refuse_counts(rows, path)
    first = _first_edge_row(rows)
    header = rows[first - 1].cells if first else []
    if len(header) > 1 and header[0] and not _names_both_ends(header):
        place = f"{path.name}, line {rows[first - 1].line} ({' '.join(header)})"
        notes.append(f"{place} was taken for a header, since no other line names its entries")
    return EdgeList(str(path), _edges(header, rows[first:], path), notes)


def _edges(header: list[str], rows: list[Row], path: Path) -> list[Edge]:
    width = len(rows[0].cells) if rows else 2
    if len(header) == width - 1 and _names_both_ends(header):  # R writes none above the row names
        header = ["", *header]
    ends = _end_columns(header, width, path)
    columns = max(width, len(header), _EDGE_CELLS)
    weight_column = _weight_column(header, rows, candidates=range(max(ends) + 1, columns))
    edges = []
    for line, cells in rows:
        if cells == header:  # joined files
            continue
        if len(cells) <= max(ends) or any(cells[columns:]):
            raise DstormError(
                f"{path}, line {line} ({' '.join(cells):.60}) is not one edge: write its two ends"
                " and at most a weight, with a comma between them if names have spaces"
            )
        weight = ""
        if weight_column is not None and weight_column < len(cells):
            weight = cells[weight_column]
        edges.append(Edge(cells[ends[0]], cells[ends[1]], weight, f"line {line}"))
    return edges


def _with_tuples_quoted(text: str, path: Path) -> str:
    """The text with each node that is a tuple as one quoted cell.

    networkx names a grid's nodes (0, 0), (0, 1), …, and so its edges are pairs of tuples.
    """
    # Full-width brackets and commas become plain ones.
    text = re.sub(r"[(（][-\d,， ]+[)）]", lambda found: normalize("NFKC", found[0]), text)
    lines = [line for line in text.split("\n") if "(" in without_comment(line)]
    pairs = [line for line in lines if _TWO_TUPLES.match(line) and line.rstrip()[-1] not in ",]"]
    if len(pairs) == len(lines) > 1:
        text = _TWO_TUPLES.sub(lambda found: _quoted_edge(*found.groups()), text)
        # A header needs the same delimiter.
        return re.sub(r"(?mi)^(source|from)[ ,;|]+(target|to)([ ,;|]+|$)", r"\1\t\2\t", text)
    if re.match(r"\s*[(\[]\s*[(\[]", text):
        for listed in (text, text.strip()[1:-1]):  # one on each line, or all in one list
            edges = _PAIR_OF_TUPLES.findall(listed)
            if len(edges) > 1 and not _PAIR_OF_TUPLES.sub("", listed).strip(", \t\n"):
                return "\n".join(_quoted_edge(*edge) for edge in edges)
    if pairs and len(lines) > 1 and not text.lstrip().startswith("["):
        raise DstormError(f"{path} may have tuples as its nodes: put quotes round each node")
    return text


def _quoted_edge(source: str, target: str, rest: str | None) -> str:
    """A line with tabs between its cells, and one spelling for each tuple."""
    source, target = (re.sub(r"\s*,\s*", ", ", end.replace('"', "'")) for end in (source, target))
    return f'"{source}"\t"{target}"\t{rest or ""}'


def _names_both_ends(header: Sequence[str]) -> bool:
    return len(_headed_as_ends(header)) == 2


def _headed_as_ends(header: Sequence[str]) -> list[int]:
    """The columns with a heading such as `source`, or else such as `source_id`."""
    headings = [heading.casefold() for heading in header]
    first_words = [re.split(r"[ _.]", heading)[0] for heading in headings]
    ends = [at for at, heading in enumerate(headings) if _END_HEADING.fullmatch(heading)]
    if len(ends) != 2:
        ends = [
            at
            for at, word in enumerate(first_words)
            if len(word) > 1 and _END_HEADING.fullmatch(word)
        ]
    # A directed edge starts at its source, whichever column that is.
    first = _END_HEADING.fullmatch(first_words[ends[0]]) if ends else None
    return ends[::-1] if first and first["target"] else ends


def _first_edge_row(rows: list[Row]) -> int:
    """Where the edges begin. A title or header names nothing that the later lines name."""
    mentions = Counter(cell.casefold() for row in rows for cell in set(row.cells))
    first = 0
    for at, (_, cells) in enumerate(rows[:_MAX_HEADER_ROWS]):
        ends = [cell for cell in cells[:2] if cell]
        ends_recur = any(mentions[cell.casefold()] > 1 for cell in ends)
        row_recurs = any(later.cells == cells for later in rows[at + 1 :])  # joined files
        if _names_both_ends(cells) and (not ends_recur or row_recurs):
            return at + 1
        if not cells[0] and cells[1:3] == ["0", "1"]:  # a data frame with unnamed columns
            return at + 1
        is_text = any(parse_number(cell) is None for cell in ends)
        if at == first and at < len(rows) - 1 and is_text and not ends_recur:
            first += 1
    return first


def _end_columns(header: list[str], width: int, path: Path) -> list[int]:
    """The columns of the source and the target."""
    if _names_both_ends(header):
        return _headed_as_ends(header)
    ends = [0, 1]
    if len(header) == width:
        weights = _headed_as_weights(header)
        ends = [at for at, heading in enumerate(header) if heading and at not in weights][:2]
    if len(ends) < 2 or (width > _EDGE_CELLS and ends == [0, 1]):
        raise DstormError(
            f"{path} has {width} columns: name the two ends in a header, `source` and `target`"
        )
    return ends


def _headed_as_weights(header: list[str]) -> list[int]:
    return [at for at, name in enumerate(header) if _WEIGHT_HEADING.fullmatch(name.casefold())]


def _weight_column(header: list[str], rows: list[Row], candidates: range) -> int | None:
    """The one headed so. Or else any candidate, unless it has a heading and only words or ids."""
    if headed := _headed_as_weights(header):
        return headed[0]
    for at in candidates:
        heading = header[at].casefold() if at < len(header) else ""
        are_numbers = (parse_number(cells[at]) is not None for _, cells in rows if at < len(cells))
        if not heading or (heading not in ("id", "key", "label") and any(are_numbers)):
            return at
    return None


def _refuse_matrix(rows: list[Row], path: Path) -> None:
    """Refuse a table that is about square, with entries from 0 to 1."""
    width = len(rows[-1].cells)
    if width <= 2 or len(rows) <= 2 or abs(len(rows) - width) > 1:
        return
    # Skip any names around it; but three columns may well be edges and weights.
    skip = 1 if width > _EDGE_CELLS else 0
    entries = (matrix_entry(cell) for row in rows[skip:] for cell in row.cells[skip:])
    if all(0 <= entry <= 1 for entry in entries):
        raise DstormError(f"{path} looks like a matrix: read it with `kind: matrix`")


def _refuse_counts(rows: list[Row], path: Path) -> None:
    """Refuse a first line that may give the numbers of nodes and of edges."""
    (line, top), *edges = rows
    nodes = {cell for edge in edges for cell in edge.cells[:2]}
    if len(edges) < 3 or top != [str(len(nodes)), str(len(edges))]:
        return
    # A path that is listed from its far end starts with those two numbers too.
    if top[1] != edges[0].cells[0]:
        raise DstormError(
            f"{path}, line {line} ({' '.join(top)}) may be an edge, or the counts of nodes"
            " and edges: put a # before the counts, or move the edge to the end"
        )
