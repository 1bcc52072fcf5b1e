"""MPI and torchrun give the run that one process gives, and send only what they must."""

import json
import os
from collections import Counter

import numpy as np
import pytest
from support import VARIANTS, torchrun

from dstorm.graphs.kinds import topology_of

PARAMETERS = 26
# These use an all-reduce, put a weight in the message, or send a message for each link.
NOT_PLAIN = ("central", "diloco", "sgp", "push", "relay", "admm")
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ranks")]


def reports(run_script, folder, ranks=1, **launcher):
    run_script("every_method.py", folder, ranks=ranks, **launcher)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(ranks)]


@pytest.fixture(scope="module")
def alone(tmp_path_factory, run_script):
    return reports(run_script, tmp_path_factory.mktemp("alone"))[0]


@pytest.fixture(
    scope="module", params=[3, *(pytest.param(n, marks=pytest.mark.cluster) for n in (2, 8))]
)
def by_rank(request, tmp_path_factory, launcher, run_script):
    return reports(run_script, tmp_path_factory.mktemp("ranks"), request.param, launcher=launcher)


def test_one_rank_needs_no_mpi(alone):
    assert not alone["loaded MPI"]


def test_torchrun_needs_no_mpi(by_rank, launcher):
    assert {report["loaded MPI"] for report in by_rank} == {launcher is not torchrun}


def test_every_rank_count_gives_the_same_run(alone, by_rank):
    assert len(by_rank) != 3 or set(by_rank[0]["runs"]) > set(VARIANTS)
    for name in set(by_rank[0]["runs"]) - {"diverged"}:
        for report in by_rank:
            for key in ("history", "weights"):
                ours, expected = report["runs"][name][key], alone["runs"][name][key]
                np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-10, err_msg=name)


def test_ranks_that_were_given_different_things_all_refuse_and_name_it(by_rank):
    for report in by_rank:
        assert len(report["refusals"]) == 9
        for name, message in report["refusals"].items():
            assert "ranks 0 and 1 were given different things" in message
            assert name in message


def test_every_rank_stops_with_a_stream_that_ends_or_a_run_that_diverges(by_rank):
    for report in by_rank:
        stream, diverged = report["runs"]["stream"], report["runs"]["diverged"]
        assert (stream["status"], stream["history"][-1][0]) == ("stream ended", 13)
        assert (diverged["status"], diverged["history"][-1][0]) == ("diverged", 5)


def test_iterations_send_one_flat_message_along_each_edge_between_ranks_and_nothing_else(by_rank):
    ranks = len(by_rank)
    assert "deepstorm v2" in by_rank[0]["calls"]
    owner = [next(r for r in range(ranks) if agent < (r + 1) * 8 // ranks) for agent in range(8)]
    edges = topology_of({"kind": "ladder", "agents": 8}).edges.tolist()
    links = [(i, j) for i, j in edges + [edge[::-1] for edge in edges] if owner[i] != owner[j]]
    for rank, report in enumerate(by_rank):
        for name in (name for name in report["calls"] if not name.startswith(NOT_PLAIN)):
            expected, noted = Counter(), report["calls"][name]
            for peer in {owner[j] for i, j in links if owner[i] == rank}:
                crossing = [(i, j) for i, j in links if (owner[i], owner[j]) == (rank, peer)]
                for side, kind in enumerate(["send", "receive"]):
                    rows = len({link[side] for link in crossing})
                    expected[str([kind, peer, rows * PARAMETERS])] = noted["rounds"]
            assert noted["rounds"] >= 4  # NIDS sends nothing at first
            assert Counter(map(str, noted["calls"])) == expected, name


@pytest.mark.cluster
def test_a_checkpoint_above_2_gib_crosses_ranks_both_ways(tmp_path, launcher, run_script):
    if os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") < 12e9:
        pytest.skip("needs 12 GB of memory")
    file = tmp_path / "checkpoint"
    log = run_script("large_state.py", file, ranks=2, launcher=launcher)
    assert file.stat().st_size > 2**31
    file.unlink()
    assert "rank 0: True" in log
    assert "rank 1: True" in log
