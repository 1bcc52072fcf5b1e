"""Which study Snakemake was asked for, by --configfile and --config."""

from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

from dstorm.jobs.callers_folder import in_callers_folder
from dstorm.jobs.shipped import find_study
from dstorm.study.load import StudyFile, load_study


class StudyRequest(BaseModel):
    paths: list[Path]
    changes: dict[str, Any]
    """Top-level keys that override those of the files."""
    only: list[str]
    """The experiments to run; if empty, all of them."""

    @classmethod
    def of(cls, files: list[Path], config: dict[str, Any]) -> Self:
        """`config` may have `study` and `only`. Its other keys are changes, or a whole study."""
        changes = dict(config)
        study = changes.pop("study", None)
        only = changes.pop("only", [])
        if not isinstance(only, list):
            only = [name.strip() for name in str(only).split(",")]
        if study or not (files or _is_whole_study(changes)):
            files = [find_study(str(study or "demo")), *files]
        return cls(paths=files, changes=changes, only=list(map(str, only)))

    def load(self) -> StudyFile:
        paths = [path.absolute() for path in self.paths]
        with in_callers_folder():
            return load_study(paths, self.changes, self.only)

    def check_against_data(self) -> None:
        file = self.load()
        with in_callers_folder():
            file.check_against_data(list(file.selected))


def _is_whole_study(config: dict[str, Any]) -> bool:
    experiments = config.get("experiments")
    return isinstance(experiments, dict) and all(
        isinstance(entry, dict) and {"data", "methods"} <= entry.keys()
        for entry in experiments.values()
    )
