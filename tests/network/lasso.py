"""A heterogeneous lasso with exact gradients in float64, and the links to solve it over."""

import numpy as np
import torch
from torch import nn

import dstorm

AGENTS, FEATURES, STRENGTH = 8, 20, 0.05
RING = {"kind": "ring", "agents": AGENTS}
STORM = {"kind": "deepstorm", "batch": "full", "schedule": "constant", "step": 0.1}
DIGING = {"kind": "push-diging", "batch": "full", "step": 0.05}
TOP = {"compression": {"kind": "top_k", "share": 0.2}, "consensus_step": 0.3}
FAILING = {"link_failure": 0.3}


def graph(kind, **settings):
    return {"graph": {"kind": kind, "agents": AGENTS, **settings}}


CASES = {
    "top-20%": {"network": TOP},
    "failures": {"network": FAILING},
    "both": {"network": TOP | FAILING},
    "one-peer": graph("one_peer_exponential"),
    "base": graph("base", degree=2),
    "push-diging": graph("directed_ring") | {"method": DIGING},
}


def shards(agents=AGENTS):
    rng, found = np.random.default_rng(0), []
    common = rng.normal(size=FEATURES) * (rng.random(FEATURES) < 0.4)
    for _ in range(agents):
        features = rng.normal(size=(60, FEATURES)) * rng.uniform(0.3, 0.5, FEATURES)
        targets = features @ (common + 0.5 * rng.normal(size=FEATURES))
        found.append((torch.tensor(features), torch.tensor(targets)[:, None]))
    return found


def model():
    module = nn.Linear(FEATURES, 1, bias=False).double()
    nn.init.constant_(module.weight, 0.1)
    return module


def solve(iterations, agents=AGENTS, **changes):
    settings = {
        "graph": RING,
        "method": STORM,
        "loss": "mse",
        "regularizer": {"kind": "l1", "strength": STRENGTH},
        "record_every": max(iterations // 4, 1),
        "progress": False,
    }
    return dstorm.train(model(), shards(agents), iterations=iterations, **settings | changes)
