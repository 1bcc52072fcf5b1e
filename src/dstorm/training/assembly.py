"""From a `RunSpec` and data to the `Task` that the loop trains. Every run is made here."""

import logging
import os
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.user_code import is_users
from dstorm.data.dataset import Dataset
from dstorm.data.partitions import Shards
from dstorm.network.transport.distributed import with_transport
from dstorm.network.transport.world import World
from dstorm.problem.gradients.autograd import CHANGES_WEIGHTS, Autograd
from dstorm.problem.layout import Layout
from dstorm.problem.losses import Logistic, Loss
from dstorm.problem.models import build_module
from dstorm.problem.module_state import borrowed, check_not_lazy, warn_of_evaluation_mode
from dstorm.problem.samples.sources import ResidentShards
from dstorm.problem.samples.trees import leaves, mapped
from dstorm.training import agreement
from dstorm.training.devices import activate, choose_device
from dstorm.training.formats import frozen_base
from dstorm.training.inputs import input_types, weight_files
from dstorm.training.inputs.default_loss import loss_for
from dstorm.training.inputs.prepared import read_shards
from dstorm.training.inputs.sites import in_node_order
from dstorm.training.inputs.user_data import UserData
from dstorm.training.run_options import Execution, StoredPoint
from dstorm.training.spec import RunSpec
from dstorm.training.task import Task

_NOT_DESCRIBED = {"loss", "regularizer", "start", "batch_norm", "record_every", "reference", "save"}
"""Keys of `Setup` that a checkpoint compares in another way, or that do not change the steps."""


def make_task(
    spec: RunSpec,
    data: Any,
    *,
    test: Any = None,
    evaluation: Any = None,
    world: World | None = None,
    dataset: Dataset | None = None,
) -> Task:
    """Check a run against its data, and put both on the device. Every rank must call this.

    Args:
        spec: The run's settings.
        data: Each agent's data. This, `test` and `evaluation` are as `dstorm.train` takes them.
        world: The ranks; unset, this process alone.
        dataset: The prepared data that `data` was read from, which knows its classes.
    """
    world = world or World()
    _require_same_settings(spec, world)
    device = _enter_device(spec.execution, world, spec.model)
    world = with_transport(world, spec.execution.transport, device)
    input_types.check_no_autocast(device)
    _log_graph_notes(spec, world)
    agents = spec.topology.agents
    user_data = UserData(
        data,
        evaluation=evaluation,
        test=test,
        agents=agents,
        world=world,
        seed=spec.seed,
        model=spec.model,
    )

    outputs = dataset.outputs if dataset else None
    if outputs is None and not isinstance(spec.model, nn.Module):
        outputs = _outputs_needed(user_data)
    result_device = _result_device(spec, user_data)
    module = _module_on_device(spec, user_data, outputs, device)
    given_start = _read_start(spec, module)
    start = _local_start(spec, module, given_start, user_data, outputs)
    reference = _read_reference(spec, module, device)
    loss = loss_for(spec.setup.loss, user_data, module, device, dataset)

    description = _describe_problem(spec, module, loss)
    if world.size > 1:
        common = {"test": user_data.test, "evaluation": user_data.evaluation, "start": given_start}
        agreement.require_same(description | agreement.describe(common, module), world)
    example = mapped(lambda part: part.to(device), user_data.example)
    example = input_types.with_working_types(module, loss, example, spec.setup.autocast_type())
    is_harmless = partial(input_types.padding_is_harmless, module, loss, spec.setup.autocast_type())
    user_data.confirm_padding(is_harmless, example)
    task = Task(
        module=module,
        loss=loss,
        setup=spec.setup,
        method=spec.method,
        topology=spec.topology,
        world=world,
        data=user_data.training_data(example, spec.setup.sampling == "with_replacement"),
        example=example,
        start=start,
        evaluation=user_data.evaluation_set(example),
        test=user_data.test_set(example),
        budget=spec.budget,
        seed=spec.seed,
        execution=spec.execution,
        description=description,
        conditions=spec.conditions,
        reference=reference,
        sparse=user_data.sparse,
        users_module=isinstance(spec.model, nn.Module),
        result_device=result_device,
    )
    _check_task(task)
    return task


def task_from_dataset(
    spec: RunSpec,
    dataset: Dataset,
    shards: Shards,
    *,
    world: World | None = None,
    tested: bool = True,
    test: Any = None,
    evaluation: Any = None,
) -> Task:
    """`make_task` for prepared data, of which a rank reads only its own agents' shards.

    The test set is `test` if that is given. Otherwise, if the run is `tested`, it is the
    partition's validation rows, or else the data's test rows. Every rank must call this.
    """
    world = world or World()
    shards = in_node_order(shards, spec.topology, warn=world.rank == 0)
    data, held_out = read_shards(
        dataset, shards, world.agents(spec.topology.agents), spec.data_dtype
    )
    if test is None and tested:
        test = held_out
    return make_task(spec, data, test=test, evaluation=evaluation, world=world, dataset=dataset)


def _check_module(module: nn.Module) -> None:
    """Refuse a module whose weights cannot be trained as one row of real numbers."""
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


def _require_same_settings(spec: RunSpec, world: World) -> None:
    if world.size == 1:
        return
    settings = {
        "method": spec.method,
        "budget": spec.budget,
        "seed": spec.seed,
        "the graph's weights": spec.topology.weights,
        **dict(spec.setup),
        **spec.weight_arrays,
    }
    agreement.require_same(agreement.describe(settings, nn.Module()), world)


def _log_graph_notes(spec: RunSpec, world: World) -> None:
    if world.rank == 0:
        for note in spec.graph_notes:
            logging.getLogger("dstorm").warning(f"graph: {note}")


def _enter_device(execution: Execution, world: World, model: object) -> torch.device:
    """Set PyTorch's threads, and choose and activate this rank's device."""
    ranks_would_take_all_cores = world.size > 1 and "OMP_NUM_THREADS" not in os.environ
    if "threads" in execution.model_fields_set or ranks_would_take_all_cores:
        torch.set_num_threads(execution.threads)
    device = choose_device(execution.device, world, model)
    activate(device, execution.tf32)
    return device


def _outputs_needed(data: UserData) -> int:
    """One output for each class, or each target, or without targets each feature."""
    inputs, targets = data.example
    if isinstance(targets, Tensor) and not targets.is_floating_point():
        largest_label = max(int(labels.max()) for _, labels in data.all_sets())
        return 1 + max(data.world.all_gather(largest_label))
    first_array = leaves((targets, inputs))[0]
    return first_array[0].numel()


def _result_device(spec: RunSpec, data: UserData) -> torch.device:
    """Where the user's module lies before the run; for a model from a recipe, where the data is."""
    if isinstance(spec.model, nn.Module):
        return next((part.device for part in spec.model.parameters()), torch.device("cpu"))
    return leaves(data.training_sets()[0])[0].device


def _module_on_device(
    spec: RunSpec, data: UserData, outputs: int | None, device: torch.device
) -> nn.Module:
    """The module that the run works on, with rank 0's tensors on every rank."""
    module = _module_of_agent(spec, data, outputs, agent=0)
    _check_module(module)
    if data.world.rank == 0:
        warn_of_evaluation_mode(module)
    module = module.to(device=device, dtype=spec.dtype)
    if data.world.size > 1:
        agreement.share_tensors(module, data.world)
    return module


def _module_of_agent(spec: RunSpec, data: UserData, outputs: int | None, agent: int) -> nn.Module:
    """The user's module, or one from the recipe with this agent's random start."""
    if isinstance(spec.model, nn.Module):
        return spec.model
    inputs, targets = data.example
    if not (isinstance(inputs, Tensor) or is_users(type(spec.model))):
        raise DstormError("a built-in model takes one array of inputs: for several, write your own")
    if isinstance(spec.setup.loss, Logistic) and isinstance(targets, Tensor):
        outputs = targets[0].numel()
    with blamed("the model cannot be built"):
        shape = leaves(inputs)[0].shape[1:]
        return build_module(spec.model, shape, outputs or 1, spec.seed, agent)


def _weights_source(spec: RunSpec, key: str) -> Path | Any | None:
    """The file or array that was given as `start` or `reference`, if any."""
    point = getattr(spec.setup, key)
    if isinstance(point, StoredPoint):
        return point.path(key, spec.seed, spec.folder)
    return spec.weight_arrays.get(key)


def _read_start(spec: RunSpec, module: nn.Module) -> Tensor | None:
    """One row, or one for each agent of the graph. A saved model is loaded into `module`."""
    source = _weights_source(spec, "start")
    if source is None:
        return None
    # The saved model of such a run is later completed from the recipe, without the start file.
    needs_own_base = spec.setup.save == "trainable" and not isinstance(spec.model, nn.Module)
    trained = frozen_base.trained_names(module, with_buffers=True)
    base = frozen_base.base_checksum(module, trained) if needs_own_base else None
    rows = weight_files.read_rows(source, module, agents=spec.topology.agents, key="start")
    if needs_own_base and frozen_base.base_checksum(module, trained) != base:
        raise DstormError(
            "the start file has other frozen weights than the model is built with, and `save:"
            " trainable` would lose them: load them in the model's `build`, or leave `save` out"
        )
    return rows


def _read_reference(spec: RunSpec, module: nn.Module, device: torch.device) -> Tensor | None:
    source = _weights_source(spec, "reference")
    if source is None:
        return None
    with borrowed(module):
        return weight_files.read_rows(source, module, agents=1, key="reference")[0].to(device)


def _local_start(
    spec: RunSpec, module: nn.Module, given: Tensor | None, data: UserData, outputs: int | None
) -> Tensor:
    """This rank's starting weights: (local agents, parameters), of the module's type."""
    layout = Layout(module)
    weights = layout.read(module)
    local_agents = data.local_agents
    if spec.setup.start != "independent":
        rows = weights[None] if given is None else given
        if len(rows) > 1:
            rows = rows[local_agents.start : local_agents.stop]
        own_copy = rows.to(weights, copy=True, memory_format=torch.contiguous_format)
        return own_copy.expand(len(local_agents), -1)
    if isinstance(spec.model, nn.Module):
        raise DstormError(
            "independent starts need a model that dstorm can build again, such as {'kind':"
            " 'mlp'}: with a module, pass `start` as an array with a row for each agent"
        )
    modules = (_module_of_agent(spec, data, outputs, agent) for agent in local_agents)
    return torch.stack([layout.read(built) for built in modules]).to(weights)


def _describe_problem(spec: RunSpec, module: nn.Module, loss: Loss) -> agreement.Description:
    """What all ranks, and a checkpoint, must agree on. A new key of `Setup` enters by itself."""
    parts = {
        "model": module,
        "loss": loss,
        "columns": len(spec.setup.metrics),
        "network": spec.conditions,
        "the graph's rounds": (spec.topology.form, *spec.topology.period),
    }
    for key, value in spec.setup:
        if key not in _NOT_DESCRIBED:
            parts.setdefault(key, value)
    return agreement.describe(parts, module)


def _check_task(task: Task) -> None:
    """Refuse settings that do not suit the data, and targets that do not suit the loss."""
    setup = task.setup
    sets = [samples for samples in (task.evaluation, task.test) if samples]
    if isinstance(task.data, ResidentShards):
        sets += task.data.shards()
        if task.budget is None:
            raise DstormError("give a budget: iterations or passes")
    elif "passes" in task.measures():
        raise DstormError("a stream has no passes: count in iterations, or give no budget at all")
    elif setup.sampling != "with_replacement":
        raise DstormError("a stream is read in its own order: leave `sampling` out")
    if task.reference is not None and not setup.needs_reference():
        raise DstormError(
            "`reference` has an effect only with the metric suboptimality or distance"
        )
    has_nothing_to_take = setup.measure.per_agent and not (task.test or setup.metrics)
    if has_nothing_to_take and task.world.rank == 0:
        logging.getLogger("dstorm").warning(
            "measure.per_agent: has no effect without a test set or `metrics`"
        )
    if setup.augment:
        setup.augment.check(task.example)
    with borrowed(task.module):
        autograd = Autograd(task.module, task.loss, setup.autocast_type())
        input_types.check_targets(autograd, task.start[0], task.example, sets)
