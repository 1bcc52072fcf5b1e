"""What the solvers share: the problem, the best point so far, and when that is good enough."""

import math
import sys
import time

from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.problem.gradients.probe import perturbed
from dstorm.training.evaluation.metrics import Evaluator

TARGET_RESIDUAL = 1e-14
"""A solver stops at a subgradient of this size, as a share of a typical gradient's."""
ACCEPTED_RESIDUAL = 1e-11
"""If it stalls before that, this size will do."""
LARGEST_ENTRY = 100
"""Entries of a typical gradient beyond this many times the median are scaled down to that."""
PROGRESS_SECONDS = 10.0
REMEDY = "give a point to measure from as `reference: {file: …}`, or leave that metric out"


def not_convex(why: str) -> DstormError:
    return DstormError(f"the optimum can be solved for only if f is convex, but {why}: {REMEDY}")


def _units(gradient: Tensor) -> Tensor:
    """What to divide each entry's size by, so that none is far above the median."""
    limit = LARGEST_ENTRY * gradient[gradient > 0].median()
    return (gradient / limit).nan_to_num(nan=1.0).clamp(min=1)


class Search:
    """One minimisation of f + r. Points have the shape (parameters,).

    A point's residual is the size of a subgradient there, as a share of a typical gradient's.
    """

    def __init__(self, evaluator: Evaluator, start: Tensor, progress: bool) -> None:
        self.evaluator = evaluator
        self.best = self.prox(start, 0.0)
        self.best_residual = math.inf
        self._steps = 0
        self._shows_progress = progress and evaluator.world.rank == 0
        self._shown_at = time.monotonic()
        at_start = self.gradient(start).abs()
        nudge = perturbed(start, 2, 0.1) - start
        typical = at_start + self.gradient(start + nudge).abs()
        self._typical_size = float(typical.norm())
        # One feature in huge units must not make the errors in all the others look small.
        if (units := _units(typical)).max() > 1:
            typical = at_start + self.gradient(start + nudge / units).abs()
        self._units = _units(typical)
        self._scale = float((typical / self._units).norm()) or 1.0

    def gradient(self, point: Tensor) -> Tensor:
        """∇f. Every rank must call this."""
        return self.evaluator.loss_and_gradient(point)[1]

    def prox(self, point: Tensor, step: float) -> Tensor:
        return self.evaluator.regularizer.prox(point[None], step)[0]

    @property
    def is_accurate(self) -> bool:
        return self.best_residual <= TARGET_RESIDUAL

    @property
    def is_acceptable(self) -> bool:
        return self.best_residual <= ACCEPTED_RESIDUAL

    def rounding(self, move: Tensor) -> float:
        """How much of a change in the gradient, times this move, may be rounding."""
        return TARGET_RESIDUAL * self._typical_size * float(move.norm())

    def check_curvature(self, move: Tensor, gradient_change: Tensor) -> None:
        """Refuse an f that bends downwards. Across a kink, rounding alone can make it seem to."""
        is_rounding = move.norm() <= 1e-12 * self.best.norm()
        if not is_rounding and float(gradient_change @ move) < -1e4 * self.rounding(move):
            raise not_convex("it bends downwards on the way to a minimum")

    def visit(self, point: Tensor, subgradient: Tensor, step: float) -> float:
        """Keep the point if it is the best so far, and return its residual.

        The subgradient was read off a proximal map with this `step`, whose rounding may hide some.
        """
        hidden = 1e-16 * point.abs() / step
        residual = float(((subgradient.abs() + hidden) / self._units).norm()) / self._scale
        if residual < self.best_residual:
            self.best = point
            self.best_residual = residual
        self._steps += 1
        self.show_progress()
        return residual

    def show_progress(self) -> None:
        """Call this often: it writes a line only now and then."""
        if self._shows_progress and time.monotonic() - self._shown_at >= PROGRESS_SECONDS:
            self._shown_at = time.monotonic()
            print(
                f"solving for the optimum: step {self._steps:,}, residual"
                f" {self.best_residual:.1e}, target {ACCEPTED_RESIDUAL:.0e}",
                file=sys.stderr,
                flush=True,
            )
