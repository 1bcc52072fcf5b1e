"""Methods for directed graphs. Their proximal steps are extensions.

The matrix B (`push`) has columns that sum to 1, and R (`pull`) has rows that do. Mixing with B
keeps the agents' sum, but leaves agent i with wᵢ times their mean. So the weights w are pushed
along too, from w = 1, and divided out. In g(x; B), B is a batch as elsewhere.
"""

from typing import ClassVar, Literal

from dstorm.base.deferred import Tensor
from dstorm.base.settings import added
from dstorm.methods.method import Network, Problem, ScheduledMethod, State
from dstorm.methods.parts.gradient_steps import descend
from dstorm.methods.parts.local_optimizer import MethodWithOptimizer, Order


class _Directed(ScheduledMethod):
    links_needed: ClassVar[Literal["any"]] = "any"

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        g = problem.gradient(x, problem.draw(self.batch))
        return {"x": x, "w": x.new_ones(len(x), 1), "g": g, "y": g}


class SGP(MethodWithOptimizer):
    """Stochastic gradient push (Assran, Loizou, Ballas and Rabbat, 2019).

    w⁺ = B w,  x⁺ = prox(B(w x − α u)/w⁺),  where u is g(x; B), or what an `optimizer` makes of it
    """

    links_needed: ClassVar[Literal["any"]] = "any"

    order: Order = added("step_then_mix")
    """B(w x) − α u, whose message can be sent while u is computed; or B(w x − α u)."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {**self._first_state(x), "w": x.new_ones(len(x), 1)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        optimizer = self._local_optimizer(state, k, problem)
        x, w = state["x"], state["w"]
        if self.link_setting("order") == "mix_with_step":
            network.mark_ready()
            u = optimizer.direction_at(x, self.batch)
            z, w = network.push_sum(w * x, w)
            z = z.sub_(u, alpha=alpha)
        else:
            z = (w * x).sub_(optimizer.direction_at(x, self.batch), alpha=alpha)
            z, w = network.push_sum(z, w)
        return {"x": optimizer.prox(z / w, alpha), "w": w, **optimizer.state}


class PushDIGing(_Directed):
    """Push-DIGing (Nedić, Olshevsky and Shi, 2017), from y = g.

    w⁺ = B w,  x⁺ = prox_α(B(w x − α y)/w⁺),  y⁺ = B y + g(x⁺; B) − g
    """

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        y, w = state["y"], state["w"]
        u, w = network.push_sum(descend(w * state["x"], alpha, y), w)
        x = problem.prox(u / w, alpha)
        g = problem.gradient(x, problem.draw(self.batch))
        return {"x": x, "w": w, "g": g, "y": network.push(y) + g - state["g"]}


class PushPull(_Directed):
    """Push-Pull (Pu, Shi, Xu and Nedić, 2021), from y = g.

    x⁺ = R prox_α(x − α y/w),  y⁺ = B y + g(x⁺; B) − g
    Without a regulariser w stays 1, which is Push-Pull itself. With one, w⁺ = B w keeps it exact.
    """

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        y, w = state["y"], state["w"]
        x = network.pull(problem.prox(descend(state["x"], alpha, y / w), alpha))
        g = problem.gradient(x, problem.draw(self.batch))
        if problem.regularized:
            y, w = network.push_sum(y, w)
        else:
            y = network.push(y)
        return {"x": x, "w": w, "g": g, "y": y + g - state["g"]}
