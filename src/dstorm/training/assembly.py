"""From a run's parts to the task that the loop takes. Studies and the library both come here."""

import logging
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError, Faults
from dstorm.base.plugins import blamed
from dstorm.graphs.kinds import topology_of
from dstorm.methods import METHODS
from dstorm.network.transport.world import World
from dstorm.problem.gradients.autograd import CHANGES_WEIGHTS, Autograd
from dstorm.problem.layout import Layout
from dstorm.problem.losses import LOSSES, Logistic, Loss
from dstorm.problem.models import MODELS, Model, build_module
from dstorm.problem.module_state import borrowed, check_not_lazy
from dstorm.problem.samples.sampling import Resident
from dstorm.problem.samples.trees import leaves, mapped
from dstorm.training import agreement
from dstorm.training.devices import activate, choose_device
from dstorm.training.inputs import input_types, weight_files
from dstorm.training.inputs.user_data import UserData
from dstorm.training.link_checks import conditions_for
from dstorm.training.run_options import Budget, Execution, StoredPoint
from dstorm.training.setup import Setup
from dstorm.training.task import Task

ONLY_EVALUATED = {"kind": "central-sgd", "step": 1, "batch": 1}
"""A method that suits any task, for one that is never trained."""


def make_task(
    model: Any,
    data: Any,
    graph: Any,
    method: Any,
    regularizer: Any = "none",
    *,
    iterations: int | None = None,
    passes: float | None = None,
    budget: Any = None,
    test: Any = None,
    evaluation: Any = None,
    seed: int = 0,
    dtype: torch.dtype | None = None,
    execution: Any = None,
    world: World | None = None,
    folder: Path = Path(),
    outputs: int | None = None,
    **keys: Any,
) -> Task:
    """The arguments are those of `dstorm.train`, and the other `keys` those of a `Setup`.

    A module is taken over, not copied. A recipe for one is built with this many `outputs`. Files
    are looked up in `folder`.
    """
    world, faults = world or World(), Faults()
    arrays = {
        key: keys.pop(key) for key in ("start", "reference") if hasattr(keys.get(key), "shape")
    }
    topology = faults.attempt("graph", topology_of, graph)
    rule = faults.attempt("method", METHODS.build, method, folder)
    setup = faults.attempt("", Setup.build, keys | {"regularizer": regularizer}, folder)
    options = faults.attempt("execution", Execution.parse, execution or {})
    recipe: Any = (
        None
        if isinstance(model, nn.Module)
        else faults.attempt("model", MODELS.build, model, folder)
    )
    if iterations is not None or passes is not None:
        if budget is not None:
            faults.add("budget", "cannot stand beside `iterations` or `passes`")
        budget = faults.attempt("", Budget.parse, {"iterations": iterations, "passes": passes})
    elif budget is not None:
        budget = faults.attempt("budget", Budget.parse, budget)
    if not (hasattr(seed, "__index__") and seed >= 0):
        faults.add("seed", "should be a whole number, at least 0")
    conditions = (
        rule and setup and faults.attempt("", conditions_for, rule, setup.network, folder, "method")
    )
    faults.raise_any()

    given = {
        "method": rule,
        "budget": budget,
        "seed": seed,
        "the graph's weights": topology.weights,
    }
    if world.size > 1:
        agreement.require_same(agreement.describe(given | dict(setup) | arrays, nn.Module()), world)
    device = _enter_device(options, world)
    for note in topology.notes if world.rank == 0 and topology is not graph else ():
        logging.getLogger("dstorm").warning(f"graph: {note}")
    user_data = UserData(data, evaluation, test, topology.agents, world, seed)
    loss = setup.loss or LOSSES.build(nn.functional.cross_entropy)

    def built(agent: int) -> nn.Module:
        return _built(recipe, user_data, loss, outputs, seed, agent)

    if recipe and outputs is None:
        outputs = _outputs_needed(user_data, world)
    module = _checked(built(0) if recipe else model).to(device=device, dtype=dtype)
    if world.size > 1:
        agreement.share_tensors(module, world)
    for key, point in (("start", setup.start), ("reference", setup.reference)):
        if isinstance(point, StoredPoint):
            arrays[key] = point.path(key, seed, folder)
    rows = (
        weight_files.rows_from(arrays["start"], module, topology.agents, "start")
        if "start" in arrays
        else None
    )
    row, own = Layout(module).read(module), user_data.own
    if setup.start == "independent":
        if not recipe:
            raise DstormError(
                "independent starts need a model that dstorm can build again, such as {'kind':"
                " 'mlp'}: with a module, pass `start` as an array with a row for each agent"
            )
        start = torch.stack([Layout(module).read(built(agent)) for agent in own]).to(row)
    else:
        start = (row if rows is None else rows).expand(topology.agents, -1)[own.start : own.stop]
        start = start.to(row).clone(memory_format=torch.contiguous_format)
    reference = None
    if "reference" in arrays:
        with borrowed(module):
            reference = weight_files.rows_from(arrays["reference"], module, 1, "reference")[0].to(
                device
            )

    parts = {
        "model": module,
        "loss": loss,
        "columns": len(setup.metrics),
        "network": conditions,
        "the graph's rounds": (topology.form, *topology.period),
    }
    parts |= {key: getattr(setup, key) for key in ("penalty", "sampling", "augment", "metrics")}
    description = agreement.describe(parts, module)
    common = {"test": user_data.test, "evaluation": user_data.evaluation, "start": rows}
    if world.size > 1:
        agreement.require_same(description | agreement.describe(common, module), world)
    example = input_types.fitted(module, loss, mapped(lambda x: x.to(device), user_data.example))
    source = user_data.training(example, setup.sampling == "with_replacement")
    evaluation, test = user_data.common(example)
    task = Task(
        module, loss, setup, rule, topology, world, source, example, start, evaluation, test,
        budget, seed, options, description, conditions, reference, user_data.sparse,
    )  # fmt: skip
    _check(task)
    return task


def _enter_device(options: Execution, world: World) -> torch.device:
    if "threads" in options.model_fields_set or (
        world.size > 1 and "OMP_NUM_THREADS" not in os.environ
    ):
        torch.set_num_threads(options.threads)  # else every rank would take all the cores
    device = choose_device(options.device, world)
    activate(device, options.tf32)
    return device


def _outputs_needed(user_data: UserData, world: World) -> int:
    """One for each class, or each target, or each feature."""
    inputs, targets = user_data.example
    if isinstance(targets, Tensor) and not targets.is_floating_point():
        return 1 + max(world.all_gather(max(int(labels.max()) for _, labels in user_data.sets())))
    return leaves((targets, inputs))[0][0].numel()


def _built(
    recipe: Model, user_data: UserData, loss: Loss, outputs: int | None, seed: int, agent: int
) -> nn.Module:
    inputs, targets = user_data.example
    if not isinstance(inputs, Tensor):
        raise DstormError("a model is built for one array of inputs: for several, pass a module")
    if isinstance(loss, Logistic) and isinstance(targets, Tensor):
        outputs = targets[0].numel()
    with blamed("the model cannot be built"):
        return build_module(recipe, inputs.shape[1:], outputs or 1, seed, agent)


def _checked(module: nn.Module) -> nn.Module:
    if not isinstance(module, nn.Module):
        raise DstormError(f"a model's `build` must return an nn.Module, not {module!r:.60}")
    check_not_lazy(module)
    trainable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if not trainable:
        raise DstormError("the model has no trainable parameters")
    if any(parameter.is_complex() or parameter.is_sparse for parameter in trainable):
        raise DstormError(
            "the model has complex or sparse parameters: store them as dense real ones, and use"
            " torch.view_as_complex or a mask in `forward`"
        )
    if any(getattr(layer, "max_norm", None) for layer in module.modules()):
        raise DstormError(CHANGES_WEIGHTS)
    return module


def _check(task: Task) -> None:
    setup, sets = task.setup, [one for one in (task.evaluation, task.test) if one]
    if isinstance(task.data, Resident):
        sets += task.data.shards()
        if task.budget is None:
            raise DstormError("give a budget: iterations or passes")
    elif any(getattr(one, "passes", None) for one in (task.budget, setup.record_every)):
        raise DstormError("a stream has no passes: count in iterations, or give no budget at all")
    elif setup.sampling != "with_replacement":
        raise DstormError("a stream is read in its own order: leave `sampling` out")
    if task.reference is not None and not setup.needs_reference():
        raise DstormError(
            "`reference` has an effect only with the metric suboptimality or distance"
        )
    if setup.augment:
        setup.augment.check(task.example)
    with borrowed(task.module):
        autograd = Autograd(task.module, task.loss)
        input_types.check_targets(autograd, task.start[0], task.example, sets)
