"""The jobs that optimise: one run, one candidate of a grid on its seeds, or a reference.

Every rank must call `train`, `tune` and `solve`. Only rank 0 writes their results.
"""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from dstorm.analysis.window import in_window
from dstorm.base.io.files import locked, remove_scratch, written_together
from dstorm.base.io.spreadsheet import write_csv
from dstorm.base.quantities import SCORES
from dstorm.data.dataset import Dataset
from dstorm.jobs import records, state
from dstorm.jobs.stages.environment import describe_environment
from dstorm.jobs.stages.run_files import stored_task
from dstorm.jobs.stages.shorter_runs import ShorterRuns
from dstorm.network.transport.world import World
from dstorm.training import loop
from dstorm.training.inputs.weight_files import save_point
from dstorm.training.solvers import optimum
from dstorm.training.storage import saved_model
from dstorm.training.storage.fingerprint import checkpoint_for
from dstorm.training.task import Task
from dstorm.training.trained import sparse_export, trained_module

log = logging.getLogger("dstorm")
History = list[dict[str, float]]
QUIET_SECONDS = 0.25
"""A job notes no progress this early. Most short runs end before anyone would read it."""


def train(folder: Path, job: records.Train, world: World) -> None:
    if isinstance(job.method, Path):
        job = job.model_copy(update={"method": records.read(job.method)["method"]})
    seed = min(job.shards)
    with _sole_writer(folder, world), _run(folder, job, seed, world) as (task, outcome):
        sparse = sparse_export(task, outcome)
        if world.rank != 0:
            return
        dataset = Dataset.open(job.dataset)
        header = saved_model.header_for(folder, job.model, job.study_folder, task, dataset)
        module = trained_module(task, outcome.weights)
        saved_model.save_model(folder / saved_model.FILE, module, header)
        run: dict[str, Any] = {
            "seed": task.seed,
            "status": outcome.status,
            "iterations": int(outcome.history[-1]["iteration"]),
            "model_nonzeros_pct": round(outcome.nonzeros_pct(), 4),
        }
        if sparse:
            saved_model.save_model(folder / saved_model.SPARSE_FILE, sparse.model, header)
            run["sparse"] = {
                name: value for name, value in sparse.metrics.items() if math.isfinite(value)
            }
            log.info(
                f"{saved_model.SPARSE_FILE} has {sparse.metrics['nonzeros_pct']:.2f}% non-zeros,"
                f" and a loss of {sparse.metrics['train_loss']:.4g}"
            )
        method = {
            "settings": task.method.model_dump(mode="json"),
            "centralized": task.method.centralized,
        }
        environment = describe_environment(task.start.device, world.size)
        problem = job.model_dump(include={"model", "dtype"}) | job.setup
        problem |= {"data": dataset.digest, "agents": task.topology.agents}
        document = {"run": run, "method": method, "problem": problem, "environment": environment}
        records.write(folder / job.result, document)
        log.info(f"the saved model has {run['model_nonzeros_pct']:.2f}% non-zeros")


def tune(folder: Path, job: records.Tune, world: World) -> None:
    if isinstance(job.method, Path):
        job = job.model_copy(update={"method": records.read(job.method)["methods"][job.place]})
    with _sole_writer(folder, world):
        outcomes = []
        for seed in job.shards:
            with _run(folder / f"seed{seed}", job, seed, world) as (task, outcome):
                outcomes.append(outcome)
            if outcome.status == "diverged":
                break
        if world.rank != 0:
            return
        diverged = any(outcome.status == "diverged" for outcome in outcomes)
        score = {
            "status": "diverged" if diverged else "finished",
            "iterations": min(outcome.history[-1]["iteration"] for outcome in outcomes),
        }
        means = [_mean_of_last_fifth(outcome.history) for outcome in outcomes]
        added = task.setup.added_columns()
        score_names = SCORES | {column: metric.score_column for column, metric in added.items()}
        for column, name in score_names.items():
            score[name] = sum(mean.get(column, math.nan) for mean in means) / len(means)
        records.write(folder / job.result, score)


def solve(folder: Path, job: records.Solve, world: World) -> None:
    best = optimum.solve(stored_task(job, min(job.shards), world))
    if world.rank == 0:
        save_point(folder / job.result, best)


def _sole_writer(folder: Path, world: World) -> AbstractContextManager[None]:
    """Lock the folder. A run may outlive its Snakemake, and the next one must then wait for it."""
    return locked(folder / ".lock") if world.rank == 0 else nullcontext()


@contextmanager
def _run(
    folder: Path, job: records.Run, seed: int, world: World
) -> Iterator[tuple[Task, loop.Outcome]]:
    """Train on one seed, from any checkpoint in `folder`, and write metrics.csv there.

    That file, and those that the block writes, appear when the block ends.
    """
    is_candidate = isinstance(job, records.Tune)
    job_folder = folder.parent if is_candidate else folder
    seeds = list(job.shards)
    started = time.monotonic()

    def report_progress(spent: float, loss: float) -> None:
        if time.monotonic() - started < QUIET_SECONDS and seed == seeds[0]:
            return
        if (job_folder / state.FILE).exists():  # a run outside the workflow has none
            state.update(job_folder, spent=(seeds.index(seed) + spent) / len(seeds), loss=loss)

    task = stored_task(job, seed, world)
    if world.rank == 0:
        remove_scratch(folder)
        log.info(f"{job.label}, seed {seed}: {world.size} rank(s) on {task.start.device}")
    checkpoint = checkpoint_for(task, folder / state.CHECKPOINT)
    shorter_runs = ShorterRuns(job, task, checkpoint)
    if world.rank == 0:
        shorter_runs.copy_longest_checkpoint()

    outcome = loop.run(task, checkpoint, job.label, report_progress, check_divergence=is_candidate)
    with written_together():
        if world.rank == 0:
            last = outcome.history[-1]
            iterations = int(last["iteration"])
            if outcome.status == "finished":
                shorter_runs.register(iterations, outcome.follows_budget)
            _write_metrics(folder / "metrics.csv", outcome.history)
            log.info(f"{outcome.status} at iteration {iterations}, loss {last['train_loss']:.4g}")
        yield task, outcome


def _columns(history: History) -> list[str]:
    """The last record's: those from an older checkpoint may lack a column that was added since."""
    return list(history[-1])


def _write_metrics(path: Path, history: History) -> None:
    header = _columns(history)
    rows = [{**record, "iteration": int(record["iteration"])} for record in history]
    write_csv(path, header, (map(row.get, header) for row in rows))


def _mean_of_last_fifth(history: History) -> dict[str, float]:
    columns = {
        name: np.array([record.get(name, math.nan) for record in history])
        for name in _columns(history)
    }
    last_fifth = in_window(columns, None)
    with np.errstate(all="ignore"):
        return {name: float(values[last_fifth].mean()) for name, values in columns.items()}
