"""The jobs that collect runs: the tuning choice, an experiment's curves, and study.json."""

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
from dstorm.study import choice

DIGITS = 6
"""Significant digits of the gathered metrics. A run's own metrics.csv keeps them all."""


def choose(folder: Path, job: records.Choose) -> None:
    candidates, axes = job.candidates, job.axes
    scores = [records.read(path) for path in job.scores]
    rule = job.select, job.higher_is_better
    if job.finalists:
        numbers = choice.best_few(scores, job.finalists, *rule)
        named = {"numbers": numbers, "methods": [candidates[number] for number in numbers]}
        return records.write(folder / job.result, named)
    front, chosen = choice.pareto_front(scores), choice.choose(scores, *rule)
    finals: dict[int, choice.Score] = {}
    if job.shortlist:
        numbers = records.read(job.shortlist)["numbers"]
        finals = dict(zip(numbers, map(records.read, job.final_scores), strict=True))
        chosen = numbers[choice.choose(list(finals.values()), *rule)]

    def cells(score: choice.Score, prefix: str = "") -> dict[str, Any]:
        hidden = {"iterations", "consensus"} - {job.select}
        return {prefix + name: _short(one) for name, one in score.items() if name not in hidden}

    edges = [choice.edges_of_grid(candidate, axes) for candidate in candidates]
    rows = [
        {
            "candidate": ", ".join(f"{name}={_short(candidate[name])}" for name in axes),
            **cells(score),
            "pareto": number in front,
            "chosen": number == chosen,
            "at_edge": bool(edges[number]),
            **cells(finals.get(number, {}), "final_"),
        }
        for number, (candidate, score) in enumerate(zip(candidates, scores, strict=True))
    ]
    warnings = [f"the chosen {edge}: widen the grid" for edge in edges[chosen]]
    if not front:
        warnings = ["every candidate diverged; the one that lasted longest was taken"]
    elif finals and not choice.pareto_front(list(finals.values())):
        warnings = ["every finalist diverged on some seed: raise `finalists`"]
    print(f"chose {rows[chosen]['candidate']}", *warnings, sep="\n")
    document = {"method": candidates[chosen], "rows": rows, "warnings": warnings}
    records.write(folder / job.result, document)


def gather(folder: Path, job: records.Gather) -> None:
    results, name = job.results, job.experiment
    curves, runs, methods = [], [], {}
    for label, folders in job.runs.items():
        for run in folders:
            result = records.read(run / records.Train.result)
            runs.append({"method": label, **result["run"]})
            methods[label] = result["method"]
            key = {"experiment": name, "method": label, "seed": result["run"]["seed"]}
            curves += [key | record for record in _metrics(run / "metrics.csv")]
    choices = {label: records.read(path) for label, path in job.choices.items()}
    tuning = [
        {"experiment": name, "method": label, **row}
        for label, made in choices.items()
        for row in made["rows"]
    ]
    dataset, shards = Dataset.open(job.dataset), Shards.open(job.shards)
    record = {
        "file": slug(name),
        "settings": job.settings,
        "data": dataset.summary(),
        "graph": Topology.open(job.topology).summary(),
        "partition": {"seed": job.settings["seeds"][0], **shards.summary(dataset)},
        "methods": methods,
        "runs": runs,
        "warnings": [
            f"{label}: {text}" for label, made in choices.items() for text in made["warnings"]
        ],
        "environment": result["environment"],
    }
    for own, home in job.copies.items():
        copy_job(home, own)
    with _publishing(results, folder) as study:
        for kind, rows in (("curves", curves), ("tuning", tuning)):
            path = results / kind / f"{slug(name)}.csv"
            if rows:
                header = dict.fromkeys(name for row in rows for name in row)
                write_csv(path, header, (map(row.get, header) for row in rows))
            else:
                path.unlink(missing_ok=True)
            path.with_name(f"{path.name}.gz").unlink(missing_ok=True)  # of the runs before
        study["experiments"] = dict(sorted((study["experiments"] | {name: record}).items()))


def describe(folder: Path, job: records.Describe) -> None:
    with _publishing(job.results, folder) as study:
        experiments = study.pop("experiments")
        study |= job.study | {"experiments": experiments}


@contextmanager
def _publishing(results: Path, folder: Path) -> Iterator[dict[str, Any]]:
    """Change study.json, which holds the other experiments too, and then mark this job done."""
    path = results / "study.json"
    with locked(results / "runs" / ".study.lock"):
        study = read_json(path) if path.exists() else {"format": FORMAT, "experiments": {}}
        check_format(study.get("format"), FORMAT, path)
        # What other settings published is replaced, so a return to them must publish again.
        for earlier in set(folder.parent.iterdir()) - {folder}:
            shutil.rmtree(earlier)
        yield study
        write_json(path, study)
    write_text(folder / records.Gather.result, "")


def _metrics(path: Path) -> list[dict[str, Any]]:
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return [{name: _short(float(cell or "nan")) for name, cell in row.items()} for row in rows]


def _short(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return int(value) if value.is_integer() and abs(value) < 1e15 else float(f"{value:.{DIGITS}g}")
