"""Which links are up in a round. Every rank draws the same, from the seed and the iteration."""

from typing import NamedTuple

import numpy as np

from dstorm.base.randomness import stream
from dstorm.graphs.links import Links
from dstorm.network.conditions import Conditions


class Traffic(NamedTuple):
    """The messages of one round, in the whole graph."""

    delivered: Links
    """The links whose message arrives."""
    senders: np.ndarray
    """The sender of each message, whether or not it arrives."""


def draw_traffic(
    links: Links,
    agents: int,
    conditions: Conditions,
    seed: int,
    iteration: int,
    active: np.ndarray | None = None,
) -> Traffic:
    """What gets through these links. `iteration` is 0 during a method's `init`.

    If a mask of `active` agents is given, nothing is sent to or from any other.
    """
    if active is not None:
        links = links.select(active[links.senders] & active[links.receivers])
    if not (conditions.link_failure or conditions.offline):
        return Traffic(delivered=links, senders=links.senders)
    online = stream(seed, "offline", iteration).random(agents) >= conditions.offline
    low, high = np.sort([links.senders, links.receivers], axis=0)  # both directions fail together
    draws = _uniform_by_key(stream(seed, "link failures", iteration), keys=low * agents + high)
    is_up = (draws >= conditions.link_failure) & online[links.senders] & online[links.receivers]
    return Traffic(delivered=links.select(is_up), senders=links.senders[online[links.senders]])


def _uniform_by_key(rng: np.random.Generator, keys: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each key, whatever other keys there are: SplitMix64 at that place."""
    start = rng.integers(2**64, dtype=np.uint64)
    z = start + keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> 31)) >> 11) / 2.0**53
