"""The models that a run leaves: the agents' average, and that average with the agents' zeros."""

from dataclasses import dataclass

from torch import Tensor, nn

from dstorm.problem.module_state import copy_of
from dstorm.problem.regularizers import NoRegularizer
from dstorm.training.evaluation.agent_group import ZERO
from dstorm.training.loop import Outcome
from dstorm.training.task import Task


@dataclass(frozen=True)
class Sparse:
    """The agents' average, with an exact zero wherever at least half of the agents have one.

    Plain averaging fills in a weight that even one agent keeps. `Result.sparse` is one of these.

    Example:
        >>> data = [(torch.eye(2), torch.tensor([[1.0], [0.0]]))] * 2
        >>> sparse = dstorm.train(
        ...     torch.nn.Linear(2, 1, bias=False), data, loss="mse",
        ...     graph={"kind": "complete", "agents": 2},
        ...     method={"kind": "dpsgd", "step": 1, "batch": "full"},
        ...     regularizer={"kind": "l1", "strength": 0.25}, iterations=3, progress=False,
        ... ).sparse
        >>> sparse.model.weight.detach(), sparse.metrics["nonzeros_pct"]
        (tensor([[0.7500, 0.0000]]), 50.0)
    """

    model: nn.Module
    """A copy of the given module with those weights, in evaluation mode."""
    metrics: dict[str, float]
    """Its own losses, objective, accuracy and exact non-zeros, under the history's names."""


def trained_module(task: Task, weights: Tensor) -> nn.Module:
    """A copy of the task's module in evaluation mode, with `weights` of shape (parameters,).

    Only a user's own module has its frozen weights copied too, and with `save: trainable` none.
    """
    autograd = task.evaluator().autograd
    with autograd.evaluating(weights):
        if autograd.gives_outputs:  # pruning and weight norm compute `weight` in a forward pass
            autograd.outputs(task.example[0])
        trained = copy_of(task.module, share_frozen=not task.users_module or bool(task.setup.save))
    return trained.to(task.result_device)


def sparse_export(task: Task, outcome: Outcome) -> Sparse | None:
    """The sparse model; None without a regulariser or after divergence. Every rank must call it."""
    if isinstance(task.setup.regularizer, NoRegularizer) or outcome.status == "diverged":
        return None
    evaluator = task.evaluator()
    share_with_zero = evaluator.average((outcome.agents.abs() <= ZERO).float())
    weights = outcome.weights.masked_fill(share_with_zero >= 0.5, 0)
    with task.seeded("sparse export"):
        metrics = evaluator.of_model(weights)
    return Sparse(trained_module(task, weights), metrics)
