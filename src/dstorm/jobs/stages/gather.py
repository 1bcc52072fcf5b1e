"""The jobs that write a results folder's curves/, tuning/ and study.json."""

import csv
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dstorm.analysis import FORMAT
from dstorm.base.io.files import check_format, locked, read_json, slug, write_json, write_text
from dstorm.base.io.spreadsheet import write_csv
from dstorm.data.dataset import Dataset
from dstorm.data.partitions import Shards
from dstorm.graphs.topology import Topology
from dstorm.jobs import records
from dstorm.jobs.planning.folders import copy_job

DIGITS = 6
"""Significant digits of the gathered metrics. A run's own metrics.csv keeps them all."""
_LARGEST_EXACT_INTEGER = 1e15


def gather(folder: Path, job: records.Gather) -> None:
    name = job.experiment
    curves = []
    runs = []
    methods = {}
    for label, run_folders in job.runs.items():
        for run_folder in run_folders:
            result = records.read(run_folder / records.Train.result)
            runs.append({"method": label, **result["run"]})
            methods[label] = result["method"]
            key = {"experiment": name, "method": label, "seed": result["run"]["seed"]}
            curves += [key | row for row in _read_metrics(run_folder / "metrics.csv")]

    tuning = []
    warnings = []
    for label, path in job.choices.items():
        choice = records.read(path)
        tuning += [{"experiment": name, "method": label, **row} for row in choice["rows"]]
        warnings += [f"{label}: {text}" for text in choice["warnings"]]

    dataset = Dataset.open(job.dataset)
    shards = Shards.open(job.shards)
    entry = {
        "file": slug(name),
        "settings": job.settings,
        "data": dataset.summary(),
        "graph": Topology.open(job.topology).summary(),
        "partition": {"seed": job.settings["seeds"][0], **shards.summary(dataset)},
        "methods": methods,
        "runs": runs,
        "warnings": warnings,
        "environment": result["environment"],  # of the last run
    }
    for own_folder, work_folder in job.copies.items():
        copy_job(work_folder, own_folder)
    with _editing_study_json(job.results, folder) as study:
        _replace_table(job.results / "curves" / f"{slug(name)}.csv", curves)
        _replace_table(job.results / "tuning" / f"{slug(name)}.csv", tuning)
        study["experiments"] = dict(sorted((study["experiments"] | {name: entry}).items()))


def describe(folder: Path, job: records.Describe) -> None:
    with _editing_study_json(job.results, folder) as study:
        experiments = study.pop("experiments")  # so that they come last in the file
        study |= job.study | {"experiments": experiments}


@contextmanager
def _editing_study_json(results: Path, folder: Path) -> Iterator[dict[str, Any]]:
    """Change study.json, which holds the other experiments too, and then mark this job done."""
    path = results / "study.json"
    with locked(results / "runs" / ".study.lock"):
        study = read_json(path) if path.exists() else {"format": FORMAT, "experiments": {}}
        check_format(study.get("format"), FORMAT, path)
        # This replaces what the job wrote under other settings, so a return to those must rerun it.
        for earlier in set(folder.parent.iterdir()) - {folder}:
            shutil.rmtree(earlier)
        yield study
        write_json(path, study)
    write_text(folder / records.Gather.result, "")


def _replace_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write every column that any row has. A run that is older than a column leaves it empty."""
    if rows:
        header = dict.fromkeys(name for row in rows for name in row)
        write_csv(path, header, (map(row.get, header) for row in rows))
    else:
        path.unlink(missing_ok=True)
    path.with_name(f"{path.name}.gz").unlink(missing_ok=True)  # a compressed older version


def _read_metrics(path: Path) -> list[dict[str, Any]]:
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return [{name: rounded(float(cell or "nan")) for name, cell in row.items()} for row in rows]


def rounded(value: Any) -> Any:
    """A float to `DIGITS` significant digits, unless it is whole. Any other value as it is."""
    if not isinstance(value, float):
        return value
    if value.is_integer() and abs(value) < _LARGEST_EXACT_INTEGER:
        return int(value)
    # A sum of bytes may miss a whole number by rounding. Cut short, it would leave its window.
    if 10**DIGITS < value < _LARGEST_EXACT_INTEGER and abs(value - round(value)) < 1e-3:
        return round(value)
    return float(f"{value:.{DIGITS}g}")
