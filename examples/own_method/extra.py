"""A new method in one file: PG-EXTRA (Shi, Ling, Wu and Yin, 2015), with stochastic gradients."""

from pydantic import Field
from torch import Tensor

import dstorm
from dstorm import Network, Problem, State


class ProxExtra(dstorm.Method):
    """z⁺ = z + W x − (x₋ + W x₋)/2 − α(g − g₋),  x⁺ = prox_α(z⁺),  from z⁺ = W x − α g."""

    links_needed = "fixed"

    step: float = Field(gt=0)
    """α."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "correction": 0 * x}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        x, mixed = state["x"], network.mix(state["x"])
        g = problem.gradient(x, problem.draw(self.batch))
        z = mixed - self.step * g + state["correction"]  # the recursion above, summed up
        correction = state["correction"] + (mixed - x) / 2
        return {"x": problem.prox(z, self.step), "correction": correction}


if __name__ == "__main__":
    dstorm.check_method(ProxExtra(step=0.1), counts={"rounds": 12, "gradients": 12 * 64})
    print("ProxExtra keeps the contract")
