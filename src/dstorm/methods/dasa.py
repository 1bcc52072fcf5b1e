"""Prox-DASA and Prox-DASA-GT (Xiao, Chen, Balasubramanian and Ghadimi, 2023)."""

import math

from dstorm.base.deferred import Tensor, torch
from dstorm.methods.method import Network, Positive, Problem, ScheduledMethod, State
from dstorm.methods.parts.gradient_steps import descend


class ProxDASA(ScheduledMethod):
    """Proximal averaged stochastic approximation, from z = 0, with a = min(α√(N/(k + 1)), 1).

    x⁺ = W((1 − a)x + a prox_γ(x − γ z))
    z⁺ = W((1 − a)z + a g(x; B))
    """

    step: Positive
    """γ, the proximal step."""
    averaging: Positive = 1.0
    """α, which sets the averaging weight a."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "z": torch.zeros_like(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        gamma = self.step_at(k, problem)
        g = problem.gradient(state["x"], problem.draw(self.batch))
        return self._averaging_step(state, g, gamma, k, problem, network)

    def _averaging_step(
        self, state: State, v: Tensor, gamma: float, k: int, problem: Problem, network: Network
    ) -> State:
        """x⁺ and z⁺, where z averages the gradient estimate v."""
        a = min(self.averaging * math.sqrt(network.agents / (k + 1)), 1.0)
        x, z = state["x"], state["z"]
        target = problem.prox(descend(x, gamma, z), gamma)
        return {"x": network.mix(x.lerp(target, a)), "z": network.mix(z.lerp(v, a))}


class ProxDASAGT(ProxDASA):
    """Prox-DASA whose z averages a gradient tracker u instead of g, from u = g₋ = 0.

    ũ = u + g(x; B) − g₋,  u⁺ = W ũ
    z⁺ = W((1 − a)z + a ũ)
    """

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        zero = torch.zeros_like(x)
        return {"x": x, "z": zero, "u": zero, "g": zero}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        gamma = self.step_at(k, problem)
        g = problem.gradient(state["x"], problem.draw(self.batch))
        u = state["u"] + g - state["g"]
        averaged = self._averaging_step(state, u, gamma, k, problem, network)
        return {**averaged, "u": network.mix(u), "g": g}
