"""The jobs that optimise: one run, one candidate of a grid on its seeds, or a reference."""

import logging
import math
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from dstorm.analysis.window import in_window
from dstorm.base.io.files import locked, remove_scratch
from dstorm.base.io.spreadsheet import write_csv
from dstorm.base.quantities import SCORES
from dstorm.data.dataset import Dataset
from dstorm.jobs import records, state
from dstorm.jobs.stages.environment import describe_environment
from dstorm.jobs.stages.run_files import stored_task
from dstorm.jobs.stages.shorter_runs import ShorterRuns
from dstorm.network.transport.world import World
from dstorm.training import loop, optimum
from dstorm.training.inputs.weight_files import save_point
from dstorm.training.storage import saved_model
from dstorm.training.storage.fingerprint import checkpoint_for
from dstorm.training.task import Task
from dstorm.training.trained import sparse_export, trained_module

log = logging.getLogger("dstorm")


def train(folder: Path, job: records.Train, world: World) -> None:
    if isinstance(job.method, Path):
        job = job.model_copy(update={"method": records.read(job.method)["method"]})
    with _sole_writer(folder, world):
        task, outcome = _run(folder, job, min(job.shards), world)
        sparse = sparse_export(task, outcome)
        if world.rank:
            return
        dataset = Dataset.open(job.dataset)
        header = saved_model.header_for(folder, job.model, job.study_folder, task, dataset)
        saved_model.save_model(
            folder / saved_model.FILE, trained_module(task, outcome.weights), header
        )
        record: dict[str, Any] = {
            "seed": task.seed,
            "status": outcome.status,
            "iterations": int(outcome.history[-1]["iteration"]),
            "model_nonzeros_pct": round(outcome.nonzeros_pct(), 4),
        }
        if sparse:
            saved_model.save_model(folder / saved_model.SPARSE_FILE, sparse.model, header)
            record["sparse"] = {
                name: one for name, one in sparse.metrics.items() if math.isfinite(one)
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
        document = {"run": record, "method": method, "problem": problem, "environment": environment}
        records.write(folder / job.result, document)
        log.info(f"the saved model has {record['model_nonzeros_pct']:.2f}% non-zeros")


def tune(folder: Path, job: records.Tune, world: World) -> None:
    if isinstance(job.method, Path):
        job = job.model_copy(update={"method": records.read(job.method)["methods"][job.place]})
    with _sole_writer(folder, world):
        outcomes = []
        for seed in job.shards:
            task, outcome = _run(folder / f"seed{seed}", job, seed, world)
            outcomes.append(outcome)
            if outcome.status == "diverged":
                break
        if world.rank:
            return
        means = [_last_fifth(outcome.history) for outcome in outcomes]
        columns = SCORES | {metric.column(): metric.column() for metric in task.setup.metrics}
        score = {
            name: sum(mean[key] for mean in means) / len(means) for key, name in columns.items()
        }
        diverged = any(outcome.status == "diverged" for outcome in outcomes)
        lasted = min(outcome.history[-1]["iteration"] for outcome in outcomes)
        status = {"status": "diverged" if diverged else "finished", "iterations": lasted}
        records.write(folder / job.result, status | score)


def solve(folder: Path, job: records.Solve, world: World) -> None:
    best = optimum.solve(stored_task(job, min(job.shards), world))
    if world.rank == 0:
        save_point(folder / job.result, best)


def _sole_writer(folder: Path, world: World) -> AbstractContextManager[None]:
    """A run may outlive the Snakemake that started it. Its successor waits, and takes over."""
    return nullcontext() if world.rank else locked(folder / ".lock")


def _run(folder: Path, job: records.Run, seed: int, world: World) -> tuple[Task, loop.Outcome]:
    task = stored_task(job, seed, world)
    if world.rank == 0:
        remove_scratch(folder)
        log.info(f"{job.label}, seed {seed}: {world.size} rank(s) on {task.start.device}")
    checkpoint = checkpoint_for(task, folder / state.CHECKPOINT)
    shorter, seeds = ShorterRuns(job, task, checkpoint), list(job.shards)
    if world.rank == 0:
        shorter.borrow()

    def note(spent: float, loss: float) -> None:
        home = folder.parent if isinstance(job, records.Tune) else folder
        if (home / state.FILE).exists():  # a run outside the workflow has none
            state.note(home, spent=(seeds.index(seed) + spent) / len(seeds), loss=loss)

    outcome = loop.run(task, checkpoint, job.label, note, watchful=isinstance(job, records.Tune))
    if world.rank == 0:
        if outcome.status == "finished":
            shorter.add(int(outcome.history[-1]["iteration"]), outcome.follows_budget)
        rows = [{**record, "iteration": int(record["iteration"])} for record in outcome.history]
        write_csv(folder / "metrics.csv", rows[0], (row.values() for row in rows))
        last = rows[-1]
        log.info(
            f"{outcome.status} at iteration {last['iteration']}, loss {last['train_loss']:.4g}"
        )
    return task, outcome


def _last_fifth(history: list[dict[str, float]]) -> dict[str, float]:
    columns = {name: np.array([record[name] for record in history]) for name in history[0]}
    chosen = in_window(columns, None)
    with np.errstate(all="ignore"):
        return {name: float(values[chosen].mean()) for name, values in columns.items()}
