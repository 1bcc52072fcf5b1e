"""Chebyshev acceleration: T exchanges that mix far better than W applied T times."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

Rows = TypeVar("Rows", bound=Any)


def chebyshev(apply_w: Callable[[Rows], Rows], rows: Rows, rho: float, rounds: int) -> Rows:
    """W_T(rows) with T = `rounds`, for a W with ‖W − 11ᵀ/N‖ = rho.

    B₊ = ω W B + (1 − ω) B₋ with ω = 2μ_t/(ρ μ_{t+1}). The μ's themselves overflow and divide by
    ρ, so ω follows its own recurrence, ω₊ = 1/(1 − ρ²ω/4) from ω = 2.
    """
    previous = rows
    current = apply_w(rows)
    omega = 2.0
    for _ in range(rounds - 1):
        omega = 1 / (1 - rho**2 * omega / 4)
        previous, current = current, previous + omega * (apply_w(current) - previous)
    return current


def accelerated_rho(rho: float, rounds: int) -> float:
    """ρ̃ = ‖W_T − 11ᵀ/N‖. The polynomial is largest at the ends of [−ρ, ρ]."""
    return float(chebyshev(lambda value: rho * value, 1.0, rho, rounds))


def sufficient_rounds(rho: float) -> int:
    """T = ⌈2/√(1 − ρ)⌉, which makes (1 − ρ̃)² ≥ 1/2 on any graph."""
    return math.ceil(2 / math.sqrt(1 - rho))
