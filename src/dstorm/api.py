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
from dstorm.problem.losses import Loss
from dstorm.problem.models import Model
from dstorm.problem.module_state import borrowed
from dstorm.problem.penalties import Penalty
from dstorm.problem.regularizers import Regularizer
from dstorm.training import loop, optimum
from dstorm.training.assembly import make_task
from dstorm.training.devices import settings_kept
from dstorm.training.storage.fingerprint import checkpoint_for
from dstorm.training.trained import Sparse, sparse_export, trained_module

if TYPE_CHECKING:
    import pandas as pd

Entry = Mapping[str, Any] | str
"""As a study writes it: a kind, or {"kind": …, parameter: …}."""


@dataclass(frozen=True)
class Result:
    """What `train` returns, on every rank."""

    history: "pd.DataFrame"
    """The metrics at iteration 0, at every `record_every`-th iteration, and at the last."""
    model: nn.Module
    """A copy of the given module with the agents' average weights, in evaluation mode."""
    status: str
    """`finished`, `diverged`, or `stream ended`."""
    nonzeros_pct: float
    """Of `model` itself. Averaging can undo the agents' zeros, which `history` reports."""
    sparse: Sparse | None = None
    """With a regulariser: a `model` with the agents' zeros, and its own `metrics`."""


def local_agents(agents: int) -> range:
    """The agents whose data this process must supply: all of them, or its block under MPI."""
    return join().agents(agents)


def train(
    model: nn.Module | Model | Entry,
    data: Sequence[Any] | Mapping[Any, Any],
    *,
    graph: Any,
    method: Method | Mapping[str, Any],
    regularizer: Regularizer | Entry = "none",
    loss: Loss | Entry | Callable[[Any, Any], Tensor] = nn.functional.cross_entropy,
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
    seed: int = 0,
    execution: Mapping[str, Any] | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> Result:
    """Train `model` on one data set for each agent. The same call works under `mpiexec`.

    An argument that is named like a study's key takes what that key takes, and more:

    Args:
        model: Or a module, whose weights (rank 0's) are every agent's start. The run works on it,
            and then leaves it as it was.
        data: Or for each agent `(inputs, targets)`, inputs alone, a map-style `Dataset`, or a
            stream: any other iterable of samples or batches, read once. A list of all agents'
            data, or a dict with at least those of `local_agents`.
        graph: Such as `{"kind": "ring", "agents": 8}`; or a networkx graph, which may be
            directed; or a mixing matrix; or a list of either, which repeats.
        method: Such as `{"kind": "deepstorm", "step": 1}`, or a `Method`.
        regularizer: Or a `Regularizer`.
        loss: Or a `Loss`, or a function from (outputs, targets) to the *mean* loss of a batch.
        penalty: Or a `Penalty`.
        network: Such as `{"link_failure": 0.3, "latency_ms": 20}`.
        iterations: The budget. Streams with no budget run until the first of them ends.
        passes: The budget in passes over the data instead.
        budget: Or in any other cost, such as `{"bytes": 1e8}`.
        test: `(inputs, targets)` for the test metrics; the same on every rank.
        evaluation: `(inputs, targets)` for the training metrics, in place of the agents' data; the
            same on every rank. Streams need it.
        partition: Only where `data` is written as in a study.
        start: Or an array, with one row for all agents or one for each.
        dtype: Unset, the module's own.
        sampling: `with_replacement` or `without_replacement`.
        augment: Such as `{"crop": 4, "flip": True}`.
        batch_norm: `local` allows batch normalisation, with each agent's own statistics.
        metrics: Names, `Metric`s, or functions of (module, inputs, targets).
        reference: Or an array.
        record_every: Iterations between rows of the history, or `{"passes": …}`.
        seed: For the batches and dropout masks, and the start of a model that dstorm builds.
        execution: The launcher sets `ranks`. Unless `threads` is given, one process keeps
            PyTorch's thread count, and an MPI rank takes one thread.
        checkpoint: A file to save to as the run goes, and to resume from.
        progress: Whether to show progress on standard error.
    """
    arguments = dict(locals())
    import pandas as pd

    for key in ("partition", "checkpoint", "progress"):
        del arguments[key]
    if (kind := str(dtype).removeprefix("torch.")) not in ("None", "float32", "float64"):
        raise DstormError(f"dtype should be float32 or float64, but is {dtype!r}")
    arguments |= {"dtype": getattr(torch, kind, None), "world": join()}
    if isinstance(data, Mapping) and any(isinstance(key, str) for key in data):
        from dstorm.training.inputs.from_settings import with_data

        arguments = with_data(arguments, partition)
    elif partition is not None:
        raise DstormError("`partition` deals out data that is written as in a study: leave it out")
    with borrowed(model) if isinstance(model, nn.Module) else nullcontext(), settings_kept():
        task = make_task(**arguments)
        if task.reference is None and task.setup.needs_reference():
            task.reference = optimum.solve(task)
        label = task.method.kind or type(task.method).__name__
        keeper = checkpoint_for(task, Path(checkpoint)) if checkpoint else None
        outcome = loop.run(task, keeper, label if progress else None)
        module, sparse = trained_module(task, outcome.weights), sparse_export(task, outcome)
    history = pd.DataFrame(outcome.history).astype({"iteration": int})
    return Result(history, module, outcome.status, outcome.nonzeros_pct(), sparse)
