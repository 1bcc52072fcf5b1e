"""Which stored runs went on for an iteration after they had reached their budget."""

import csv
from pathlib import Path

from dstorm.base.quantities import COSTS, has_reached
from dstorm.jobs.records import Run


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
