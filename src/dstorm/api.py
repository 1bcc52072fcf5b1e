"""Training from Python, with your own module and data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import nn

from dstorm.methods import Method
from dstorm.network.world import join
from dstorm.problem.backend import Loss
from dstorm.problem.layout import Layout
from dstorm.problem.regularizers import Regularizer
from dstorm.training import loop
from dstorm.training.assembly import make_task

if TYPE_CHECKING:
    import pandas as pd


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


def local_agents(agents: int) -> range:
    """The agents whose data this process must supply: all of them, or its block under MPI."""
    return join().agents(agents)


def train(
    model: nn.Module,
    data: Sequence[Any] | Mapping[int, Any],
    *,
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
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> Result:
    """Train `model` on one data set for each agent. The same call works under `mpiexec`.

    Args:
        model: Its weights (rank 0's) are every agent's start. It is left as it is.
        data: For each agent `(inputs, targets)`, a map-style `Dataset`, or a stream: any other
            iterable of samples or batches, read once. A list of all agents' data, or a dict with
            at least those of `local_agents`.
        graph: As in a study, such as `{"kind": "ring", "agents": 8}`; or a networkx graph; or a
            mixing matrix.
        method: As in a study, such as `{"kind": "deepstorm", "step": 1}`, or a `Method`.
        regularizer: As in a study, or a `Regularizer`.
        loss: The *mean* loss of a batch, from (outputs, targets).
        iterations: The budget. Streams with no budget run until the first of them ends.
        passes: The budget in passes over the data instead.
        test: `(inputs, targets)` for the test metrics; the same on every rank.
        evaluation: `(inputs, targets)` for the training metrics, in place of the agents' data; the
            same on every rank. Streams need it.
        record_every: Iterations between rows of the history.
        seed: For the batches and dropout masks.
        execution: As in a study, but the launcher sets `ranks`. Unless `threads` is given, one
            process keeps PyTorch's thread count, and an MPI rank takes one thread.
        checkpoint: A file to save to as the run goes, and to resume from.
        progress: Whether to show progress on standard error.
    """
    import pandas as pd

    task = make_task(
        model, data, graph, method, regularizer, loss, iterations, passes, test, evaluation,
        record_every, seed, execution, join(),
    )  # fmt: skip
    label = task.method.kind or type(task.method).__name__
    outcome = loop.run(
        task, task.checkpoint(Path(checkpoint)) if checkpoint else None, label if progress else None
    )
    Layout(task.module).write(task.module, outcome.weights)
    history = pd.DataFrame(outcome.history).astype({"iteration": int})
    return Result(history, task.module.eval(), outcome.status, outcome.nonzeros_pct())
