"""The network as a method sees it. It counts every round and byte."""

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.graphs.chebyshev import accelerated_rho, chebyshev
from dstorm.graphs.topology import Topology
from dstorm.network.exchange import MpiExchange, exchange_for
from dstorm.network.product import FEW_AGENTS, FusedProduct, Product
from dstorm.network.world import World
from dstorm.problem.trees import widened


class Network:
    """Mixes the rows of this process's agents with their neighbours', wherever those are held."""

    agents: int
    """N, the number of agents in the whole graph."""
    rho: float
    """ρ = ‖W − 11ᵀ/N‖ of the plain mixing matrix."""
    mixed_rho: float
    """ρ̃, the same for one call of `mix`."""
    least_eigenvalue: float
    """Of one call of `mix`."""
    degrees: list[int]
    """The number of neighbours of each local agent."""

    def __init__(
        self,
        topology: Topology,
        world: World,
        like: Tensor,
        rounds: int,
        cuda_aware: bool = False,
        centralized: bool = False,
        compiled: bool = False,
    ) -> None:
        self.agents, self.rho = topology.agents, topology.rho
        self.mixed_rho = accelerated_rho(self.rho, rounds)
        spectrum = topology.eigenvalues
        mixed = chebyshev(lambda values: spectrum * values, np.ones(self.agents), self.rho, rounds)
        self.least_eigenvalue = float(mixed.min())
        self.counts = {"rounds": 0.0, "bytes": 0.0}
        self._world, self._rounds, self._centralized = world, rounds, centralized
        self._mean_degree = 2 * len(topology.edges) / self.agents
        self._exchange = exchange_for(topology, world, cuda_aware)

        own = world.agents(self.agents)
        adjacency = np.zeros((self.agents, self.agents), dtype=bool)
        adjacency[*topology.edges.T] = adjacency[*topology.edges.T[::-1]] = True
        block = np.ix_(np.array(own), self._exchange.visible)
        dense = self.agents <= FEW_AGENTS or self._mean_degree > FEW_AGENTS
        self._weights = Product(topology.weights[block], like, dense)
        if compiled and self.agents <= FEW_AGENTS:
            self._weights = FusedProduct(topology.weights[block], like)
        self._adjacency = Product(adjacency[block], like, dense)
        self.degrees = adjacency[own].sum(1).tolist()

    def mix(self, rows: Tensor, rounds: int | None = None) -> Tensor:
        """W rows; or W_T rows, where T is `rounds` or else the method's `rounds` setting."""
        return chebyshev(self._mix_once, rows, self.rho, rounds or self._rounds)

    def descend(self, x: Tensor, step: float, direction: Tensor) -> Tensor:
        """`mix(x) − step · direction`, with fewer passes over memory."""
        if self._rounds > 1:
            return self.mix(x).sub_(direction, alpha=step)
        return self._weights.less(self._fetch(x), step, direction)

    def track(self, y: Tensor, new: Tensor, old: Tensor) -> Tensor:
        """`mix(y + new − old)`, which keeps the agents' mean of y equal to their mean estimate."""
        if self._rounds > 1:
            return self.mix((y + new).sub_(old))
        if isinstance(self._exchange, MpiExchange):
            return self._mix_once(torch.add(y, new, out=self._exchange.place_for(y)).sub_(old))
        return self._weights.of_sum(self._fetch(y), new, old)

    def neighbor_sum(self, rows: Tensor) -> Tensor:
        """A rows: for each agent, the sum of its neighbours' rows."""
        return self._adjacency(self._fetch(rows))

    def average(self, rows: Tensor) -> Tensor:
        """The exact mean over all agents, in every row. Only for methods marked `centralized`.

        It counts as one round, with the bytes of a ring all-reduce.
        """
        if not self._centralized:
            raise DstormError("only a method with `centralized = True` may average over all agents")
        self._count(rows, 2 * (self.agents - 1) / self.agents)
        everyone = rows
        if self._world.size > 1:
            blocks = self._world.all_gather(widened(rows).cpu().numpy())
            everyone = torch.from_numpy(np.concatenate(blocks)).to(rows)
        return everyone.mean(0).repeat(len(rows), 1)

    def _mix_once(self, rows: Tensor) -> Tensor:
        return self._weights(self._fetch(rows))

    def _fetch(self, rows: Tensor) -> Tensor:
        self._count(rows, self._mean_degree)
        return self._exchange(rows)

    def _count(self, rows: Tensor, copies: float) -> None:
        self.counts["rounds"] += 1
        self.counts["bytes"] += copies * rows.shape[1] * rows.element_size()
