"""The identity of a run: the settings, code and files that its result depends on.

An identity is a JSON-like value whose digest names the job's folder. Its exact shape is therefore
stored: a change, even to the nesting or the order, makes every user's runs start again. Something
new is appended, and only for the runs that it applies to.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

from dstorm.base.io.files import file_digest
from dstorm.base.own_imports import defining_files, imported_files
from dstorm.base.plugins import code_digests
from dstorm.base.quantities import METRICS
from dstorm.jobs import records
from dstorm.methods import Method
from dstorm.methods.parts.local_optimizer import parts_of
from dstorm.study.load import StudyFile
from dstorm.study.schema import Experiment
from dstorm.training.evaluation.extra_metrics import Distance
from dstorm.training.link_checks import conditions_for
from dstorm.training.run_options import Budget
from dstorm.training.setup import Setup

_ALWAYS_SCORED = {
    *("train_loss", "objective", "stationarity", "nonzeros_pct"),
    *("test_loss", "test_accuracy_pct"),
}
"""The metrics that a stored candidate of any release has a score for. This set never grows."""


def problem_classes(experiment: Experiment) -> list[type]:
    """The classes of the model, the loss and the other parts that all its methods share."""
    return [type(part) for part in (experiment.model, *experiment.components())]


def objective_classes(experiment: Experiment) -> list[type]:
    """The classes that define the objective, and so its optimum."""
    parts = (experiment.model, experiment.loss, experiment.penalty, experiment.regularizer)
    return [type(part) for part in parts]


class Identities:
    """Builds identities for one study, in which `name` is an experiment's. It reads a file once."""

    def __init__(self, file: StudyFile) -> None:
        self._study_folder = file.folder
        self._experiments = file.study.experiments
        self.file_digest = cache(file_digest)
        self.code_digests: Callable[[Any], list[str]] = cache(code_digests)
        self._defining_files: Callable[[Any], set[Path]] = cache(defining_files)
        self._imported_files: Callable[[Any], set[Path]] = cache(imported_files)
        self._method_classes: dict[tuple[str, int], tuple[type, ...]] = {}
        self.problem_settings = cache(self._problem_settings)

    def user_code(self, definitions: Sequence[Any]) -> tuple[dict[Path, str], set[Path]]:
        """The digests of the user's files behind these classes and functions, and which of those
        files are only imported."""
        imported = set().union(*map(self._imported_files, definitions))
        files = imported.union(*map(self._defining_files, definitions))
        return {file: self.file_digest(file) for file in sorted(files)}, imported

    def method_classes(self, name: str, method: Method) -> tuple[type, ...]:
        """The classes of a method and its compression, and of any other parts that it runs."""
        key = (name, id(method))  # a method need not be hashable, and the study keeps it alive
        if key not in self._method_classes:
            network = self._experiments[name].network
            links = conditions_for(method, network, self._study_folder, "method")
            parts = (method, links.compression, *links.rules(), *parts_of(method))
            self._method_classes[key] = tuple(map(type, parts))
        return self._method_classes[key]

    def _problem_settings(self, name: str, budget: Budget) -> dict[str, Any]:
        """All settings of a run but its method, data and graph."""
        experiment = self._experiments[name]
        # These three count even at their defaults, as they have from format 1 on.
        settings = experiment.model_dump(mode="json", include={"start", "dtype", "record_every"})
        settings |= experiment.model_dump(
            mode="json", include=set(Setup.model_fields), exclude_defaults=True
        )
        parts = {"model": experiment.model, "regularizer": experiment.regularizer, "budget": budget}
        return settings | {key: part.identity() for key, part in parts.items()}

    def of_reference(self, name: str, record: records.Solve, weights: Iterable[Path]) -> list[Any]:
        """The identity of the job that finds the optimum. `weights` has any start file."""
        experiment = self._experiments[name]
        keys = ("loss", "penalty", "regularizer", "start")
        objective = {key: record.setup.get(key) for key in keys}
        code = list(map(self.code_digests, objective_classes(experiment)))
        must_be_unique = any(isinstance(metric, Distance) for metric in experiment.metrics)
        files = list(map(self.file_digest, weights))
        return [record.model, record.dtype, objective, code, must_be_unique, files]

    def of_run(
        self,
        name: str,
        *,
        is_tuning: bool,
        budget: Budget,
        method: Method | None,
        place: int | None,
        weights: Iterable[Path],
    ) -> list[Any]:
        """The identity of a training run or of a tuning candidate.

        `method` is None if a `Choose` job will name it, and `place` is then a finalist's index.
        `weights` has the user's start and reference files.
        """
        experiment = self._experiments[name]
        problem_code = list(map(self.code_digests, problem_classes(experiment)))
        problem: list[Any] = [self.problem_settings(name, budget), problem_code]
        if method is None:
            identity = problem if place is None else [*problem, place]
        else:
            method_code, *parts_code = map(self.code_digests, self.method_classes(name, method))
            identity = [problem] if is_tuning else problem
            identity += [[method.identity(), method_code], *chain.from_iterable(parts_code)]
        identity.extend(map(self.file_digest, weights))
        if is_tuning:
            select = experiment.tuning.select
            if experiment.tuning.score_on == "train":
                identity.append("untested")
            if select in METRICS and select not in _ALWAYS_SCORED:  # stored scores may lack it
                identity.append(select)
        return identity
