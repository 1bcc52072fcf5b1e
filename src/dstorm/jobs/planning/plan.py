"""Turning a study into jobs: fetch, prepare, partition, graph, solve, tune, choose, train, gather.

A job's folder is named by a digest of its identity and of the jobs that it needs. So a changed
setting gives new folders for just the jobs that it touches. This holds in a copy of the results
too, where Snakemake has no record of earlier parameters. `identities.py` says why no `identity`
here may change its shape.
"""

from collections.abc import Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

from dstorm.base.errors import Faults
from dstorm.base.io.files import digest, slug
from dstorm.base.quantities import METRICS
from dstorm.data.sources.generated import data_function, is_made_per_agent
from dstorm.data.sources.locate import local_files
from dstorm.jobs import records
from dstorm.jobs.planning.folders import Folders
from dstorm.jobs.planning.identities import Identities, objective_classes, problem_classes
from dstorm.jobs.planning.job import Job
from dstorm.jobs.shipped import study_argument
from dstorm.methods import Method
from dstorm.study.load import StudyFile, cannot_run
from dstorm.study.schema import FIRST_TUNING_SEED
from dstorm.training.run_options import Budget, StoredPoint

_CACHED_METHODS = ("prepare", "graph", "partition", "choose", "_weight_files", "_grid_classes")
"""Every run asks for these again."""


class Plan:
    """The jobs of a study. Each public method plans one stage, and all that it needs.

    Throughout, `name` is an experiment's name and `label` is a method's label in it.
    """

    def __init__(self, file: StudyFile, results: Path) -> None:
        self.file = file
        self.results = results
        self.runs = results / "runs"
        self.experiments = file.study.experiments
        self.jobs: dict[Path, Job] = {}
        """The jobs planned so far, by folder. Each comes after those that it needs."""
        self.folders = Folders(self.runs)
        self._identities = Identities(file)
        for method in _CACHED_METHODS:
            setattr(self, method, cache(getattr(self, method)))

    def _add(
        self,
        record: records.Record,
        *,
        identity: Any,
        names: Sequence[str] = (),
        needs: Sequence[Job] = (),
        code: Sequence[Any] = (),
    ) -> Job:
        """Give a job its folder, whose path has the readable `names` before the digest.

        `code` has the classes and functions that the job runs, which may be the user's.
        """
        code_digests, imported = self._identities.user_code(code)
        if code_digests:
            record = record.model_copy(update={"code": code_digests})
        key = digest([identity, [need.folder.name for need in needs]])
        folder = self.folders.assign(record, names, key, imported)
        return self.jobs.setdefault(folder, Job(record, folder, needs))

    def prepare(self, name: str) -> Job:
        experiment = self.experiments[name]
        data = experiment.data
        folder = self.file.folder
        files = local_files(data, folder)
        digests = {key: self._identities.file_digest(path) for key, path in files.items()}
        code = []
        if data.python:
            code = [data_function(data, folder)]
            digests["python"] = digest(self._identities.code_digests(code[0]))
        source = records.Fetch(study_folder=folder, data=data, sha256=digests)
        fetch = self._add(source, identity=[data.identity(), digests], code=code)

        group = experiment.partition.group
        agents = self.file.topology(experiment).agents if is_made_per_agent(data, folder) else 1
        record = records.Prepare(study_folder=folder, data=data, group=group, agents=agents)
        identity = group if agents == 1 else [group, agents]
        return self._add(record, identity=identity, needs=[fetch], code=code)

    def graph(self, name: str) -> Job:
        graph = self.experiments[name].graph
        digests = [self._identities.file_digest(path) for path in graph.files(self.file.folder)]
        record = records.Graph(study_folder=self.file.folder, graph=graph.identity())
        return self._add(record, identity=[record.graph, digests], names=[graph.kind])

    def partition(self, name: str, seed: int, validation: float = 0.0) -> Job:
        experiment = self.experiments[name]
        data = self.prepare(name)
        record = records.Partition(
            dataset=data.folder,
            partition=experiment.partition.identity(),
            agents=self.file.topology(experiment).agents,
            seed=seed,
            validation=validation,
        )
        identity = record.model_dump(exclude={"dataset", "code"})
        return self._add(record, identity=identity, names=[f"seed{seed}"], needs=[data])

    def _weight_files(self, name: str, seed: int) -> dict[str, Path]:
        """The user's start and reference files. The i-th tuning seed takes the i-th seed's."""
        experiment = self.experiments[name]
        if seed >= FIRST_TUNING_SEED:
            seeds = experiment.seed_list()
            seed = seeds[(seed - FIRST_TUNING_SEED) % len(seeds)]
        points = {"start": experiment.start, "reference": experiment.reference}
        return {
            key: point.path(key, seed, self.file.folder)
            for key, point in points.items()
            if isinstance(point, StoredPoint)
        }

    def _run_fields(self, name: str, budget: Budget, shards: dict[int, Job]) -> dict[str, Any]:
        """The fields of a `records.Run` that describe its problem."""
        setup = dict(self._identities.problem_settings(name, budget))
        return {
            "study_folder": self.file.folder,
            "experiment": name,
            "dataset": self.prepare(name).folder,
            "topology": self.graph(name).result,
            "shards": {seed: job.result for seed, job in shards.items()},
            "model": setup.pop("model"),
            "dtype": setup.pop("dtype"),
            "budget": setup.pop("budget"),
            "setup": setup,
        }

    def _solve(self, name: str, seed: int, shards: Job) -> Job:
        """One job for all methods. Shards set the objective, so each partition has its own."""
        experiment = self.experiments[name]
        weight_files = self._weight_files(name, seed)
        record = records.Solve(
            **self._run_fields(name, experiment.budget, {seed: shards}),
            label="reference",
            method={},
            execution=experiment.execution.model_copy(update={"ranks": 1}),
            points={seed: weight_files},
            tested=False,
        )
        return self._add(
            record,
            identity=self._identities.of_reference(name, record, weight_files.values()),
            names=[f"seed{seed}"],
            needs=[self.prepare(name), self.graph(name), shards],
            code=objective_classes(experiment),
        )

    def _run(
        self,
        stage: type[records.Tune | records.Train],
        name: str,
        label: str,
        method: Method | Job,
        seeds: list[int],
        place: int | None = None,
    ) -> Job:
        """A training run or a tuning candidate.

        `method` may be the `Choose` job that will name it. If that makes a shortlist, `place` is
        this finalist's index in it.
        """
        experiment = self.experiments[name]
        tuning = experiment.tuning
        is_tuning = stage is records.Tune
        budget = tuning.budget if is_tuning and tuning.budget else experiment.budget
        validation = tuning.set_aside() if is_tuning else 0.0
        shards = {seed: self.partition(name, seed, validation) for seed in seeds}
        points = {seed: dict(self._weight_files(name, seed)) for seed in seeds}
        identity = self._identities.of_run(
            name,
            is_tuning=is_tuning,
            budget=budget,
            method=None if isinstance(method, Job) else method,
            place=place,
            weights=[path for files in points.values() for path in files.values()],
        )

        needs = [self.prepare(name), self.graph(name)]
        code = problem_classes(experiment)
        if isinstance(method, Job):
            needs.append(method)
            code += self._grid_classes(name, label)
        else:
            code += self._identities.method_classes(name, method)
        if experiment.needs_reference() and not experiment.reference:
            for seed in seeds:
                reference = self._solve(name, seed, shards[seed])
                needs.append(reference)
                points[seed]["reference"] = reference.result
        needs += shards.values()

        fields = self._run_fields(name, budget, shards)
        if place is not None:
            fields["place"] = place
        record = stage(
            **fields,
            label=label,
            method=method.result if isinstance(method, Job) else method.identity(),
            execution=experiment.execution,
            points=points,
            tested=not (is_tuning and tuning.score_on == "train"),
        )
        names = [slug(name), slug(label), "candidate" if is_tuning else f"seed{seeds[0]}"]
        return self._add(record, identity=identity, names=names, needs=needs, code=code)

    def _grid_classes(self, name: str, label: str) -> set[type]:
        """The classes that any candidate of a grid may run."""
        classes: set[type] = set()
        for candidate in self.experiments[name].methods[label].candidates:
            classes.update(self._identities.method_classes(name, candidate))
        return classes

    def choose(self, name: str, label: str) -> Job:
        """The choice among a grid's candidates.

        With `finalists`, all candidates run on one seed, and a shortlist of them on every seed.
        """
        experiment = self.experiments[name]
        tuning = experiment.tuning
        grid = experiment.methods[label]
        seeds = tuning.seed_list()
        has_final = tuning.has_final(len(grid.candidates))
        first_seeds = seeds[:1] if has_final else seeds
        candidates = [
            self._run(records.Tune, name, label, method, first_seeds) for method in grid.candidates
        ]
        metric = (METRICS | experiment.added_columns()).get(tuning.select)  # none for `pareto`
        record = records.Choose(
            select=metric.score_column if metric else tuning.select,
            higher_is_better=metric.higher_is_better if metric else False,
            axes=grid.axes(),
            candidates=[grid.written(method) for method in grid.candidates],
            scores=[job.result for job in candidates],
            execution=experiment.execution,
        )
        names = [slug(name), slug(label), "choice"]
        identity = [tuning.select, grid.tuned]
        if not has_final:
            return self._add(record, identity=identity, names=names, needs=candidates)

        shortlisting = record.model_copy(update={"finalists": tuning.finalists})
        shortlist = self._add(
            shortlisting, identity=[*identity, tuning.finalists], names=names, needs=candidates
        )
        finalists = [
            self._run(records.Tune, name, label, shortlist, seeds, place=place)
            for place in range(shortlisting.finalists)
        ]
        files = {"shortlist": shortlist.result, "final_scores": [job.result for job in finalists]}
        final = record.model_copy(update=files)
        return self._add(final, identity=identity, names=names, needs=[shortlist, *finalists])

    def train(self, name: str, label: str, seeds: list[int]) -> list[Job]:
        """A method's run for each seed, after tuning if it has a grid."""
        grid = self.experiments[name].methods[label]
        method = self.choose(name, label) if grid.tuned else grid.candidates[0]
        return [self._run(records.Train, name, label, method, [seed]) for seed in seeds]

    def gather(self, name: str) -> Job:
        """The job that gathers an experiment's curves. It needs all the experiment's other jobs."""
        experiment = self.experiments[name]
        seeds = experiment.seed_list()
        methods = experiment.methods
        runs = {label: self.train(name, label, seeds) for label in methods}
        choices = {label: self.choose(name, label) for label in methods if methods[label].tuned}
        data = self.prepare(name)
        graph = self.graph(name)
        shards = self.partition(name, seeds[0])
        record = records.Gather(
            results=self.results,
            experiment=name,
            settings=experiment.resolved(),
            dataset=data.folder,
            topology=graph.result,
            shards=shards.result,
            runs={label: [job.folder for job in jobs] for label, jobs in runs.items()},
            choices={label: job.result for label, job in choices.items()},
            copies=self.folders.copies_for(slug(name)),
        )
        return self._add(
            record,
            identity=[record.settings, list(methods)],
            names=[slug(name), "curves"],
            needs=[data, graph, shards, *choices.values(), *chain(*runs.values())],
        )

    def describe(self) -> Job:
        """The job that puts the study's resolved settings in study.json."""
        study = self.file.study
        experiments = {name: experiment.resolved() for name, experiment in self.experiments.items()}
        settings = {"experiments": experiments, "report": study.report.model_dump(mode="json")}
        if self.file.varied:
            settings["varied"] = self.file.varied
        if swept_defaults := study.swept_defaults():
            settings["swept_defaults"] = swept_defaults
        about = {
            "name": study.name,
            "description": study.description,
            "source": study_argument(self.file.path),
            "settings": settings,
        }
        record = records.Describe(results=self.results, study=about)
        return self._add(record, identity=[about, list(experiments)], names=["study"])

    def gather_selected(self) -> dict[str, Job]:
        """Plan every selected experiment, and report the faults of all of them together."""
        faults = Faults()
        jobs = {
            name: faults.attempt(f"experiments.{name}.data", self.gather, name)
            for name in self.file.selected
        }
        faults.raise_any(cannot_run(self.file.path))
        return jobs
