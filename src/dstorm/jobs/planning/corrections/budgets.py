"""Which stored runs missed the iteration that reached their budget, or a share of it."""

import csv
from pathlib import Path

from dstorm.base.quantities import COSTS, has_reached
from dstorm.jobs.records import Run

_SUMS_OF_FRACTIONS = ("bytes", "simulated_seconds")


def went_past_budget(job: Run, folder: Path) -> bool:
    """Whether the last iteration but one had reached the budget, except for rounding.

    Its cost is not recorded, so it is interpolated between the last two records.
    """
    cost, limit = job.budget.given()
    if cost == "iterations":
        return False
    for path in (folder / "metrics.csv", *folder.glob("seed*/metrics.csv")):
        if not path.exists():
            continue
        with path.open(encoding="utf-8", newline="") as file:
            records = list(csv.DictReader(file))[-2:]
        if len(records) < 2:
            continue
        before, last = (float(record[COSTS[cost].column]) for record in records)
        iterations = int(records[1]["iteration"]) - int(records[0]["iteration"])
        last_but_one = last - (last - before) / iterations
        if has_reached(last_but_one, limit) and has_reached(limit, last_but_one):
            return True
    return False


def may_have_stepped_late(job: Run, folder: Path) -> bool:
    """Whether its step falls at a share of the budget that rounding may have hidden."""
    cost, limit = job.budget.given()
    # A tuned method runs again if its candidates do.
    schedule = None if isinstance(job.method, Path) else job.method.get("schedule")
    if isinstance(schedule, str):
        schedule = {"kind": schedule}
    if cost == "iterations" or not isinstance(schedule, dict) or schedule.get("kind") != "steps":
        return False
    shares = [at for at in schedule.get("at", [0.5, 0.75]) if at < 1]
    # Quarters of a count are exact in floating point.
    inexact = [at for at in shares if cost in _SUMS_OF_FRACTIONS or (4 * at) % 1 or limit % 1]
    return bool(inexact)
