"""The models that a run leaves: the agents' average, and that average with the agents' zeros."""

from dataclasses import dataclass

from torch import Tensor, nn

from dstorm.problem.module_state import copy_of
from dstorm.problem.regularizers import NoRegularizer
from dstorm.training.evaluation.metrics import ZERO
from dstorm.training.loop import Outcome
from dstorm.training.task import Task


@dataclass(frozen=True)
class Sparse:
    """The agents' average, with an exact zero wherever at least half of the agents have one."""

    model: nn.Module
    metrics: dict[str, float]
    """Its own losses, objective, accuracy and exact non-zeros, under the history's names."""


def trained_module(task: Task, weights: Tensor) -> nn.Module:
    autograd = task.evaluator().autograd
    with autograd.evaluating(weights):
        if autograd.gives_outputs:  # pruning and weight norm work their `weight` out in a call
            autograd.outputs(task.example[0])
        return copy_of(task.module)


def sparse_export(task: Task, outcome: Outcome) -> Sparse | None:
    """None without a regulariser, or after divergence. A collective."""
    if isinstance(task.setup.regularizer, NoRegularizer) or outcome.status == "diverged":
        return None
    zeros = task.evaluator().average((outcome.agents.abs() <= ZERO).float())
    weights = outcome.weights.masked_fill(zeros >= 0.5, 0)
    return Sparse(trained_module(task, weights), task.evaluator().of_model(weights))
