"""D-PSGD, and methods with momentum or local steps. All their proximal steps are extensions.

Heavy-ball momentum β multiplies a steady gradient by 1/(1 − β), so the proximal step grows with it.
"""

from collections.abc import Iterator
from typing import ClassVar

from dstorm.base.deferred import Tensor, torch
from dstorm.base.settings import added
from dstorm.graphs.topology import Topology
from dstorm.methods.method import (
    Count,
    Momentum,
    Network,
    Positive,
    Problem,
    ScheduledMethod,
    State,
)
from dstorm.methods.optimizers import Optimizer, built_in
from dstorm.methods.parts.gradient_steps import descend
from dstorm.methods.parts.local_optimizer import MethodWithOptimizer, Order
from dstorm.methods.step_schedules import Scheduling


class DPSGD(MethodWithOptimizer):
    """Decentralized parallel SGD (Lian et al., 2017); the proximal step is an extension.

    x⁺ = prox(W x − α u),  after τ − 1 such steps without W
    u is g(x; B), or what `momentum` or an `optimizer` makes of it.
    """

    schedule: Scheduling = "constant"
    """How αk follows from `step`: a kind, or {kind: …, warmup: …}."""
    momentum: Momentum = added(0.0)
    """β. Short for the optimizer {kind: sgd, momentum: β}."""
    local_steps: Count = added(1)
    """τ, the steps in an iteration. Only the last of them mixes."""
    order: Order = added("mix_with_step")
    """W x − α u, whose message can be sent while u is computed; or W(x − α u)."""

    def _default_optimizer(self) -> Optimizer:
        return built_in("sgd", momentum=self.momentum)

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return self._first_state(x)

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        optimizer = self._local_optimizer(state, k * self.local_steps, problem)
        x = state["x"]
        for _ in range(self.local_steps - 1):
            x = optimizer.step(x, alpha, self.batch)
        if self.link_setting("order") == "step_then_mix":
            x = network.mix(descend(x, alpha, optimizer.direction_at(x, self.batch)))
        else:
            network.mark_ready()
            x = network.descend(x, alpha, optimizer.direction_at(x, self.batch))
        return {"x": optimizer.prox(x, alpha), **optimizer.state}

    def faults(self, topology: Topology, iterations: int | None) -> Iterator[tuple[str, str]]:
        if self.momentum and self.link_setting("optimizer"):
            yield "momentum", "cannot stand beside `optimizer`: give it to the optimizer sgd"


class ChocoSGD(DPSGD):
    """CHOCO-SGD (Koloskova, Stich and Jaggi, 2019): D-PSGD, to be given a `compression`."""


class ADPSGD(ScheduledMethod):
    """Asynchronous D-PSGD (Lian, Zhang, Zhang and Liu, 2018); the proximal step is an extension.

    An agent goes on averaging while it computes a gradient at x̂, its x when it began.
    x⁺ = x̂⁺ = prox_α(W x − α g(x̂; B)) if the network's `activity` has it active, and else x⁺ = W x
    """

    reads_activity: ClassVar[bool] = True

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "x_read": x}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        network.mark_ready()
        g = problem.gradient(state["x_read"], problem.draw(self.batch))
        mixed = network.mix(state["x"])
        stepped = problem.prox(descend(mixed, alpha, g), alpha)
        x_read = torch.where(network.active, stepped, state["x_read"])
        problem.last_prox = x_read  # only the active agents have taken that step
        return {"x": torch.where(network.active, stepped, mixed), "x_read": x_read}


class QGDSGDm(ScheduledMethod):
    """Quasi-global momentum (Lin, Karimireddy, Stich and Jaggi, 2021), from m = 0.

    x⁺ = W prox_α(x − α(β m + g(x; B))),  m⁺ = β m + (1 − β)(x − x⁺)/α
    """

    momentum: Momentum = 0.9
    """β."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "m": torch.zeros_like(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x, m = state["x"], state["m"]
        direction = problem.gradient(x, problem.draw(self.batch)).add_(m, alpha=self.momentum)
        x_new = network.mix(problem.prox(descend(x, alpha, direction), alpha))
        return {"x": x_new, "m": m.lerp((x - x_new) / alpha, 1 - self.momentum)}


class MomentumTracking(ScheduledMethod):
    """Momentum tracking (Takezawa et al., 2023), from u = c = 0.

    u⁺ = β u + g(x; B),  x⁺ = prox(W x − α(u⁺ − c)),  c⁺ = W(c − u⁺) + u⁺
    """

    momentum: Momentum = 0.9
    """β."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "u": torch.zeros_like(x), "c": torch.zeros_like(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x, c = state["x"], state["c"]
        u = problem.gradient(x, problem.draw(self.batch)).add_(state["u"], alpha=self.momentum)
        x = problem.prox(network.descend(x, alpha, u - c), alpha / (1 - self.momentum))
        return {"x": x, "u": u, "c": network.mix(c - u) + u}


class KGT(ScheduledMethod):
    """Tracking with local steps (Liu, Lin, Koloskova and Stich, 2023), from c = 0.

    φ = τ steps φ ← prox_α(φ − α(g(φ; B) + c)) from x,  z = (x − φ)/(τα)
    x⁺ = W(x − η(x − φ)),  c⁺ = c − z + W z
    """

    local_steps: Count = 5
    """τ."""
    global_step: Positive = 1.0
    """η."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "c": torch.zeros_like(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        x, c = state["x"], state["c"]
        phi = x
        for _ in range(self.local_steps):
            g = problem.gradient(phi, problem.draw(self.batch))
            phi = problem.prox(descend(phi, alpha, g + c), alpha)
        z = (x - phi) / (self.local_steps * alpha)
        return {"x": network.mix(x.lerp(phi, self.global_step)), "c": c - z + network.mix(z)}
