"""The time left, for made-up studies whose true time is known."""

import pytest
from jobs.studies import FIXED, SYNTHETIC, TUNED, plan_of

from dstorm.cli.terminal.time_left import TimeLeft
from dstorm.jobs.snakemake.reporting import WatchedJob
from dstorm.jobs.state import State


def estimates(*cores, compiling=0):
    """By second, the estimate while each core does its runs: (problem, method, size, seconds)."""
    runs = {}
    for core in cores:
        start = 0
        for problem, method, size, seconds in core:
            job = WatchedJob(str(len(runs)), "", True, None, size, problem, method)
            first_step = start or compiling
            runs[job] = (start, first_step, seconds)
            start = first_step + seconds
    time_left = TimeLeft()
    found = []
    while runs:
        now = len(found)
        states = {}
        for job, (start, first_step, seconds) in runs.items():
            spent = min(1, max(0, now - first_step) / seconds)
            name = "done" if spent == 1 else "running" if now >= start else "waiting"
            states[job] = State(name, spent)
        time_left.observe(now, states)
        found.append(time_left.seconds())
        runs = {job: run for job, run in runs.items() if states[job].name != "done"}
    return found


def test_compiling_gives_no_estimate_and_is_left_out_of_the_speed():
    found = estimates([("a", "m", 100, 10)] * 10, compiling=60)
    assert found[:66] == [None] * 66
    assert found[80] == pytest.approx(80)


def test_runs_count_by_their_size():
    core = [("a", "m", 100, 10)] * 2 + [("a", "other", 10_000, 1000)]
    assert estimates(core, core)[15] == pytest.approx(1005)


def test_a_method_counts_at_its_own_speed():
    assert estimates([("a", "fast", 1, 10)] + [("a", "slow", 1, 100)] * 3)[60] == pytest.approx(
        250, rel=0.03
    )


def test_a_problem_that_has_not_run_gives_no_estimate():
    found = estimates([("small", "m", 100, 20), ("large", "m", 100, 500)])
    assert found[:26] == [None] * 26
    assert found[30] == pytest.approx(490)


def test_idle_cores_do_not_shorten_the_last_run():
    assert estimates([("a", "m", 100, 100)], [("a", "m", 20, 20)])[10] == pytest.approx(90)


def test_a_candidates_size_is_its_budget_on_all_its_seeds(tmp_path):
    tuning = {"seeds": 3, "budget": {"iterations": 7}}
    plan = plan_of(tmp_path, methods={"a": FIXED, "b": TUNED}, tuning=tuning, **SYNTHETIC)
    runs = [WatchedJob.of(job) for job in plan.jobs.values() if job.is_run()]
    assert sorted(run.size for run in runs) == [21, 21, 30, 30, 30, 30]
    assert len({run.problem for run in runs}) == 1
