"""Every built-in method keeps the contract, and each of its checks can fail."""

import numpy as np
import pytest
import torch
from support import VARIANTS

import dstorm
from dstorm.methods import METHODS


def test_every_kind_is_in_the_table_of_variants():
    assert {variant["kind"] for variant in VARIANTS.values()} == set(METHODS.kinds)


@pytest.mark.parametrize("name", [name for name in VARIANTS if name != "proxgt-published"])
def test_our_methods_keep_the_contract(name):
    # Theorem 1's β is so small that in a short run the first batch's error never fades.
    changes = {"first_batch": 512} if name == "deepstorm theorem1" else {}
    dstorm.check_method(VARIANTS[name] | changes, iterations=400)


def test_the_published_proxgt_keeps_all_of_it_but_convergence():
    """Its tracker holds the first gradient twice, which shifts its fixed point."""
    with pytest.raises(dstorm.DstormError) as caught:
        dstorm.check_method(VARIANTS["proxgt-published"], iterations=400)
    assert [check for check, _ in caught.value.faults] == ["convergence"]


class Sound(dstorm.Method):
    def init(self, x, problem, network):
        return {"x": x}

    def update(self, state, k, problem, network):
        g = problem.gradient(state["x"], problem.draw(self.batch))
        return {"x": problem.prox(network.mix(state["x"]) - 0.05 * g, 0.05)}


class InPlace(Sound):
    def update(self, state, k, problem, network):
        state["x"].copy_(super().update(state, k, problem, network)["x"])
        return state


class DrawsGlobally(Sound):
    def update(self, state, k, problem, network):
        x = super().update(state, k, problem, network)["x"]
        return {"x": x + 1e-6 * torch.randn_like(x)}


class Unseeded(Sound):
    def update(self, state, k, problem, network):
        x = super().update(state, k, problem, network)["x"]
        return {"x": x + 1e-6 * np.random.default_rng().random()}


class HiddenMemory(Sound):
    _calls: int = 0

    def update(self, state, k, problem, network):
        self._calls += 1
        return {"x": super().update(state, k, problem, network)["x"] + 1e-8 * self._calls}


class PeeksAtItsBlock(Sound):
    def update(self, state, k, problem, network):
        return super().update({"x": state["x"].mean(0).expand_as(state["x"])}, k, problem, network)


class Averages(Sound):
    def update(self, state, k, problem, network):
        return super().update({"x": network.average(state["x"])}, k, problem, network)


class Stalls(Sound):
    def update(self, state, k, problem, network):
        return super().update(state, k, problem, network) if k < 5 else state


class KeepsAList(Sound):
    def init(self, x, problem, network):
        return {"x": x, "past": [x]}


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (InPlace, "state: update changed the state"),
        (Unseeded, "repeatable: a second run"),
        (DrawsGlobally, "ranks: DrawsGlobally draws from a global"),
        (HiddenMemory, "resume: a run resumed"),
        (PeeksAtItsBlock, "ranks: a run over 2 ranks"),
        (Averages, "centralized = True"),
        (Stalls, "convergence: "),
        (KeepsAList, "state 'past' must be a number, or a tensor"),
    ],
)
def test_each_check_can_fail(method, message):
    with pytest.raises(dstorm.DstormError, match=message):
        dstorm.check_method(method(), iterations=100)


def test_counts_are_compared_with_those_expected():
    dstorm.check_method(Sound(batch=8), iterations=200, counts={"gradients": 96, "rounds": 12})
    with pytest.raises(dstorm.DstormError, match="rounds is 12 after 12 iterations, not 24"):
        dstorm.check_method(Sound(batch=8), iterations=200, counts={"rounds": 24})
