"""Reference lines that average over all agents exactly, as one machine with all the data would."""

from collections.abc import Iterator
from typing import ClassVar

from dstorm.base.deferred import Tensor
from dstorm.base.settings import added
from dstorm.graphs.topology import Topology
from dstorm.methods.method import (
    Count,
    Network,
    Problem,
    ScheduledMethod,
    Share,
    State,
)
from dstorm.methods.parts.gradient_steps import descend, storm
from dstorm.methods.parts.local_optimizer import MethodWithOptimizer, Order
from dstorm.methods.parts.storm_weights import diminishing
from dstorm.methods.step_schedules import Scheduling, kind_of, warmup_factor


class Centralized(ScheduledMethod):
    """A method that uses `network.average`, and no graph."""

    centralized: ClassVar[bool] = True

    def faults(self, topology: Topology, iterations: int | None) -> Iterator[tuple[str, str]]:
        if self.rounds not in (None, 1):
            yield "rounds", "a centralised method averages exactly, so it has no Chebyshev rounds"


class ProxSGD(Centralized, MethodWithOptimizer):
    """Centralised proximal SGD on the union of the agents' batches.

    x⁺ = prox(x − αk u),  where u is the mean of g(x; B), or what an `optimizer` makes of that mean
    """

    schedule: Scheduling = "diminishing"
    """How αk follows from `step`. `diminishing` is step/√(k + 1)."""
    order: Order = added("mix_with_step")
    """As in D-PSGD. The agents share x and u, so both orders give the same run."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return self._first_state(network.average(x))

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        optimizer = self._local_optimizer(state, k, problem)
        x = state["x"]
        g = network.average(problem.gradient(x, problem.draw(self.batch)))
        x = descend(x, alpha, optimizer.direction(g, x))
        return {"x": optimizer.prox(x, alpha), **optimizer.state}

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        if self.link_setting("order"):
            yield "order", "in a centralised method, whose agents share their weights and direction"


class ProxStorm(Centralized):
    """Centralised proximal STORM (Cutkosky and Orabona, 2019), with DEEPSTORM's diminishing steps.

    x⁺ = prox_αk(x − αk mean d)
    d⁺ = g(x⁺; B) + (1 − βk)(d − g(x; B))
    """

    schedule: Scheduling = added("diminishing")
    """`diminishing` is αk = step/(k + k0)^(1/3), with DEEPSTORM's βk."""
    beta: Share = added(0.1)
    """βk under any other schedule."""
    k0: Count = 2
    """The offset in αk = step/(k + k0)^(1/3)."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        x = network.average(x)
        return {"x": x, "d": problem.gradient(x, problem.draw(self.batch))}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        if kind_of(self.schedule) == "diminishing":
            schedule = diminishing(self.step, mixed_rho=0, k0=self.k0)
            alpha = schedule.step(k) * warmup_factor(self.schedule, k)
            beta = schedule.weight(k)
        else:
            alpha = self.step_at(k, problem)
            beta = self.beta
        x = problem.prox(descend(state["x"], alpha, network.average(state["d"])), alpha)
        return {"x": x, "d": storm(state["d"], x, state["x"], beta, problem, self.batch)}

    def faults(self, topology: Topology, iterations: int | None) -> Iterator[tuple[str, str]]:
        yield from super().faults(topology, iterations)
        unused = "beta" if kind_of(self.schedule) == "diminishing" else "k0"
        if unused in self.identity():  # it differs from its default
            yield unused, "has no effect with this schedule: leave it out"
