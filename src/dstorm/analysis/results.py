"""Reading a results folder: study.json, curves/ and tuning/."""

import csv
import gzip
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ValidationError

from dstorm.analysis import FORMAT
from dstorm.analysis.report_options import ExperimentReport, StudyReport
from dstorm.base.errors import DstormError, SettingsError
from dstorm.base.io.files import check_format, read_json
from dstorm.base.io.spreadsheet import unescape
from dstorm.base.quantities import METRICS, SCORES, Cost, Quantity, added_metrics, counted_costs


class Data(BaseModel):
    digest: str
    train_rows: int
    test_rows: int
    shape: list[int]
    task: Literal["classification", "regression", "no targets"]
    classes: list[Any] | None = None
    class_counts: list[int] | None = None
    notes: list[str] = []


class Graph(BaseModel):
    agents: int
    edges: list[tuple[int, int]]
    rho: float
    form: str = "fixed"
    period: int = 0
    rounds: list[list[tuple[int, int]]] = []
    """The first few, as (sender, receiver), unless the graph is fixed and undirected."""
    names: list[Any] | None = None
    notes: list[str] = []


class Partition(BaseModel):
    seed: int
    sizes: list[int]
    class_counts: list[list[int]] | None = None
    remainder: int = 0
    names: list[Any] | None = None


class MethodRecord(BaseModel):
    settings: dict[str, Any]
    centralized: bool = False


class RunRecord(BaseModel):
    method: str
    seed: int
    status: Literal["finished", "diverged"]
    iterations: int
    model_nonzeros_pct: float | None = None
    sparse: dict[str, float] = {}


class Environment(BaseModel):
    versions: dict[str, str]
    commit: str | None
    hardware: str
    date: str


class Record(BaseModel):
    """What study.json holds about an experiment that was run."""

    file: str
    settings: dict[str, Any]
    data: Data
    graph: Graph
    partition: Partition
    methods: dict[str, MethodRecord]
    runs: list[RunRecord]
    warnings: list[str] = []
    environment: Environment


class _StudySettings(BaseModel):
    experiments: dict[str, dict[str, Any]]
    report: dict[str, Any] | None = None
    varied: dict[str, dict[str, dict[str, Any]]] = {}


class _Study(BaseModel):
    name: str
    description: str | None = None
    source: str
    settings: _StudySettings
    experiments: dict[str, Record]


@dataclass(frozen=True)
class Run:
    seed: int
    diverged: bool
    model_nonzeros_pct: float
    columns: Mapping[str, np.ndarray]
    sparse: Mapping[str, float]
    """The metrics of its sparse export, if it has one."""


@dataclass(frozen=True)
class Experiment:
    """An experiment that was run, with each method's runs and its tuning candidates."""

    name: str
    options: ExperimentReport
    record: Record
    runs: dict[str, list[Run]]
    candidates: list[dict[str, Any]]

    @property
    def added(self) -> dict[str, Quantity]:
        return added_metrics(self.record.settings)

    def metric(self, name: str) -> Quantity:
        """Options may name one that was added after it ran, which has no values here."""
        return (METRICS | self.added).get(name) or Quantity(name, name, "other")

    @property
    def costs(self) -> dict[str, Cost]:
        return counted_costs(self.record.settings)

    @property
    def compared(self) -> list[Quantity]:
        """The objective, the paper's four columns as far as the data allows, and added metrics."""
        data = self.record.data
        last = "test_accuracy_pct" if data.task == "classification" else "test_loss"
        names = ["objective", "train_loss", "stationarity", "nonzeros_pct"]
        names += [last] * bool(data.test_rows)
        return [*map(METRICS.__getitem__, names), *self.added.values()]

    @property
    def headline(self) -> list[Quantity]:
        """Those of them that say something about this problem."""
        regularizer = self.record.settings.get("regularizer") or {}
        kind, bounds = regularizer.get("kind"), (regularizer.get("lower"), regularizer.get("upper"))
        idle = {
            "objective": kind in (None, "none", "box", "l2_ball"),
            "nonzeros_pct": kind in ("none", "squared_l2", "l2_ball", "box") and 0 not in bounds,
        }
        return [metric for metric in self.compared if not idle.get(metric.column)]

    @property
    def drawn(self) -> list[Quantity]:
        """The headline with one loss: what is minimised, unless a paper's is to be reproduced."""
        shows_objective = METRICS["objective"] in self.headline and not self.options.published
        other = METRICS["train_loss" if shows_objective else "objective"]
        return [metric for metric in self.headline if metric != other]


@dataclass(frozen=True)
class Results:
    name: str
    description: str
    source: str
    options: StudyReport
    settings: dict[str, dict[str, Any]]
    """The settings of every experiment, run or not, in the study's order."""
    reports: dict[str, ExperimentReport]
    """Likewise, their report options."""
    experiments: dict[str, Experiment]
    """Those that were run."""
    varied: dict[str, dict[str, dict[str, Any]]]
    """For each experiment with `vary`, those that came of it, and what stands for their values."""

    @property
    def metrics(self) -> dict[str, Quantity]:
        """Of all experiments, as they are now and as they were run."""
        every = [
            *self.settings.values(),
            *(one.record.settings for one in self.experiments.values()),
        ]
        return METRICS | {name: one for each in every for name, one in added_metrics(each).items()}

    @property
    def costs(self) -> dict[str, Cost]:
        """Those that any experiment has."""
        each = (experiment.costs for experiment in self.experiments.values())
        return counted_costs({}) | {name: cost for costs in each for name, cost in costs.items()}

    def why_not_run(self, name: str) -> str:
        reason = self.reports[name].not_run or "it has no results in this folder yet"
        return f"not run: {reason.removesuffix('.')}"


def _number(cell: str) -> float:
    return float(cell or "nan")


def _flag(cell: str) -> bool:
    if cell.casefold() not in ("true", "false"):
        raise ValueError(f"'{cell}' should be True or False")
    return cell.casefold() == "true"


Parsers = dict[str, Callable[[str], Any]]
_CURVES: Parsers = {"method": unescape, "seed": int}
_SCORES = ["train_loss", "objective", "stationarity", "nonzeros_pct", "validation_loss"]
_TUNING: Parsers = {
    **dict.fromkeys(["method", "candidate", "status"], unescape),
    **dict.fromkeys([*_SCORES, "validation_accuracy_pct"], _number),
    **dict.fromkeys(["pareto", "chosen", "at_edge"], _flag),
}


def _plain_or_gzipped(path: Path) -> Path:
    packed = path.with_name(f"{path.name}.gz")
    return packed if packed.exists() and not path.exists() else path


def _read_rows(path: Path, parsers: Parsers, optional: Parsers) -> list[dict[str, Any]]:
    opener: Any = gzip.open if path.suffix == ".gz" else open
    try:
        with opener(path, "rt", encoding="utf-8-sig", newline="") as file:
            reader = csv.DictReader(file)
            if absent := [name for name in parsers if name not in (reader.fieldnames or [])]:
                raise DstormError(f"{path} is damaged: it has no column '{absent[0]}'")
            rows = []
            parsers = parsers | {
                k: v for k, v in optional.items() if k in (reader.fieldnames or [])
            }
            for row in reader:
                if None in row or None in row.values():
                    raise ValueError("the row has not as many cells as the header")
                rows.append({name: parse(row[name]) for name, parse in parsers.items()})
            return rows
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise DstormError(f"{path} is damaged: {error}") from error
    except OSError as error:
        raise DstormError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, csv.Error) as error:
        raise DstormError(f"{path} is damaged at line {reader.line_num}: {error}") from error


def _read_runs(path: Path, record: Record) -> dict[str, list[Run]]:
    rows: dict[tuple[str, int], list[list[float]]] = {}
    costs = (cost.column for cost in counted_costs(record.settings).values())
    numeric = [*METRICS, *costs, *added_metrics(record.settings)]
    for row in _read_rows(path, _CURVES | dict.fromkeys(numeric, _number), {}):
        rows.setdefault((row["method"], row["seed"]), []).append([row[key] for key in numeric])
    listed = {(run.method, run.seed): run for run in record.runs if run.method in record.methods}
    # A file cut off at the end of a line would otherwise pass for a shorter run.
    at = numeric.index("iteration")
    odd = sorted(listed.keys() ^ rows.keys()) or [
        key
        for key, run in listed.items()
        if run.status == "finished" and max(row[at] for row in rows[key]) != run.iterations
    ]
    if odd:
        raise DstormError(
            f"{path} and study.json disagree about seed {odd[0][1]} of '{odd[0][0]}': "
            "run the study again, which gathers both anew"
        )
    runs: dict[str, list[Run]] = {label: [] for label in record.methods}
    for run in sorted(listed.values(), key=lambda run: run.seed):
        columns = dict(zip(numeric, np.array(rows[run.method, run.seed]).T, strict=True))
        order = np.argsort(columns["iteration"], kind="stable")
        columns = {key: column[order] for key, column in columns.items()}
        saved = np.nan if run.model_nonzeros_pct is None else run.model_nonzeros_pct
        runs[run.method].append(Run(run.seed, run.status == "diverged", saved, columns, run.sparse))
    return runs


def _read_experiment(
    folder: Path, name: str, record: Record, options: ExperimentReport
) -> Experiment:
    file = f"{record.file}.csv"
    if Path(file).name != file:
        raise DstormError(f"{folder / 'study.json'} is damaged: '{record.file}' is no file name")
    tuning, curves = (_plain_or_gzipped(folder / kind / file) for kind in ("tuning", "curves"))
    parsers = _TUNING | dict.fromkeys(added_metrics(record.settings), _number)
    finals = [f"final_{name}" for name in (*SCORES.values(), *added_metrics(record.settings))]
    optional: Parsers = {"final_status": str, **dict.fromkeys(["consensus", *finals], _number)}
    candidates = _read_rows(tuning, parsers, optional) if tuning.exists() else []
    return Experiment(name, options, record, _read_runs(curves, record), candidates)


def read_results(folder: Path) -> Results:
    """Everything in a results folder but its runs/."""
    path = folder / "study.json"
    if not path.is_file():
        raise DstormError(
            f"{folder} is not a results folder: it has no study.json. "
            "Give the folder of one study, such as results/demo"
        )
    document = read_json(path)
    check_format(document.get("format") if isinstance(document, dict) else None, FORMAT, path)
    try:
        study = _Study.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        raise DstormError(
            f"{path} is damaged or unfinished ({where}: {fault['msg']}): run the study again"
        ) from None
    settings = dict(study.settings.experiments)
    for name, record in study.experiments.items():
        if name not in settings:
            settings[name] = record.settings
            record.warnings.append("the study file no longer has this experiment")
    try:
        options = StudyReport.parse(study.settings.report or {})
        reports = {n: ExperimentReport.parse(s.get("report") or {}) for n, s in settings.items()}
        if faults := options.faults(settings, study.settings.varied):
            raise SettingsError(faults)
    except SettingsError as error:
        raise SettingsError(error.faults, f"{path} has report options that are wrong:") from None
    experiments = {
        name: _read_experiment(folder, name, study.experiments[name], reports[name])
        for name in settings
        if name in study.experiments
    }
    description = study.description or ""
    return Results(
        study.name,
        description,
        study.source,
        options,
        settings,
        reports,
        experiments,
        study.settings.varied,
    )
