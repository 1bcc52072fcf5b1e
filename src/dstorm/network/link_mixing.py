"""The general mixing engine: links that compress, fail, change or point one way.

With compression, a mixing of v is a CHOCO step on public copies h, over the links that are up:

    h ← h + C(v − h),  v⁺ᵢ = vᵢ + γ Σⱼ (wᵢⱼ hᵢⱼ − wⱼᵢ hⱼᵢ)

Without, h = v. That step keeps the sum, and a consensus too if each agent gives as much weight as
it takes. Where it may not, a pull compares what it hears with a copy of the agent's own row:

    v⁺ᵢ = vᵢ + γ Σⱼ rᵢⱼ (hᵢⱼ − hᵢ)

Where each link has its own copy, the link's mirror (see `PublicCopies`) stands for hᵢ.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.graphs.spectrum import Spectrum, repeated_spectrum
from dstorm.graphs.topology import Topology
from dstorm.network.conditions import Conditions
from dstorm.network.failures import Traffic, draw_traffic
from dstorm.network.mixing import CountRound, Mixing, row_bits, saved_once
from dstorm.network.public_copies import PublicCopies
from dstorm.network.robust.mixing import RobustRound
from dstorm.network.routes import Mode, Routes
from dstorm.network.transport.world import World

_UNNAMED = "#"
"""The variables that an iteration mixes without a name are called #0, #1 and so on."""
_MAX_KNOWN_MASKS = 16
"""For so many masks of active agents, the rounds' routes are kept. Under `by_speed` a few recur."""


class _Round(NamedTuple):
    traffic: Traffic
    routes: dict[tuple[bool, bool], Routes]
    """Made on demand, by whether they pull on a directed graph and whether they compress."""


class LinkMixing(Mixing):
    """Follows each message along its link."""

    def __init__(
        self,
        topology: Topology,
        world: World,
        template: Tensor,
        rounds: int,
        count_round: CountRound,
        *,
        conditions: Conditions,
        seed: int,
        linked_agents: Callable[[], np.ndarray | None],
    ) -> None:
        self._topology = topology
        self._world = world
        self._device = template.device
        self._chebyshev_rounds = rounds
        self._count_round = count_round
        self._conditions = conditions
        self._seed = seed
        self._linked_agents = linked_agents
        changes = topology.form in ("sequence", "matchings")
        self._fixed_links = None if changes else topology.links(0, seed)
        one_way_links_fail = conditions.fails and topology.is_one_way()
        self._weights_never_settle = one_way_links_fail
        is_directed = topology.form == "directed"
        self._has_no_w = is_directed and (one_way_links_fail or not topology.is_doubly_stochastic())
        self._pull_is_push = not (one_way_links_fail or (is_directed and topology.is_one_way()))
        self._copies = None
        if conditions.compression:
            self._copies = PublicCopies(
                conditions.compression,
                topology,
                world,
                template,
                seed=seed,
                per_link=conditions.fails or changes,
            )
        self._robust = None
        if conditions.rules():
            local_agents = world.agents(topology.agents)
            self._robust = RobustRound(conditions, topology.agents, local_agents, seed)
        self._known_rounds: dict[bytes, dict[int, _Round]] = {}  # by mask, then by number
        is_random = conditions.link_failure or conditions.offline or topology.form == "matchings"
        self._rounds_recur = not is_random
        self._iteration = 0
        self._first_round = 0  # the round of the graph at which this iteration's mixings begin
        self._has_sent = False  # in this iteration
        self._unnamed = 0  # variables that this iteration has compressed without a name
        self._usual_unnamed = 0  # as many in the first update that had any

    @cached_property
    def spectrum(self) -> Spectrum:
        conditions = self._conditions
        return repeated_spectrum(self._topology, conditions.exact_step, conditions.repeats)

    def degrees(self) -> list[int]:
        agents = self._topology.agents
        receivers = self._round(self._first_round).traffic.delivered.receivers
        return np.bincount(receivers, minlength=agents)[self._world.agents(agents)].tolist()

    def mix(self, rows: Tensor, rounds: int | None, name: str | None) -> Tensor:
        if self._has_no_w:
            raise DstormError(
                "these one-way links have no W whose rows and columns sum to 1, as `mix` needs:"
                " use `push` and `pull`"
            )
        if (rounds or self._chebyshev_rounds) > 1:
            raise DstormError(
                "Chebyshev rounds need one W and exact messages: use the network's `repeats`"
            )
        return self.push(rows, name)

    def neighbor_sum(self, rows: Tensor, name: str | None) -> Tensor:
        if self._robust:
            raise DstormError("an attack or an aggregation acts on mixing, not on `neighbor_sum`")
        return self._communicate("sum", name, rows)[0]

    def push(self, rows: Tensor, name: str | None) -> Tensor:
        return self._communicate("push", name, rows)[0]

    def push_sum(self, rows: Tensor, weights: Tensor, name: str | None) -> list[Tensor]:
        return self._communicate("push", name, rows, weights)

    def pull(self, rows: Tensor, name: str | None) -> Tensor:
        return self._communicate("pull", name, rows)[0]

    def use_round(self) -> int:
        self._has_sent = True
        return self._first_round

    def start_iteration(self, iteration: int) -> None:
        if iteration > 1:
            self._end_update()
        elif self._copies:  # a method's `init` mixes other things than its updates do
            self._copies.forget(_UNNAMED)
        self._unnamed = 0
        self._has_sent = False
        self._set_iteration(iteration)

    def state(self) -> dict[str, Tensor]:
        copies = self._copies.state() if self._copies else {}
        place = torch.tensor([self._first_round, self._usual_unnamed])
        return copies | {"place": saved_once(place, self._world)}

    def restore(self, saved: dict[str, Tensor], iteration: int) -> None:
        self._first_round, self._usual_unnamed = saved["place"].tolist()
        if self._copies:
            self._copies.restore(saved)
        self._set_iteration(iteration)

    def _end_update(self) -> None:
        # A graph that moved on while a method was silent could hide some rounds for good.
        if self._has_sent:
            self._first_round += self._conditions.repeats
        self._usual_unnamed = self._usual_unnamed or self._unnamed
        if self._unnamed not in (0, self._usual_unnamed):
            raise DstormError(
                "the method mixes more variables in some iterations than in others, so their"
                ' compressed copies would be confused: name them, as in mix(x, name="x")'
            )

    def _set_iteration(self, iteration: int) -> None:
        self._iteration = iteration
        if self._robust:
            self._robust.start_iteration(iteration)
        if not self._rounds_recur or len(self._known_rounds) > _MAX_KNOWN_MASKS:
            self._known_rounds.clear()

    def _communicate(
        self, mode: Mode, name: str | None, rows: Tensor, *exact: Tensor
    ) -> list[Tensor]:
        """One call's rounds. `exact` tensors share the messages of `rows`, but uncompressed."""
        self._has_sent = True
        width = rows.shape[1]
        step = self._conditions.consensus_step
        bits = row_bits(rows)
        if self._copies:
            step = step or self._copies.compression.cautious_step(width)
            bits = self._copies.compression.bits(width, 8 * rows.element_size())
            if name is None:
                name = f"{_UNNAMED}{self._unnamed}"
                self._unnamed += 1
        step = step or 1.0
        bits += sum(map(row_bits, exact))

        for repeat in range(1 if mode == "sum" else self._conditions.repeats):
            current = self._round(self._first_round + repeat)
            self._count_round(current.traffic, bits)
            if self._copies and exact and self._weights_never_settle:
                assert name is not None
                rows, weights = self._push_ratios(rows, exact[0], current, step, name, repeat)
                exact = (weights,)
                continue
            if self._robust:
                rows = self._send_robustly(rows, current, step, name, repeat)
            elif self._copies:
                assert name is not None
                rows = self._send_compressed(rows, current, mode, step, name, repeat)
            else:
                rows = self._send_exactly(rows, current, mode, step)
            exact = tuple(self._send_exactly(part, current, mode, step) for part in exact)
        return [rows, *exact]

    def _send_exactly(self, rows: Tensor, current: _Round, mode: Mode, step: float) -> Tensor:
        routes = self._routes(current, mode, copies=None)
        return routes.combine(rows, routes.share(rows), mode, step)

    def _send_robustly(
        self, rows: Tensor, current: _Round, step: float, name: str | None, repeat: int
    ) -> Tensor:
        """These rules are only allowed where there is a W, so a pull is a push."""
        assert self._robust
        routes = self._routes(current, "push", self._copies)
        if self._copies:
            assert name is not None
            table = self._copies.update(name, rows, routes, self._iteration, repeat)
        else:
            table = routes.share(rows)
        return self._robust.combine(rows, table, routes, step)

    def _send_compressed(
        self, rows: Tensor, current: _Round, mode: Mode, step: float, name: str, repeat: int
    ) -> Tensor:
        assert self._copies
        if mode == "pull" and self._pull_is_push:
            mode = "push"
        routes = self._routes(current, mode, self._copies)
        copies = self._copies.update(name, rows, routes, self._iteration, repeat)
        if mode != "pull":
            return routes.combine(rows, copies, mode, step)
        # Copies lag behind their rows, so a move from a row towards copies would shrink it.
        if self._copies.per_link:
            mirrors = self._copies.update_mirrors(name, rows, routes, self._iteration, repeat)
            return rows + routes.combine(torch.zeros_like(rows), copies - mirrors, mode, step)
        own_copies = copies.index_select(0, routes.table_rows(routes.sent_channels))
        return rows + (routes.combine(own_copies, copies, mode, step) - own_copies)

    def _push_ratios(
        self, rows: Tensor, weights: Tensor, current: _Round, step: float, name: str, repeat: int
    ) -> tuple[Tensor, Tensor]:
        """A round of push-sum whose copies follow rows/weights, and count times the weights.

        Where one-way links fail, only that ratio settles. Copies of the rows would lag for ever.
        """
        assert self._copies
        exact_routes = self._routes(current, "push", copies=None)
        shared_weights = exact_routes.share(weights)
        routes = self._routes(current, "push", self._copies)
        ratios = rows / weights.where(weights != 0, 1)
        table = self._copies.update(name, ratios, routes, self._iteration, repeat)
        if len(shared_weights):  # otherwise all links of this rank are down
            senders = exact_routes.sender_rows(self._copies.held_channels)
            table = table * shared_weights.where(shared_weights != 0, 1).index_select(0, senders)
        new_weights = exact_routes.combine(weights, shared_weights, "push", step)
        return routes.combine(rows, table, "push", step), new_weights

    def _round(self, number: int) -> _Round:
        """That round of the graph, with this iteration's failures."""
        topology = self._topology
        if topology.form != "matchings":
            number %= len(topology.period) or 1
        linked = self._linked_agents()
        known = self._known_rounds.setdefault(b"" if linked is None else linked.tobytes(), {})
        if number not in known:
            links = self._fixed_links or topology.links(number, self._seed)
            traffic = draw_traffic(
                links, topology.agents, self._conditions, self._seed, self._iteration, linked
            )
            known[number] = _Round(traffic, routes={})
        return known[number]

    def _routes(self, current: _Round, mode: Mode, copies: PublicCopies | None) -> Routes:
        pulls = mode == "pull" and self._topology.form == "directed"
        key = pulls, copies is not None
        if key not in current.routes:
            agents = self._topology.agents
            links = current.traffic.delivered
            if pulls:  # evenly from the agent itself and all that could send to it
                assert self._fixed_links
                sources = 1 + np.bincount(self._fixed_links.receivers, minlength=agents)
                links = links._replace(weights=1 / sources[links.receivers])
            current.routes[key] = Routes(
                links,
                agents,
                self._world,
                self._device,
                held_channels=copies.held_channels if copies else None,
                per_link=copies.per_link if copies else False,
            )
        return current.routes[key]
