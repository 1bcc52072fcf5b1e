"""Data that `dstorm.train` is given as a study's section is checked as a study checks it."""

import networkx as nx
import pytest
from torch import nn

import dstorm

SITES = ("NY1", "NY2", "NY-hub")


class StepThenMix(dstorm.Method):
    def init(self, x, problem, network):
        return {"x": x}

    def update(self, state, k, problem, network):
        return {"x": network.mix(state["x"] - 0.1 * problem.full_gradient(state["x"]))}


def train(model, data, graph, **changes):
    settings = {"method": StepThenMix(batch=1), "execution": {"fast_paths": False}}
    return dstorm.train(model, data, graph=graph, iterations=1, **settings | changes)


@pytest.fixture
def consensus_on(write):
    """Only NY-hub steps. One mixing spreads that step evenly only from the centre of a star."""
    rows = [f"{site},1,{3 * (site == 'NY-hub')}" for site in SITES * 20]
    table = write("table.csv", "\n".join(["site,x,y", *rows]))
    data = {"train": str(table), "target": "y", "task": "regression", "holdout": 0}

    def consensus_on(graph):
        model = nn.Linear(1, 1, bias=False)
        nn.init.zeros_(model.weight)
        result = train(model, data, graph, partition={"kind": "column", "column": "site"})
        return result.history["consensus"].iloc[-1]

    return consensus_on


def test_each_site_goes_to_the_node_of_its_name(consensus_on, write):
    edges = write("edges.csv", "source,target\nNY-hub,NY1\nNY-hub,NY2\n")
    assert consensus_on({"kind": "edges", "file": str(edges)}) < 1e-10
    assert consensus_on(nx.star_graph(["NY-hub", "ny2", "NY1"])) < 1e-10
    assert consensus_on(nx.star_graph(["NY1", "NY2", "NY-hub"])) > 1e-3


def test_a_graph_that_names_only_some_sites_is_refused(consensus_on):
    with pytest.raises(dstorm.DstormError, match="'NY2' would become the graph's node 'Boston'"):
        consensus_on(nx.star_graph(["NY-hub", "NY1", "Boston"]))


def test_nodes_that_name_no_site_take_the_sites_in_order(consensus_on, caplog):
    assert consensus_on(nx.star_graph(["centre", "a", "b"])) < 1e-10
    assert "in this order: NY-hub, NY1, NY2" in caplog.text


def test_a_model_needs_an_output_for_each_class_and_may_have_more(write):
    table = write("table.csv", "x,y\n" + "".join(f"{i},{'abc'[i % 3]}\n" for i in range(60)))
    data = {"train": str(table), "target": "y"}
    assert train(nn.Linear(1, 4), data, nx.path_graph(2)).status == "finished"
    with pytest.raises(dstorm.DstormError, match="the model has 2 outputs"):
        train(nn.Linear(1, 2), data, nx.path_graph(2))


def test_data_without_targets_needs_a_loss(write):
    source = write("made.py", "import numpy\ndef rows():\n    return numpy.eye(20)\n")
    with pytest.raises(dstorm.DstormError, match="without targets needs a `loss`"):
        train("linear", {"python": f"{source}:rows"}, nx.path_graph(2))
