"""Training from Python, with your own module and data."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.methods import Method
from dstorm.network.transport.world import join
from dstorm.problem.losses import LOSSES, Loss
from dstorm.problem.models import Model
from dstorm.problem.module_state import borrowed
from dstorm.problem.penalties import Penalty
from dstorm.problem.regularizers import Regularizer
from dstorm.training import loop
from dstorm.training.assembly import make_task, task_from_dataset
from dstorm.training.devices import settings_kept
from dstorm.training.inputs.default_loss import DEFAULT_LOSS, DefaultLoss
from dstorm.training.inputs.sites import is_data_section, keyed_by_agent
from dstorm.training.solvers import optimum
from dstorm.training.spec import RunSpec
from dstorm.training.storage.fingerprint import checkpoint_for
from dstorm.training.trained import Sparse, sparse_export, trained_module

if TYPE_CHECKING:
    import pandas as pd

Entry = Mapping[str, Any] | str
"""As a study writes it: a kind, or {"kind": …, parameter: …}."""


@dataclass(frozen=True)
class Result:
    """What `train` returns, on every rank.

    Example:
        >>> data = [(torch.eye(2), torch.tensor([0, 1]))] * 3
        >>> graph = {"kind": "ring", "agents": 3}
        >>> method = {"kind": "dpsgd", "step": 1, "batch": 2}
        >>> result = dstorm.train(
        ...     "linear", data, graph=graph, method=method, iterations=50, progress=False
        ... )
        >>> result.status, result.history["iteration"].tolist()
        ('finished', [0, 50])
        >>> result.model(torch.eye(2)).argmax(1)
        tensor([0, 1])
    """

    history: "pd.DataFrame"
    """The metrics at iteration 0, at every `record_every`-th iteration, and at the last."""
    model: nn.Module
    """A copy of the given module with the agents' average weights, in evaluation mode."""
    status: str
    """`finished`, `diverged`, or `stream ended`."""
    nonzeros_pct: float
    """The percentage of `model`'s weights that are not zero. `history` has the agents' own, which
    can be lower, since averaging undoes zeros."""
    sparse: Sparse | None = None
    """With a regulariser: a `model` with the agents' zeros, and its own `metrics`."""


def local_agents(agents: int) -> range:
    """The agents whose data this process must supply: all of them, or its rank's block.

    Args:
        agents: The number of agents in the whole graph.

    Example:
        >>> dstorm.local_agents(8)  # without a launcher
        range(0, 8)
    """
    return join().agents(agents)


def train(
    model: nn.Module | Model | Entry,
    data: Sequence[Any] | Mapping[Any, Any],
    *,
    graph: Any,
    method: Method | Mapping[str, Any],
    regularizer: Regularizer | Entry = "none",
    loss: Loss | Entry | Callable[[Any, Any], Tensor] | DefaultLoss = DEFAULT_LOSS,
    penalty: Penalty | Entry | None = None,
    network: Mapping[str, Any] | None = None,
    iterations: int | None = None,
    passes: float | None = None,
    budget: Mapping[str, float] | None = None,
    test: Any = None,
    evaluation: Any = None,
    partition: Entry | None = None,
    start: Any = "shared",
    dtype: str | torch.dtype | None = None,
    sampling: str = "with_replacement",
    augment: Mapping[str, Any] | None = None,
    batch_norm: str | None = None,
    metrics: Sequence[Any] = (),
    reference: Any = None,
    record_every: int | Mapping[str, float] = 100,
    measure: Mapping[str, Any] | None = None,
    precision: str | torch.dtype | None = None,
    save: str | None = None,
    seed: int = 0,
    execution: Mapping[str, Any] | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> Result:
    """Train `model` on one data set for each agent. It works under mpiexec and torchrun too.

    An argument that is named like a key of a study takes all that the key takes.

    Args:
        model: A module, whose weights (rank 0's) are every agent's start. The run works on it,
            and then leaves it as it was. Or a `Model`, or a kind such as "mlp".
        data: For each agent `(inputs, targets)`, inputs alone, a map-style `Dataset`, or a
            stream: any other iterable of samples or batches, read once. A list of all agents'
            data, or a dict with at least those of `local_agents`, keyed by agent or by the graph's
            nodes. Or a study's `data` section.
        graph: Such as `{"kind": "ring", "agents": 8}`; or a networkx graph, which may be
            directed; or a mixing matrix; or a list of these, which repeats.
        method: Such as `{"kind": "deepstorm", "step": 1}`, or a `Method`.
        regularizer: The non-smooth term: such as `{"kind": "l1", "strength": 1e-4}`, or a
            `Regularizer`.
        loss: A kind such as "huber", a `Loss`, or a function from (outputs, targets) to the *mean*
            loss of a batch. Unset, cross-entropy for class labels and for probabilities of
            classes, and the squared error for other numbers.
        penalty: A smooth term of the weights: a kind with its parameters, or a `Penalty`.
        network: The links' conditions, such as `{"link_failure": 0.3, "latency_ms": 20}`.
        iterations: The budget. Streams with no budget run until the first of them ends.
        passes: The budget in passes over the data instead.
        budget: The budget in any cost instead, such as `{"bytes": 1e8}`.
        test: `(inputs, targets)` for the test metrics; the same on every rank.
        evaluation: `(inputs, targets)` for the training metrics, in place of the agents' data; the
            same on every rank. Streams need it.
        partition: How the rows are shared out, if `data` is a study's section.
        start: "shared", "independent", `{"file": …}`, or an array with one row of weights for all
            agents or one for each.
        dtype: float32 or float64. Unset, the module's own.
        sampling: "with_replacement" or "without_replacement".
        augment: Random changes to training images, such as `{"crop": 4, "flip": True}`.
        batch_norm: "local" allows batch normalisation, with each agent's own statistics.
        metrics: More columns: names, `Metric`s, or functions of (module, inputs, targets).
        reference: What suboptimality and distance are measured from: `{"file": …}` or an array.
            Unset, the optimum, solved centrally.
        record_every: Iterations between rows of the history, or a cost, as in `{"passes": 1}`.
        measure: What each record covers, such as `{"rows": 512, "stationarity": False}` for
            cheaper records, or `{"per_agent": True}` for the test metrics of each agent's model.
        precision: "bfloat16" runs the model under autocast. Weights and mixing stay in float32.
        save: "trainable" lets the trained model share a large frozen base with `model`.
        seed: For the batches and dropout masks, and the start of a model that dstorm builds.
        execution: Such as `{"device": "cpu"}`. The launcher sets `ranks`. Unless `threads` is
            given, one process keeps PyTorch's thread count, and each of several takes one.
        checkpoint: A file to save to as the run goes, and to resume from.
        progress: Whether to show progress on standard error.

    Returns:
        The history of the metrics and the trained model, on every rank.

    Example:
        >>> inputs = torch.randn(4, 100, 3, generator=torch.Generator().manual_seed(0))
        >>> result = dstorm.train(
        ...     torch.nn.Linear(3, 1),
        ...     [(x, 2 * x[:, :1]) for x in inputs],
        ...     graph={"kind": "ring", "agents": 4},
        ...     method={"kind": "dsgt", "step": 0.2, "batch": 8},
        ...     iterations=200,
        ...     progress=False,
        ... )
        >>> round(result.model.weight[0, 0].item(), 1)
        2.0
    """
    import pandas as pd

    world = join()
    spec = RunSpec.parse(
        model=model,
        graph=graph,
        method=method,
        iterations=iterations,
        passes=passes,
        budget=budget,
        seed=seed,
        dtype=dtype,
        execution=execution,
        # The keys of `Setup`:
        loss=None if isinstance(loss, DefaultLoss) else loss,
        penalty=penalty,
        regularizer=regularizer,
        start=start,
        sampling=sampling,
        augment=augment,
        batch_norm=batch_norm,
        network=network,
        record_every=record_every,
        metrics=metrics,
        reference=reference,
        measure=measure,
        precision=precision,
        save=save,
    )
    is_section = is_data_section(data, spec.topology)
    if partition is not None and not is_section:
        raise DstormError("`partition` deals out data that is written as in a study: leave it out")
    if is_section and loss is nn.functional.cross_entropy:
        # The same loss as a study has it, with its checks of the outputs.
        spec = spec.with_loss(LOSSES.build("cross_entropy"))
    if world.rank == 0:
        spec.warn_of_idle_settings()
    module_kept = borrowed(model) if isinstance(model, nn.Module) else nullcontext()
    with module_kept, settings_kept(spec.execution.device):
        if is_section:
            from dstorm.training.inputs.from_settings import prepare_and_split

            dataset, shards = prepare_and_split(spec, data, partition, world)
            task = task_from_dataset(
                spec, dataset, shards, test=test, evaluation=evaluation, world=world
            )
            del dataset  # the task has its own copy of the rows that it needs
        else:
            data = keyed_by_agent(data, spec.topology, world)
            task = make_task(spec, data, test=test, evaluation=evaluation, world=world)
        if task.reference is None and task.setup.needs_reference():
            task.reference = optimum.solve(task, progress)
        label = task.method.kind or type(task.method).__name__
        saved = checkpoint_for(task, Path(checkpoint)) if checkpoint else None
        outcome = loop.run(task, saved, label if progress else None)
        return Result(
            history=pd.DataFrame(outcome.history).astype({"iteration": int}),
            model=trained_module(task, outcome.weights),
            status=outcome.status,
            nonzeros_pct=outcome.nonzeros_pct(),
            sparse=sparse_export(task, outcome),
        )
