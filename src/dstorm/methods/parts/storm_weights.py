"""DEEPSTORM's step sizes αk (`step`) and momentum weights βk (`weight`).

As in the paper, N counts agents and K iterations, L is `lipschitz`, and ρ̃ is `mixed_rho`.
"""

import math
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Constant:
    alpha: float
    beta: float

    def step(self, k: int) -> float:
        return self.alpha

    def weight(self, k: int) -> float:
        return self.beta

    def beta_limit(self) -> float:
        return 1.0


@dataclass(frozen=True)
class Diminishing:
    """αk = α/(k + k0)^(1/3) and βk = 1 − αk+1/αk + β αk+1²."""

    alpha: float
    k0: int
    beta: float

    def step(self, k: int) -> float:
        return self.alpha / math.cbrt(k + self.k0)

    def weight(self, k: int) -> float:
        next_step = self.step(k + 1)
        return 1 - next_step / self.step(k) + self.beta * next_step**2

    def beta_limit(self) -> float:
        """The β at which β0 reaches 1."""
        return 1 / (self.step(0) * self.step(1))


@cache
def diminishing(
    alpha: float, mixed_rho: float, k0: int | None = None, beta: float | None = None
) -> Diminishing:
    """By default, the least k0 that Theorem 2 allows, and β just under its limit."""
    k0 = k0 or math.ceil(2 / (1 - mixed_rho**3))
    beta = beta or 0.999 * Diminishing(alpha, k0, beta=0).beta_limit()
    return Diminishing(alpha, k0, beta)


def theorem1(lipschitz: float, agents: int, iterations: int, mixed_rho: float) -> Constant:
    """The corollary's α = N^(2/3)/(64L), held to the theorem's bound where K is too small."""
    root = math.cbrt(iterations)
    alpha = min(agents ** (2 / 3), (1 - mixed_rho) ** 2 * root) / (64 * lipschitz)
    return Constant(alpha / root, 144 * (lipschitz * alpha / root) ** 2 / agents)


def theorem2(lipschitz: float, mixed_rho: float) -> Diminishing:
    """α = 1/(64L), k0 = ⌈2/(1 − ρ̃)⁶⌉ and β = 48L²."""
    k0 = math.ceil(2 / (1 - mixed_rho) ** 6)
    return Diminishing(1 / (64 * lipschitz), k0, 48 * lipschitz**2)


def theorem_first_rounds(rho: float, mixed_rho: float) -> int:
    """T0, the Chebyshev rounds of the first mixing, as both corollaries set it."""
    return max(1, math.ceil(-2 * math.log(1 - mixed_rho) / math.sqrt(1 - rho)))


def theorem_first_batch(agents: int, iterations: int) -> int:
    """m0 = (NK)^(1/3), rounded up."""
    return math.ceil(math.cbrt(agents * iterations) - 1e-9)
