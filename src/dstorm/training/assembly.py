"""From a run's parts to the task that the loop takes. Studies and the library both come here."""

import copy
import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError, Faults
from dstorm.graphs.kinds import topology_of
from dstorm.methods import METHODS, Method
from dstorm.network.world import World
from dstorm.problem.backend import Loss
from dstorm.problem.layout import Layout
from dstorm.problem.regularizers import REGULARIZERS, Regularizer
from dstorm.problem.sampling import Resident
from dstorm.training import supplied
from dstorm.training.devices import activate, choose_device
from dstorm.training.run_options import Budget, Execution
from dstorm.training.task import Task


def make_task(
    model: nn.Module,
    data: Sequence[Any] | Mapping[int, Any],
    graph: Any,
    method: Method | Mapping[str, Any],
    regularizer: Regularizer | Mapping[str, Any] | str = "none",
    loss: Loss = nn.functional.cross_entropy,
    iterations: int | None = None,
    passes: float | None = None,
    test: Any = None,
    evaluation: Any = None,
    record_every: int = 100,
    seed: int = 0,
    execution: Mapping[str, Any] | None = None,
    world: World | None = None,
    start: Tensor | None = None,
) -> Task:
    """The arguments are those of `dstorm.train`. `start` has a row for each agent of this rank."""
    world = world or World()
    faults = Faults()
    topology = faults.attempt("graph", topology_of, graph)
    rule = faults.attempt("method", METHODS.build, method)
    penalty = faults.attempt("regularizer", REGULARIZERS.build, regularizer)
    options = faults.attempt("execution", Execution.parse, execution or {})
    budget = None
    if iterations is not None or passes is not None:
        budget = faults.attempt("", Budget.parse, {"iterations": iterations, "passes": passes})
    if record_every < 1:
        faults.add("record_every", "should be at least 1")
    if seed < 0:
        faults.add("seed", "should be at least 0")
    faults.raise_any()

    if world.rank == 0:
        for note in topology.notes:
            logging.getLogger("dstorm").warning(f"graph: {note}")
    if "threads" in options.model_fields_set or (
        world.size > 1 and "OMP_NUM_THREADS" not in os.environ
    ):
        torch.set_num_threads(options.threads)  # else every rank would take all the cores
    device = choose_device(options.device, world.node_rank())
    activate(device)
    module = _shared_copy(model, world).to(device)
    own = world.agents(topology.agents)
    row = Layout(module).read(module)
    start = row.repeat(len(own), 1) if start is None else start.to(row)
    source = supplied.agent_data(data, evaluation, start, topology.agents, world, seed)
    if isinstance(source, Resident) and budget is None:
        raise DstormError("give a budget: iterations or passes")
    if not isinstance(source, Resident) and passes is not None:
        raise DstormError("a stream has no passes: give iterations, or no budget at all")
    evaluation, test = (
        supplied.portions(common, start, topology.agents, own) for common in (evaluation, test)
    )
    return Task(
        module, loss, penalty, rule, topology, world, source, start, evaluation, test, budget,
        record_every, seed, options,
    )  # fmt: skip


def _shared_copy(model: nn.Module, world: World) -> nn.Module:
    """Rank 0's module on every rank: an unseeded script gives each rank other weights."""
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise DstormError("the model has no trainable parameters")
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise DstormError("the model has lazy layers: call it once on some inputs first")
    module = copy.deepcopy(model).cpu()
    if world.size > 1:
        module.load_state_dict(world.broadcast(module.state_dict()))
    return module
