"""Methods that send only their iterate: D-PSGD and D²."""

from dstorm.base.deferred import Tensor
from dstorm.methods.method import Method, Network, Positive, Problem, State
from dstorm.methods.parts import Decay, descend, root_decay


class DPSGD(Method):
    """Decentralized parallel SGD (Lian et al., 2017); the proximal step is an extension.

    x⁺ = prox_α(W x − α g(x; B))
    """

    step: Positive
    """α."""
    schedule: Decay = "constant"
    """αk = step, or step/√(k + 1)."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        alpha, x = root_decay(self.step, self.schedule, k), state["x"]
        g = problem.gradient(x, problem.draw(self.batch))
        return {"x": problem.prox(network.descend(x, alpha, g), alpha)}


class D2(Method):
    """D² (Tang et al., 2018); the proximal step is an extension, in the manner of NIDS.

    z⁺ = z − x + W(2x − x₋ − α(g − g₋)),  x⁺ = prox_α(z⁺),  from z = x₋ = x and g₋ = 0
    Without a regulariser z = x, which is D² itself. Where W has an eigenvalue at or below −1/3,
    (I + W)/2 takes its place.
    """

    step: Positive
    """α."""

    def init(self, x: Tensor, problem: Problem, network: Network) -> State:
        return {"x": x, "z": x, "descended": x}

    def update(self, state: State, k: int, problem: Problem, network: Network) -> State:
        x = state["x"]
        descended = descend(x, self.step, problem.gradient(x, problem.draw(self.batch)))
        message = x + descended - state["descended"]
        mixed = network.mix(message)
        if network.least_eigenvalue < -1 / 3 + 1e-9:
            mixed = (message + mixed) / 2
        z = state["z"] - x + mixed
        return {"x": problem.prox(z, self.step), "z": z, "descended": descended}
