"""Mixing over a fixed graph: dense, sparse and compiled, on one rank and on several."""

import copy

import numpy as np
import pytest
import torch
from support import KERNELS
from tasks import build_task

from dstorm.graphs.kinds import topology_of
from dstorm.network.network import Network
from dstorm.network.product import FusedProduct
from dstorm.network.transport.threads import in_threads
from dstorm.network.transport.world import World
from dstorm.problem.models import MLP
from dstorm.training.loop import run


@pytest.mark.parametrize(
    ("kind", "agents", "compiled"),
    [
        ("ladder", 8, False),
        ("torus", 36, False),
        *(pytest.param(*one, True, marks=KERNELS) for one in [("ladder", 8), ("star", 1)]),
    ],
)
@pytest.mark.parametrize("ranks", [1, 3])
def test_every_way_of_mixing_is_the_matrix_product(kind, agents, compiled, ranks):
    topology = topology_of({"kind": kind, "agents": agents})
    x, y, d = torch.randn(3, agents, 77, generator=torch.Generator().manual_seed(0))

    def mixed(world):
        own = world.agents(agents)
        network = Network(topology, world, x[own], rounds=1, compiled=compiled)
        return torch.cat(
            [
                network.mix(x[own]),
                network.descend(x[own], 0.3, y[own]),
                network.track(x[own], y[own], d[own]),
                network.mix(x[own, :5]),  # another width
                network.descend(x[own], 0.3, y[own, :1]),  # a direction that is broadcast
            ],
            dim=1,
        )

    actual = mixed(World()) if min(ranks, agents) == 1 else torch.cat(in_threads(ranks, mixed))
    w, (x, y, d) = topology.weights, (rows.double().numpy() for rows in (x, y, d))
    expected = [w @ x, w @ x - 0.3 * y, w @ (x + y - d), w @ x[:, :5], w @ x - 0.3 * y[:, :1]]
    np.testing.assert_allclose(actual, np.hstack(expected), atol=2e-6)


@pytest.mark.slow
@pytest.mark.xdist_group("kernels")
def test_the_compiled_run_is_the_general_one_and_has_the_same_bits_at_every_rank_count():
    torch.manual_seed(0)
    model = MLP().build((123,), 2)
    data = [(torch.randn(50, 123), torch.randint(2, (50,))) for _ in range(8)]

    def task(world=None, fast=True):
        return build_task(
            copy.deepcopy(model),
            data,
            graph={"kind": "ladder", "agents": 8},
            method={"kind": "deepstorm", "step": 0.3, "batch": 17},
            regularizer={"kind": "l1", "strength": 1e-3},
            iterations=10,
            execution={"fast_paths": fast, "device": "cpu"},
            world=world,
        )

    fused = [
        isinstance(task(fast=on).assemble()[2]._mixing._times_w, FusedProduct)
        for on in (True, False)
    ]
    assert fused == [True, False]
    alone = run(task()).weights
    torch.testing.assert_close(alone, run(task(fast=False)).weights, rtol=0, atol=1e-6)
    assert torch.equal(in_threads(3, lambda world: run(task(world)).weights)[0], alone)
