"""Giving data that has a name, as a site's rows or a dict's entry do, to the node of that name."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import DataSettings
from dstorm.data.notes import listing
from dstorm.data.partitions import Shards
from dstorm.graphs.nodes import places
from dstorm.graphs.topology import Topology
from dstorm.network.transport.world import World


def check_sites(shards: Shards, topology: Topology) -> None:
    """Refuse sites that are not the graph's nodes, unless either are mere numbers."""
    sites = _site_names(shards)
    nodes = topology.names
    if not (sites and nodes) or all(node.isdecimal() for node in nodes):
        return
    order = places(nodes, sites)
    if None in order:
        site = next(site for place, site in enumerate(sites) if place not in order)
        raise DstormError(
            f"the site '{site}' would become the graph's node '{nodes[order.index(None)]}': give"
            f" the graph the column's values as its nodes: {', '.join(sites):.200}"
        )


def in_node_order(shards: Shards, topology: Topology, warn: bool) -> Shards:
    """The shards with each site at the node of its name. Other nodes take the sites in order."""
    check_sites(shards, topology)
    sites = _site_names(shards)
    if not (sites and topology.names):
        return shards
    order = [place for place in places(topology.names, sites) if place is not None]
    if len(order) < len(sites):
        return _by_position(shards, warn)
    rows = [shards.rows[place] for place in order]
    return replace(shards, rows=rows, names=[sites[place] for place in order])


def unnamed_if_unrelated(shards: Shards, topology: Topology, warn: bool) -> Shards:
    """The shards without their names, if no node is named like a site.

    This is for `dstorm.train`, since networkx has mere labels too, such as a grid's coordinates.
    """
    sites = _site_names(shards)
    if sites and topology.names and set(places(topology.names, sites)) == {None}:
        return _by_position(shards, warn)
    return shards


def is_data_section(data: Any, topology: Topology) -> bool:
    """Whether `data` is written as in a study, rather than keyed by agents or nodes."""
    if not isinstance(data, Mapping) or not any(isinstance(key, str) for key in data):
        return False
    other_keys = [key for key in data if key not in DataSettings.model_fields]
    return set(places(other_keys, _node_names(topology))) <= {None}


def keyed_by_agent(data: Any, topology: Topology, world: World) -> Any:
    """`data`, with agents as its keys if it is a dict with the nodes. Every rank must call this."""
    keys = list(data) if isinstance(data, Mapping) else []
    nodes = _node_names(topology)
    own_places = places(nodes, keys)
    # Only all ranks' keys together show whether numbers stand for nodes or for agents.
    by_node = zip(nodes, *world.all_gather(own_places), strict=True)
    missing = [node for node, *found in by_node if set(found) == {None}]
    if keys and not missing:
        local = {agent: own_places[agent] for agent in world.agents(topology.agents)}
        return {agent: data[keys[at]] for agent, at in local.items() if at is not None}
    if any(isinstance(key, str | tuple) for key in keys):
        raise DstormError(f"data has no entry for the graph's nodes {listing(missing)}")
    return data


def _by_position(shards: Shards, warn: bool) -> Shards:
    if warn:
        logging.getLogger("dstorm").warning(
            "the nodes of the graph are not named like the sites, so they get the sites in this"
            f" order: {', '.join(shards.names or ()):.200}"
        )
    return replace(shards, names=None)


def _node_names(topology: Topology) -> list[str]:
    return topology.names or [str(agent) for agent in range(topology.agents)]


def _site_names(shards: Shards) -> list[str] | None:
    """None where they are just the agents' numbers, as for data that is made for each agent."""
    numbers = [str(agent) for agent in range(len(shards.rows))]
    return None if shards.names == numbers else shards.names
