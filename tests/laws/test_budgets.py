"""Budgets, records and windows agree in every cost, at their edges too.

Each amount here is what some iteration has cost, written to twelve digits as a user would write
it. The sum that the run keeps may lie just below or above that.
"""

import numpy as np
import pytest
import torch
from jobs.studies import SYNTHETIC, carry_out, plan_of, run_to_tables
from laws.registries import LINKS, METHODS, pairwise
from support import experiment, metrics, write_study

import dstorm
from dstorm.base.quantities import COSTS
from dstorm.jobs.planning.corrections.budgets import may_have_stepped_late, went_past_budget
from dstorm.jobs.stages.gather import rounded
from dstorm.study.load import load_study

LIMITS = [name for name, cost in COSTS.items() if cost.repeatable]
TIMED = {"latency_ms": 100}
ITERATIONS = 12
GENERATOR = torch.Generator().manual_seed(0)
DATA = [(x, x[:, :1]) for x in torch.randn(3, 100, 2, generator=GENERATOR).double() / 4]

# The links' own costs matter here, not each method's use of them.
CASES = [(name, "ideal") for name in METHODS if "theorem" not in name]  # those need K
CASES += [("dsgt", links) for links in LINKS if links != "ideal"]


def history(method, links, **settings):
    return dstorm.train(
        torch.nn.Linear(2, 1).double(),
        DATA,
        graph={"kind": "path", "agents": 3},
        method=method | {"batch": 10},
        network=TIMED | LINKS[links],
        start=np.zeros(3),
        execution={"fast_paths": False},
        progress=False,
        **settings,
    ).history.drop(columns="seconds")


def as_written(cost):
    return float(f"{cost:.12g}")


@pytest.mark.parametrize(("method", "links"), CASES)
def test_a_run_ends_and_records_with_the_iteration_that_reaches_the_amount(method, links):
    every = history(METHODS[method], links, iterations=ITERATIONS, record_every=1)
    for name in set(LIMITS) - {"iterations"}:
        spent = every[COSTS[name].column].to_numpy()
        written = np.array([as_written(value) for value in spent])
        # Take the iteration whose sum falls shortest of its written cost.
        cost = spent[4 + np.argmax((written - spent)[4:])]
        limit = as_written(cost)
        gap = as_written(cost / 2)
        last = int(np.argmax(written >= limit))
        halfway = int(np.argmax(written >= gap))
        found = history(METHODS[method], links, budget={name: limit}, record_every={name: gap})
        assert found.iteration.tolist() == sorted({0, halfway, last}), name


@pytest.mark.parametrize(("name", "method"), pairwise(LIMITS, ["dsgt", "deepstorm v1-svrg"]))
def test_a_finished_run_has_a_value_in_any_window_that_ends_at_its_budget(name, method, tmp_path):
    # No iteration costs exactly this, so the last record lies beyond the budget.
    limit = {"iterations": 7, "passes": 1.001, "gradients": 101, "bytes": 1001}.get(name, 2.55)
    settings = experiment(
        budget={name: limit},
        window={name: [0.999 * limit, limit]},
        network=TIMED,
        model="linear",
        execution={"fast_paths": False},
        methods={"m": METHODS[method] | {"batch": 8, "step": 0.01}},
        **SYNTHETIC,
    )
    run_to_tables(load_study([write_study(tmp_path, {"e": settings})]), tmp_path / "results")
    results = dstorm.load_results(tmp_path / "results")
    assert results.runs.train_loss.tolist() == [results.curves.train_loss.iloc[-1]]


def test_the_curves_keep_a_large_cost_that_is_whole_but_for_rounding():
    assert rounded(sum([1_234_567 / 7] * 7)) == rounded(1_234_567 + 1e-9) == 1_234_567
    assert rounded(1_234_567.25) == 1_234_570


def test_a_step_falls_with_the_iteration_that_reaches_its_share_of_the_budget(tmp_path):
    # Eight rounds of 0.1 s add up to just under 0.8 s.
    method = {"kind": "dpsgd", "batch": 10, "step": 0.1, "schedule": {"kind": "steps", "at": [0.8]}}
    by_time = history(method, "ideal", budget={"simulated_seconds": 1})
    assert by_time.equals(history(method, "ideal", iterations=10))
    for budget, affected in ({"simulated_seconds": 1}, True), ({"iterations": 10}, False):
        plan = plan_of(tmp_path, seeds=1, methods={"m": method}, network=TIMED, budget=budget)
        (run,) = (job for job in plan.jobs.values() if job.is_run())
        assert may_have_stepped_late(run.record, run.folder) == affected


@pytest.mark.parametrize(("seconds", "went_past"), [(1, True), (0.5, False), (0.95, False)])
def test_a_stored_run_runs_again_only_if_it_went_past_its_budget(
    seconds, went_past, tmp_path, monkeypatch
):
    monkeypatch.setattr("dstorm.training.loop.has_reached", lambda cost, amount: cost >= amount)
    methods = {"m": {"kind": "dpsgd", "batch": 8, "step": 0.01}}
    budget = {"simulated_seconds": seconds}
    plan = plan_of(tmp_path, seeds=1, methods=methods, network=TIMED, budget=budget, **SYNTHETIC)
    (run,) = (job for job in carry_out(plan).jobs.values() if job.is_run())
    assert (metrics(run.folder).simulated_seconds.iloc[-1] > seconds + 0.09) == went_past
    assert went_past_budget(run.record, run.folder) == went_past
