"""A round of `LinkMixing` under an attack or an aggregation, which is done agent by agent.

The attackers' true rows travel like any others, and are replaced where they arrive. The receiver's
rank has the victim's row and its honest neighbours' already, so an attack needs no more messages.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.base.randomness import derived_seed
from dstorm.base.seeding import seeded
from dstorm.base.to_device import to_device
from dstorm.base.user_code import is_users
from dstorm.graphs.links import Links
from dstorm.network.conditions import Conditions
from dstorm.network.routes import Routes


class RobustRound:
    """Takes the place of `Routes.combine`."""

    def __init__(self, conditions: Conditions, agents: int, local_agents: range, seed: int) -> None:
        self._attack = conditions.attack
        self._aggregation = conditions.aggregation
        self._is_compressed = bool(conditions.compression)
        self._honest = conditions.honest(agents)
        self._local_agents = local_agents
        self._seed = seed
        self._iteration = 0
        self._rounds = 0  # so far in this iteration

    def start_iteration(self, iteration: int) -> None:
        self._iteration = iteration
        self._rounds = 0

    def combine(self, rows: Tensor, table: Tensor, routes: Routes, step: float) -> Tensor:
        """Each local agent's new row, from its old one and the table. `step` is γ."""
        self._rounds += 1
        links = routes.incoming()
        # Each receiver's links lie together, and those of honest senders come first.
        order = np.lexsort((links.senders, ~self._honest[links.senders], links.receivers))
        links = links.select(order)
        ends = np.searchsorted(links.receivers, self._local_agents, side="right").tolist()
        places = routes.table_rows_of(links)
        weights = to_device(links.weights, rows.device, rows.dtype)
        if self._is_compressed:
            back = Links(links.receivers, links.senders, links.weights)
            own_places = routes.table_rows_of(back)

        new_rows = []
        for agent, own, span in zip(
            self._local_agents, rows, map(slice, [0, *ends], ends), strict=True
        ):
            heard = table.index_select(0, places[span])
            if self._is_compressed:  # copies lag behind rows, so only their differences count
                heard.sub_(table.index_select(0, own_places[span])).add_(own)
            if self._attack and self._honest[agent]:
                self._forge(agent, own, heard, weights[span], links.select(span))
            new_rows.append(self._aggregate(agent, own, heard, weights[span]))
        new = torch.stack(new_rows)
        return new if step == 1 else rows.lerp(new, step)

    def _forge(self, agent: int, own: Tensor, heard: Tensor, weights: Tensor, links: Links) -> None:
        """Replace the rows of `heard` that come from attackers."""
        honest = int(self._honest[links.senders].sum())
        attackers_weight = float(links.weights[honest:].sum())
        for row in range(honest, len(heard)):
            with self._seeded(self._attack, own, "attack", agent, int(links.senders[row])):
                heard[row] = self._attack.forge(
                    heard[row], own, heard[:honest], weights[:honest], attackers_weight
                )

    def _aggregate(self, agent: int, own: Tensor, heard: Tensor, weights: Tensor) -> Tensor:
        if not len(heard):
            return own
        if not self._aggregation:
            return own + weights @ heard.sub_(own)
        with self._seeded(self._aggregation, own, "aggregation", agent):
            return self._aggregation.aggregate(own, heard, weights).to(own)

    def _seeded(
        self, rule: Any, row: Tensor, purpose: str, *keys: int
    ) -> AbstractContextManager[Any]:
        """A user's rule gets the same random numbers at every rank count."""
        if not is_users(type(rule)):
            return nullcontext()
        seed = derived_seed(self._seed, purpose, self._iteration, self._rounds, *keys)
        return seeded(seed, row.device)
