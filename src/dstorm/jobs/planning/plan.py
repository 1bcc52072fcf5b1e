"""A study as jobs. A job's folder is named by a digest of all that its result depends on.

So a changed setting gives new folders for just the jobs that it touches, and this holds in a copy
of the results too, where Snakemake has no record of earlier parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from dstorm.base.errors import Faults
from dstorm.base.io.files import digest, file_digest, slug
from dstorm.base.own_imports import defining_files, imported_files
from dstorm.base.plugins import code_digests
from dstorm.base.quantities import SCORES
from dstorm.data.sources.generated import by_agent, function_of
from dstorm.data.sources.locate import local_files
from dstorm.jobs import records
from dstorm.jobs.planning.folders import Folders, write_settings
from dstorm.jobs.shipped import study_argument
from dstorm.methods import Method
from dstorm.study.load import StudyFile, cannot_run
from dstorm.study.schema import FIRST_TUNING_SEED
from dstorm.training.evaluation.extra_metrics import Distance
from dstorm.training.link_checks import conditions_for
from dstorm.training.run_options import Budget, StoredPoint
from dstorm.training.setup import Setup

R = TypeVar("R", bound=records.Run)


@dataclass(frozen=True)
class Job:
    record: records.Record
    folder: Path
    needs: Sequence["Job"]

    @cached_property
    def result(self) -> Path:
        record = self.record
        return self.folder / (
            record.results[0].name if isinstance(record, records.Pack) else record.result
        )

    def is_run(self) -> bool:
        return isinstance(self.record, records.Run)

    def title(self) -> str:
        record = self.record
        if not isinstance(record, records.Run) or record.stage == "solve":
            return f"the {record.stage} job"
        tuning = record.stage == "tune"
        which = f"candidate {self.folder.name[-12:-6]}" if tuning else f"seed {min(record.shards)}"
        return f"{record.experiment}, {record.label}, {which}"

    def write_settings(self) -> None:
        write_settings(self.folder, self.record)


class Plan:
    """Each method gives the job of one stage, and adds it and all that it needs to `jobs`."""

    def __init__(self, file: StudyFile, results: Path) -> None:
        self.file, self.results, self.runs = file, results, results / "runs"
        self.experiments = file.study.experiments
        self.jobs: dict[Path, Job] = {}
        self.folders = Folders(self.runs)
        self._defining: Callable[[Any], set[Path]] = cache(defining_files)
        self._imported: Callable[[Any], set[Path]] = cache(imported_files)
        self._file_digest = cache(file_digest)
        self._code_digests: Callable[[Any], list[str]] = cache(code_digests)
        for asked_often in (
            "prepare",
            "graph",
            "partition",
            "_problem",
            "_points",
            "choose",
            "_candidates_code",
        ):
            setattr(self, asked_often, cache(getattr(self, asked_often)))

    def _add(
        self,
        record: records.Record,
        names: list[str],
        identity: Any,
        needs: Sequence[Job] = (),
        coded: Sequence[Any] = (),
    ) -> Job:
        """`coded` has the classes and functions that it runs, which may be the user's."""
        imports = set().union(*map(self._imported, coded))
        if files := imports.union(*map(self._defining, coded)):
            code = {file: self._file_digest(file) for file in sorted(files)}
            record = record.model_copy(update={"code": code})
        key = digest([identity, [need.folder.name for need in needs]])
        folder = self.folders.place(record, names, key, imports)
        return self.jobs.setdefault(folder, Job(record, folder, needs))

    def reruns(self) -> list[str]:
        return self.folders.reruns()

    def prepare(self, name: str) -> Job:
        experiment, folder = self.experiments[name], self.file.folder
        data, group = experiment.data, experiment.partition.group
        digests = {key: self._file_digest(path) for key, path in local_files(data, folder).items()}
        coded = [function_of(data, folder)] if data.python else []
        if coded:
            digests["python"] = digest(self._code_digests(*coded))
        source = records.Fetch(study_folder=folder, data=data, sha256=digests)
        fetch = self._add(source, [], [data.identity(), digests], (), coded)
        agents = self.file.topology(experiment).agents if by_agent(data, folder) else 1
        record = records.Prepare(study_folder=folder, data=data, group=group, agents=agents)
        return self._add(record, [], group if agents == 1 else [group, agents], [fetch], coded)

    def graph(self, name: str) -> Job:
        graph = self.experiments[name].graph
        digests = [self._file_digest(path) for path in graph.files(self.file.folder)]
        record = records.Graph(study_folder=self.file.folder, graph=graph.identity())
        return self._add(record, [graph.kind], [record.graph, digests])

    def partition(self, name: str, seed: int, set_aside: float = 0.0) -> Job:
        experiment, data = self.experiments[name], self.prepare(name)
        record = records.Partition(
            dataset=data.folder,
            partition=experiment.partition.identity(),
            agents=self.file.topology(experiment).agents,
            seed=seed,
            validation=set_aside,
        )
        return self._add(
            record, [f"seed{seed}"], record.model_dump(exclude={"dataset", "code"}), [data]
        )

    def _problem(self, name: str, budget: Budget) -> tuple[dict[str, Any], list[Any]]:
        """The settings that identify a run besides its method, and the digests of their code."""
        experiment = self.experiments[name]
        # The first keys count even at their defaults, as they have from format 1 on.
        settings = experiment.model_dump(mode="json", include={"start", "dtype", "record_every"})
        settings |= experiment.model_dump(
            mode="json", include=set(Setup.model_fields), exclude_defaults=True
        )
        parts = {"model": experiment.model, "regularizer": experiment.regularizer, "budget": budget}
        settings |= {key: part.identity() for key, part in parts.items()}
        coded = [experiment.model, *experiment.components()]
        return settings, [self._code_digests(type(part)) for part in coded]

    def _points(self, name: str, seed: int) -> dict[str, Path]:
        """The files of a run's start and reference. The i-th tuning seed takes the i-th seed's."""
        experiment, seeds = self.experiments[name], self.experiments[name].seed_list()
        seed = seeds[(seed - FIRST_TUNING_SEED) % len(seeds)] if seed >= FIRST_TUNING_SEED else seed
        return {
            key: point.path(key, seed, self.file.folder)
            for key in ("start", "reference")
            if isinstance(point := getattr(experiment, key), StoredPoint)
        }

    def _record(
        self, stage: type[R], name: str, budget: Budget, shards: dict[int, Job], **rest: Any
    ) -> R:
        settings = dict(self._problem(name, budget)[0])
        return stage(
            study_folder=self.file.folder,
            experiment=name,
            dataset=self.prepare(name).folder,
            topology=self.graph(name).result,
            shards={seed: job.result for seed, job in shards.items()},
            **{key: settings.pop(key) for key in ("model", "dtype", "budget")},
            setup=settings,
            **rest,
        )

    def _solve(self, name: str, seed: int, shards: Job) -> Job:
        """One job for all methods. Shards set the objective, so each partition has its own."""
        experiment, points = self.experiments[name], self._points(name, seed)
        alone = experiment.execution.model_copy(update={"ranks": 1})
        record = self._record(
            records.Solve, name, experiment.budget, {seed: shards}, label="reference", method={},
            execution=alone, points={seed: points}, tested=False,
        )  # fmt: skip
        problem = {
            key: record.setup.get(key) for key in ("loss", "penalty", "regularizer", "start")
        }
        coded = (experiment.model, experiment.loss, experiment.penalty, experiment.regularizer)
        code = [self._code_digests(type(part)) for part in coded]
        unique = any(isinstance(metric, Distance) for metric in experiment.metrics)
        files = list(map(self._file_digest, points.values()))
        identity = [record.model, record.dtype, problem, code, unique, files]
        needs = [self.prepare(name), self.graph(name), shards]
        return self._add(record, [f"seed{seed}"], identity, needs, list(map(type, coded)))

    def _run(
        self,
        stage: type[records.Run],
        name: str,
        label: str,
        method: Method | Job,
        seeds: list[int],
        **place: int,
    ) -> Job:
        """`method` may be the choice that will name it, for a finalist at some `place`."""
        experiment, tuning = self.experiments[name], stage is records.Tune
        budget = (tuning and experiment.tuning.budget) or experiment.budget
        set_aside = experiment.tuning.set_aside() if tuning else 0.0
        shards = {seed: self.partition(name, seed, set_aside) for seed in seeds}
        needs, identity = (
            [self.prepare(name), self.graph(name)],
            list[Any](self._problem(name, budget)),
        )
        coded: list[Any] = [*map(type, (experiment.model, *experiment.components()))]
        if isinstance(method, Job):
            needs.append(method)
            identity += place.values()
            coded += self._candidates_code(name, label)
        else:
            code = self._code_digests(type(method))
            identity = [*([identity] if tuning else identity), [method.identity(), code]]
            coded += self._code_of(name, method)
            identity += self._code_digests(coded[-1])
        points = {seed: dict(self._points(name, seed)) for seed in seeds}
        identity += [
            self._file_digest(path) for files in points.values() for path in files.values()
        ]
        if untested := tuning and experiment.tuning.score_on == "train":
            identity.append("untested")
        if tuning and experiment.tuning.select == "consensus":  # which earlier scores lack
            identity.append("consensus")
        for seed in seeds if experiment.needs_reference() and not experiment.reference else ():
            needs.append(self._solve(name, seed, shards[seed]))
            points[seed]["reference"] = needs[-1].result
        entry = method.result if isinstance(method, Job) else method.identity()
        record = self._record(
            stage, name, budget, shards, label=label, execution=experiment.execution, points=points,
            method=entry, tested=not untested, **place,
        )  # fmt: skip
        names = [slug(name), slug(label), "candidate" if tuning else f"seed{seeds[0]}"]
        return self._add(record, names, identity, [*needs, *shards.values()], coded)

    def _code_of(self, name: str, method: Method) -> list[type]:
        """The classes of a method and of its compression."""
        links = conditions_for(method, self.experiments[name].network, self.file.folder, "method")
        return [type(method), type(links.compression)]

    def _candidates_code(self, name: str, label: str) -> set[type]:
        candidates = self.experiments[name].methods[label].candidates
        return {kind for one in candidates for kind in self._code_of(name, one)}

    def choose(self, name: str, label: str) -> Job:
        tuning, grid = self.experiments[name].tuning, self.experiments[name].methods[label]
        seeds, has_final = tuning.seed_list(), tuning.has_final(len(grid.candidates))
        first = seeds[:1] if has_final else seeds
        tunes = [self._run(records.Tune, name, label, one, first) for one in grid.candidates]
        higher = [one.column() for one in self.experiments[name].metrics if one.better == "higher"]
        record = records.Choose(
            select=SCORES.get(tuning.select, tuning.select),
            higher_is_better=tuning.select in ("test_accuracy_pct", *higher),
            axes=grid.axes(),
            candidates=[grid.written(candidate) for candidate in grid.candidates],
            scores=[job.result for job in tunes],
            execution=self.experiments[name].execution,
        )
        names, identity = [slug(name), slug(label), "choice"], [tuning.select, grid.tuned]
        if not has_final:
            return self._add(record, names, identity, tunes)
        naming = record.model_copy(update={"finalists": tuning.finalists})
        shortlist = self._add(naming, names, [*identity, tuning.finalists], tunes)
        finals = [
            self._run(records.Tune, name, label, shortlist, seeds, place=place)
            for place in range(naming.finalists)
        ]
        files = {"shortlist": shortlist.result, "final_scores": [job.result for job in finals]}
        return self._add(record.model_copy(update=files), names, identity, [shortlist, *finals])

    def train(self, name: str, label: str, seeds: list[int]) -> list[Job]:
        grid = self.experiments[name].methods[label]
        method = self.choose(name, label) if grid.tuned else grid.candidates[0]
        return [self._run(records.Train, name, label, method, [seed]) for seed in seeds]

    def gather(self, name: str) -> Job:
        experiment = self.experiments[name]
        seeds, methods = experiment.seed_list(), experiment.methods
        runs = {label: self.train(name, label, seeds) for label in methods}
        choices = {label: self.choose(name, label) for label in methods if methods[label].tuned}
        data, graph, shards = self.prepare(name), self.graph(name), self.partition(name, seeds[0])
        record = records.Gather(
            results=self.results,
            experiment=name,
            settings=experiment.resolved(),
            dataset=data.folder,
            topology=graph.result,
            shards=shards.result,
            runs={label: [job.folder for job in jobs] for label, jobs in runs.items()},
            choices={label: job.result for label, job in choices.items()},
            copies={
                own: home
                for own, home in self.folders.homes.items()
                if own != home and own.parents[1].name == slug(name)
            },
        )
        needs = [data, graph, shards, *choices.values(), *chain(*runs.values())]
        return self._add(record, [slug(name), "curves"], [record.settings, list(methods)], needs)

    def describe(self) -> Job:
        study = self.file.study
        experiments = {name: one.resolved() for name, one in study.experiments.items()}
        about = {
            "name": study.name,
            "description": study.description,
            "source": study_argument(self.file.path),
            "settings": {
                "experiments": experiments,
                "report": study.report.model_dump(mode="json"),
            }
            | ({"varied": self.file.varied} if self.file.varied else {}),
        }
        record = records.Describe(results=self.results, study=about)
        return self._add(record, ["study"], [about, list(experiments)])

    def gather_selected(self) -> dict[str, Job]:
        faults = Faults()
        jobs = {
            name: faults.attempt(f"experiments.{name}.data", self.gather, name)
            for name in self.file.selected
        }
        faults.raise_any(cannot_run(self.file.path))
        return jobs
