"""The minimiser of a convex problem, solved centrally in float64, as a reference for metrics."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.problem.gradients.probe import is_close, perturbed
from dstorm.problem.module_state import borrowed
from dstorm.problem.penalties import Nonconvex
from dstorm.problem.samples.sources import ResidentShards
from dstorm.problem.samples.trees import Tree, count, leaves, mapped
from dstorm.training.evaluation.extra_metrics import Distance
from dstorm.training.evaluation.metrics import Evaluator
from dstorm.training.solvers.fista import fista
from dstorm.training.solvers.hessian import linear_layer
from dstorm.training.solvers.newton import newton
from dstorm.training.solvers.search import REMEDY, Search, not_convex
from dstorm.training.task import Task

NEWTON_PARAMETERS = 2048
"""The most parameters for Newton's method, which solves linear systems of that size."""
REVIEW_AFTER_NEWTON = 300
"""Where Newton's method has failed, gradient steps get this many iterations to show progress."""


def solve(task: Task, progress: bool = True) -> Tensor:
    """The minimiser, of shape (parameters,). Every rank must call this.

    For the metric `distance` it must be unique, so a second start has to lead to the same point.
    With `progress`, a long solve writes a line to standard error now and then.
    """
    with _in_float64(task) as evaluator:
        zero = torch.zeros_like(evaluator.average(task.start.double()))
        _check_convex(task, evaluator, zero)
        best = _minimise(evaluator, zero, progress)
        if any(isinstance(metric, Distance) for metric in task.setup.metrics):
            other = _minimise(evaluator, perturbed(best, 1, 0.1), progress)
            if (other - best).norm() > 1e-6 * max(1.0, float(best.norm())):
                raise DstormError(
                    "the problem has no single minimiser for `distance` to be measured from: add a"
                    f" squared_l2 penalty, {REMEDY}"
                )
    return best


def check_convex(task: Task) -> None:
    """Raise a DstormError if f is found not to be convex. Every rank must call this."""
    with _in_float64(task) as evaluator:
        _check_convex(task, evaluator, torch.zeros_like(evaluator.average(task.start.double())))


def _double(tree: Tree) -> Tree:
    return mapped(lambda x: x.to(torch.float64) if x.is_floating_point() else x, tree)


@contextmanager
def _in_float64(task: Task) -> Iterator[Evaluator]:
    """An evaluator of the task in float64. Afterwards the module is as it was."""
    data = task.data
    if isinstance(data, ResidentShards):
        local_agents = task.world.agents(task.topology.agents)
        data = ResidentShards(
            _double((data.inputs, data.targets)), data.sizes, local_agents, task.seed
        )
    tensors = {name: _double(getattr(task, name)) for name in ("example", "evaluation", "start")}
    with borrowed(task.module):
        widened = dataclasses.replace(task, module=task.module.double(), data=data, **tensors)
        try:
            evaluator = widened.evaluator()
        except DstormError as error:
            failure = error
        else:
            yield evaluator
            return
    task.evaluator()  # a fault that the run has in its own type too is not the solver's
    raise DstormError(
        f"the optimum for suboptimality and distance is solved for in float64, where {failure}."
        f" Let the model and the loss follow the type of their inputs, or {REMEDY}"
    ) from failure


def _check_convex(task: Task, evaluator: Evaluator, zero: Tensor) -> None:
    """Try f along random lines through zero, short and long. This can only refute convexity."""
    if isinstance(task.setup.penalty, Nonconvex) and task.setup.penalty.strength:
        raise not_convex("the penalty is not")
    autograd = evaluator.autograd
    if autograd.gives_outputs:
        inputs = _double(task.example[0])

        def outputs(row: Tensor) -> Tensor:
            with autograd.evaluating(row):
                return torch.cat([part.flatten() for part in leaves(autograd.outputs(inputs))])

        a = perturbed(zero, 1, 1.0)
        b = perturbed(zero, 2, 1.0)
        if not is_close(outputs((a + b) / 2), (outputs(a) + outputs(b)) / 2, 1e-9):
            raise not_convex("the model is not linear in its parameters")
    for seed, size in enumerate((1e-3, 0.1, 1.0, 30.0)):
        direction = perturbed(zero, seed, size)
        values = [evaluator.loss(t * direction) for t in (-1, 0, 1, 2)]
        before, middle, after, beyond = values
        slack = 1e-11 * max(map(abs, values))
        if 2 * middle > before + after + slack or 2 * after > middle + beyond + slack:
            raise not_convex("it bends downwards along a line")


def _minimise(evaluator: Evaluator, start: Tensor, progress: bool) -> Tensor:
    """Gradient steps for about as long as Newton's method would take, and then that."""
    search = Search(evaluator, start, progress)
    size = len(start)
    if size > NEWTON_PARAMETERS:
        fista(search)
    else:
        fista(search, iterations=_cost_of_newton(evaluator, size))
        if not search.is_accurate:
            newton(search)
        if not search.is_acceptable:
            fista(search, first_review=REVIEW_AFTER_NEWTON)
    if not search.is_acceptable:
        raise DstormError(
            "the optimum was not found accurately: a subgradient is still"
            f" {search.best_residual:.1e} of a typical gradient. f may be badly conditioned, not"
            f" smooth, or unbounded; scale the data, {REMEDY}"
        )
    return search.best


def _cost_of_newton(evaluator: Evaluator, parameters: int) -> int:
    """Roughly, in gradient steps. Sizes decide and no clock, so that a solve repeats exactly."""
    data = evaluator.training
    if data.common is None:
        samples = sum(evaluator.world.all_gather(sum(map(count, data.shards))))
    else:
        samples = count(data.common)
    # In multiply-adds at the rate of a matrix product, with a constant for the time in Python.
    gradient_step = 40 * samples * parameters + 3e7
    linear_systems = 100 * parameters**3
    hessians = parameters / 20 if linear_layer(evaluator) else 3 * parameters
    return int(linear_systems / gradient_step + hessians)
