"""An iteration in which some agents are inactive.

A method always updates a whole block of agents. So an inactive agent's step is computed too, and
then undone: it gets its state and buffers back, and its share of the costs is not charged.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from dstorm.methods.method import Method, State
from dstorm.network.network import Network
from dstorm.problem.buffers import Buffers
from dstorm.problem.problem import Problem


def update_active_agents(
    method: Method, state: State, k: int, problem: Problem, network: Network, buffers: Buffers
) -> State:
    """`method.update`, with effect on the active agents alone. Every rank must call this."""
    inactive_share = network.inactive_share
    if inactive_share is None:
        return method.update(state, k, problem, network)

    old_costs = _costs(problem)
    old_buffers = buffers.stacked()
    old_prox = problem.last_prox
    problem.may_overwrite_state = False  # the old state is still needed
    new_state = method.update(state, k, problem, network)

    # The counts themselves must go on, since each agent's random streams follow from them.
    for name, cost in _costs(problem).items():
        skipped = inactive_share * (cost - old_costs[name])
        problem.counts[f"skipped_{name}"] = uncharged(name, problem) + skipped
    active = network.active
    buffers.restore(_merged(active, buffers.stacked(), old_buffers))
    if method.reads_activity:
        return new_state
    problem.last_prox = _merged_rows(active, problem.last_prox, old_prox)
    return _merged(active, new_state, state)


def uncharged(cost: str, problem: Problem) -> float:
    """How much of the problem's count of `passes` or `gradients` fell to inactive agents."""
    return problem.counts.get(f"skipped_{cost}", 0.0)


def _costs(problem: Problem) -> dict[str, float]:
    return {"passes": problem.passes(), "gradients": problem.counts["gradients"]}


def _merged(active: Tensor, new: Mapping[str, Any], old: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _merged_rows(active, value, old.get(name)) for name, value in new.items()}


def _merged_rows(active: Tensor, new: Any, old: Any) -> Any:
    """The new rows of active agents and the old rows of others. Anything without rows is new."""
    are_alike = isinstance(new, Tensor) and isinstance(old, Tensor) and new.shape == old.shape
    if new is old or not are_alike or new.shape[:1] != active.shape[:1]:
        return new
    mask = active.view(-1, *[1] * (new.ndim - 1))
    return torch.where(mask.to(new.device), new, old)
