"""A graph's nodes and a data set's sites are numbered in one order."""

import pytest

from dstorm.base.natural_order import ascending
from dstorm.graphs.kinds import GRAPHS


@pytest.mark.parametrize(
    "names",
    [
        ["ny-hub", "ny1", "ny2", "ny10"],
        ["site 2", "site 10", "site.a", "site1"],
        ["-10", "-2", "3", "20"],
        ["7", "12", "a"],
    ],
)
def test_nodes_are_numbered_as_sites_are(names, write, tmp_path):
    assert ascending(reversed(names)) == names
    links = "".join(f"{name},{names[-1]}\n" for name in reversed(names[:-1]))
    write("g.csv", f"source,target\n{links}")
    topology = GRAPHS.build({"kind": "edges", "file": "g.csv"}).build(tmp_path)
    assert list(topology.names) == names
