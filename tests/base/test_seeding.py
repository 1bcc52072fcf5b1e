"""A user's code draws from seeded generators, and leaves the caller's streams as they were."""

import random

import numpy as np
import torch

import dstorm
from dstorm.base.seeding import UserGenerators
from dstorm.problem.models import build_module


class FromEveryGenerator(dstorm.Model):
    def build(self, shape, outputs):
        layer = torch.nn.Linear(3, 1)
        layer.weight.data = torch.tensor([random.random(), np.random.rand(), float(torch.rand(1))])
        return layer


def test_a_models_start_follows_from_the_seed_whichever_generator_it_uses():
    def start(seed):
        return build_module(FromEveryGenerator(), (3,), 1, seed).weight

    before = UserGenerators().position()
    assert (start(0) == start(0)).all()
    assert (start(0) != start(1)).all()
    assert UserGenerators().position() == before
