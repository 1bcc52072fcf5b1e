"""Methods that send only their iterate: D-PSGD and D²."""

from dstorm.base.deferred import Tensor
from dstorm.methods.method import Network, Problem, ScheduledMethod, State
from dstorm.methods.parts import descend
from dstorm.methods.step_schedules import Scheduling


class DPSGD(ScheduledMethod):
    """Decentralized parallel SGD (Lian et al., 2017); the proximal step is an extension.

    x⁺ = prox_α(W x − α g(x; B))
    """

    schedule: Scheduling = "constant"
    """How αk follows from `step`: a kind, or {kind: …, warmup: …}."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha, x = self.step_at(k, problem), state["x"]
        g = problem.gradient(x, problem.draw(self.batch))
        return {"x": problem.prox(network.descend(x, alpha, g), alpha)}


class D2(ScheduledMethod):
    """D² (Tang et al., 2018); the proximal step is an extension, in the manner of NIDS.

    z⁺ = z − x + W(2x − x₋ − α(g − g₋)),  x⁺ = prox_α(z⁺),  from z = x₋ = x and g₋ = 0
    Without a regulariser z = x, which is D² itself. Where W has an eigenvalue at or below −1/3,
    (I + W)/2 takes its place.
    """

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "z": x, "descended": x}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha, x = self.step_at(k, problem), state["x"]
        descended = descend(x, alpha, problem.gradient(x, problem.draw(self.batch)))
        message = x + descended - state["descended"]
        mixed = network.mix(message)
        if network.least_eigenvalue < -1 / 3 + 1e-9:
            mixed = (message + mixed) / 2
        z = state["z"] - x + mixed
        return {"x": problem.prox(z, alpha), "z": z, "descended": descended}
