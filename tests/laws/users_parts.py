"""A sound part of the user's for every extensible family, and a tiny run that uses one."""

import gc

import torch

import dstorm
from dstorm.base.settings import Family


class SoundMethod(dstorm.Method):
    batch: int = 4

    def init(self, x, problem, network):
        return {"x": x}

    def update(self, state, k, problem, network):
        g = problem.gradient(state["x"], problem.draw(self.batch))
        return {"x": problem.prox(network.mix(state["x"]) - 0.1 * g, 0.1)}


class SoundCompression(dstorm.Compression):
    def compress(self, v, generator):
        return v / 2

    def bits(self, size, value_bits):
        return size * value_bits

    def cautious_step(self, size):
        return 0.5


class SoundLoss(dstorm.Loss):
    def value(self, module, inputs, targets):
        return (module(inputs) - targets).square().mean()


class SoundPenalty(dstorm.Penalty):
    def value(self, x):
        return x.square().sum(-1)


class SoundRegularizer(dstorm.Regularizer):
    def value(self, x):
        return x.square().sum(-1) / 2

    def prox(self, x, step):
        return x / (1 + step)


class SoundMetric(dstorm.Metric):
    def value(self, module, inputs, targets):
        return float(module(inputs).max())


class SoundModel(dstorm.Model):
    def build(self, shape, outputs):
        return torch.nn.Linear(shape[0], outputs)


class SoundOptimizer(dstorm.Optimizer):
    def init(self, x):
        return {"m": torch.zeros_like(x)}

    def direction(self, g, x, state, k):
        state["m"] = g + state["m"] / 2
        return state["m"]

    def prox_step(self, alpha):
        return 2 * alpha


class SoundSchedule(dstorm.StepSchedule):
    def multiplier(self, k, problem):
        return 1 / (k + 1)


class SoundAttack(dstorm.Attack):
    agents: list[int] = [0]

    def forge(self, own, victim, rows, weights, attackers_weight):
        return own / 2


class SoundAggregation(dstorm.Aggregation):
    def aggregate(self, own, rows, weights):
        return (own + rows.mean(0)) / 2


SOUND = {
    "method": SoundMethod,
    "compression": SoundCompression,
    "loss": SoundLoss,
    "penalty": SoundPenalty,
    "regularizer": SoundRegularizer,
    "metric": SoundMetric,
    "model": SoundModel,
    "optimizer": SoundOptimizer,
    "schedule": SoundSchedule,
    "attack": SoundAttack,
    "aggregation": SoundAggregation,
}
DSGD = {"kind": "dpsgd", "step": 0.1, "batch": 4}
AGENTS = 3
_INPUTS = torch.randn(AGENTS, 8, 3, generator=torch.Generator().manual_seed(0)).double()
DATA = [(x, x.sum(1, keepdim=True)) for x in _INPUTS]


def extensible_families():
    """The name of every family that takes a class of the user's. `train` imports them all."""
    assert dstorm.train
    families = [one for one in gc.get_objects() if type(one) is Family]
    return {family.name for family in families if family.extensible}


def settings_with(family, part):
    """The model and the method of a run, and this part in its place."""
    settings = {"model": "linear", "method": DSGD}
    if family in ("optimizer", "schedule"):
        return settings | {"method": DSGD | {family: part}}
    if family == "compression":
        return settings | {"network": {"compression": part, "consensus_step": 0.5}}
    if family in ("attack", "aggregation"):
        return settings | {"network": {family: part}}
    return settings | ({"metrics": [part]} if family == "metric" else {family: part})


def train_with(family, part, **changes):
    """A run in which this part is the only one of the user's."""
    arguments = {
        "data": DATA,
        "graph": {"kind": "ring", "agents": AGENTS},
        "loss": "mse",
        "dtype": "float64",
        "iterations": 4,
        "record_every": 2,
        "progress": False,
    }
    if family == "compression":  # so that dstorm asks for its `cautious_step`
        changes = {"network": {"compression": part}} | changes
    if family == "optimizer":  # and for its `prox_step`
        arguments["regularizer"] = {"kind": "l1", "strength": 0.01}
    return dstorm.train(**arguments | settings_with(family, part) | changes)
