"""A study as jobs. A job's folder is named by a digest of all that its result depends on.

So a changed setting gives new folders for just the jobs that it touches, and this holds in a copy
of the results too, where Snakemake has no record of earlier parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

from dstorm.data.sources import local_files
from dstorm.errors import Faults
from dstorm.files import digest, file_digest, read_json, slug, write_json
from dstorm.jobs import RESULT_FILES, SETTINGS_FILE
from dstorm.methods import Method
from dstorm.plugins import code_digests
from dstorm.shipped import study_argument
from dstorm.study.load import StudyFile, cannot_run
from dstorm.training.options import Budget, Execution

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    stage: str
    folder: Path
    settings: dict[str, Any]
    needs: Sequence["Job"]
    execution: Execution = field(default_factory=Execution)

    @cached_property
    def result(self) -> Path:
        """The file that the job writes last."""
        return self.folder / RESULT_FILES[self.stage]

    def document(self) -> dict[str, Any]:
        """All that the job is told."""
        return self.settings | {"execution": self.execution.model_dump()}

    def write_settings(self) -> None:
        path = self.folder / SETTINGS_FILE
        if not path.exists() or read_json(path) != self.document():
            write_json(path, self.document())


def _once(method: Callable[..., T]) -> Callable[..., T]:
    """Thousands of jobs ask for the same few inputs."""

    def remembered(plan: "Plan", *arguments: Any) -> T:
        if (key := (method, *arguments)) not in plan.answers:
            plan.answers[key] = method(plan, *arguments)
        return plan.answers[key]

    return remembered


class Plan:
    """Each method gives the job of one stage, and adds it and all that it needs to `jobs`."""

    def __init__(self, file: StudyFile, results: Path) -> None:
        self.file, self.results, self.runs = file, results, results / "runs"
        self.experiments = file.study.experiments
        self.jobs: dict[Path, Job] = {}
        self.answers: dict[tuple[Any, ...], Any] = {}
        self._file_digest = cache(file_digest)
        self._code_digests: dict[type, list[str]] = {}

    def _add(
        self,
        stage: str,
        names: list[str],
        identity: Any,
        settings: dict[str, Any],
        needs: Sequence[Job] = (),
        execution: Execution | None = None,
    ) -> Job:
        key = digest([identity, [need.folder.name for need in needs]])
        folder = self.runs.joinpath(stage, *names[:-1], "-".join([*names[-1:], key]))
        if folder not in self.jobs:
            settings = settings | {"study_folder": str(self.file.folder)}
            self.jobs[folder] = Job(stage, folder, settings, needs, execution or Execution())
        return self.jobs[folder]

    def _identity(self, part: Any) -> list[Any]:
        if type(part) not in self._code_digests:
            self._code_digests[type(part)] = code_digests(part)
        return [part.identity(), self._code_digests[type(part)]]

    @_once
    def prepare(self, name: str) -> Job:
        experiment = self.experiments[name]
        data, group = experiment.data, experiment.partition.group
        files = local_files(data, self.file.folder)
        digests = {key: self._file_digest(path) for key, path in files.items()}
        settings = {"data": data.identity(), "group": group}
        fetch = self._add("fetch", [], [data.identity(), digests], settings | {"sha256": digests})
        return self._add("prepare", [], group, settings, [fetch])

    @_once
    def graph(self, name: str) -> Job:
        experiment = self.experiments[name]
        graph = experiment.graph
        digests = [self._file_digest(path) for path in graph.files(self.file.folder)]
        return self._add(
            "graph", [graph.kind], [graph.identity(), digests], {"graph": graph.identity()}
        )

    @_once
    def partition(self, name: str, seed: int, set_aside: float = 0.0) -> Job:
        experiment = self.experiments[name]
        data = self.prepare(name)
        settings = {
            "partition": experiment.partition.identity(),
            "agents": self.file.topology(experiment).agents,
            "seed": seed,
            "validation": set_aside,
        }
        paths = {"dataset": str(data.folder)}
        return self._add("partition", [f"seed{seed}"], settings, settings | paths, [data])

    @_once
    def _run(self, name: str, budget: Budget) -> tuple[list[Any], dict[str, Any]]:
        """The identity and the settings that training and tuning share."""
        experiment = self.experiments[name]
        settings = {
            "model": experiment.model.identity(),
            "regularizer": experiment.regularizer.identity(),
            "start": experiment.start,
            "dtype": experiment.dtype,
            "budget": budget.identity(),
            "record_every": experiment.record_every,
        }
        code = [self._identity(part)[1] for part in (experiment.model, experiment.regularizer)]
        paths = {
            "dataset": str(self.prepare(name).folder),
            "topology": str(self.graph(name).result),
        }
        return [settings, code], settings | paths

    def tune(self, name: str, label: str, candidate: Method) -> Job:
        experiment = self.experiments[name]
        tuning = experiment.tuning
        identity, settings = self._run(name, tuning.budget or experiment.budget)
        splits = {s: self.partition(name, s, tuning.set_aside()) for s in tuning.seed_list()}
        settings = settings | {
            "label": label,
            "method": candidate.identity(),
            "shards": {str(seed): str(job.result) for seed, job in splits.items()},
        }
        needs = [self.prepare(name), self.graph(name), *splits.values()]
        names = [slug(name), slug(label), "candidate"]
        identity = [identity, self._identity(candidate)]
        return self._add("tune", names, identity, settings, needs, experiment.execution)

    @_once
    def choose(self, name: str, label: str) -> Job:
        experiment = self.experiments[name]
        grid = experiment.methods[label]
        tunes = [self.tune(name, label, candidate) for candidate in grid.candidates]
        settings = {
            "select": experiment.tuning.select,
            "axes": grid.axes(),
            "candidates": [
                {"method": candidate.model_dump(mode="json"), "score": str(job.result)}
                for candidate, job in zip(grid.candidates, tunes, strict=True)
            ],
        }
        names = [slug(name), slug(label), "choice"]
        return self._add("choose", names, [experiment.tuning.select, grid.tuned], settings, tunes)

    def train(self, name: str, label: str, seeds: list[int]) -> list[Job]:
        experiment = self.experiments[name]
        grid = experiment.methods[label]
        identity, settings = self._run(name, experiment.budget)
        needs = [self.prepare(name), self.graph(name)]
        if grid.tuned:
            needs.append(self.choose(name, label))
            settings = settings | {"choice": str(needs[-1].result)}
        else:
            identity = [*identity, self._identity(grid.candidates[0])]
            settings = settings | {"method": grid.candidates[0].identity()}
        jobs = []
        for seed in seeds:
            shards = self.partition(name, seed)
            own = settings | {"label": label, "seed": seed, "shards": str(shards.result)}
            names = [slug(name), slug(label), f"seed{seed}"]
            jobs.append(
                self._add("train", names, identity, own, [*needs, shards], experiment.execution)
            )
        return jobs

    def gather(self, name: str) -> Job:
        experiment = self.experiments[name]
        seeds, methods = experiment.seed_list(), experiment.methods
        runs = {label: self.train(name, label, seeds) for label in methods}
        choices = {label: self.choose(name, label) for label in methods if methods[label].tuned}
        inputs = (
            self.prepare(name),
            self.graph(name),
            self.partition(name, seeds[0]),
        )
        settings = {
            "results": str(self.results),
            "experiment": name,
            "settings": experiment.resolved(),
            "dataset": str(inputs[0].folder),
            "topology": str(inputs[1].result),
            "shards": str(inputs[2].result),
            "runs": {label: [str(job.folder) for job in jobs] for label, jobs in runs.items()},
            "choices": {label: str(job.result) for label, job in choices.items()},
        }
        needs = [*inputs, *choices.values(), *(job for jobs in runs.values() for job in jobs)]
        identity = [settings["settings"], list(methods)]
        return self._add("gather", [slug(name), "curves"], identity, settings, needs)

    def describe(self) -> Job:
        study = self.file.study
        experiments = {name: one.resolved() for name, one in study.experiments.items()}
        description = {
            "name": study.name,
            "description": study.description,
            "source": study_argument(self.file.path),
            "settings": {
                "experiments": experiments,
                "report": study.report.model_dump(mode="json"),
            },
        }
        settings = {"results": str(self.results), "study": description}
        return self._add("describe", ["study"], [description, list(experiments)], settings)

    def gather_selected(self) -> dict[str, Job]:
        faults = Faults()
        jobs = {
            name: faults.attempt(f"experiments.{name}.data", self.gather, name)
            for name in self.file.selected
        }
        faults.raise_any(cannot_run(self.file.path))
        return jobs
