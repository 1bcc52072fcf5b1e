"""Reading an experiment's CSV files: its runs from curves/, and its candidates from tuning/."""

import csv
import gzip
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dstorm.analysis.study_json import StoredExperiment
from dstorm.base.errors import DstormError
from dstorm.base.io.spreadsheet import unescape
from dstorm.base.quantities import METRICS, SCORES, added_metrics, counted_costs

# What files of format 1 were first written with. These never grow: a column that the table of
# quantities gains later is optional, so that folders which were stored without it still open.
FORMAT_1_COLUMNS = {
    *("train_loss", "objective", "consensus", "stationarity", "nonzeros_pct"),
    *("test_loss", "test_accuracy_pct"),
    *("iteration", "passes", "gradients", "rounds", "bytes", "seconds", "simulated_seconds"),
}
_FORMAT_1_SCORES = (
    *("train_loss", "objective", "stationarity", "nonzeros_pct"),
    *("validation_loss", "validation_accuracy_pct"),
)

Row = dict[str, Any]
Parsers = dict[str, Callable[[str], Any]]
"""For each column, the function that turns its text into a value."""


@dataclass(frozen=True)
class Run:
    """One seed of one method."""

    seed: int
    diverged: bool
    model_nonzeros_pct: float
    """Of the saved model, which is the agents' average."""
    columns: Mapping[str, np.ndarray]
    """Each metric and cost, of shape (records,). An experiment's runs have the same columns."""
    sparse: Mapping[str, float]
    """The metrics of its sparse export, if it has one."""


def read_runs(folder: Path, experiment: StoredExperiment) -> dict[str, list[Run]]:
    """Each method's runs, in the order of their seeds."""
    path = _csv_path(folder, "curves", experiment)
    costs = [cost.column for cost in counted_costs(experiment.settings).values()]
    newer = [column for column in (*METRICS, *costs) if column not in FORMAT_1_COLUMNS]
    columns = [*METRICS, *costs, *added_metrics(experiment.settings)]
    required: Parsers = {"method": unescape, "seed": int}
    required |= {column: _number for column in columns if column not in newer}

    rows_by_run: dict[tuple[str, int], list[Row]] = {}
    for row in _read_rows(path, required, optional=dict.fromkeys(newer, _number)):
        rows_by_run.setdefault((row["method"], row["seed"]), []).append(row)
    _check_agreement(path, experiment, rows_by_run)

    for column in newer:
        recorded = [_has_values(rows, column) for rows in rows_by_run.values()]
        # A cost is an axis that all runs share. A metric can say "not measured" for some.
        if not any(recorded) or (column in costs and not all(recorded)):
            columns.remove(column)

    runs: dict[str, list[Run]] = {label: [] for label in experiment.methods}
    for stored in sorted(experiment.runs, key=lambda run: run.seed):
        if stored.method not in runs:
            continue
        rows = sorted(rows_by_run[stored.method, stored.seed], key=lambda row: row["iteration"])
        nonzeros = stored.model_nonzeros_pct
        run = Run(
            seed=stored.seed,
            diverged=stored.status == "diverged",
            model_nonzeros_pct=np.nan if nonzeros is None else nonzeros,
            columns={column: np.array([row[column] for row in rows]) for column in columns},
            sparse=stored.sparse,
        )
        runs[stored.method].append(run)
    return runs


def _has_values(rows: list[Row], column: str) -> bool:
    return not np.isnan([row.get(column, np.nan) for row in rows]).all()


def _check_agreement(
    path: Path, experiment: StoredExperiment, rows_by_run: dict[tuple[str, int], list[Row]]
) -> None:
    """Raise unless the curves hold just the runs that study.json lists, each to its end."""
    listed = {
        (run.method, run.seed): run for run in experiment.runs if run.method in experiment.methods
    }
    # A file cut off at the end of a line would otherwise pass for a shorter run.
    mismatched = sorted(listed.keys() ^ rows_by_run.keys()) or [
        key
        for key, run in listed.items()
        if run.status == "finished"
        and max(row["iteration"] for row in rows_by_run[key]) != run.iterations
    ]
    if mismatched:
        label, seed = mismatched[0]
        raise DstormError(
            f"{path} and study.json disagree about seed {seed} of '{label}': "
            "run the study again, which gathers both anew"
        )


def read_candidates(folder: Path, experiment: StoredExperiment) -> list[Row]:
    """A row for each tuning candidate; none if nothing was tuned."""
    path = _csv_path(folder, "tuning", experiment)
    if not path.exists():
        return []
    added = [metric.score_column for metric in added_metrics(experiment.settings).values()]
    required: Parsers = {
        **dict.fromkeys(["method", "candidate", "status"], unescape),
        **dict.fromkeys(_FORMAT_1_SCORES, _number),
        **dict.fromkeys(["pareto", "chosen", "at_edge"], _flag),
        **dict.fromkeys(added, _number),
    }
    finals = [f"final_{score}" for score in (*SCORES.values(), *added)]
    optional: Parsers = {"final_status": str, **dict.fromkeys([*SCORES.values(), *finals], _number)}
    return _read_rows(path, required, optional)


def _csv_path(folder: Path, subfolder: str, experiment: StoredExperiment) -> Path:
    """The plain file, unless there is only a gzipped one."""
    name = f"{experiment.file}.csv"
    if Path(name).name != name:
        study_json = folder / "study.json"
        raise DstormError(f"{study_json} is damaged: '{experiment.file}' is no file name")
    plain = folder / subfolder / name
    gzipped = plain.with_name(f"{name}.gz")
    return gzipped if gzipped.exists() and not plain.exists() else plain


def _read_rows(path: Path, required: Parsers, optional: Parsers) -> list[Row]:
    opener: Any = gzip.open if path.suffix == ".gz" else open
    try:
        with opener(path, "rt", encoding="utf-8-sig", newline="") as file:
            reader = csv.DictReader(file)
            header = reader.fieldnames or []
            if absent := [name for name in required if name not in header]:
                raise DstormError(f"{path} is damaged: it has no column '{absent[0]}'")
            parsers = required | {name: optional[name] for name in optional if name in header}
            rows = []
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


def _number(cell: str) -> float:
    return float(cell or "nan")


def _flag(cell: str) -> bool:
    if cell.casefold() not in ("true", "false"):
        raise ValueError(f"'{cell}' should be True or False")
    return cell.casefold() == "true"
