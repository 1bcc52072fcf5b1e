"""Methods for directed graphs. Their proximal steps are extensions.

B's columns sum to 1, and R's rows do. B alone leaves agent i with a share wᵢ of the agents' sum,
so w is pushed along too, from w = 1, and divided out.
"""

from typing import ClassVar, Literal

from dstorm.base.deferred import Tensor
from dstorm.methods.method import Network, Problem, ScheduledMethod, State
from dstorm.methods.parts import descend


class _Directed(ScheduledMethod):
    links_needed: ClassVar[Literal["any"]] = "any"

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        g = problem.gradient(x, problem.draw(self.batch))
        return {"x": x, "w": x.new_ones(len(x), 1), "g": g, "y": g}


class SGP(_Directed):
    """Stochastic gradient push (Assran, Loizou, Ballas and Rabbat, 2019).

    w⁺ = B w,  x⁺ = prox_α(B(w x − α g(x; B))/w⁺)
    """

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "w": x.new_ones(len(x), 1)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha, x, w = self.step_at(k, problem), state["x"], state["w"]
        g = problem.gradient(x, problem.draw(self.batch))
        u, w = network.push_sum(descend(w * x, alpha, g), w)
        return {"x": problem.prox(u / w, alpha), "w": w}


class PushDIGing(_Directed):
    """Push-DIGing (Nedić, Olshevsky and Shi, 2017), from y = g.

    w⁺ = B w,  x⁺ = prox_α(B(w x − α y)/w⁺),  y⁺ = B y + g(x⁺; B) − g
    """

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha, y, w = self.step_at(k, problem), state["y"], state["w"]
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
        alpha, y, w = self.step_at(k, problem), state["y"], state["w"]
        x = network.pull(problem.prox(descend(state["x"], alpha, y / w), alpha))
        g = problem.gradient(x, problem.draw(self.batch))
        y, w = network.push_sum(y, w) if problem.regularized else (network.push(y), w)
        return {"x": x, "w": w, "g": g, "y": y + g - state["g"]}
