"""The fast mixing engine: a fixed, undirected graph whose messages all arrive exactly."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dstorm.graphs.chebyshev import chebyshev
from dstorm.graphs.links import Links
from dstorm.graphs.spectrum import Spectrum, chebyshev_spectrum
from dstorm.graphs.topology import Topology
from dstorm.network.failures import Traffic
from dstorm.network.mixing import CountRound, Mixing, row_bits
from dstorm.network.product import KERNEL_MIN_WIDTH, FusedProduct, Product
from dstorm.network.transport.exchange import RankExchange, exchange_for
from dstorm.network.transport.world import World

FEW_AGENTS = 16
"""A dense product is the faster one up to this many agents, and above this many neighbours."""


class FixedMixing(Mixing):
    """A round fetches the neighbours' rows, and multiplies them by this rank's block of W.

    W is symmetric, so `push` and `pull` are `mix`. Nothing is compressed, so names are not needed.
    """

    def __init__(
        self,
        topology: Topology,
        world: World,
        template: Tensor,
        rounds: int,
        count_round: CountRound,
        *,
        cuda_aware: bool,
        compiled: bool,
    ) -> None:
        self._topology = topology
        self._rounds = rounds
        self._count_round = count_round
        self._fetch = exchange_for(topology, world, cuda_aware)

        first, second = topology.edges.T
        links = Links.of_pairs(first, second, topology.weights[first, second])
        self._traffic = Traffic(delivered=links, senders=links.senders)
        adjacency = np.zeros((topology.agents, topology.agents), dtype=bool)
        adjacency[links.receivers, links.senders] = True
        local_agents = world.agents(topology.agents)
        self._degrees: list[int] = adjacency[local_agents].sum(1).tolist()

        few_agents = topology.agents <= FEW_AGENTS
        many_neighbors = len(links.senders) / topology.agents > FEW_AGENTS
        dense = few_agents or many_neighbors
        fused = compiled and template.shape[1] >= KERNEL_MIN_WIDTH and not many_neighbors
        block = np.ix_(np.array(local_agents), self._fetch.visible)
        product = FusedProduct if fused else Product
        self._times_w = product(topology.weights[block], template, dense)
        self._times_adjacency = Product(adjacency[block], template, dense)

    @cached_property
    def spectrum(self) -> Spectrum:
        return chebyshev_spectrum(self._topology, self._rounds)

    def degrees(self) -> list[int]:
        return self._degrees

    def mix(self, rows: Tensor, rounds: int | None, name: str | None) -> Tensor:
        rounds = rounds or self._rounds
        if rounds == 1:
            return self._mix_once(rows)
        return chebyshev(self._mix_once, rows, self._topology.rho, rounds)

    def descend(self, x: Tensor, step: float, direction: Tensor, name: str | None) -> Tensor:
        if self._rounds > 1:
            return super().descend(x, step, direction, name)
        self._count_round(self._traffic, row_bits(x))
        return self._times_w.descend(self._fetch(x), step, direction)

    def track(self, y: Tensor, new: Tensor, old: Tensor, name: str | None) -> Tensor:
        if self._rounds > 1:
            return super().track(y, new, old, name)
        if isinstance(self._fetch, RankExchange):  # the sum is what travels, so it comes first
            message = torch.add(y, new, out=self._fetch.send_buffer(y)).sub_(old)
            return self._mix_once(message)
        self._count_round(self._traffic, row_bits(y))
        return self._times_w.track(y, new, old)

    def neighbor_sum(self, rows: Tensor, name: str | None) -> Tensor:
        self._count_round(self._traffic, row_bits(rows))
        return self._times_adjacency(self._fetch(rows))

    def push(self, rows: Tensor, name: str | None) -> Tensor:
        return self.mix(rows, None, name)

    def push_sum(self, rows: Tensor, weights: Tensor, name: str | None) -> list[Tensor]:
        mixed = self.mix(torch.cat([rows, weights], 1), None, name)
        return list(mixed.split([rows.shape[1], 1], 1))

    def pull(self, rows: Tensor, name: str | None) -> Tensor:
        return self.mix(rows, None, name)

    def _mix_once(self, rows: Tensor) -> Tensor:
        self._count_round(self._traffic, row_bits(rows))
        return self._times_w(self._fetch(rows))
