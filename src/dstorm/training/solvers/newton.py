"""Damped proximal Newton steps, which are few however badly the problem is conditioned."""

import math

import torch
from torch import Tensor

from dstorm.training.solvers.hessian import hessian, jacobian
from dstorm.training.solvers.search import Search

MAX_STEPS = 200
PATIENCE = 20
"""Steps that neither lower the objective nor halve the residual, before the solver gives up."""
SHORT_PATIENCE = 4
"""The same once the residual is acceptable."""
FIRST_STEP = 1e3
"""The first σ, times the Hessian's trace."""
LARGEST_STEP = 1e13
"""The largest σ, times the median of the Hessian's diagonal. Beyond it, rounding takes over."""
MAX_MODEL_STEPS = 50
MODEL_TOLERANCE = 1e-4
"""The relative error to which a step minimises its quadratic model."""
MAX_BISECTIONS = 60


def newton(search: Search) -> None:
    """Improve the best point. Every rank must call this.

    With g = ∇f(x) and H = ∇²f(x), the next point is z = x + s, where s minimises the model

        gᵀs + sᵀHs/2 + ‖s‖²/(2σ) + r(x + s).

    σ grows after a step that makes progress. Otherwise it shrinks, and the step is taken again.
    """
    x = search.best
    objective, g = _objective_and_gradient(search, x)
    slack = 1e-14 * abs(objective)  # changes of the objective below this are rounding
    h = hessian(search, x)
    sigma = FIRST_STEP / (float(h.trace().abs()) or 1.0)
    residual = to_halve = math.inf
    last_progress = 0
    for k in range(MAX_STEPS):
        z, subgradient_of_r = _minimise_model(search, x, g, h, sigma)
        new_objective, new_g = _objective_and_gradient(search, z)
        new_residual = search.visit(z, new_g + subgradient_of_r, sigma)
        has_fallen = new_objective < objective - slack
        if search.best_residual < to_halve / 2 or (has_fallen and not search.is_acceptable):
            to_halve = search.best_residual
            last_progress = k
        patience = SHORT_PATIENCE if search.is_acceptable else PATIENCE
        if search.is_accurate or k - last_progress >= patience:
            return

        is_level = new_objective <= objective + slack
        if has_fallen or (is_level and new_residual < residual):
            search.check_curvature(z - x, new_g - g)
            x, g, objective, residual = z, new_g, new_objective, new_residual
            h = hessian(search, x)
            sigma = min(10 * sigma, float(LARGEST_STEP / h.diagonal().abs().median()))
        else:
            sigma /= 30


def _objective_and_gradient(search: Search, x: Tensor) -> tuple[float, Tensor]:
    loss, gradient = search.evaluator.loss_and_gradient(x)
    r = float(search.evaluator.regularizer.value(x[None]))
    # x comes from the proximal map, so it can miss a constraint by rounding alone.
    return loss + (0.0 if r == math.inf else r), gradient


def _minimise_model(
    search: Search, x: Tensor, g: Tensor, h: Tensor, sigma: float
) -> tuple[Tensor, Tensor]:
    """The model's minimiser z, and a subgradient of r at z, from the proximal map alone.

    The step solves s = prox_σ(x − σ(g + Hs)) − x. Newton's method on that equation is the same as
    on the model's dual, which is smooth and convex. So a search along each direction makes it safe.
    """

    def prox_rows(rows: Tensor) -> Tensor:
        return search.evaluator.regularizer.prox(rows, sigma)

    def argument(s: Tensor) -> Tensor:
        return x - sigma * (g + h @ s)

    def gap(s: Tensor) -> Tensor:
        return s - (search.prox(argument(s), sigma) - x)

    identity = torch.eye(len(x), dtype=x.dtype, device=x.device)
    z = x - torch.linalg.solve_ex(identity / sigma + h, g).result  # the step without r
    if torch.equal(search.prox(z, sigma), z):  # it minimises r too
        return z, torch.zeros_like(x)
    s = torch.zeros_like(x)
    for _ in range(MAX_MODEL_STEPS):
        error = gap(s)
        if not error @ h @ error > MODEL_TOLERANCE**2 * (s @ h @ s):
            break
        u = argument(s)
        slopes = jacobian(prox_rows, u, floor=1e-6 * float(u.abs().max()) or 1.0)
        direction = torch.linalg.solve_ex(identity + sigma * slopes @ h, -error).result
        normal = h @ direction
        first_slope = float(normal @ error)  # of the dual, along the direction
        if not first_slope < 0:
            break
        low, high, t = 0.0, 1.0, 1.0
        for _ in range(MAX_BISECTIONS):
            slope = float(normal @ gap(s + t * direction))
            if abs(slope) <= -0.1 * first_slope or (t == 1 and slope < 0):
                break
            low, high = (t, high) if slope < 0 else (low, t)
            t = (low + high) / 2
        else:  # only rounding is left
            break
        s = s + t * direction
        search.show_progress()
        if (t * direction).norm() <= 1e-16 * x.norm():
            break
    z = search.prox(argument(s), sigma)
    return z, (x - z) / sigma - (g + h @ s)
