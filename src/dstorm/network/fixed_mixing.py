"""Mixing over a fixed, undirected graph with exact messages, as fast as it can be done."""

import numpy as np
import torch
from torch import Tensor

from dstorm.graphs.topology import Topology
from dstorm.network.product import FEW_AGENTS, NARROWEST, FusedProduct, Product
from dstorm.network.transport.exchange import MpiExchange, exchange_for
from dstorm.network.transport.world import World


class Ideal:
    """Each call is one round."""

    def __init__(
        self, topology: Topology, world: World, like: Tensor, cuda_aware: bool, compiled: bool
    ) -> None:
        agents, own = topology.agents, world.agents(topology.agents)
        self.fetch = exchange_for(topology, world, cuda_aware)
        adjacency = np.zeros((agents, agents), dtype=bool)
        adjacency[*topology.edges.T] = adjacency[*topology.edges.T[::-1]] = True
        block = np.ix_(np.array(own), self.fetch.visible)
        dense = agents <= FEW_AGENTS or 2 * len(topology.edges) / agents > FEW_AGENTS
        self.weights = Product(topology.weights[block], like, dense)
        if compiled and like.shape[1] >= NARROWEST and (agents <= FEW_AGENTS or not dense):
            self.weights = FusedProduct(topology.weights[block], like, dense)
        self.adjacency = Product(adjacency[block], like, dense)
        self.degrees: list[int] = adjacency[own].sum(1).tolist()

    def mix(self, rows: Tensor) -> Tensor:
        return self.weights(self.fetch(rows))

    def descend(self, x: Tensor, step: float, direction: Tensor) -> Tensor:
        return self.weights.less(self.fetch(x), step, direction)

    def track(self, y: Tensor, new: Tensor, old: Tensor) -> Tensor:
        if isinstance(self.fetch, MpiExchange):
            return self.mix(torch.add(y, new, out=self.fetch.place_for(y)).sub_(old))
        return self.weights.of_sum(y, new, old)

    def neighbor_sum(self, rows: Tensor) -> Tensor:
        return self.adjacency(self.fetch(rows))
