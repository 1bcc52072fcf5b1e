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


SOUND = {
    "method": SoundMethod,
    "compression": SoundCompression,
    "loss": SoundLoss,
    "penalty": SoundPenalty,
    "regularizer": SoundRegularizer,
    "metric": SoundMetric,
    "model": SoundModel,
}
AGENTS = 3
_INPUTS = torch.randn(AGENTS, 8, 3, generator=torch.Generator().manual_seed(0)).double()
DATA = [(x, x.sum(1, keepdim=True)) for x in _INPUTS]


def extensible_families():
    """The name of every family that takes a class of the user's. `train` imports them all."""
    assert dstorm.train
    families = [one for one in gc.get_objects() if type(one) is Family]
    return {family.name for family in families if family.extensible}


def train_with(family, part, **changes):
    """A run in which this part is the only one of the user's."""
    arguments = {
        "model": "linear",
        "data": DATA,
        "graph": {"kind": "ring", "agents": AGENTS},
        "method": {"kind": "dpsgd", "step": 0.1, "batch": 4},
        "loss": "mse",
        "dtype": "float64",
        "iterations": 4,
        "record_every": 2,
        "progress": False,
    }
    keys = {"compression": {"network": {"compression": part}}, "metric": {"metrics": [part]}}
    return dstorm.train(**arguments | keys.get(family, {family: part}) | changes)
