"""Letting a run begin where a finished run with a smaller budget ended.

The budget is part of a job's digest, so a raised budget gives a new folder. To find the old one,
each finished run leaves an entry under runs/finished/, by a digest of all but its budget.
"""

from pathlib import Path

from dstorm.base.io.files import digest
from dstorm.jobs import records
from dstorm.jobs.planning.corrections import CORRECTIONS
from dstorm.jobs.planning.folders import link_or_copy, speed_settings
from dstorm.training.formats import tensor_file
from dstorm.training.run_options import Budget
from dstorm.training.storage.checkpoint import Checkpoint
from dstorm.training.task import Task


class ShorterRuns:
    """The finished runs that differ from this one in nothing but their budget."""

    def __init__(self, job: records.Run, task: Task, checkpoint: Checkpoint) -> None:
        self._job = job
        self._checkpoint = checkpoint.path
        runs = job.dataset.parents[1]
        self._stage_folder = runs / job.stage
        all_but_budget = [
            checkpoint.identity.digest_without_budget,
            job.setup,
            job.model,
            sorted(job.code.values()),
            None if task.reference is None else tensor_file.checksum({"": task.reference}),
            speed_settings(dict(job.execution)),
            len(CORRECTIONS),
        ]
        self._entries = runs / "finished" / digest(all_but_budget)

    def copy_longest_checkpoint(self) -> None:
        """Give this run the checkpoint of the longest one, unless it has its own or is forced."""
        if self._job.forced or self._checkpoint.exists():
            return
        entries = [records.read(path) for path in self._entries.glob("[!.]*.json")]
        for entry in sorted(entries, key=lambda entry: -entry["iterations"]):
            budget = Budget(**entry["budget"])
            # If its method used the budget, as a cosine schedule does, its steps were other ones.
            can_go_on = self._job.budget.exceeds(budget) and not entry["follows_budget"]
            if can_go_on or budget == self._job.budget:
                # Under any names, since its experiment or method may have been renamed.
                found = next(self._stage_folder.glob(f"*/*/{entry['checkpoint']}"), None)
                if found:
                    link_or_copy(found, self._checkpoint)
                    return

    def register(self, iterations: int, follows_budget: bool) -> None:
        """Leave an entry for this run, which has finished."""
        if not self._checkpoint.is_relative_to(self._stage_folder):  # as under `dstorm train`
            return
        _experiment, _method, *rest = self._checkpoint.relative_to(self._stage_folder).parts
        entry = {
            "checkpoint": str(Path(*rest)),
            "budget": self._job.budget.identity(),
            "iterations": iterations,
            "follows_budget": follows_budget,
        }
        records.write(self._entries / f"{digest(entry)}.json", entry)
