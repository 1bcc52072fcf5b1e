"""Faults that show only against the data: models that do not fit it, and shards too small."""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dstorm.base.errors import DstormError, Faults
from dstorm.base.plugins import blamed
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
from dstorm.problem.problem import Problem
from dstorm.problem.samples.sampling import Resident
from dstorm.study.checks import Checker, Found, beyond
from dstorm.study.schema import Tuning, Window
from dstorm.training import optimum
from dstorm.training.assembly import ONLY_EVALUATED, make_task
from dstorm.training.default_loss import default_loss
from dstorm.training.inputs.prepared import dealt, dense_inputs
from dstorm.training.run_options import Budget
from dstorm.training.setup import Setup

TRIAL_ITERATIONS, TRIAL_ROWS = 32, 16


def against_data(checker: Checker, parts: dict[str, Any]) -> Found:
    faults = Faults()
    dataset = faults.attempt("data", checker.dataset, parts) if "data" in parts else None
    if dataset is None:
        return faults.found
    topology = "graph" in parts and Faults().attempt("", checker.topology, parts["graph"])
    if "model" in parts:
        layout = faults.attempt("model", _try_model, parts, dataset)
        if layout and "regularizer" in parts:
            faults.attempt("regularizer", parts["regularizer"].bind, layout)
        # Only an experiment that is valid as a whole has a `start`.
        if topology and not faults.found and "start" in parts and not checker.point_faults(parts):
            faults.attempt("", _try_run, parts, dataset, topology, checker.folder)
    if topology and "partition" in parts:
        faults.attempt("partition", _against_shards, parts, dataset, topology, faults)
    return faults.found


def _against_shards(
    parts: dict[str, Any], dataset: Dataset, topology: Topology, faults: Faults
) -> None:
    def sizes(seeds: list[int], set_aside: float) -> list[int]:
        splits = (split(parts["partition"], dataset, topology.agents, s, set_aside) for s in seeds)
        return [len(rows) for shards in splits for rows in shards.rows]

    seeds, tuning = parts.get("seeds", 1), parts.get("tuning", Tuning())
    shards = sizes(list(range(seeds)) if isinstance(seeds, int) else seeds, 0.0)
    if (
        dataset.group_names
        and topology.names
        and not (parts["data"].python or parts["data"].synthetic)
    ):
        _same_agents(dataset.group_names, topology.names)
    any_tuned = any(grid.tuned for grid in parts["methods"].values())
    tuning_shards = sizes(tuning.seed_list(), tuning.set_aside()) if any_tuned else []
    for label, grid in parts["methods"].items():
        smallest = min(shards + tuning_shards * bool(grid.tuned))
        for method in grid.candidates:
            faults.extend(f"methods.{label}", method.batch_faults(smallest))
        if "budget" in parts and parts.get("window") and not grid.tuned:
            mean = sum(shards) // len(shards)
            arguments = grid.candidates[0], parts["budget"], parts["window"], mean
            faults.attempt(f"window (for {label})", _reaches_window, *arguments)


def _same_agents(sites: list[str], nodes: list[str]) -> None:
    """Sites become agents in sorted order, so named nodes must be those sites, in that order."""
    unlike = [(a, b) for a, b in zip(sites, nodes, strict=True) if a.casefold() != b.casefold()]
    if unlike and not all(node.isdecimal() for node in nodes):
        site, node = unlike[0]
        raise DstormError(
            f"the site '{site}' would become the graph's node '{node}': give the graph the"
            f" column's values as its nodes, in this order: {', '.join(sites):.200}"
        )


def _try_model(parts: dict[str, Any], dataset: Dataset) -> Layout:
    """With the usual loss and one target for each row, the model's outputs are known."""
    shape = dataset.shape
    with blamed(f"fails on samples of shape {shape}"):
        module = build_module(parts["model"], shape, dataset.outputs, seed=0)
    if not isinstance(module, torch.nn.Module):
        raise DstormError(f"`build` must return an nn.Module, not {module!r:.60}")
    usual = not parts.get("loss") and "start" in parts and np.ndim(dataset.train_targets) == 1
    inputs, found = dense_inputs(dataset.preparation, dataset.train_inputs, slice(2)).float(), None
    with suppress(Exception):  # it may need another type, which a run finds
        found = list(module.eval()(inputs).shape[1:])
    if usual and found not in (None, [dataset.outputs]):
        raise DstormError(f"should give {dataset.outputs} outputs a sample, not {found}")
    return Layout(module)


def _try_run(parts: dict[str, Any], dataset: Dataset, topology: Topology, folder: Path) -> None:
    """Assemble a run on a few rows for each agent, and take its metrics once."""
    keys: dict[str, Any] = {key: parts[key] for key in Setup.model_fields} | {
        "loss": parts["loss"] or default_loss(dataset)
    }
    if parts["loss"] is None and dataset.task == "no targets":
        raise DstormError(
            'data without targets needs a `loss` of your own: {kind: "file.py:Class"}'
        )
    keys |= {"network": None, "record_every": 1}
    rows = np.linspace(0, dataset.train_rows - 1, TRIAL_ROWS).astype(int)
    few = Shards([rows] * topology.agents, rows, rows[:0])
    dtype, seeds = getattr(torch, parts["dtype"]), parts["seeds"]
    data, test = dealt(dataset, few, range(1), dtype)
    task = make_task(
        parts["model"], [data[0]] * topology.agents, topology, ONLY_EVALUATED, iterations=1,
        test=test, seed=0 if isinstance(seeds, int) else seeds[0], dtype=dtype, folder=folder,
        outputs=dataset.outputs, execution={"device": "cpu", "fast_paths": False}, **keys,
    )  # fmt: skip
    if task.setup.needs_reference() and task.reference is None:
        optimum.check_convex(task)
        task.reference = task.start[0]
    start, _, _, evaluator = task.assemble()
    if unsaved := evaluator.autograd.buffers.moving - task.module.state_dict().keys():
        raise DstormError(
            f"training updates the buffer '{min(unsaved)}', which a saved model would lack: make"
            " it persistent"
        )
    if task.setup.metrics:
        evaluator(start, start)


def _reaches_window(method: Method, budget: Budget, window: Window, shard: int) -> None:
    """Between passes and iterations, count the passes of a few trial iterations."""
    if {window.given()[0], budget.given()[0]} != {"passes", "iterations"}:
        return
    alone = topology_of({"kind": "complete", "agents": 1})
    if any(method.faults(alone, budget.iterations)):
        return
    module, x, zeros = torch.nn.Linear(1, 1, bias=False), torch.ones(1, 1), torch.zeros(shard, 1)
    backend = Autograd(module, LOSSES.build("mse"))
    data = Resident((zeros, zeros), [shard], range(1), seed=0)
    problem = Problem(
        data, backend, lambda rows, _: rows, range(1), 0, budget.iterations, 1.0, lambda: 0.0
    )
    network = Network(alone, World(), x, rounds=1, centralized=method.centralized)
    state, passes = method.init(x, problem, network), [problem.passes()]
    for k in range(TRIAL_ITERATIONS):
        state = method.update(state, k, problem, network)
        passes.append(problem.passes())
    # Large gradients come first, so the mean cost is an upper bound; the cheapest, a lower one.
    if window.passes and budget.iterations:
        most = passes[0] + (passes[-1] - passes[0]) / TRIAL_ITERATIONS * budget.iterations
        if window.passes[1] > most * (1 + 1e-9):
            raise DstormError(beyond(window.passes[1], f"at most {most:.4g} passes"))
    cheapest = min(after - before for before, after in pairwise(passes))
    if window.iterations and budget.passes and cheapest > 0:
        most = budget.passes / cheapest + 1
        if window.iterations[1] > most:
            raise DstormError(beyond(window.iterations[1], f"at most {most:.0f} iterations"))
