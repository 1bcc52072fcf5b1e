"""Graph files that say what they hold: GML, GraphML, Matrix Market and METIS."""

import codecs
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.io.text import as_text
from dstorm.base.io.unsupported_formats import refuse_foreign
from dstorm.graphs.edge_list import Edge, EdgeList
from dstorm.graphs.files.metis import read_metis
from dstorm.graphs.topology import check_size

_OPENINGS = {
    "Matrix Market": r"\s*%%MatrixMarket",
    "GraphML": r"(?s)\s*(<[?!].*?>\s*)*<graphml",
    "GML": r"""\s*((#|(?i:creator|version|comment)\s).*\n\s*)*graph\s*\[""",
}
"""How a file of each format begins."""
_OPENING_BYTES = 4000


def read_standard_format(path: Path, content: bytes) -> EdgeList | None:
    """The nodes and edges of the file, or None if it is in none of these formats."""
    refuse_foreign(path, content)
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    start = content[:_OPENING_BYTES].decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    kind = next((kind for kind, opening in _OPENINGS.items() if re.match(opening, start)), None)
    if kind is None:
        refuse_foreign(path, _after_comments(content, is_utf16))
        return read_metis(path, content)
    notes: list[str] = []
    # XML names its own encoding, but an editor that saves it as UTF-16 leaves that name alone.
    decodes_itself = kind == "GraphML" and not is_utf16
    document = content if decodes_itself else as_text(content, path, None, notes.append).lstrip()
    readers: dict[str, Callable[[Any], Any]] = {
        "Matrix Market": _matrix_market,
        "GraphML": _graphml,
        "GML": _gml,
    }
    try:
        graph = readers[kind](document)
    except (DstormError, MemoryError):
        raise
    except Exception as error:  # these readers let their parsers' own errors through
        raise DstormError(f"{path} is not a valid {kind} file: {error}") from error
    check_size(len(graph))
    edges = []
    for at, (source, target, attributes) in enumerate(graph.edges(data=True), 1):
        weight = attributes.get("weight", attributes.get("value", 1))
        edges.append(Edge(str(source), str(target), str(weight), f"edge {at}"))
    nodes = [str(node) for node in graph]
    return EdgeList(str(path), edges, notes, nodes=nodes, has_direction=graph.is_directed())


def _after_comments(content: bytes, is_utf16: bool) -> bytes:
    """The text without the comments at its top, which may hide how its format begins."""
    text = content.decode("utf-16", errors="replace").encode() if is_utf16 else content
    return re.sub(rb"\A(\xef\xbb\xbf)?(\s*(%|#|//).*\n)*", b"", text)


def _gml(text: str) -> Any:
    """Nodes go by their labels, if each has one of its own. An edge may be listed twice."""
    import networkx as nx

    graph = nx.parse_gml(re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1), label=None)
    labels = {node: str(label) for node, label in nx.get_node_attributes(graph, "label").items()}
    return nx.relabel_nodes(graph, labels) if len({*labels.values()}) == len(graph) else graph


def _graphml(content: bytes | str) -> Any:
    import networkx as nx

    file = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    return nx.read_graphml(file)


def _matrix_market(text: str) -> Any:
    """The nodes are numbered from 1, as the file's rows are."""
    import networkx as nx
    from scipy.io import mminfo, mmread
    from scipy.sparse import coo_array

    rows, columns = mminfo(io.BytesIO(text.encode()))[:2]
    if rows != columns:
        raise ValueError(f"a graph's matrix is square, and this one is {rows:,} × {columns:,}")
    check_size(rows)
    matrix = coo_array(mmread(io.BytesIO(text.encode()), spmatrix=False)).toarray()
    matrix = matrix.astype(float, casting="same_kind")
    kind = nx.Graph if np.array_equal(matrix, matrix.T) else nx.DiGraph
    return nx.from_numpy_array(matrix, create_using=kind, nodelist=range(1, rows + 1))
