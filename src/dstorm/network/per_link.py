"""A different message on each link, which the receiver sees by itself.

Each agent has D *slots*, where D is the largest degree: its neighbours in ascending order, and then
padding. So messages and per-link state have a row for each agent, as all other state has.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.to_device import to_device
from dstorm.graphs.links import Links
from dstorm.graphs.topology import Topology
from dstorm.network.conditions import Conditions
from dstorm.network.failures import draw_traffic
from dstorm.network.mixing import CountRound
from dstorm.network.routes import Routes
from dstorm.network.transport.world import World


class Inbox(NamedTuple):
    """What has reached the local agents in one round, in the slot of each sender."""

    rows: Tensor
    """Of shape (local agents, D, d); zeros where nothing has arrived."""
    weights: Tensor
    """Of shape (local agents, D, 1): the link's weight in this round's W, or 0."""
    arrived: Tensor
    """Booleans of shape (local agents, D, 1)."""


class PerLink:
    """Does the work of `Network.exchange`, beside either mixing engine."""

    def __init__(
        self,
        topology: Topology,
        world: World,
        template: Tensor,
        count_round: CountRound,
        *,
        conditions: Conditions,
        seed: int,
    ) -> None:
        self._topology = topology
        self._world = world
        self._like = template.new_empty(0)
        self._count_round = count_round
        self._conditions = conditions
        self._seed = seed
        self._slots: dict[bool, Slots] = {}
        self._fixed_links: dict[bool, Links] = {}

    def slots(self, tree: bool) -> "Slots":
        """Those of the graph or of its tree. They are made on first use."""
        if tree not in self._slots:
            if self._topology.is_one_way():
                raise DstormError("a message for each link needs links that go both ways")
            self._slots[tree] = Slots(self._topology, self._world, self._like, tree)
        return self._slots[tree]

    def exchange(
        self, messages: Tensor, tree: bool, number: int, iteration: int, linked: np.ndarray | None
    ) -> Inbox:
        """That round of the graph, with this iteration's failures. Every rank must call this."""
        conditions = self._conditions
        if conditions.compression or conditions.rules():
            raise DstormError("`exchange` takes no compression, aggregation or attack")
        slots = self.slots(tree)
        links = self._fixed_links.get(tree) or slots.within(
            self._topology.links(number, self._seed)
        )
        if self._topology.form == "fixed":
            self._fixed_links[tree] = links
        agents = self._topology.agents
        traffic = draw_traffic(links, agents, conditions, self._seed, iteration, linked)
        inbox = slots.deliver(messages, traffic.delivered)
        self._count_round(traffic, 8 * messages.shape[2] * messages.element_size())
        return inbox


class Slots:
    """The slots of a graph's links, or of its spanning tree's, and the delivery between them."""

    def __init__(self, topology: Topology, world: World, like: Tensor, tree: bool) -> None:
        self._agents = agents = topology.agents
        self._world = world
        self._device = like.device
        self._dtype = torch.promote_types(like.dtype, torch.float32)
        self._local_agents = world.agents(agents)
        first, second = (topology.spanning_tree() if tree else topology.edges).T
        # A link's key is its agent · N + its neighbour, as a channel's number is.
        self._keys = np.sort(np.concatenate([first * agents + second, second * agents + first]))
        owners, neighbors = np.divmod(self._keys, agents)
        self._slots = np.arange(len(owners)) - np.searchsorted(owners, owners)
        self._width = int(self._slots.max(initial=-1)) + 1

        table = np.full((agents, self._width), -1)
        table[owners, self._slots] = neighbors
        self.neighbors = to_device(table[self._local_agents, :, None], like.device)
        self._latest: tuple[Links, _Plan] | None = None

    def within(self, links: Links) -> Links:
        """Those of a round's links that have slots."""
        return links.select(np.isin(links.senders * self._agents + links.receivers, self._keys))

    def deliver(self, messages: Tensor, links: Links) -> Inbox:
        """Send the messages of these links. Every rank must call this."""
        shape = len(self._local_agents), self._width
        if messages.ndim != 3 or messages.shape[:2] != shape:
            raise DstormError(
                f"`exchange` takes messages of shape [{shape[0]}, {shape[1]}, d], with a slot for"
                f" each of `neighbors`, but these have {list(messages.shape)}"
            )
        if not (self._latest and all(map(np.array_equal, self._latest[0], links))):
            self._latest = links, self._plan(links)
        plan = self._latest[1]

        flat = messages.flatten(0, 1)
        table = plan.routes.table_of(flat.index_select(0, plan.sent_slots), template=flat)
        rows = flat.new_zeros(flat.shape)
        rows.index_copy_(0, plan.heard_slots, table.index_select(0, plan.heard_places))
        weights = plan.weights.to(messages.dtype, copy=True)  # a method may change it in place
        return Inbox(rows.view(messages.shape), weights, plan.weights != 0)

    def _plan(self, links: Links) -> "_Plan":
        routes = Routes(
            links, self._agents, self._world, self._device, held_channels=None, per_link=True
        )
        incoming = routes.incoming()
        heard_slots = self._flat_slots(incoming.receivers * self._agents + incoming.senders)
        weights = np.zeros((len(self._local_agents), self._width, 1))
        weights.flat[heard_slots] = incoming.weights
        return _Plan(
            routes=routes,
            sent_slots=to_device(self._flat_slots(routes.sent_channels), self._device),
            heard_slots=to_device(heard_slots, self._device),
            heard_places=routes.table_rows_of(incoming),
            weights=to_device(weights, self._device, self._dtype),
        )

    def _flat_slots(self, keys: np.ndarray) -> np.ndarray:
        """Where these links of local agents lie, if the slots of all are put in one row."""
        local_rows = keys // self._agents - self._local_agents.start
        return local_rows * self._width + self._slots[np.searchsorted(self._keys, keys)]


class _Plan(NamedTuple):
    """How one set of links moves messages: from flat slots, by the routes' table, to flat slots."""

    routes: Routes
    sent_slots: Tensor
    heard_slots: Tensor
    heard_places: Tensor
    weights: Tensor
    """As in `Inbox`."""
