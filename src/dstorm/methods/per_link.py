"""RelaySGD and ADMM, which send a different message to each neighbour.

Their messages and part of their state have the shape (local agents, links, width), with zeros where
an agent has fewer links. Where a message is lost, its receiver goes on with what it had.
"""

from typing import ClassVar

from dstorm.base.deferred import Tensor, torch
from dstorm.methods.method import Count, Network, Positive, Problem, ScheduledMethod, Share, State
from dstorm.methods.parts.gradient_steps import descend


class RelaySGD(ScheduledMethod):
    """RelaySGD (Vogels et al., 2021), on a spanning tree; the proximal step is an extension.

    With h = x − α g(x; B), from messages m = 0 and the start x⁰:
    m⁺(i→j) = hᵢ + Σ m(l→i) over i's other neighbours l
    xᵢ⁺ = prox_α((hᵢ + Σⱼ m⁺(j→i) + (N − nᵢ)x⁰)/N),  where nᵢ counts the h's in that sum
    """

    sends_per_link: ClassVar[bool] = True

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        links = network.neighbors(tree=True).shape[1]
        return {"x": x, "start": x, "received": x.new_zeros(len(x), links, x.shape[1] + 1)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x, received = state["x"], state["received"]
        h = descend(x, alpha, problem.gradient(x, problem.draw(self.batch)))
        h = torch.cat([h, h.new_ones(len(h), 1)], dim=1)  # the last column of a sum counts its h's
        messages = (h + received.sum(dim=1))[:, None] - received
        inbox = network.exchange(messages, tree=True)
        received = torch.where(inbox.arrived, inbox.rows, received)
        total, count = (h + received.sum(dim=1)).split([x.shape[1], 1], dim=1)
        mean = (total + (network.agents - count) * state["start"]) / network.agents
        return {**state, "x": problem.prox(mean, alpha), "received": received}


class ADMM(ScheduledMethod):
    """Relaxed ADMM (Bastianello, Carli, Schenato and Todescato, 2021), with inexact local steps.

    Agent i has dᵢ neighbours, and a variable zᵢⱼ for each, from zᵢⱼ = c xᵢ.
    xᵢ⁺ = τ steps x ← prox_α(x − α(g(x; B) + c dᵢ x − Σⱼ zᵢⱼ)) from xᵢ
    zᵢⱼ⁺ = (1 − a)zᵢⱼ + a(2c xⱼ⁺ − zⱼᵢ),  if j's message arrives
    """

    sends_per_link: ClassVar[bool] = True

    step: Positive
    """α, the local step. Keep it below 2/(L + c·the largest degree), for a smoothness L."""
    penalty: Positive = 1.0
    """c, the weight of the consensus penalty."""
    relaxation: Share = 0.5
    """a. 1/2 is the classical ADMM, and 1 is Peaceman-Rachford splitting."""
    local_steps: Count = 1
    """τ, the steps on the local problem in an iteration."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        has_link = network.neighbors() >= 0
        return {"x": x, "z": self.penalty * x[:, None] * has_link}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x, z = state["x"], state["z"]
        c = self.penalty
        degrees = (network.neighbors() >= 0).sum(dim=1)
        z_sum = z.sum(dim=1)
        for _ in range(self.local_steps):
            g = problem.gradient(x, problem.draw(self.batch))
            x = problem.prox(descend(x, alpha, g + c * (degrees * x) - z_sum), alpha)
        inbox = network.exchange(2 * c * x[:, None] - z)
        return {"x": x, "z": torch.where(inbox.arrived, z.lerp(inbox.rows, self.relaxation), z)}
