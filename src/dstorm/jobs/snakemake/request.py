"""Which study Snakemake was asked for."""

from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

from dstorm.jobs.shipped import find_study
from dstorm.study.load import StudyFile, load_study


class Request(BaseModel):
    paths: list[Path]
    changes: dict[str, Any]
    only: list[str]

    @classmethod
    def of(cls, files: list[Path], config: dict[str, Any]) -> Self:
        """`config` may name a `study` and `only` some experiments, and change or be the rest."""
        changes = dict(config)
        study, only = changes.pop("study", None), changes.pop("only", [])
        only = only if isinstance(only, list) else [name.strip() for name in str(only).split(",")]
        if study or not (files or _is_a_study(changes)):
            files = [find_study(str(study or "demo")), *files]
        return cls(paths=files, changes=changes, only=list(map(str, only)))

    def load(self) -> StudyFile:
        return load_study(self.paths, self.changes, self.only)

    def check(self) -> None:
        file = self.load()
        file.check_against_data(list(file.selected))


def _is_a_study(config: dict[str, Any]) -> bool:
    experiments = config.get("experiments")
    return isinstance(experiments, dict) and all(
        isinstance(one, dict) and {"data", "methods"} <= one.keys() for one in experiments.values()
    )
