"""Matching the sites of a partition by column with the nodes of a graph that names them."""

import logging
from dataclasses import replace

from dstorm.base.errors import DstormError
from dstorm.data.partitions import Shards
from dstorm.graphs.topology import Topology


def check_sites(shards: Shards, topology: Topology) -> None:
    """Refuse shards that would give a site's rows to a node with another name."""
    sites = _site_names(shards)
    nodes = topology.names
    if not (sites and nodes) or all(node.isdecimal() for node in nodes):
        return
    for site, node in zip(sites, nodes, strict=True):
        if site.casefold() != node.casefold():
            raise DstormError(
                f"the site '{site}' would become the graph's node '{node}': give the graph the"
                f" column's values as its nodes, in this order: {', '.join(sites):.200}"
            )


def in_node_order(shards: Shards, topology: Topology, warn: bool) -> Shards:
    """The shards in the order of the graph's nodes, if those are the sites in any order.

    This is for `dstorm.train`, since a networkx graph has its nodes in the order of their
    insertion. They may also be mere labels, such as a grid's coordinates: if no node is named like
    a site, the shards keep their order and lose their names.
    """
    sites = _site_names(shards)
    if not (sites and topology.names):
        return shards
    position = {site.casefold(): index for index, site in enumerate(sites)}
    nodes = [node.casefold() for node in topology.names]
    if sorted(nodes) == sorted(position):
        order = [position[node] for node in nodes]
        rows = [shards.rows[index] for index in order]
        return replace(shards, rows=rows, names=[sites[index] for index in order])
    if position.keys().isdisjoint(nodes):
        if warn:
            logging.getLogger("dstorm").warning(
                "no node of the graph is named like a site, so the nodes get the sites in this"
                f" order: {', '.join(sites):.200}"
            )
        return replace(shards, names=None)
    return shards


def _site_names(shards: Shards) -> list[str] | None:
    """None where they are just the agents' numbers, as for data that is made for each agent."""
    numbers = [str(agent) for agent in range(len(shards.rows))]
    return None if shards.names == numbers else shards.names
