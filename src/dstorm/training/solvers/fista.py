"""Accelerated proximal gradient steps, which suit a problem of any size."""

import math

from dstorm.training.solvers.search import ACCEPTED_RESIDUAL, Search

MAX_ITERATIONS = 50_000
MAX_BACKTRACKS = 200
PATIENCE = 300
"""Iterations without progress that count as a stall, once the residual is acceptable."""
FIRST_REVIEW = 3000
"""The iteration at which the solver first asks whether it can still succeed."""


def fista(
    search: Search, iterations: int = MAX_ITERATIONS, first_review: int = FIRST_REVIEW
) -> None:
    """FISTA from the best point, with backtracking and restarts. Every rank must call this.

    x is the iterate, y the extrapolated point, and z the proximal gradient step from y. At
    `first_review` and each doubling of it, the solver gives up if its progress is far too slow.
    """
    x = y = search.best
    lipschitz = 1.0
    t = 1.0
    best_iteration = 0
    review = first_review
    halfway_residual = math.inf
    for k in range(iterations):
        g = search.gradient(y)
        for _ in range(MAX_BACKTRACKS):
            z = search.prox(y - g / lipschitz, 1 / lipschitz)
            move = z - y
            gradient_change = search.gradient(z) - g
            curvature = float(gradient_change @ move)
            if curvature <= lipschitz * float(move @ move) + search.rounding(move):
                break
            lipschitz *= 2
        else:  # no step is short enough
            return
        search.check_curvature(move, gradient_change)
        search.visit(z, gradient_change - lipschitz * move, 1 / lipschitz)

        if search.best is z:
            best_iteration = k
        if search.is_accurate or (search.is_acceptable and k - best_iteration > PATIENCE):
            return
        if k == review:
            if _is_hopeless(halfway_residual, search.best_residual, review // 2):
                return
            review *= 2
        if k == review // 2:
            halfway_residual = search.best_residual

        if move @ (z - x) < 0:  # the momentum has overshot
            t = 1.0
        t_next = (1 + math.sqrt(1 + 4 * t**2)) / 2
        y = z + (t - 1) / t_next * (z - x)
        x = z
        t = t_next
        lipschitz *= 0.95  # lets the step grow again


def _is_hopeless(before: float, now: float, iterations: int) -> bool:
    """Whether, at its rate in the last `iterations`, it would need twice `MAX_ITERATIONS`."""
    rate = math.log(before / now) / iterations
    return not math.log(now / ACCEPTED_RESIDUAL) <= rate * 2 * MAX_ITERATIONS
