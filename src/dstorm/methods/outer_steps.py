"""DiLoCo and NoLoCo: many local steps, and then an outer step with momentum.

x holds the slow weights, and θ what τ steps of the `optimizer` make of them. The optimiser's state
carries over between iterations, and is never sent. A regulariser is an extension: each local step
is then a proximal one, and the outer step is projected onto the regulariser's domain.
"""

from abc import abstractmethod
from collections.abc import Iterator

from dstorm.base.deferred import Tensor, torch
from dstorm.methods.centralized import Centralized
from dstorm.methods.method import Count, Momentum, Network, Positive, Problem, State
from dstorm.methods.optimizers import Optimizer, built_in
from dstorm.methods.parts.local_optimizer import MethodWithOptimizer, OptimizerChoice


class _OuterSteps(MethodWithOptimizer):
    step: Positive
    """α, the local step. A schedule changes it once in each iteration, so every τ steps."""
    local_steps: Count = 50
    """τ."""
    outer_step: Positive = 0.7
    """η."""
    outer_momentum: Momentum = 0.5
    """μ."""

    @abstractmethod
    def _average(self, theta: Tensor, network: Network) -> Tensor:
        """P θ, in a new tensor."""

    def _looks_ahead(self) -> bool:
        return False

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {**self._first_state(x), "outer_momentum": torch.zeros_like(x)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha = self.step_at(k, problem)
        optimizer = self._local_optimizer(state, k * self.local_steps, problem)
        theta = x = state["x"]
        for _ in range(self.local_steps):
            theta = optimizer.step(theta, alpha, self.batch)
        theta = self._average(theta, network)
        change = theta.sub_(x).mul_(self.outer_step)
        delta = change.add(state["outer_momentum"], alpha=self.outer_momentum)
        if self._looks_ahead():
            x = change.add_(delta, alpha=self.outer_momentum).add_(x)
        else:
            x = x + delta
        if problem.regularized:
            x = problem.prox(x, 0.0)
        return {"x": x, "outer_momentum": delta, **optimizer.state}


class NoLoCo(_OuterSteps):
    """NoLoCo (Kolehmainen et al., 2025). Its paper's W is the graph `random_matching`.

    θ = τ steps θ ← θ − α u from x
    δ⁺ = μ δ + η(W θ − x),  x⁺ = x + δ⁺,  from δ = 0
    """

    optimizer: OptimizerChoice = None
    """Turns a gradient into the direction u: sgd, adam, adamw, or "file.py:Class". Unset, adam."""

    def _default_optimizer(self) -> Optimizer:
        return built_in("adam")

    def _average(self, theta: Tensor, network: Network) -> Tensor:
        return network.mix(theta)


class DiLoCo(Centralized, _OuterSteps):
    """DiLoCo (Douillard et al., 2023), which averages over all agents.

    θ = τ steps θ ← θ − α u from x,  Δ = η(mean θ − x)
    δ⁺ = μ δ + Δ,  x⁺ = x + Δ + μ δ⁺,  from δ = 0
    """

    optimizer: OptimizerChoice = None
    """Turns a gradient into the direction u: sgd, adam, adamw, or "file.py:Class". Unset, adamw."""
    outer_momentum: Momentum = 0.9
    """μ."""
    outer_nesterov: bool = True
    """False takes heavy-ball momentum, x⁺ = x + δ⁺, as NoLoCo does."""

    def _default_optimizer(self) -> Optimizer:
        return built_in("adamw")

    def _average(self, theta: Tensor, network: Network) -> Tensor:
        return network.average(theta)

    def _looks_ahead(self) -> bool:
        return self.outer_nesterov

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return super().init(network.average(x), problem, network)

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        if not self.outer_momentum:
            yield "outer_nesterov", "with outer_momentum 0"
