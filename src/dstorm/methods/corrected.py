"""D², NIDS and PG-EXTRA, which remove D-PSGD's bias with one message, but need a fixed W."""

from typing import ClassVar, Literal

from dstorm.base.deferred import Tensor, torch
from dstorm.methods.method import Network, Problem, ScheduledMethod, State
from dstorm.methods.parts.gradient_steps import descend


class _Corrected(ScheduledMethod):
    links_needed: ClassVar[Literal["fixed"]] = "fixed"


class D2(_Corrected):
    """D² (Tang et al., 2018); the proximal step is an extension, in the manner of NIDS.

    z⁺ = z − x + W(2x − x₋ − α(g − g₋)),  x⁺ = prox_α(z⁺),  from z = x₋ = x and g₋ = 0
    Without a regulariser z = x, which is D² itself. Where W has an eigenvalue at or below −1/3,
    (I + W)/2 takes its place.
    """

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "z": x, "descended": x}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x = state["x"]
        descended = descend(x, alpha, problem.gradient(x, problem.draw(self.batch)))
        message = x + descended - state["descended"]  # 2x − x₋ − α(g − g₋)
        mixed = network.mix(message)
        if network.least_eigenvalue < -1 / 3 + 1e-9:
            mixed = (message + mixed) / 2
        z = state["z"] - x + mixed
        return {"x": problem.prox(z, alpha), "z": z, "descended": descended}


class NIDS(_Corrected):
    """NIDS (Li, Shi and Yan, 2019), with V = (I + W)/2 and ψ = x − α g(x; B).

    z⁺ = z − x + V(x + ψ − ψ₋),  x⁺ = prox_α(z⁺),  from z⁺ = ψ
    """

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "z": x, "psi": x}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x = state["x"]
        z = psi = descend(x, alpha, problem.gradient(x, problem.draw(self.batch)))
        if k > 0:
            message = x + psi - state["psi"]
            z = state["z"] - x + (message + network.mix(message)) / 2
        return {"x": problem.prox(z, alpha), "z": z, "psi": psi}


class PGExtra(_Corrected):
    """PG-EXTRA (Shi, Ling, Wu and Yin, 2015), with its recursion summed up, from c = 0.

    x⁺ = prox_α(W x − α g(x; B) + c),  c⁺ = c + (W x − x)/2
    """

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "c": torch.zeros_like(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x, c = state["x"], state["c"]
        g = problem.gradient(x, problem.draw(self.batch))
        mixed = network.mix(x)
        return {"x": problem.prox(descend(mixed, alpha, g) + c, alpha), "c": c + (mixed - x) / 2}
