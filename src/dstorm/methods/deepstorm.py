"""DEEPSTORM (Mancino-Ball, Miao, Xu and Chen, AAAI 2023), Algorithm 1."""

from collections.abc import Callable, Iterator
from typing import Literal, cast

from dstorm.base.deferred import Tensor
from dstorm.graphs.chebyshev import sufficient_rounds
from dstorm.graphs.topology import Topology
from dstorm.methods.method import Count, Method, Network, Positive, Problem, Rounds, Size, State
from dstorm.methods.parts import storm_weights
from dstorm.methods.parts.gradient_steps import batches_in_shard, large_gradient, storm
from dstorm.methods.step_schedules import Scheduling, kind_of, scheduled, warmup_factor

_OWN_SCHEDULES = ("diminishing", "theorem1", "theorem2")


class DeepStorm(Method):
    """Proximal recursive momentum with gradient tracking.

    d = g(x; B₀),  y = W_T₀ d
    x⁺ = prox_αk(W x − αk y)
    d⁺ = (1 − βk)(d + g(x⁺; B) − g(x; B)) + βk ṽ
    y⁺ = W(y + d⁺ − d)
    """

    estimator: Literal["v2", "v1-sg", "v1-svrg"] = "v2"
    """ṽ: the gradient on the same batch, on a second batch, or on a second with a snapshot."""
    schedule: Scheduling | Literal["theorem1", "theorem2"] = "diminishing"
    """αk = step/(k + k0)^(1/3), all that a theorem sets from L, or any method's schedule."""
    step: Positive | None = None
    """α. Required unless a theorem sets it."""
    beta: Positive | None = None
    """Diminishing: the β in βk; unset, just under 1/(α0 α1). Otherwise: βk itself; unset, 0.1."""
    k0: Count | None = None
    """The offset of diminishing steps; unset, ⌈2/(1 − ρ̃³)⌉."""
    lipschitz: Positive | None = None
    """L, for the theorems' schedules."""
    first_batch: Count | None = None
    """m0, the size of B₀; unset, `batch`, or (NK)^(1/3) under theorem1."""
    first_rounds: Rounds | None = None
    """T0, the Chebyshev rounds for the first y; unset, T, or the corollary's under a theorem."""
    period: Count = 256
    """v1-svrg: iterations between snapshots."""
    snapshot_batch: Count | None = None
    """v1-svrg: samples for a snapshot's gradient; unset, the whole shard."""
    output: Literal["last", "sampled"] = "last"
    """The trained model: the average of the last x, or of z = W x at a random iteration τ."""
    first_gradient: Literal["batch", "magnified"] = "batch"
    """`magnified` starts from the full gradient times shard size over `batch`, uncounted."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        first_batch, first_rounds = self._first_sizes(problem, network)
        if self.first_gradient == "magnified":
            magnification = batches_in_shard(problem, self.batch)
            d = problem.full_gradient(x, counts_as_pass=False) * magnification
        else:
            d = problem.gradient(x, problem.draw(first_batch))
        return {"x": x, "d": d, "y": network.mix(d, first_rounds)}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha, beta = self._alpha_and_beta(k, problem, network)
        x, d, y = state["x"], state["d"], state["y"]
        if self.estimator == "v1-svrg" and k % self.period == 0:
            # A new snapshot s, and the gradient there.
            state = {**state, "s": x, "g_s": large_gradient(x, problem, self.snapshot_batch)}

        if self.output == "last":
            x_new = problem.prox(network.descend(x, alpha, y), alpha)
        else:
            z = network.mix(x)
            x_new = problem.prox(z - alpha * y, alpha)
            state = _sample_output(state, z, alpha, problem.uniform(k))
        if self.estimator == "v2":
            d_new = storm(d, x_new, x, beta, problem, self.batch)
        else:
            recursive = storm(d, x_new, x, 0, problem, self.batch)
            d_new = recursive.lerp_(self._unbiased_estimate(x_new, state, problem), beta)
        y_new = network.track(y, d_new, d)

        return {**state, "x": x_new, "d": d_new, "y": y_new}

    def _unbiased_estimate(self, x: Tensor, state: State, problem: Problem) -> Tensor:
        """ṽ of the v1 estimators, on a second batch."""
        batch = problem.draw(self.batch)
        if self.estimator == "v1-sg":
            return problem.gradient(x, batch)
        at_x, at_snapshot = problem.gradients(batch, x, state["s"])
        return at_x.sub_(at_snapshot).add_(state["g_s"])

    def _alpha_and_beta(self, k: int, problem: Problem, network: Network) -> tuple[float, float]:
        # A run that has asked for K cannot go on under a larger budget, so ask only if need be.
        iterations = problem.iterations if self.schedule == "theorem1" else None
        schedule = self._schedule(network.agents, iterations, network.mixed_rho)
        if kind_of(self.schedule) in _OWN_SCHEDULES:
            # A warm-up leaves βk alone: its formula would turn negative while the step rises.
            return schedule.step(k) * warmup_factor(self.schedule, k), schedule.weight(k)
        shared = cast(Scheduling, self.schedule)
        return scheduled(schedule.step(k), shared, k, problem), schedule.weight(k)

    def _schedule(
        self, agents: int, iterations: int | None, mixed_rho: float
    ) -> storm_weights.Constant | storm_weights.Diminishing:
        if self.lipschitz is not None:
            if self.schedule == "theorem2":
                return storm_weights.theorem2(self.lipschitz, mixed_rho)
            assert iterations is not None
            return storm_weights.theorem1(self.lipschitz, agents, iterations, mixed_rho)
        assert self.step is not None
        if kind_of(self.schedule) != "diminishing":
            return storm_weights.Constant(self.step, self.beta or 0.1)
        return storm_weights.diminishing(self.step, mixed_rho, self.k0, self.beta)

    def _first_sizes(self, problem: Problem, network: Network) -> tuple[Size, int | None]:
        """m0 and T0. None stands for the method's usual rounds."""
        batch = self.batch
        rounds = None
        if self.lipschitz is not None:
            rounds = storm_weights.theorem_first_rounds(network.rho, network.mixed_rho)
        if self.schedule == "theorem1" and problem.iterations and batch != "full":
            batch = storm_weights.theorem_first_batch(network.agents, problem.iterations)
        return self.first_batch or batch, self.first_rounds or rounds

    def mixing_rounds(self, rho: float) -> int:
        if self.lipschitz is not None and self.rounds is None:
            return sufficient_rounds(rho)
        return super().mixing_rounds(rho)

    def accelerated_by(self, topology: Topology) -> str | None:
        if parameter := super().accelerated_by(topology):
            return parameter
        if self.first_rounds is None:  # a theorem may set it
            return "first_rounds" if self.lipschitz else None
        return "first_rounds" if self.first_rounds > 1 else None

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        if self.estimator != "v1-svrg":
            yield "period", f"with estimator {self.estimator}"
            yield "snapshot_batch", f"with estimator {self.estimator}"
        if self.first_gradient == "magnified":
            yield "first_batch", "with first_gradient magnified"

    def faults(self, topology: Topology, iterations: int | None) -> Iterator[tuple[str, str]]:
        kind = kind_of(self.schedule)
        if kind.startswith("theorem"):
            needed = "lipschitz"
            unused = ["step", "beta", "k0"]
        else:
            needed = "step"
            unused = ["lipschitz"] if kind == "diminishing" else ["lipschitz", "k0"]
        for name in unused:
            if getattr(self, name) is not None:
                yield name, f"has no effect with schedule {kind}: leave it out"
        if getattr(self, needed) is None:
            yield needed, f"is required with schedule {kind}"
        elif self.schedule == "theorem1" and iterations is None:
            yield "schedule", "theorem1 needs K: give the budget in iterations"

    def rho_faults(self, mixed_rho: Callable[[], float]) -> Iterator[tuple[str, str]]:
        if self.beta and self.step and self.lipschitz is None:
            schedule = self._schedule(agents=1, iterations=None, mixed_rho=mixed_rho())
            if schedule.weight(0) > 1:
                limit = schedule.beta_limit()
                yield "beta", f"should be at most {limit:.4g}, so that every βk lies in (0, 1]"


def _sample_output(state: State, z: Tensor, weight: float, uniform: float) -> State:
    """Keep z with probability αk/Σα so far. In the end P(τ = k) ∝ αk, as both corollaries ask."""
    total = state.get("total_weight", 0.0) + weight
    kept = z if uniform < weight / total else state["output"]
    return {**state, "output": kept, "total_weight": total}
