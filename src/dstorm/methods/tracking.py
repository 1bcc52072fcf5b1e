"""Methods with gradient tracking: DSGT, ProxGT, D-GET and GT-HSGD."""

from collections.abc import Iterator
from typing import Literal

from dstorm.base.deferred import Tensor, torch
from dstorm.graphs.topology import Topology
from dstorm.methods.method import (
    Count,
    Network,
    Problem,
    ScheduledMethod,
    Share,
    State,
)
from dstorm.methods.parts.gradient_steps import descend, large_gradient, storm
from dstorm.methods.step_schedules import Scheduling


class DSGT(ScheduledMethod):
    """Stochastic gradient tracking (Lu et al., 2019; Xin et al., 2021), with a proximal step.

    g = g(x; B),  y = W g
    x⁺ = W prox_αk(x − αk y)
    y⁺ = W y + g(x⁺; B) − g
    """

    schedule: Scheduling = "diminishing"
    """How αk follows from `step`. `diminishing` is step/√(k + 1)."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        g = problem.gradient(x, problem.draw(self.batch))
        return {"x": x, "g": g, "y": network.mix(g)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x = network.mix(problem.prox(descend(state["x"], alpha, state["y"]), alpha))
        g = problem.gradient(x, problem.draw(self.batch))
        return {"x": x, "g": g, "y": network.mix(state["y"]) + g - state["g"]}


class _Restarted(ScheduledMethod):
    """SARAH's estimator: a large gradient every q steps, else v = v₋ + g(x; B) − g(x₋; B)."""

    period: Count = 32
    """q, the iterations between large gradients."""
    large_batch: Count | None = None
    """Samples for a large gradient; unset, the whole shard."""

    def _estimate(self, k: int, v: Tensor, x: Tensor, x_old: Tensor, problem: Problem) -> Tensor:
        if k % self.period == 0:
            return large_gradient(x, problem, self.large_batch)
        return storm(v, x, x_old, 0, problem, self.batch)

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        if self.period == 1:
            yield "batch", "with period 1"


class ProxGT(_Restarted):
    """Proximal gradient tracking (Xin, Das, Khan and Kar, 2021), from y = v₋ = 0.

    y = W(y + v − v₋)
    x⁺ = W prox_α(x − α y)
    """

    estimator: Literal["sa", "sr-o", "sr-e"] = "sr-e"
    """v: a batch's gradient, or SARAH's, restarted from `large_batch` (O) or the shard (E)."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "x_old": x, "y": torch.zeros_like(x), "v": torch.zeros_like(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x = state["x"]
        if self.estimator == "sa":
            v = problem.gradient(x, problem.draw(self.batch))
        else:
            v = self._estimate(k, state["v"], x, state["x_old"], problem)
        y = network.track(state["y"], v, state["v"])
        x_new = network.mix(problem.prox(descend(x, alpha, y), alpha))
        return {"x": x_new, "x_old": x, "y": y, "v": v}

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        if self.estimator == "sa":
            yield "period", "with estimator sa"
        else:
            yield from super().idle_keys()

    def faults(self, topology: Topology, iterations: int | None) -> Iterator[tuple[str, str]]:
        if self.estimator == "sr-o" and self.large_batch is None:
            yield "large_batch", "is required with estimator sr-o"
        if self.estimator != "sr-o" and self.large_batch is not None:
            yield "large_batch", "has an effect only with estimator sr-o"


class PublishedProxGT(ScheduledMethod):
    """ProxGT-SR-E as the DEEPSTORM paper's curves show it. For new comparisons use `proxgt`.

    v has no recursive correction, and the tracker holds the first gradient twice.
    From y = ∇f(x) and v₋ = 0, with v = ∇f(x) renewed every q steps:
    y = W y,  x⁺ = W prox_α(x − α y),  y⁺ = y + v − v₋
    """

    period: Count = 32
    """q, the iterations between full gradients."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        y = problem.full_gradient(x, counts_as_pass=False)
        return {"x": x, "y": y, "v": torch.zeros_like(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        if k % self.period == 0:
            v = problem.full_gradient(state["x"])
        else:
            v = state["v"]
            problem.draw(self.batch)  # unused, but the published passes count it
        y = network.mix(state["y"])
        x = network.mix(problem.prox(descend(state["x"], alpha, y), alpha))
        return {"x": x, "y": y + v - state["v"], "v": v}


class DGET(_Restarted):
    """Gradient estimation and tracking (Sun, Lu and Hong, 2020); the proximal step is an extension.

    y = v
    x⁺ = prox_α(W x − α y)
    y⁺ = W y + v⁺ − v
    """

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        v = large_gradient(x, problem, self.large_batch)
        return {"x": x, "v": v, "y": v}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x = problem.prox(network.descend(state["x"], alpha, state["y"]), alpha)
        v = self._estimate(k + 1, state["v"], x, state["x"], problem)
        return {"x": x, "v": v, "y": network.mix(state["y"]) + v - state["v"]}


class GTHSGD(ScheduledMethod):
    """Hybrid variance reduction (Xin, Khan and Kar, 2021); the proximal step is an extension.

    v = g(x; B₀),  y = W v
    x⁺ = W prox_α(x − α y)
    v⁺ = g(x⁺; B) + (1 − β)(v − g(x; B))
    y⁺ = W(y + v⁺ − v)
    """

    beta: Share = 0.1
    """β, the weight of the fresh gradient."""
    first_batch: Count | None = None
    """The size of B₀; unset, `batch`/β."""

    def _first_estimate(self, x: Tensor, problem: Problem) -> Tensor:
        large = self.batch if self.batch == "full" else round(self.batch / self.beta)
        return problem.gradient(x, problem.draw(self.first_batch or large))

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        v = self._first_estimate(x, problem)
        return {"x": x, "v": v, "y": network.mix(v)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x = network.mix(problem.prox(descend(state["x"], alpha, state["y"]), alpha))
        v = storm(state["v"], x, state["x"], self.beta, problem, self.batch)
        return {"x": x, "v": v, "y": network.track(state["y"], v, state["v"])}
