"""METIS graph files: the counts of nodes and edges, and then a line of neighbours for each node."""

import re
from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.graphs.edge_list import Edge, EdgeList
from dstorm.graphs.topology import check_size

_HEADER = re.compile(rb"(\d{1,9})\s+(\d{1,12})(?:\s+([01]{1,3})(?:\s+(\d{1,9}))?)?")
"""The nodes, the edges, flags for sizes, node weights and edge weights, and weights per node."""
_Weights = dict[tuple[int, int], int]


def read_metis(path: Path, content: bytes) -> EdgeList | None:
    """The file's graph, or None if it is no METIS file.

    The format has no mark, and a ring's file looks like an edge list. It is told by its counts,
    and by naming each edge from both ends.
    """
    found = _nodes_and_edges(content)
    if found is None:
        if path.suffix == ".metis":
            raise DstormError(
                f"{path} is not a valid METIS file: it needs the counts of nodes and edges, and"
                " then a line for each node with all its neighbours, numbered from 1"
            )
        return None
    count, weights = found
    check_size(count)
    edges = [Edge(str(i), str(j), str(weight), f"node {i}") for (i, j), weight in weights.items()]
    nodes = [str(node) for node in range(1, count + 1)]
    notes = [f"{path.name} was read as a METIS file"]
    return EdgeList(str(path), edges, notes, nodes=nodes, has_direction=False)


def _nodes_and_edges(content: bytes) -> tuple[int, _Weights] | None:
    lines = [line.strip() for line in content.removeprefix(b"\xef\xbb\xbf").strip().splitlines()]
    lines = [line for line in lines if not line.startswith(b"%")]
    header = _HEADER.fullmatch(lines[0]) if lines else None
    if header is None or len(lines) - 1 != int(header[1]):
        return None
    has_sizes, has_node_weights, has_weights = map(int, (header[3] or b"").decode().zfill(3))
    skipped = has_sizes + has_node_weights * int(header[4] or 1)
    weights: _Weights = {}
    for node, line in enumerate(lines[1:], 1):
        cells = line.split()[skipped:]
        if not all(cell.isdigit() for cell in cells) or len(cells) % (1 + has_weights):
            return None
        for at in range(0, len(cells), 1 + has_weights):
            weights[node, int(cells[at])] = int(cells[at + 1]) if has_weights else 1
    is_mutual = all(i != j and (j, i) in weights for i, j in weights)
    # Some writers count each edge from both ends.
    is_counted = int(header[2]) in (len(weights) // 2, len(weights))
    return (len(lines) - 1, weights) if weights and is_mutual and is_counted else None
