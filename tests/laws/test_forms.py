"""Two ways to say one thing give one run.

A study's job, `dstorm train` and `dstorm.train` agree. So do a graph's forms, alone and in a list,
and the sparse formats. Whatever has a name is matched by that name, in any order.
"""

import itertools
import random
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import scipy.sparse
import torch
from jobs.studies import carry_out
from laws import registries
from laws.registries import AGENTS, pairwise
from support import metrics, write_study

import dstorm
from dstorm.data.data_settings import DataSettings
from dstorm.data.partitions import PARTITIONS
from dstorm.data.preparation.prepare import prepare
from dstorm.graphs.kinds import topology_of
from dstorm.jobs.planning.plan import Plan
from dstorm.jobs.single_run import train_one
from dstorm.study.load import load_study

SGD = {"kind": "dpsgd", "step": 0.1, "batch": 4}
PLAIN = {"device": "cpu", "fast_paths": False}
SPARSE = [
    f"{layout}_{kind}"
    for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
]


def trained(data, graph, **keys):
    keys = {"method": SGD, "budget": {"iterations": 2}, "execution": PLAIN, "seed": 1} | keys
    return dstorm.train(keys.pop("model", "linear"), data, graph=graph, progress=False, **keys)


def history(data, graph, **keys):
    return trained(data, graph, **keys).history.drop(columns="seconds").astype(float)


# A study, `dstorm train` and `dstorm.train`


def study_of(folder, method, keys):
    experiment = {"model": "linear", "budget": {"iterations": 2}, "execution": PLAIN} | keys
    return write_study(folder, {"e": experiment | {"methods": {"m": method}, "seeds": [1]}})


def is_refused(folder, method, keys):
    try:
        load_study([study_of(folder, method, keys)])
    except dstorm.DstormError:
        return True
    return False


def as_a_job(study):
    plan = Plan(load_study([study]), study.parent / "results")
    (job,) = plan.train("e", "m", [1])
    carry_out(plan)
    return job.folder


def by_the_command(study):
    out = Path(tempfile.mkdtemp(dir=study.parent))
    train_one(study, "e", "m", 1, out, None)
    return out


def assert_as_in_python(way, folder, method, keys):
    run = way(study_of(folder, method, keys))
    in_python = history(method=method, **keys)
    pd.testing.assert_frame_equal(metrics(run), in_python, check_exact=True)
    return run


def experiments():
    """Each kind of each registry, among partners that change from one experiment to the next."""
    axes = {
        "graph": registries.GRAPHS,
        "network": registries.LINKS
        | {
            kind: {"compression": entry, "consensus_step": 0.2}
            for kind, entry in registries.COMPRESSIONS.items()
        },
        "regularizer": registries.REGULARIZERS,
        "penalty": registries.PENALTIES,
        "loss": registries.LOSSES,
        "partition": registries.entries(PARTITIONS, without=["column"])
        | {"dirichlet": {"kind": "dirichlet", "min_rows": 96}},
        "dtype": {"float32": "float32", "float64": "float64"},
        "start": {"shared": "shared", "independent": "independent"},
        "sampling": {name: name for name in ("with_replacement", "without_replacement")},
    }
    rng = random.Random(0)
    turns = {
        key: itertools.cycle(rng.sample(list(axis.values()), len(axis)))
        for key, axis in axes.items()
    }
    ways = itertools.cycle([as_a_job, by_the_command])
    for kind, method in {method["kind"]: method for method in registries.METHODS.values()}.items():
        keys = {key: next(turn) for key, turn in turns.items()}
        yield pytest.param(next(ways), method, keys, id=kind)


@pytest.mark.parametrize(("way", "method", "keys"), list(experiments()))
def test_a_study_the_command_and_the_function_give_one_run(tmp_path, way, method, keys):
    classifies = keys["loss"]["kind"] in ("cross_entropy", "logistic")
    kind = "logistic" if classifies else "least_squares"
    keys = keys | {"data": {"synthetic": {"kind": kind, "features": 3, "rows": 130}}}
    if keys["partition"]["kind"] == "dirichlet" and not classifies:
        del keys["partition"]
    # A method that is refused runs on a plain ring, and one that bears more takes its place.
    plain = {"graph": registries.GRAPHS["ring"], "network": {}, "regularizer": {"kind": "none"}}
    runs = [(method, keys)]
    if is_refused(tmp_path, method, keys):
        with pytest.raises(dstorm.DstormError):
            history(method=method, **keys)
        stand_ins = [(SGD | {"kind": kind}, keys) for kind in ("dpsgd", "sgp")]
        accepted = [run for run in stand_ins if not is_refused(tmp_path, *run)]
        runs = [(method, keys | plain), *accepted[:1]]
    for method, keys in runs:
        assert_as_in_python(way, tmp_path, method, keys)


def test_they_give_the_same_metrics(tmp_path):
    keys = {
        "data": {"synthetic": {"kind": "logistic", "features": 2, "rows": 20}},
        "graph": {"kind": "ring", "agents": 2},
        "loss": "logistic",
        "regularizer": registries.REGULARIZERS["l1"],
        "dtype": "float64",
        "metrics": list(registries.METRICS),
    }
    assert_as_in_python(as_a_job, tmp_path, SGD, keys)


FROZEN_BASE = """
import dstorm, torch

class Mine(dstorm.Model):
    def build(self, shape, outputs):
        base = torch.nn.Linear(shape[0], 4).requires_grad_(False)
        return torch.nn.Sequential(base, torch.nn.Linear(4, outputs))
"""


@pytest.mark.parametrize("way", [as_a_job, by_the_command])
@pytest.mark.parametrize("key", ["measure", "precision", "save"])
def test_they_measure_round_and_save_alike(write, way, key):
    values = {
        "measure": {"rows": 5, "stationarity": False, "per_agent": True},
        "precision": "bfloat16",
        "save": "trainable",
    }
    file = write("mine.py", FROZEN_BASE)
    keys = {
        "data": {"synthetic": {"kind": "logistic", "features": 2, "rows": 20}},
        "graph": {"kind": "ring", "agents": 2},
        "model": {"kind": f"{file}:Mine"},
        "metrics": ["perplexity"],
        key: values[key],
    }
    run = assert_as_in_python(way, file.parent, SGD, keys)
    stored = safetensors.torch.load_file(run / "model.safetensors")
    assert ("0.weight" in stored) == (key != "save")
    in_python = trained(**keys).model.state_dict()
    torch.testing.assert_close(dstorm.load_model(run).state_dict(), in_python, rtol=0, atol=0)


# A graph's forms

LINKS = nx.connected_watts_strogatz_graph(AGENTS, 4, 0.5, seed=9)
W = topology_of({"kind": "edges", "edges": [list(edge) for edge in LINKS.edges]}).weights
NUMBERS = list(range(AGENTS))
NAMES = ["NY-hub", "NY2", "ny10", "Bern", "oslo", "site 2", "site 10", "Åre"]


def shuffled(items, seed):
    return random.Random(seed).sample(list(items), len(items))


def as_networkx(kind):
    def form(names, seed, folder):
        graph = kind()
        graph.add_nodes_from(shuffled(names, seed))
        arrows = [(names[i], names[j]) for i, j in LINKS.to_directed().edges]
        graph.add_edges_from(shuffled(arrows, seed))
        return graph

    return form


def as_frame(names, seed, folder):
    return pd.DataFrame(W, names, names).loc[shuffled(names, seed), shuffled(names, seed + 1)]


def as_edges(names, seed, folder):
    return {
        "kind": "edges",
        "edges": [[names[i], names[j]] for i, j in shuffled(LINKS.edges, seed)],
    }


def as_file(kind, write):
    def form(names, seed, folder):
        path = folder / f"graph{seed}"
        source = as_frame if kind == "matrix" else as_networkx(nx.Graph)
        write(source(names, seed, folder), path)
        return {"kind": kind, "file": str(path)}

    return form


LABELLED = {
    **{
        kind.__name__: as_networkx(kind)
        for kind in (nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph)
    },
    "frame": as_frame,
    "edges": as_edges,
    "edge file": as_file(
        "edges", lambda graph, path: nx.write_edgelist(graph, path, delimiter=",", data=False)
    ),
    "GraphML": as_file("edges", nx.write_graphml),
    "matrix file": as_file("matrix", pd.DataFrame.to_csv),
}
MATRICES = {
    "array": np.array,
    "nested lists": np.ndarray.tolist,
    "rounded": lambda matrix: matrix.round(6),
    "float32": lambda matrix: torch.tensor(matrix).float(),
    "sparse tensor": lambda matrix: torch.tensor(matrix).to_sparse(),
    **{name: getattr(scipy.sparse, name) for name in SPARSE},
}
SPELLINGS = {
    "numbers": NUMBERS,
    "digits": [str(number) for number in NUMBERS],
    "identifiers": [str(95 + 2 * number) for number in NUMBERS],
    "names": NAMES,
}


def rounds_of(topology):
    return [links.sparse(AGENTS).toarray() for links in topology.period] or [topology.weights]


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("form", LABELLED)
def test_every_labelled_form_joins_the_same_nodes(tmp_path, form, spelling):
    names = SPELLINGS[spelling]
    first, second = (LABELLED[form](names, seed, tmp_path) for seed in (1, 2))
    for graph in (first, [first, second, as_frame(names, 3, tmp_path)]):
        topology = topology_of(graph)
        nodes = topology.names or SPELLINGS["digits"]
        order = [nodes.index(str(name)) for name in names]
        assert order == NUMBERS or spelling == "names"
        for matrix in rounds_of(topology):
            np.testing.assert_allclose(matrix[np.ix_(order, order)], W, atol=1e-15)


@pytest.mark.parametrize("form", MATRICES)
def test_every_matrix_is_the_same_alone_and_in_a_list(form):
    matrix = MATRICES[form](W)
    alone = topology_of(matrix).weights
    np.testing.assert_allclose(alone, W, atol=1e-5)
    for listed in rounds_of(topology_of([matrix, matrix, LINKS]))[:2]:
        np.testing.assert_allclose(listed, alone, atol=1e-15)


@pytest.mark.parametrize("kind", registries.GRAPHS)
def test_every_kind_of_graph_is_the_list_of_its_rounded_matrices(kind):
    topology = topology_of(registries.GRAPHS[kind])
    matrices = rounds_of(topology)
    listed = rounds_of(topology_of([matrix.round(5) for matrix in matrices]))
    np.testing.assert_allclose(listed, matrices, atol=1e-4)
    np.testing.assert_allclose(np.sum(listed, axis=2), 1, atol=1e-11)


def test_one_way_rounds_must_be_doubly_stochastic():
    cycle = nx.cycle_graph(AGENTS, nx.DiGraph)
    np.testing.assert_array_equal(rounds_of(topology_of([cycle]))[0], topology_of(cycle).weights)
    uneven = (W @ topology_of(cycle).weights).round(5)
    np.testing.assert_allclose(rounds_of(topology_of([uneven]))[0].sum(axis=1), 1, atol=1e-11)
    cycle.add_edge(0, 2)
    for graph in (cycle, topology_of(cycle).weights.T):
        with pytest.raises(dstorm.DstormError, match=r"graph 2 of the list: .*doubly stochastic"):
            topology_of([LINKS, graph])


def test_a_study_entry_that_is_only_part_of_a_graph_is_refused_in_a_list():
    with pytest.raises(dstorm.DstormError, match=r"`kind: sequence`: .*disconnected"):
        topology_of([{"kind": "edges", "edges": [[0, 1], [2, 3]]}, nx.Graph([(1, 2)])])


# Data that has names

INPUTS = np.random.default_rng(0).normal(size=(AGENTS, 6, 3)).round(2).clip(0)
SHARDS = [(inputs, inputs[:, :1] * agent) for agent, inputs in enumerate(INPUTS)]
FULL = {"method": SGD | {"batch": 6}, "sampling": "without_replacement", "dtype": "float64"}
"""Whole shards as batches, so that a run does not depend on how its agents are numbered."""


def assert_alike(found, wanted):
    columns = ["train_loss", "consensus"]
    np.testing.assert_allclose(found[columns], wanted[columns], rtol=1e-9, atol=1e-15)


@pytest.fixture(scope="module")
def by_position():
    return history(SHARDS, W, loss="mse", **FULL)


@pytest.mark.parametrize(
    ("form", "spelling", "way"),
    pairwise(LABELLED, ["digits", "identifiers", "names"], ["dict", "sites", "list of graphs"]),
)
def test_data_goes_to_the_node_of_its_name(tmp_path, by_position, form, spelling, way):
    names = SPELLINGS[spelling]
    graph = LABELLED[form](names, 1, tmp_path)
    if way == "list of graphs":
        graph = [graph, LABELLED[form](names, 2, tmp_path)]
    named = dict(shuffled(list(zip(names, SHARDS, strict=True)), 4))
    if way == "dict":
        assert_alike(history(named, graph, loss="mse", **FULL), by_position)
        return
    tables = [
        pd.DataFrame(x).add_prefix("x").assign(y=y, site=name) for name, (x, y) in named.items()
    ]
    pd.concat(tables).to_csv(tmp_path / "table.csv", index=False)
    data = {"train": str(tmp_path / "table.csv"), "target": "y", "holdout": 0, "dtype": "float64"}
    keys = FULL | {"data": data, "graph": graph, "loss": "mse"}
    keys["partition"] = {"kind": "column", "column": "site"}
    assert_alike(history(**keys), by_position)
    if isinstance(graph, dict):
        job = as_a_job(study_of(tmp_path, keys.pop("method"), keys))
        assert_alike(metrics(job), by_position)


def test_a_list_of_data_follows_the_named_nodes_as_they_were_inserted(by_position, caplog):
    graph = nx.relabel_nodes(LINKS, dict(enumerate(NAMES)))
    for data in (SHARDS, dict(enumerate(SHARDS))):
        assert_alike(history(data, graph, loss="mse", **FULL), by_position)
    assert f"agents 0 to 7 are the nodes {', '.join(NAMES)}" in caplog.text
    with pytest.raises(dstorm.DstormError, match="no entry for the graph's nodes Åre"):
        history(dict(zip(NAMES[:-1], SHARDS, strict=False)), graph)


# Sparse inputs


@pytest.mark.parametrize("name", SPARSE)
def test_every_sparse_format_trains_as_the_dense_inputs(by_position, name):
    data = [(getattr(scipy.sparse, name)(x), list(y)) for x, y in SHARDS]
    assert_alike(history(data, W, loss="mse", test=data[0], **FULL), by_position)


@pytest.mark.parametrize("name", SPARSE)
def test_computed_data_may_have_every_sparse_format(write, name):
    code = f"import scipy.sparse\ndef make():\n    return scipy.sparse.{name}({INPUTS[0].tolist()})"
    settings = DataSettings.parse({"python": f"{name}.py:make", "holdout": 0})
    dataset = prepare(settings, write(f"{name}.py", code).parent)
    np.testing.assert_array_equal(dataset.train_inputs, INPUTS[0])
