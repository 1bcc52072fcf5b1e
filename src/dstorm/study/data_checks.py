"""Faults that show only against the data: models that do not fit it, and shards too small.

As in `checks.py`, `parts` holds those sections of an experiment that are valid so far.
"""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dstorm.base.errors import DstormError, Faults
from dstorm.base.plugins import blamed
from dstorm.base.quantities import has_reached
from dstorm.data.dataset import Dataset
from dstorm.data.partitions import Shards, split
from dstorm.graphs.kinds import topology_of
from dstorm.graphs.topology import Topology
from dstorm.methods import Method
from dstorm.network.network import Network
from dstorm.network.transport.world import World
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.layout import Layout
from dstorm.problem.losses import LOSSES
from dstorm.problem.models import build_module
from dstorm.problem.outputs import logits_of
from dstorm.problem.problem import Problem
from dstorm.problem.samples.sources import ResidentShards
from dstorm.problem.samples.trees import call, mapped
from dstorm.study.checks import Checker, Found, beyond
from dstorm.study.schema import Tuning, Window
from dstorm.training.assembly import task_from_dataset
from dstorm.training.inputs.prepared import dense_inputs
from dstorm.training.inputs.sites import check_sites
from dstorm.training.run_options import Budget
from dstorm.training.setup import Setup
from dstorm.training.solvers import optimum
from dstorm.training.spec import ONLY_EVALUATED, RunSpec
from dstorm.training.task import Task

TRIAL_ROWS = 16
TRIAL_ITERATIONS = 32


def data_faults(checker: Checker, parts: dict[str, Any]) -> Found:
    """An experiment's faults that need its data to be seen; none if it has yet to be downloaded."""
    faults = Faults()
    dataset = faults.attempt("data", checker.dataset, parts) if "data" in parts else None
    if dataset is None:
        return faults.found
    # The graph's own faults have been reported already.
    topology = Faults().attempt("", checker.topology, parts["graph"]) if "graph" in parts else None
    if "model" in parts:
        layout = faults.attempt("model", _try_model, parts, dataset)
        if layout and "regularizer" in parts:
            faults.attempt("regularizer", parts["regularizer"].bind, layout)
        if topology and _is_complete(parts) and not (faults.found or checker.point_faults(parts)):
            faults.attempt("", _try_metrics, parts, dataset, topology, checker.folder)
    if topology and "partition" in parts:
        faults.attempt("partition", _against_shards, parts, dataset, topology, faults)
    return faults.found


def trial_task(
    parts: dict[str, Any], dataset: Dataset, topology: Topology, folder: Path, rows: int
) -> Task:
    """The task that a job would make for `parts["method"]`, but on the CPU and on few `rows`.

    All agents, and the test set, have the same rows. The start stands in for any optimum.
    """
    spec = RunSpec.parse(
        model=parts["model"],
        graph=topology,
        method=parts["method"],
        budget=parts["budget"],
        seed=_seeds(parts)[0],
        dtype=parts["dtype"],
        execution={"device": "cpu", "fast_paths": False},
        folder=folder,
        **{key: parts[key] for key in Setup.model_fields},
    )
    chosen = np.linspace(0, dataset.train_rows - 1, rows).astype(int)
    shards = Shards(rows=[chosen] * topology.agents, validation=chosen, remainder=chosen[:0])
    task = task_from_dataset(spec, dataset, shards)
    if task.setup.needs_reference() and task.reference is None:
        task.reference = task.start[0]
    return task


def _is_complete(parts: dict[str, Any]) -> bool:
    """Only an experiment that is valid as a whole has its defaults, such as `start`, filled in."""
    return "start" in parts


def _seeds(parts: dict[str, Any]) -> list[int]:
    seeds = parts.get("seeds", 1)
    return list(range(seeds)) if isinstance(seeds, int) else seeds


def _try_model(parts: dict[str, Any], dataset: Dataset) -> Layout:
    """Build the model, and count its outputs where the number that it needs is known."""
    with blamed(f"fails on samples of shape {dataset.shape}"):
        module = build_module(parts["model"], dataset.shape, dataset.outputs, seed=0)
    if not isinstance(module, torch.nn.Module):
        raise DstormError(f"`build` must return an nn.Module, not {module!r:.60}")
    inputs = dense_inputs(dataset.preparation, dataset.train_inputs, slice(2))
    inputs = mapped(lambda part: part.float() if part.is_floating_point() else part, inputs)
    outputs = None
    with suppress(Exception):  # it may need another type, which a run finds
        outputs = list(logits_of(call(module.eval(), inputs)).shape[1:])
    # Any run refuses too few. A study refuses spare ones too: its predictions must name a class.
    has_default_loss = _is_complete(parts) and not parts.get("loss")
    has_one_target = np.ndim(dataset.train_targets) == 1
    if has_default_loss and has_one_target and outputs not in (None, [dataset.outputs]):
        raise DstormError(f"should give {dataset.outputs} outputs a sample, not {outputs}")
    return Layout(module)


def _try_metrics(parts: dict[str, Any], dataset: Dataset, topology: Topology, folder: Path) -> None:
    """Assemble the problem, without any method or network of the study, and evaluate it once."""
    untrained = {
        "method": ONLY_EVALUATED,
        "budget": {"iterations": 1},
        "network": None,
        "record_every": 1,
    }
    task = trial_task(parts | untrained, dataset, topology, folder, rows=TRIAL_ROWS)
    if task.setup.needs_reference() and task.setup.reference is None:
        optimum.check_convex(task)
    start, _, _, evaluator = task.assemble()
    if unsaved := evaluator.autograd.buffers.moving - task.module.state_dict().keys():
        raise DstormError(
            f"training updates the buffer '{min(unsaved)}', which a saved model would lack: make"
            " it persistent"
        )
    if task.setup.metrics:
        evaluator(start, start)


def _against_shards(
    parts: dict[str, Any], dataset: Dataset, topology: Topology, faults: Faults
) -> None:
    """Raise the partition's own faults, and add those of the methods and the window to `faults`."""

    def shard_sizes(seeds: list[int], set_aside: float) -> list[int]:
        sizes = []
        for seed in seeds:
            shards = split(parts["partition"], dataset, topology.agents, seed, set_aside)
            check_sites(shards, topology)
            sizes += [len(rows) for rows in shards.rows]
        return sizes

    sizes = shard_sizes(_seeds(parts), 0.0)
    tuning = parts.get("tuning", Tuning())
    any_tuned = any(grid.tuned for grid in parts["methods"].values())
    tuning_sizes = shard_sizes(tuning.seed_list(), tuning.set_aside()) if any_tuned else []
    budget = parts.get("budget")
    window = parts.get("window")
    for label, grid in parts["methods"].items():
        smallest = min(sizes + tuning_sizes if grid.tuned else sizes)
        for method in grid.candidates:
            faults.extend(f"methods.{label}", method.batch_faults(smallest))
        if budget and window and not grid.tuned:
            mean_size = sum(sizes) // len(sizes)
            key = f"window (for {label})"
            faults.attempt(key, _check_window, grid.candidates[0], budget, window, mean_size)


def _check_window(method: Method, budget: Budget, window: Window, shard_size: int) -> None:
    """Refuse a window in passes that a budget in iterations cannot reach, and the reverse."""
    if {window.given()[0], budget.given()[0]} != {"passes", "iterations"}:
        return
    one_agent = topology_of({"kind": "complete", "agents": 1})
    if any(method.faults(one_agent, budget.iterations)):
        return
    passes = _trial_passes(method, one_agent, budget.iterations, shard_size)
    # Large gradients come first, so the mean cost is an upper bound; the cheapest, a lower one.
    if window.passes and budget.iterations:
        most = passes[0] + (passes[-1] - passes[0]) / TRIAL_ITERATIONS * budget.iterations
        if not has_reached(most, window.passes[1]):
            raise DstormError(beyond(window.passes[1], f"at most {most:.4g} passes"))
    cheapest = min(after - before for before, after in pairwise(passes))
    if window.iterations and budget.passes and cheapest > 0:
        most = budget.passes / cheapest + 1
        if window.iterations[1] > most:
            raise DstormError(beyond(window.iterations[1], f"at most {most:.0f} iterations"))


def _trial_passes(
    method: Method, one_agent: Topology, iterations: int | None, shard_size: int
) -> list[float]:
    """The passes used after `init` and after each trial iteration, on a problem of one weight."""
    zeros = torch.zeros(shard_size, 1)
    problem = Problem(
        data=ResidentShards((zeros, zeros), [shard_size], range(1), seed=0),
        backend=Autograd(torch.nn.Linear(1, 1, bias=False), LOSSES.build("mse")),
        prox=lambda rows, _: rows,
        own=range(1),
        seed=0,
        iterations=iterations,
        loss_scale=1.0,
        spent=lambda: 0.0,
    )
    start = torch.ones(1, 1)
    network = Network(one_agent, World(), start, rounds=1, centralized=method.centralized)
    state = method.init(start, problem, network)
    passes = [problem.passes()]
    for k in range(TRIAL_ITERATIONS):
        state = method.update(state, k, problem, network)
        passes.append(problem.passes())
    return passes
