"""Graph files that say what they hold: GML, GraphML and Matrix Market."""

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
from dstorm.graphs.topology import check_size

_MARKS = {
    "Matrix Market": r"\s*%%MatrixMarket",
    "GraphML": r"(?s)\s*(<[?!].*?>\s*)*<graphml",
    "GML": r"""\s*((#|(?i:creator|version|comment)\s).*\n\s*)*graph\s*\[""",
}


def read_declared(path: Path, content: bytes) -> EdgeList | None:
    """None for a file in none of these formats."""
    refuse_foreign(path, content)
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    start = content[:4000].decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    kind = next((kind for kind, mark in _MARKS.items() if re.match(mark, start)), None)
    if kind is None:
        return None
    notes: list[str] = []
    readers: dict[str, Callable[[Any], Any]] = {"GML": _gml, "GraphML": _graphml}
    # XML names its own encoding, but an editor that saves it as UTF-16 leaves that name alone.
    is_xml = kind == "GraphML" and not is_wide
    given = content if is_xml else as_text(content, path, None, notes.append).lstrip()
    try:
        graph = readers.get(kind, _matrix_market)(given)
    except (DstormError, MemoryError):
        raise
    except Exception as error:  # these readers let their parsers' own errors through
        raise DstormError(f"{path} is not a valid {kind} file: {error}") from error
    check_size(len(graph))
    edges = [
        Edge(str(one), str(other), str(data.get("weight", data.get("value", 1))), f"edge {at}")
        for at, (one, other, data) in enumerate(graph.edges(data=True), 1)
    ]
    return EdgeList(str(path), edges, notes, list(map(str, graph)), graph.is_directed())


def _gml(text: str) -> Any:
    """Nodes go by their labels, if each has one of its own. An edge may be listed twice."""
    import networkx as nx

    graph = nx.parse_gml(re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1), label=None)
    labels = {node: str(label) for node, label in nx.get_node_attributes(graph, "label").items()}
    return nx.relabel_nodes(graph, labels) if len({*labels.values()}) == len(graph) else graph


def _graphml(content: bytes | str) -> Any:
    import networkx as nx

    return nx.read_graphml(
        io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    )


def _matrix_market(text: str) -> Any:
    """Its rows count from 1."""
    import networkx as nx
    from scipy import io as files
    from scipy.sparse import coo_array

    rows, columns = files.mminfo(io.BytesIO(text.encode()))[:2]
    if rows != columns:
        raise ValueError(f"a graph's matrix is square, and this one is {rows:,} × {columns:,}")
    check_size(rows)
    matrix = coo_array(files.mmread(io.BytesIO(text.encode()))).toarray()
    matrix = matrix.astype(float, casting="same_kind")
    kind = nx.Graph if np.array_equal(matrix, matrix.T) else nx.DiGraph
    return nx.from_numpy_array(matrix, create_using=kind, nodelist=range(1, rows + 1))
