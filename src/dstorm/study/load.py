"""From a study file to validated settings, with every fault reported at once."""

import logging
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dstorm.analysis.report_options import ExperimentReport
from dstorm.base.errors import Faults, SettingsError, suggest
from dstorm.base.io.files import slug
from dstorm.base.settings import Settings
from dstorm.data.sources.generated import default_partition
from dstorm.graphs.topology import Topology
from dstorm.study.checks import Checker, Found, idle_in_study
from dstorm.study.document import merged, read_document
from dstorm.study.grid import build_grid
from dstorm.study.schema import FAMILIES, SECTIONS, Experiment, Study
from dstorm.study.vary import Varied, expanded, members
from dstorm.training import setup

MAX_RUNS = 100_000


@dataclass(frozen=True)
class StudyFile:
    """A validated study, and where it came from."""

    study: Study
    path: Path
    selected: dict[str, Experiment]
    """The experiments that `only` picks."""
    checker: Checker
    varied: Varied
    warnings: list[str]
    """Of the settings that have no effect. Loading has logged them."""

    @property
    def folder(self) -> Path:
        """Where the files that the study names are looked for."""
        return self.path.parent

    def topology(self, experiment: Experiment) -> Topology:
        """An experiment's graph with its mixing matrix, built once for all that share it."""
        return self.checker.topology(experiment.graph)

    def check_against_data(self, names: Sequence[str]) -> None:
        """Check these experiments against their data, unless that has yet to be downloaded."""
        faults = Faults()
        for name in names:
            parts = dict(self.study.experiments[name])
            faults.extend(f"experiments.{name}", faults_in_data(self.checker, parts))
        faults.raise_any(cannot_run(self.path))


def load_study(
    paths: Sequence[Path], changes: dict[str, Any] | None = None, only: Sequence[str] = ()
) -> StudyFile:
    """Read and validate a study, or raise a SettingsError that lists every fault.

    Args:
        paths: The study file, and any files to lay over it.
        changes: Settings to lay over those.
        only: The experiments to select; by default, all.
    """
    path = (paths[0] if paths else Path("study.yaml")).absolute()
    faults = Faults()
    document: dict[str, Any] = {"name": path.stem}
    for file in paths:
        document = merged(document, read_document(file, faults))
    document = merged(document, changes or {})
    # Keys that start with x- only hold YAML anchors.
    document = {key: value for key, value in document.items() if not key.startswith("x-")}
    document, varied = expanded(document, path.parent, faults)
    if "report" in document:
        document["report"] = _with_combinations(document["report"], varied)
    only = members(only, varied)

    checker = Checker(path.parent)
    inherited = _inherited(document)
    valid_parts: dict[str, dict[str, Any]] = {}

    def build_experiment(name: str, given: Any) -> Experiment:
        return _experiment(given, valid_parts.setdefault(name, {}), inherited, checker)

    builders = {"experiments": _each(build_experiment)}
    study = faults.attempt("", _parse, Study, document, builders, {})
    for name in only:
        if valid_parts and name not in valid_parts:
            faults.add("only", f"there is no experiment '{name}'; {suggest(name, valid_parts)}")
    if study:
        faults.extend("", _study_faults(study, varied))
    wanted = [name for name in valid_parts if not only or name in only]
    if faults.found:  # nothing will start, so there is time to look for the rest
        for name in wanted:
            faults.extend(f"experiments.{name}", faults_in_data(checker, valid_parts[name]))
    faults.raise_any(cannot_run(path))
    selected = {name: study.experiments[name] for name in wanted}
    warnings = idle_in_study(study, wanted, varied)
    for warning in warnings:
        logging.getLogger("dstorm").warning(warning)
    return StudyFile(study, path, selected, checker, varied, warnings)


def faults_in_data(checker: Checker, parts: dict[str, Any]) -> Found:
    """The faults of an experiment's valid `parts` that show only against its data."""
    from dstorm.study.data_checks import data_faults  # it needs torch, and planning does not

    return data_faults(checker, parts)


def cannot_run(path: Path) -> str:
    """The heading above a study's faults."""
    return f"the study {path.name} cannot run:"


def _with_combinations(node: Any, varied: Varied, key: str = "") -> Any:
    """A `report:` section, with each varied experiment in a list replaced by its combinations."""
    if isinstance(node, dict):
        return {name: _with_combinations(child, varied, name) for name, child in node.items()}
    return members(node, varied) if key in ("experiments", "variants") else node


def _inherited(document: dict[str, Any]) -> dict[str, Any]:
    """The study's keys that experiments inherit. A faulty one is left out, to be reported once."""
    keys = [key for key in ("seeds", "execution", "tuning") if key in document]
    faults = Faults()
    faults.attempt("", Study.parse, {key: document[key] for key in keys})
    broken = {path.partition(".")[0] for path, _ in faults.found}
    return {key: document[key] for key in keys if key not in broken}


def _experiment(
    given: Any, parts: dict[str, Any], inherited: dict[str, Any], checker: Checker
) -> Experiment:
    """Validate one experiment. Its valid sections are put into `parts`, even if others are not."""
    if isinstance(given, dict):
        given = _with_inherited(setup.without_unset(given), inherited)
    builders: dict[str, Callable[[Any], Any]] = {
        **{key: section.parse for key, section in SECTIONS.items()},
        **setup.builders(checker.folder),
        "report": ExperimentReport.parse,
        **{key: partial(family.build, folder=checker.folder) for key, family in FAMILIES.items()},
    }
    grids: dict[str, Any] = {}

    def build_method(label: str, entry: Any) -> Any:
        grids[label] = build_grid(entry, checker.folder)
        return grids[label]

    faults = Faults()
    builders["methods"] = _each(build_method)
    experiment = faults.attempt("", _parse, Experiment, given, builders, parts)
    parts |= dict(experiment) if experiment else {"methods": grids}
    if isinstance(given, dict):
        implied = faults.attempt("data.python", _implied, given, parts, checker.folder) or {}
        parts |= implied
        if experiment:
            experiment = experiment.model_copy(update=implied)
    faults.extend("", checker.across_sections(parts))
    if experiment:
        labels = list(experiment.methods)
        faults.extend("report", experiment.report.faults(labels, experiment.added_columns()))
    faults.raise_any()
    return experiment


def _implied(given: dict[str, Any], parts: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The sections whose defaults follow from others."""
    if "data" not in parts:
        return {}
    data = parts.pop("data")  # it stays out if its function cannot be loaded
    partition = default_partition(data, folder)
    data = setup.implied_data(data, parts.get("loss"), parts.get("metrics", []), parts.get("dtype"))
    if "partition" in given:
        return {"data": data}
    return {"data": data, "partition": partition}


def _with_inherited(given: dict[str, Any], inherited: dict[str, Any]) -> dict[str, Any]:
    result = inherited | given
    for key in ("execution", "tuning"):
        if isinstance(given.get(key), dict):
            result[key] = inherited.get(key, {}) | given[key]
    return result


def _parse(
    declared: type[Settings],
    given: Any,
    builders: dict[str, Callable[[Any], Any]],
    built: dict[str, Any],
) -> Any:
    """Parse section by section, so that a fault in one hides none in another.

    `builders` has a function for each section. What they make is put into `built`.
    """
    if not isinstance(given, dict):
        return declared.parse(given)
    faults = Faults()
    failed = set()
    for key, build in builders.items():
        if given.get(key) is None:
            continue
        section = faults.attempt(key, build, given[key])
        if section is None:
            failed.add(key)
        else:
            built[key] = section
    rest = {key: value for key, value in (given | built).items() if key not in failed}
    try:
        parsed = declared.parse(rest)
    except SettingsError as error:
        faults.extend("", (fault for fault in error.faults if fault[0] not in failed))
    faults.raise_any()
    return parsed


def _each(build: Callable[[str, Any], Any]) -> Callable[[Any], dict[str, Any]]:
    """A builder for a mapping from the user's names to entries."""

    def build_all(given: Any) -> dict[str, Any]:
        if not isinstance(given, dict) or not given:
            raise SettingsError([("", "should be a mapping from names to settings, not empty")])
        faults = Faults()
        folders: dict[str, str] = {}
        for name in given:
            twin = folders.setdefault(slug(name).casefold(), name)
            if twin != name:
                faults.add(name, f"differs from '{twin}' only in case, which some disks ignore")
            if not name or any(unicodedata.category(letter) == "Cc" for letter in name):
                faults.add(repr(name), "a name must be one line of visible text")
        entries = {name: faults.attempt(name, build, name, entry) for name, entry in given.items()}
        faults.raise_any()
        return entries

    return build_all


def _study_faults(study: Study, varied: Varied) -> Found:
    """The faults that lie across experiments."""
    resolved = {name: experiment.resolved() for name, experiment in study.experiments.items()}
    in_report = study.report.faults(resolved, varied, study.swept_defaults())
    faults = SettingsError(in_report).under("report").faults
    runs = 0
    for experiment in study.experiments.values():
        for grid in experiment.methods.values():
            runs += len(experiment.seed_list())
            if grid.tuned:
                runs += len(grid.candidates) * experiment.tuning.seeds
    if runs > MAX_RUNS:
        faults.append(("experiments", f"there are {runs:,} runs, and the limit is {MAX_RUNS:,}"))
    return faults
