"""Reference lines that average over all agents exactly, as one machine with all the data would."""

from collections.abc import Iterator
from typing import ClassVar

from dstorm.base.deferred import Tensor
from dstorm.graphs.topology import Topology
from dstorm.methods.method import Count, Method, Network, Positive, Problem, State
from dstorm.methods.parts import Decay, descend, root_decay, storm
from dstorm.methods.schedules import diminishing


class _Centralized(Method):
    centralized: ClassVar[bool] = True

    step: Positive
    """α."""

    def faults(self, topology: Topology, iterations: int | None) -> Iterator[tuple[str, str]]:
        if self.rounds not in (None, 1):
            yield "rounds", "a centralised method averages exactly, so it has no Chebyshev rounds"


class ProxSGD(_Centralized):
    """Centralised proximal SGD on the union of the agents' batches.

    x⁺ = prox_αk(x − αk mean g(x; B))
    """

    schedule: Decay = "diminishing"
    """αk = step/√(k + 1), or step."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": network.average(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha, x = root_decay(self.step, self.schedule, k), state["x"]
        g = network.average(problem.gradient(x, problem.draw(self.batch)))
        return {"x": problem.prox(descend(x, alpha, g), alpha)}


class ProxStorm(_Centralized):
    """Centralised proximal STORM (Cutkosky and Orabona, 2019), with DEEPSTORM's diminishing steps.

    x⁺ = prox_αk(x − αk mean d)
    d⁺ = g(x⁺; B) + (1 − βk)(d − g(x; B))
    """

    k0: Count = 2
    """The offset in αk = step/(k + k0)^(1/3)."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        x = network.average(x)
        return {"x": x, "d": problem.gradient(x, problem.draw(self.batch))}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        schedule = diminishing(self.step, 0, self.k0)
        alpha, beta = schedule.step(k), schedule.weight(k)
        x = problem.prox(descend(state["x"], alpha, network.average(state["d"])), alpha)
        return {"x": x, "d": storm(state["d"], x, state["x"], beta, problem, self.batch)}
