"""Edge lists and matrices, in the many ways that files hold them."""

import gzip
import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dstorm.base.errors import DstormError
from dstorm.graphs.kinds import GRAPHS, topology_of

EDGES = [[0, 1], [1, 2], [1, 3], [2, 3]]
W = np.array([[6, 2, 0, 0], [2, 1, 3, 2], [0, 3, 4, 1], [0, 2, 1, 5]]) / 8
SITES = ["Bonn", "Köln", "New York", "Zürich"]


@pytest.fixture
def read(tmp_path):
    def topology(content, kind="edges", **settings):
        content = content.encode() if isinstance(content, str) else content
        (tmp_path / "graph").write_bytes(content)
        return topology_of({"kind": kind, "file": "graph", **settings}, tmp_path)

    return topology


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(*(file if one is ... else one for one in arguments), **options)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 2\n1 3\n2 3",
        "0\t1\n1\t2\n1 3\n2\t3",
        " 0   1\r\n1\t2\r\n\r\n1 3 \r\n2 3\r\n",
        "0,1\n1, 2\n1 ,3\n2,3,\n,,\n",
        "sep=;\nSource;Target\n0;1\n1;2\n1;3\n2;3\n",
        "node_1\tnode_2\n0\t1\n1\t2\n1\t3\n2\t3\n",
        '"from"|"to"\n"0"|"1"\n"1"|"2"\n"1"|"3"\n"2"|"3"\n',
        "Our network, May 2024\n\nfrom,to\n0,1\n1,2\n1,3\n2,3\n",
        "Our test network\nu v\n0 1\n1 2\n1 3\n2 3\n",
        ",,\n,source,target\n,0,1\n,1,2\n,1,3\n,2,3\n",
        "# FromNodeId ToNodeId\n% more\n0 1 # a leaf\n1 2 #fast\n// old\n1 3\n2 3\n",
        "0 1\n1 0\n2 1\n1 2\n3 1\n1 3\n3 2\n2 3\n2 3\n",
        "3 2\n3 1\n2 1\n1 0\n",
        "source,target\n0,1\n1,2\nsource,target\n1,3\n2,3\n",
        "source,target,Remarks\n0,1,new\n1,2\n1,3,slow\n2,3\n",
        "0-1\n1-2\n1-3\n2-3\n",
        "0 -- 1;\n1 -- 2;\n1 -> 3;\n2 <-> 3;\n",
        "[[0, 1], [1, 2],\n [1, 3], [2, 3]]",
        "(0, 1)\n(1, 2)\n(1, 3)\n(2, 3)\n",
        "0 1 1\n1 2 1\n1 3 1.0\n2 3 1\n",
        "Id,Source,Target,Type,Weight\n7,0,1,Undirected,1\n8,1,2,Undirected,1\n"
        "9,1,3,Undirected,1\n10,2,3,Undirected,1\n",
        '"source" "target"\n"1" 0 1\n"2" 1 2\n"3" 1 3\n"4" 2 3\n',
        written(np.savetxt, ..., EDGES),
        written(nx.write_edgelist, nx.Graph(EDGES), ...),
        pd.DataFrame(EDGES).to_csv(),
        pd.DataFrame(EDGES, columns=["source", "target"]).to_csv(),
        "from;to\n0;1\n1;2\n1;3\n2;3\n".encode("utf-16"),
        "0,1\n1,2\n1,3\n2,3\n".encode("utf-8-sig"),
        gzip.compress(b"0 1\n1 2\n1 3\n2 3\n", mtime=0),
    ],
    ids=lambda content: ascii(content)[:40],
)
def test_one_graph_in_many_forms(read, content):
    topology = read(content)
    assert (topology.edges.tolist(), topology.names, topology.notes) == (EDGES, None, [])


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("1 2\n2 3\n2 4\n3 4\n", ["1", "2", "3", "4"]),
        ("101,205\n205,310\n205,1000\n310,1000\n", ["101", "205", "310", "1000"]),
        ("n10 n11\nn2 n10\nn2 n11\nn1 n2\n", ["n1", "n2", "n10", "n11"]),
        ("a b\nb c\nb d\nc d\n", list("abcd")),
        ("i j\nj u\nj v\nu v\n", list("ijuv")),
        (
            "node1,node2\nnode2,node3\nnode2,node4\nnode3,node4",
            ["node1", "node2", "node3", "node4"],
        ),
        ("s-1 s-2\ns-2 s-3\ns-2 s-4\ns-3 s-4\n", ["s-1", "s-2", "s-3", "s-4"]),
        (
            "n10-1 n10-2\nn10-2 n10-3\nn10-2 n10-4\nn10-3 n10-4",
            ["n10-1", "n10-2", "n10-3", "n10-4"],
        ),
        ("Bonn,Köln\nKöln,New York\nKöln,Zürich\nNew York,Zürich\n", SITES),
        ("Klinik,Partner\nBonn,Köln\nKÖLN ,New  York\nKöln,Zürich\nnew york,Zürich\n", SITES),
        ("Bonn - Köln\nKöln - New York\nKöln - Zürich\nNew York - Zürich\n", SITES),
        ('Bonn Köln\nKöln "New York"\nKöln Zürich\n"New York" Zürich\n', SITES),
        ("Bonn;Köln\nKöln;New York\nKöln;Zürich\nNew York;Zürich\n".encode("cp1252"), SITES),
    ],
)
def test_nodes_may_have_names(read, content, names):
    topology = read(content)
    assert (topology.edges.tolist(), topology.names) == (EDGES, names)
    assert any(", ".join(names) in note for note in topology.notes)


def test_what_is_left_out_is_reported(read):
    assert "line 1 (left right) was taken for a header" in read("left,right\n0,1\n1,2\n").notes[0]
    assert "itself" in read("0 1\n1 1\n").notes[0]
    assert read("0 0\n").agents == 1


WEIGHTED = [
    "0 1 0.25\n1 2 0.375\n1 3 0.25\n2 3 0.125\n",
    "0 1 1/4\n1 0 1/4\n1 2 3/8\n1 3 25%\n2 3 0.125\n0 0 0.75\n0 3 0\n",
    "from;to;weight\n0;1;0,25\n1;2;0,375\n1;3;0,25\n2;3;0,125\n",
    "0 1 0,25\n1 2 0,375\n1 3 0,25\n2 3 0,125\n",
    'from,to,share\n0,1,"0,25"\n1,2,"0,375"\n1,3,"0,25"\n2,3,"0,125"\n',
    "weight,source,target\n0.25,0,1\n0.375,1,2\n0.25,1,3\n0.125,2,3\n",
    "from,to,km,weight\n0,1,9,0.25\n1,2,9,0.375\n1,3,9,0.25\n2,3,9,0.125\n",
    written(nx.write_edgelist, nx.from_numpy_array(W), ...),
    written(nx.write_weighted_edgelist, nx.from_numpy_array(W), ...),
]


@pytest.mark.parametrize("content", WEIGHTED)
def test_weights_are_used_or_dropped_only_on_request(read, content):
    with pytest.raises(DstormError, match="set `weights: given`"):
        read(content)
    assert np.array_equal(read(content, weights="given").weights, W)
    unweighted = read(content, weights="uniform")
    assert unweighted.edges.tolist() == EDGES
    assert unweighted.weights[1].tolist() == [0.25] * 4
    assert "only mark the edges" in unweighted.notes[0]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("# nothing\n", {}, "lists no edges"),
        ("source,target\n", {}, "is empty"),
        ("0 1\n1 2\n2\n", {}, "line 3 .* is not one edge"),
        ("0,1\n1,2\n,2\n", {}, "line 3 .* missing"),
        ("0,1\n1,2\n2,NA\n", {}, "line 3 .* missing"),
        ("a,b\n#REF!,b\nb,c\n", {}, "line 2 .* missing"),
        ("from,to,km\n0,1,7\n", {}, "set `weights: given`"),
        ("0 1\n1 2 3 4\n2 3\n", {}, "line 2 .* is not one edge"),
        ("0 1 2\n1 3\n2 3\n3 4\n", {"weights": "uniform"}, "adjacency list"),
        ("Bonn Köln\nKöln New York\n", {"weights": "uniform"}, "line 2"),
        ("0.5 0 1\n0.5 1 2\n", {"weights": "given"}, "the two ends come first"),
        ("0 0 1 5\n1 1 2 7\n", {}, "name the two ends in a header"),
        ("0 1\n1 2\n", {"weights": "given"}, "line 1 .* needs a number"),
        ("0 1 0.2\n1 0 0.3\n", {"weights": "given"}, "not symmetric"),
        ("0 1 0.2\n0 1 0.3\n", {"weights": "given"}, "line 2 .* another weight"),
        ("0 1 0.2\n0 0 0.5\n", {"weights": "given"}, "do not sum to 1"),
        ("0 1 3\n1 2 5\n", {"weights": "given"}, "eigenvalue"),
        ("0 1 1 0\n1 0 0 1\n1 0 0 1\n0 1 1 0\n", {}, "`kind: matrix`"),
        ("0,1,1\n1,0,1\n1,1,0\n", {"weights": "uniform"}, "`kind: matrix`"),
        ("4 3\n1 2\n2 3\n3 4\n", {}, "counts of nodes and edges"),
        ("0 1\n2 3\n", {}, "disconnected"),
        ("0 2 1\n1 2\n", {}, "adjacency list"),
        ("0 1\n1 3\n", {}, "node 2 has no edge.*`agents: 3`"),
        ("0 1\n1 2\n", {"agents": 4}, "node 3 has no edge"),
        ("a b\nb c\n", {"agents": 2}, "`agents` is 2, but .* names 3 nodes"),
        ("".join(f"{i} {i + 1}\n" for i in range(4096)), {}, "1 to 4,096 agents"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_doubtful_edge_list_is_refused_with_the_cause(read, content, settings, message):
    with pytest.raises(DstormError, match=message):
        read(content, **settings)


def test_agents_settles_a_gap_in_the_numbers(read):
    assert read("0 1\n1 3\n", agents=3).names == ["0", "1", "3"]


def test_small_lists_are_not_taken_for_matrices_or_counts(read):
    assert len(read("0 1 0.3\n1 2 0.3\n0 2 0.3\n", weights="given").edges) == 3
    assert len(read("0 1 0.3\n0 2 0.3\n", weights="given").edges) == 2
    assert read("4 3\n3 2\n2 1\n1 0\n").agents == 5
    assert read("a b\n").names == ["a", "b"]


@given(
    st.integers(2, 12),
    st.randoms(),
    st.sampled_from([" ", "\t", ",", ", ", ";"]),
    st.sampled_from(["", "source|target\n", "# edges\n", "Links of the lab\nFrom|To\n"]),
    st.sampled_from([str, lambda i: str(i + 1), "node{}".format, "Ward {}".format]),
)
def test_any_graph_reads_back(tmp_path_factory, agents, random, mark, header, name):
    graph = topology_of({"kind": "random", "agents": agents, "seed": random.randrange(99)})
    pairs = [random.sample(edge, 2) for edge in graph.edges.tolist()]
    random.shuffle(pairs)
    lines = [
        mark.join(f'"{name(i)}"' if " " in name(i) else name(i) for i in pair) for pair in pairs
    ]
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_text(header.replace("|", mark) + "\n".join(lines))
    found = topology_of({"kind": "edges", "file": str(path), "agents": agents})
    assert np.array_equal(found.weights, graph.weights)


@given(st.text('0123 ,;\n\n"#.-/a[]{}%²', max_size=30), st.sampled_from(["edges", "matrix"]))
def test_any_text_gives_a_topology_or_a_message(tmp_path_factory, text, kind):
    path = tmp_path_factory.getbasetemp() / "noise.txt"
    path.write_text(text, encoding="utf-8")
    try:
        assert topology_of({"kind": kind, "file": str(path)}).rho < 1
    except DstormError as error:
        assert str(error)


FRAME = pd.DataFrame(W, index=SITES, columns=SITES)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (written(np.savetxt, ..., W, header="W"), None),
        (written(np.save, ..., W), None),
        (str(W), None),
        (repr(W), None),
        (str(W.tolist()), None),
        ("3/4 1/4 0 0\n1/4 1/8 3/8 1/4\n0 3/8 1/2 1/8\n0 1/4 1/8 5/8\n", None),
        ("75%,25%,,\n25%,12.5%,37.5%,25%\n,37.5%,50%,12.5%\n,25%,12.5%,62.5%\n", None),
        ("Mixing matrix\n" + pd.DataFrame(W).to_csv(header=False, index=False), None),
        ("The weights that we use\n" + written(np.savetxt, ..., W).decode(), None),
        (pd.DataFrame(W).to_csv(), None),
        (pd.DataFrame(W).to_csv(index=False), None),
        (pd.DataFrame(W).to_csv(header=False), None),
        (pd.DataFrame(W).to_string(), None),
        (FRAME.to_csv(sep=";", decimal=",").encode("utf-16"), SITES),
        (FRAME.to_csv(sep="\t", index=False), SITES),
        (FRAME.to_csv(header=False), SITES),
        ("Mixing matrix,,,,\n" + FRAME[SITES[::-1]].to_csv(index_label="site"), SITES),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_one_matrix_in_many_forms(read, content, names):
    topology = read(content, "matrix")
    assert np.array_equal(topology.weights, W)
    assert (topology.names, topology.notes) == (names, [])


def test_small_matrices(read):
    assert read("1\n", "matrix").agents == 1
    assert read("0.5 0.5\n0.5 0.5\n", "matrix").rho == 0
    assert read(",0,1\n0,0.5,0.5\n1,0.5,0.5\n", "matrix").agents == 2
    assert read("0 1\n1 0\n", "matrix", weights="metropolis").agents == 2


def test_an_adjacency_matrix_takes_a_rule(read):
    content = "0,1,0,0\n1,0,1,1\n0,1,0,1\n0,1,1,0\n"
    with pytest.raises(DstormError, match=r"do not sum to 1.*`weights: metropolis`"):
        read(content, "matrix")
    assert read(content, "matrix", weights="laplacian").edges.tolist() == EDGES


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "holds no matrix"),
        ("0 1\n1 2\n2 3\n3 0\n", {}, "`kind: edges`"),
        ("0.5 0.5\n0.5 half\n", {}, "line 2: 'half' is not a number"),
        ("0.5 0.5\n0.5 0.5\n", {"agents": 3}, "has 2 rows, but `agents` is 3"),
        (",a,b\na,0.5,0.5\nc,0.5,0.5\n", {}, "a row 'c' but no column"),
        (written(np.save, ..., np.array([{}]), allow_pickle=True), {}, "real numbers"),
        (written(np.save, ..., W)[:-9], {}, "not a whole array"),
        (written(np.save, ..., W[0]), {}, "square"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_doubtful_matrix_is_refused_with_the_cause(read, content, settings, message):
    with pytest.raises(DstormError, match=message):
        read(content, "matrix", **settings)


def test_files_are_looked_up_beside_the_study_and_then_in_the_data_folder(tmp_path, monkeypatch):
    study, data = tmp_path / "study", tmp_path / "data"
    monkeypatch.setenv("DSTORM_DATA", str(data))
    graph = GRAPHS.build({"kind": "edges", "file": "g.txt"})
    with pytest.raises(DstormError, match=r"cannot find .*study.*data"):
        graph.files(study)
    for folder, content, agents in ((data, "0 1", 2), (study, "0 1\n1 2", 3)):
        folder.mkdir()
        (folder / "g.txt").write_text(content)
        assert (graph.files(study), graph.build(study).agents) == ([folder / "g.txt"], agents)
    assert GRAPHS.build({"kind": "edges", "edges": EDGES}).files(study) == []


GRID = nx.grid_2d_graph(3, 3)


@pytest.mark.parametrize("graph", [GRID, nx.hypercube_graph(3), nx.line_graph(GRID)])
@pytest.mark.parametrize(
    "form",
    [
        lambda graph: written(nx.write_edgelist, graph, ..., data=False),
        lambda graph: written(nx.write_edgelist, graph, ...),
        lambda graph: "source,target\n" + "\n".join(nx.generate_edgelist(graph, ",", data=False)),
        lambda graph: str(list(graph.edges)),
        lambda graph: "\n".join(nx.generate_edgelist(graph)).replace("(0, 1)", "（0, 1）"),
        lambda graph: "\n".join(map(str, graph.edges(data=True))),
    ],
)
def test_nodes_that_are_tuples(read, graph, form):
    topology, nodes = read(form(graph)), sorted(graph)
    assert topology.names == list(map(str, nodes))
    links = (topology.weights > 0) & ~np.eye(len(nodes), dtype=bool)
    assert (links == nx.to_numpy_array(graph, nodes)).all()


def as_matrix_market(graph, file):
    from scipy.io import mmwrite

    mmwrite(file, nx.to_scipy_sparse_array(graph))


@pytest.mark.parametrize("save", [nx.write_gml, nx.write_graphml, as_matrix_market])
def test_formats_that_declare_their_graph(read, save):
    def content(graph):
        return written(save, graph, ...)

    plain = topology_of({"kind": "edges", "edges": EDGES}).weights
    assert (read(content(nx.Graph(EDGES))).weights == plain).all()
    assert (read(content(nx.Graph(EDGES)).decode().encode("utf-16")).weights == plain).all()
    assert (read(content(nx.Graph(EDGES)), "matrix", weights="metropolis").weights == plain).all()
    for kind in "edges", "matrix":
        given = read(content(nx.from_numpy_array(W)), kind, weights="given")
        np.testing.assert_allclose(given.weights, W, atol=1e-12)
    cycle = content(nx.cycle_graph(4, nx.DiGraph))
    assert (
        read(cycle).weights == topology_of({"kind": "directed_ring", "agents": 4}).weights
    ).all()
    assert np.allclose(read(cycle, weights="uniform").weights[0], [1 / 3, 1 / 3, 0, 1 / 3])
    with pytest.raises(DstormError, match="connected"):
        read(content(nx.disjoint_union(nx.path_graph(3), nx.empty_graph(1))))
    with pytest.raises(DstormError, match="not a valid"):
        read(cycle[:-12])


def test_declared_nodes_may_differ_in_case_alone(read):
    assert read(written(nx.write_gml, nx.path_graph(["a", "A", "1.5"]), ...)).agents == 3


@pytest.mark.parametrize(
    ("name", "save"),
    [("GEXF", nx.write_gexf), ("Pajek", nx.write_pajek), ("graph6", nx.write_graph6)],
)
def test_other_graph_formats_are_refused_by_name(read, name, save):
    with pytest.raises(DstormError, match=f"the {name} format.*write_graphml"):
        read(written(save, nx.path_graph(3), ...))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_comments_do_not_hide_a_format(read, encoding):
    text = "% who talks to whom\n" * 200 + "\n*Vertices 3\n*Edges\n1 2\n2 3\n"
    with pytest.raises(DstormError, match="the Pajek format"):
        read(text.encode(encoding))


@pytest.mark.parametrize("graph", [nx.cycle_graph(5), nx.cycle_graph(6), nx.wheel_graph(5)])
@pytest.mark.parametrize(
    ("flags", "before", "after"), [("", "", ""), (" 1", "", " 1"), (" 011 2", "7 7 ", " 1")]
)
def test_metis_files_are_read(read, graph, flags, before, after):
    lines = [before + " ".join(f"{other + 1}{after}" for other in graph[node]) for node in graph]
    text = "\n".join(["% a comment", f"{len(graph)} {len(graph.edges)}{flags}", *lines, ""])
    assert (read(text).weights == topology_of(graph).weights).all()


def test_a_faulty_metis_file_is_refused_by_name(write):
    with pytest.raises(DstormError, match="not a valid METIS file"):
        topology_of({"kind": "edges", "file": str(write("g.metis", "3 2\n2 3\n1 3\n1 1\n"))})
