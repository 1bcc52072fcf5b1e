"""The minimiser of a convex problem, solved centrally in float64, as a reference for metrics."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.problem.gradients.probe import is_close, perturbed
from dstorm.problem.module_state import borrowed
from dstorm.problem.penalties import Nonconvex
from dstorm.problem.samples.sources import ResidentShards
from dstorm.problem.samples.trees import Tree, leaves, mapped
from dstorm.training.evaluation.extra_metrics import Distance
from dstorm.training.evaluation.metrics import Evaluator
from dstorm.training.task import Task

MAX_ITERATIONS = 50_000
MAX_BACKTRACKS = 200
TARGET_RESIDUAL = 1e-14
"""The solver stops at a subgradient of this size, as a share of a typical gradient's."""
ACCEPTED_RESIDUAL = 1e-11
"""If it stalls before that, this size will do."""
PATIENCE = 300
"""Iterations without progress that count as a stall, once the residual is acceptable."""
LONG_PATIENCE = 20 * PATIENCE
"""The same before it is."""
_REMEDY = "give a point to measure from as `reference: {file: …}`, or leave that metric out"


def solve(task: Task) -> Tensor:
    """The minimiser, of shape (parameters,). Every rank must call this.

    For the metric `distance` it must be unique, so a second start has to lead to the same point.
    """
    with _in_float64(task) as evaluator:
        zero = torch.zeros_like(evaluator.average(task.start.double()))
        _check_convex(task, evaluator, zero)
        best = _minimise(evaluator, zero)
        if any(isinstance(metric, Distance) for metric in task.setup.metrics):
            other = _minimise(evaluator, perturbed(best, 1, 0.1))
            if (other - best).norm() > 1e-6 * max(1.0, float(best.norm())):
                raise DstormError(
                    "the problem has no single minimiser for `distance` to be measured from: add a"
                    f" squared_l2 penalty, {_REMEDY}"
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
        f" Let the model and the loss follow the type of their inputs, or {_REMEDY}"
    ) from failure


def _not_convex(why: str) -> DstormError:
    return DstormError(f"the optimum can be solved for only if f is convex, but {why}: {_REMEDY}")


def _check_convex(task: Task, evaluator: Evaluator, zero: Tensor) -> None:
    """Try f along random lines through zero, short and long. This can only refute convexity."""
    if isinstance(task.setup.penalty, Nonconvex) and task.setup.penalty.strength:
        raise _not_convex("the penalty is not")
    autograd = evaluator.autograd
    if autograd.gives_outputs:
        inputs = _double(task.example[0])

        def outputs(row: Tensor) -> Tensor:
            with autograd.evaluating(row):
                return torch.cat([part.flatten() for part in leaves(autograd.outputs(inputs))])

        a = perturbed(zero, 1, 1.0)
        b = perturbed(zero, 2, 1.0)
        if not is_close(outputs((a + b) / 2), (outputs(a) + outputs(b)) / 2, 1e-9):
            raise _not_convex("the model is not linear in its parameters")
    for seed, size in enumerate((1e-3, 0.1, 1.0, 30.0)):
        direction = perturbed(zero, seed, size)
        values = [evaluator.loss(t * direction) for t in (-1, 0, 1, 2)]
        before, middle, after, beyond = values
        slack = 1e-11 * max(map(abs, values))
        if 2 * middle > before + after + slack or 2 * after > middle + beyond + slack:
            raise _not_convex("it bends downwards along a line")


def _minimise(evaluator: Evaluator, start: Tensor) -> Tensor:
    """FISTA with backtracking, whose momentum restarts when it overshoots.

    x is the iterate, y the extrapolated point, and z the proximal gradient step from y.
    """

    def gradient(point: Tensor) -> Tensor:
        return evaluator.loss_and_gradient(point)[1]

    def prox(point: Tensor, step: float) -> Tensor:
        return evaluator.regularizer.prox(point[None], step)[0]

    scale = float(gradient(perturbed(start, 2, 0.1)).norm() + gradient(start).norm())
    x = y = best = prox(start, 0.0)
    lipschitz = 1.0
    t = 1.0
    best_residual = math.inf
    best_iteration = 0
    for k in range(MAX_ITERATIONS):
        g = gradient(y)
        for _ in range(MAX_BACKTRACKS):
            z = prox(y - g / lipschitz, 1 / lipschitz)
            move = z - y
            gradient_change = gradient(z) - g
            curvature = float(gradient_change @ move)
            rounding = TARGET_RESIDUAL * scale * float(move.norm())
            if curvature <= lipschitz * float(move @ move) + rounding:
                break
            lipschitz *= 2
        if curvature < -1e4 * rounding:
            raise _not_convex("it bends downwards on the way to a minimum")

        # The size of a subgradient at z, and what rounding may hide of it.
        residual = float((gradient_change - lipschitz * move).norm() + 1e-16 * lipschitz * y.norm())
        if residual < best_residual:
            best = z
            best_residual = residual
            best_iteration = k
        patience = PATIENCE if best_residual <= ACCEPTED_RESIDUAL * scale else LONG_PATIENCE
        if best_residual <= TARGET_RESIDUAL * scale or k - best_iteration > patience:
            break

        if move @ (z - x) < 0:  # the momentum has overshot
            t = 1.0
        t_next = (1 + math.sqrt(1 + 4 * t**2)) / 2
        y = z + (t - 1) / t_next * (z - x)
        x = z
        t = t_next
        lipschitz *= 0.95  # lets the step grow again
    if not best_residual <= ACCEPTED_RESIDUAL * scale:
        raise DstormError(
            "the optimum was not found accurately: a subgradient is still"
            f" {best_residual / scale:.1e} of a typical gradient. f may be badly conditioned, not"
            f" smooth, or unbounded; scale the data, {_REMEDY}"
        )
    return best
