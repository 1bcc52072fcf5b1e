"""The minimiser of a convex problem, found centrally and in float64, to measure runs from."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.problem.gradients.probe import close, nudged
from dstorm.problem.module_state import borrowed
from dstorm.problem.penalties import Nonconvex
from dstorm.problem.samples.sampling import Resident
from dstorm.problem.samples.trees import Tree, leaves, mapped
from dstorm.training.evaluation.extra_metrics import Distance
from dstorm.training.evaluation.metrics import Evaluator
from dstorm.training.task import Task

MOST_ITERATIONS, PATIENCE = 50_000, 300
AIM, ENOUGH = 1e-14, 1e-11
"""The least subgradient's size, as a share of a typical gradient's."""
_REMEDY = "give a point to measure from as `reference: {file: …}`, or leave that metric out"


def solve(task: Task) -> Tensor:
    """A collective. For `distance`, a second start must lead to the same point."""
    with _in_float64(task) as evaluator:
        start = evaluator.average(task.start.double())
        _check_convex(task, evaluator, start)
        best = _minimise(evaluator, torch.zeros_like(start))
        if any(isinstance(metric, Distance) for metric in task.setup.metrics):
            other = _minimise(evaluator, nudged(best, 1, 0.1))
            if (other - best).norm() > 1e-6 * max(1.0, float(best.norm())):
                raise DstormError(
                    "the problem has no single minimiser for `distance` to be measured from: add a"
                    f" squared_l2 penalty, {_REMEDY}"
                )
    return best


def check_convex(task: Task) -> None:
    with _in_float64(task) as evaluator:
        _check_convex(task, evaluator, evaluator.average(task.start.double()))


@contextmanager
def _in_float64(task: Task) -> Iterator[Evaluator]:
    def double(tree: Tree) -> Tree:
        return mapped(lambda x: x.to(torch.float64) if x.is_floating_point() else x, tree)

    data = task.data
    if isinstance(data, Resident):
        own = task.world.agents(task.topology.agents)
        data = Resident(double((data.inputs, data.targets)), data.sizes, own, task.seed)
    sets = {name: double(getattr(task, name)) for name in ("example", "evaluation", "start")}
    with borrowed(task.module):
        yield dataclasses.replace(task, module=task.module.double(), data=data, **sets).evaluator()


def _not_convex(why: str) -> DstormError:
    return DstormError(f"the optimum can be solved for only if f is convex, but {why}: {_REMEDY}")


def _check_convex(task: Task, evaluator: Evaluator, start: Tensor) -> None:
    """Along random segments, short and long. This cannot prove convexity, only refute it."""
    autograd, zero = evaluator.autograd, torch.zeros_like(start)
    if isinstance(task.setup.penalty, Nonconvex) and task.setup.penalty.strength:
        raise _not_convex("the penalty is not")
    if autograd.gives_outputs:
        inputs = mapped(lambda x: x.double() if x.is_floating_point() else x, task.example[0])

        def outputs(row: Tensor) -> Tensor:
            with autograd.evaluating(row):
                return torch.cat([part.flatten() for part in leaves(autograd.outputs(inputs))])

        a, b = nudged(zero, 1, 1.0), nudged(zero, 2, 1.0)
        if not close(outputs((a + b) / 2), (outputs(a) + outputs(b)) / 2, 1e-9):
            raise _not_convex("the model is not linear in its parameters")
    for seed, size in enumerate((1e-3, 0.1, 1.0, 30.0)):
        a = nudged(zero, seed, size)
        before, middle, after, beyond = (evaluator.smooth(t * a, False)[0] for t in (-1, 0, 1, 2))
        slack = 1e-11 * max(map(abs, (before, middle, after, beyond)))
        if 2 * middle > before + after + slack or 2 * after > middle + beyond + slack:
            raise _not_convex("it bends downwards along a line")


def _minimise(evaluator: Evaluator, x: Tensor) -> Tensor:
    """Accelerated proximal gradient steps, restarted when they overshoot, with backtracking."""
    prox = evaluator.regularizer.prox

    def gradient(point: Tensor) -> Tensor:
        return evaluator.smooth(point)[1]

    scale = float(gradient(nudged(x, 2, 0.1)).norm() + gradient(x).norm())
    x = y = best = prox(x[None], 0.0)[0]
    lipschitz, t, least, gained_at = 1.0, 1.0, math.inf, 0
    for k in range(MOST_ITERATIONS):
        g = gradient(y)
        for _ in range(200):
            z = prox((y - g / lipschitz)[None], 1 / lipschitz)[0]
            move, change = z - y, gradient(z) - g
            bend, noise = float(change @ move), AIM * scale * float(move.norm())
            if bend <= lipschitz * float(move @ move) + noise:
                break
            lipschitz *= 2
        if bend < -1e4 * noise:
            raise _not_convex("it bends downwards on the way to a minimum")
        # A subgradient at z, and what rounding may hide of it.
        residual = float((change - lipschitz * move).norm() + 1e-16 * lipschitz * y.norm())
        if residual < least:
            best, least, gained_at = z, residual, k
        if least <= AIM * scale or k - gained_at > (
            PATIENCE if least <= ENOUGH * scale else 20 * PATIENCE
        ):
            break
        t = 1.0 if move @ (z - x) < 0 else t
        following = (1 + math.sqrt(1 + 4 * t**2)) / 2
        x, y, t, lipschitz = z, z + (t - 1) / following * (z - x), following, 0.95 * lipschitz
    if not least <= ENOUGH * scale:
        raise DstormError(
            f"the optimum was not found accurately: a subgradient is still {least / scale:.1e}"
            " of a typical gradient. f may be badly conditioned, not smooth, or unbounded; scale"
            f" the data, {_REMEDY}"
        )
    return best
