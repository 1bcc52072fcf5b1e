"""Full-gradient descent by dstorm, and by plain PyTorch with one module for each agent."""

import torch
from torch import nn

import dstorm

STEP, STEPS = 0.1, 3
PAIR = {"kind": "complete", "agents": 2}


def descend(model, data, **changes):
    method = {"kind": "central-sgd", "step": STEP, "schedule": "constant", "batch": "full"}
    settings = {"graph": PAIR, "method": method, "iterations": STEPS, "progress": False}
    return dstorm.train(model, data, **settings | changes)


def plain_descent(twins, data, value):
    """`value(module, inputs, targets)` is the loss. The first twin gets the mean buffers."""
    for _ in range(STEPS):
        for twin, samples in zip(twins, data, strict=True):
            twin.zero_grad()
            value(twin, *samples).backward()
        with torch.no_grad():
            for group in zip(*(twin.parameters() for twin in twins), strict=True):
                slopes = [one.grad.to_dense() for one in group if one.grad is not None]
                for parameter in group if slopes else ():
                    parameter -= STEP * sum(slopes) / len(twins)
    for group in zip(*(twin.buffers() for twin in twins), strict=True):
        group[0].copy_(sum(one.double() for one in group) / len(twins))
    return twins[0].eval()


def flat(module):
    return nn.utils.parameters_to_vector(module.parameters()).detach()


def shards(shape=(6,), rows=40, classes=3, agents=2):
    inputs = torch.randn(agents, rows, *shape, generator=torch.Generator().manual_seed(0))
    return [(x, x.flatten(1)[:, :classes].argmax(1)) for x in inputs]
