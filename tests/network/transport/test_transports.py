"""One seed gives the same run alone, over MPI and over torch.distributed, for every kind."""

import itertools
import json
import random
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import support
from laws.registries import AGENT_RULES, COMPRESSIONS, GRAPHS, LINKS, METHODS

from dstorm import methods
from dstorm.graphs.kinds import topology_of
from dstorm.network.conditions import Conditions
from dstorm.training.link_checks import conditions_for, link_faults

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("transports")]
SECTIONS = LINKS | AGENT_RULES
SECTIONS |= {
    f"{kind}, offline": LINKS["offline"] | {"compression": entry, "consensus_step": 0.3}
    for kind, entry in COMPRESSIONS.items()
}


@cache
def topology(graph):
    return topology_of(GRAPHS[graph])


@cache
def method_and_conditions(label, section):
    method = methods.METHODS.build(METHODS[label])
    return method, conditions_for(method, Conditions.parse(SECTIONS[section]), Path(), "method")


def is_accepted(label, graph, section):
    method, conditions = method_and_conditions(label, section)
    faults = [*method.faults(topology(graph), 5), *link_faults(method, topology(graph), conditions)]
    return not faults


def covering_cases():
    """Every graph and `network` section, and every method with and without lost messages."""
    candidates = list(itertools.product(METHODS, GRAPHS, SECTIONS))
    random.Random(0).shuffle(candidates)
    covered, cases = set(), {}
    for label, graph, section in candidates:
        loses_messages = bool({"link_failure", "offline", "activity"} & SECTIONS[section].keys())
        traits = {label, graph, section, (label, loses_messages)}
        if not traits <= covered and is_accepted(label, graph, section):
            covered |= traits
            cases[f"{label} on {graph} with {section}"] = {
                "method": METHODS[label] | {"batch": 4},
                "graph": GRAPHS[graph],
                "network": SECTIONS[section],
            }
    assert covered >= {*GRAPHS, *SECTIONS, *METHODS}
    return cases


@pytest.fixture(scope="module")
def reports(tmp_path_factory, run_script):
    """By launcher, the report of each rank."""
    cases = tmp_path_factory.mktemp("cases") / "cases.json"
    cases.write_text(json.dumps(covering_cases()))
    found = {}
    for name, ranks in ("alone", 1), ("mpiexec", 2), ("torchrun", 2):
        folder = tmp_path_factory.mktemp(name)
        launcher = getattr(support, name, None)
        run_script("transport/every_kind.py", cases, folder, ranks=ranks, launcher=launcher)
        found[name] = [json.loads((folder / f"{rank}.json").read_text()) for rank in range(ranks)]
    return found


def test_two_ranks_give_the_run_of_one_and_the_same_bits_over_both_transports(reports):
    for name, alone in reports["alone"][0]["runs"].items():
        first, *others = (rank["runs"][name] for rank in reports["mpiexec"] + reports["torchrun"])
        assert np.isfinite(alone[-1]), name  # a weight
        np.testing.assert_allclose(first, alone, rtol=1e-11, atol=1e-11, err_msg=name)
        np.testing.assert_array_equal(others, [first] * 3, err_msg=name)


@pytest.mark.parametrize("launcher", ["mpiexec", "torchrun"])
def test_transport_torch_under_mpi_and_a_users_own_group_give_that_run_too(reports, launcher):
    for report in reports[launcher]:
        assert report["again"]
        for name, again in report["again"].items():
            np.testing.assert_array_equal(again, report["runs"][name], err_msg=name)


def test_a_users_group_stays_open_and_gets_no_message_of_ours(reports):
    assert [report["own group"] for report in reports["torchrun"]] == [[True, 7.0]] * 2


def test_a_run_with_transport_torch_leaves_later_runs_to_mpi(reports):
    assert reports["mpiexec"][0]["world afterwards"] == "MpiWorld"


@pytest.mark.parametrize(
    ("launcher", "said"),
    [("mpiexec", "different values of execution.transport"), ("torchrun", "transport is mpi, but")],
)
def test_a_transport_that_the_ranks_cannot_have_is_refused_on_all(reports, launcher, said):
    for report in reports[launcher]:
        assert said in report["refusals"][0]


TELLING = """
import torch.distributed
from dstorm.methods.deepstorm import DeepStorm

class Telling(DeepStorm):
    def update(self, *arguments):
        if torch.distributed.is_initialized():
            print("has a process group")
        return super().update(*arguments)
"""


@pytest.mark.cluster
def test_a_study_with_transport_torch_tunes_and_trains_as_with_mpi(tmp_path):
    runs = {}
    for transport in "mpi", "torch":
        folder = tmp_path / transport
        folder.mkdir()
        (folder / "telling.py").write_text(TELLING)
        tuned = {"storm": {"kind": "telling.py:Telling", "batch": 8, "step": {"grid": [0.1, 0.3]}}}
        experiment = support.experiment(methods=tuned, dtype="float64")
        execution = {"ranks": 2, "transport": transport}
        study = support.write_study(folder, {"e": experiment}, execution=execution)
        support.call(*support.SNAKEMAKE, "gather_e", "-c2", "--configfile", study, cwd=folder)
        (runs[transport],) = (path.parent for path in folder.glob("results/**/train/**/run.json"))
        log = (runs[transport] / "log.txt").read_text()
        assert ("has a process group" in log) == (transport == "torch")
    assert runs["mpi"].name == runs["torch"].name
    support.assert_same_run(*runs.values())
