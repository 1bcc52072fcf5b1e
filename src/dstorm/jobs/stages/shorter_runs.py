"""Letting a run begin where a finished one with a smaller budget ended.

Budgets are part of a job's digest, so runs/finished/ lists the checkpoints by all else.
"""

from pathlib import Path

from dstorm.base.io.files import digest
from dstorm.jobs import records
from dstorm.jobs.planning.corrections import CORRECTIONS
from dstorm.jobs.planning.folders import link_or_copy, timing
from dstorm.training import tensor_file
from dstorm.training.run_options import Budget
from dstorm.training.storage.checkpoint import Checkpoint
from dstorm.training.task import Task


class ShorterRuns:
    def __init__(self, job: records.Run, task: Task, checkpoint: Checkpoint) -> None:
        self.job, self.path, self.runs = job, checkpoint.path, job.dataset.parents[1]
        alike = [
            checkpoint.identity.digest_without_budget,
            job.setup,
            job.model,
            sorted(job.code.values()),
            None if task.reference is None else tensor_file.checksum({"": task.reference}),
            timing(dict(job.execution)),
            len(CORRECTIONS),
        ]
        self.listing = self.runs / "finished" / digest(alike)

    def borrow(self) -> None:
        """Take the longest one's checkpoint, unless this run has its own."""
        if self.job.forced or self.path.exists():
            return
        entries = [records.read(path) for path in self.listing.glob("[!.]*.json")]
        for entry in sorted(entries, key=lambda entry: -entry["iterations"]):
            budget = Budget(**entry["budget"])
            longer = self.job.budget.exceeds(budget) and not entry["follows_budget"]
            if longer or budget == self.job.budget:
                # Under any names, since its experiment or method may have been renamed.
                for found in self.runs.glob(f"{self.job.stage}/*/*/{entry['checkpoint']}"):
                    return link_or_copy(found, self.path)

    def add(self, iterations: int, follows_budget: bool) -> None:
        stage = self.runs / self.job.stage
        if self.path.is_relative_to(stage):
            entry = {
                "checkpoint": str(Path(*self.path.relative_to(stage).parts[2:])),
                "budget": self.job.budget.identity(),
                "iterations": iterations,
                "follows_budget": follows_budget,
            }
            records.write(self.listing / f"{digest(entry)}.json", entry)
