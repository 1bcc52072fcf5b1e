"""One planned job: its record, its folder, and the jobs that must finish before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dstorm.jobs import records
from dstorm.jobs.planning.folders import write_settings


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

    def write_settings(self) -> None:
        write_settings(self.folder, self.record)
