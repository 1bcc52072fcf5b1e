"""RelaySGD and ADMM solve a heterogeneous lasso exactly, also when messages are lost."""

import pytest
import torch
from network.lasso import FAILING, graph, model, shards, solve
from tasks import build_task

RELAY = {"kind": "relay-sgd", "step": 0.5, "batch": "full"}
ADMM = {"kind": "admm", "step": 0.5, "penalty": 0.3, "batch": "full"}


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        (RELAY, {}),
        (RELAY, {"network": FAILING}),
        (ADMM, {"network": FAILING}),
        (ADMM | {"local_steps": 3}, {"network": FAILING}),
        (ADMM, {"network": {"activity": {"kind": "independent", "probability": 0.6}}}),
        (ADMM, graph("base", degree=1)),
    ],
    ids=str,
)
def test_the_suboptimality_vanishes(method, changes):
    last = solve(600, method=method, metrics=["suboptimality"], **changes).history.iloc[-1]
    assert abs(last.suboptimality) < 1e-8
    assert last.consensus < 1e-8


def test_a_relayed_step_moves_one_link_in_each_iteration():
    """On a path of three from 0, with h = (3, 0, 0) in every iteration."""
    task = build_task(model(), shards(3), {"kind": "path", "agents": 3}, RELAY, iterations=2)
    x, problem, network, _ = task.assemble()
    h = torch.tensor([[3.0], [0], [0]])
    problem.gradient = lambda x, batch: (x - h) / RELAY["step"]
    state = task.method.init(torch.zeros_like(x), problem, network)
    for k, expected in enumerate([[1, 1, 0], [1, 1, 1]]):
        network.end_iteration()
        state = task.method.update(state, k, problem, network)
        assert state["x"][:, 0].tolist() == pytest.approx(expected)
