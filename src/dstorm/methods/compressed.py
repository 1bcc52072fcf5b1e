"""Tracking methods that were made for compressed messages. The network does the compressing.

In their papers, BEER and MoTEF mix with the compressed copies of the iteration before. That equals
W x − α y, where W is a CHOCO step on x itself, so the network's usual order of steps serves them.
"""

from dstorm.base.deferred import Tensor, torch
from dstorm.methods.method import Network, Problem, ScheduledMethod, Share, State
from dstorm.methods.parts.gradient_steps import descend
from dstorm.methods.tracking import GTHSGD


class BEER(ScheduledMethod):
    """BEER (Zhao, Li, Li, Richtárik and Chi, 2022); the proximal step is an extension.

    y = v = g(x; B)
    x⁺ = prox_α(W x − α y),  v⁺ = g(x⁺; B),  y⁺ = W y + v⁺ − v
    """

    def _estimate(self, v: Tensor, g: Tensor) -> Tensor:
        """v⁺, from v and the fresh gradient."""
        return g

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        v = problem.gradient(x, problem.draw(self.batch))
        return {"x": x, "v": v, "y": v}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x = problem.prox(network.descend(state["x"], alpha, state["y"]), alpha)
        v = self._estimate(state["v"], problem.gradient(x, problem.draw(self.batch)))
        return {"x": x, "v": v, "y": network.mix(state["y"]) + v - state["v"]}


class MoTEF(BEER):
    """MoTEF (Islamov, Gao and Stich, 2024): BEER with v⁺ = (1 − β)v + β g(x⁺; B)."""

    beta: Share = 0.1
    """β, the weight of the fresh gradient."""

    def _estimate(self, v: Tensor, g: Tensor) -> Tensor:
        return v.lerp(g, self.beta)


class DoCoM(GTHSGD):
    """DoCoM (Yau and Wai, 2023): GT-HSGD from y = v; the proximal step is an extension."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        v = self._first_estimate(x, problem)
        return {"x": x, "v": v, "y": v}


class CDProxSGT(ScheduledMethod):
    """CDProxSGT (Yan, Chen, Chen, Cui, Lu and Xu, 2023), from y = g₋ = 0.

    y = W(y + g(x; B) − g₋),  x⁺ = W prox_α(x − α y)
    """

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "y": torch.zeros_like(x), "g": torch.zeros_like(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x = state["x"]
        g = problem.gradient(x, problem.draw(self.batch))
        y = network.track(state["y"], g, state["g"])
        return {"x": network.mix(problem.prox(descend(x, alpha, y), alpha)), "y": y, "g": g}
