"""One planned job: its record, its folder, and the jobs that must finish before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dstorm.base.io.files import digest
from dstorm.jobs import records
from dstorm.jobs.planning.folders import speed_settings, write_settings


@dataclass(frozen=True)
class Job:
    record: records.Record
    folder: Path
    needs: Sequence["Job"]

    @cached_property
    def result(self) -> Path:
        """The file that exists once the job is done."""
        if isinstance(self.record, records.RunGroup):
            return self.folder / self.record.results[0].name
        return self.folder / self.record.result

    def is_run(self) -> bool:
        return isinstance(self.record, records.Run)

    def follows_dates(self) -> bool:
        """Whether a newer input reruns it. If not, its folder's name stands for its inputs."""
        return isinstance(self.record, records.Choose | records.Gather)

    def title(self) -> str:
        """What the terminal calls this job."""
        record = self.record
        if isinstance(record, records.Train):
            return f"{record.experiment}, {record.label}, seed {min(record.shards)}"
        if isinstance(record, records.Tune):
            digest = self.folder.name.rpartition("-")[2]
            return f"{record.experiment}, {record.label}, candidate {digest[:6]}"
        return f"the {record.stage} job"

    def workload(self) -> tuple[float, str, str]:
        """For the time left: the job's size, the problem within which sizes compare, its method."""
        run = self.record
        if not isinstance(run, records.Train | records.Tune):
            return 1.0, f"{run.stage} {getattr(run, 'experiment', '')}", ""
        unit, amount = run.budget.given()
        agents = max(getattr(need.record, "agents", 1) for need in self.needs)
        problem = [run.dataset.name, run.model, agents, unit, speed_settings(vars(run.execution))]
        return amount * len(run.shards), digest(problem), f"{run.experiment}, {run.label}"

    def write_settings(self) -> None:
        write_settings(self.folder, self.record)
