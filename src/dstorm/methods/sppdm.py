"""SPPDM (Wang, Zhang, Chang, Li and Luo, 2021)."""

import math
from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from dstorm.base.deferred import Tensor, torch
from dstorm.graphs.topology import Topology
from dstorm.methods.method import (
    Momentum,
    Network,
    Positive,
    Problem,
    ScheduledMethod,
    Share,
    State,
)
from dstorm.methods.parts.gradient_steps import batches_in_shard


class SPPDM(ScheduledMethod):
    """A proximal primal-dual method with momentum. It uses the adjacency A and degrees D, not W.

    With ψ = γ + 2cD + κ, from z = x₋ = x and p = 0:
    p = p + α(D − A)x,  s = x + η(x − x₋)
    x⁺ = prox_1/ψ([γ s + c(D + A)x + κ z − g(s; B) − p]/ψ)
    z = z + β(x⁺ − z)
    The first iteration is the line for x⁺ alone.
    """

    links_needed: ClassVar[Literal["fixed"]] = "fixed"

    step: Positive
    """α, the dual step, which is what a schedule changes."""
    c: Positive = 1.0
    """The weight of the consensus penalty."""
    gamma: Positive = 3.0
    """γ, the weight of the proximal term at s."""
    kappa: Annotated[float, Field(ge=0)] = 0.1
    """κ, the weight of the proximal term at z."""
    beta: Share = 0.9
    """β, the step of z."""
    momentum: Momentum | Literal["nesterov"] = "nesterov"
    """η: a constant, or Nesterov's sequence."""
    first_step: Literal["stated", "published"] = "stated"
    """`published` takes the full gradient times ⌈shard/batch⌉, uncounted, and prox_1/α."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        degrees = x.new_tensor(network.degrees)[:, None]
        return {"x": x, "x_old": x, "z": x, "p": torch.zeros_like(x), "D": degrees, "theta": 1.0}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x, z, p, theta = state["x"], state["z"], state["p"], state["theta"]
        psi = self.gamma + 2 * self.c * state["D"] + self.kappa
        prox_steps = [1 / (self.gamma + 2 * self.c * d + self.kappa) for d in network.degrees]
        dx = state["D"] * x
        ax = network.neighbor_sum(x)
        s = x
        if k > 0:
            p = p + alpha * (dx - ax)
            theta = (1 + math.sqrt(1 + 4 * theta**2)) / 2
            eta = (state["theta"] - 1) / theta if self.momentum == "nesterov" else self.momentum
            s = x + eta * (x - state["x_old"])

        if k == 0 and self.first_step == "published":
            g = problem.full_gradient(s, counts_as_pass=False)
            g *= math.ceil(batches_in_shard(problem, self.batch))
            prox_steps = [1 / self.step] * len(prox_steps)
        else:
            g = problem.gradient(s, problem.draw(self.batch))
        target = self.gamma * s + self.c * (dx + ax) + self.kappa * z
        x_new = problem.prox((target - g - p) / psi, prox_steps)

        if k > 0:
            z = z.lerp(x_new, self.beta)
        return {**state, "x": x_new, "x_old": x, "z": z, "p": p, "theta": theta}

    def faults(self, topology: Topology, iterations: int | None) -> Iterator[tuple[str, str]]:
        if self.rounds not in (None, 1):
            yield "rounds", "SPPDM does not mix with W, so it has no Chebyshev rounds"
