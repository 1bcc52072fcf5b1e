"""Which links are up in a round. Every rank draws the same, from the seed and the iteration."""

from typing import NamedTuple

import numpy as np

from dstorm.base.randomness import stream
from dstorm.graphs.links import Links
from dstorm.network.conditions import Conditions


class Traffic(NamedTuple):
    live: Links
    sent: np.ndarray
    """The sender of each message, whether or not it arrives."""


def traffic(links: Links, agents: int, conditions: Conditions, seed: int, moment: int) -> Traffic:
    """`moment` is 0 while a method starts, and then the iteration, from 1."""
    if not conditions.fails:
        return Traffic(links, links.senders)
    online = stream(seed, "offline", moment).random(agents) >= conditions.offline
    low, high = np.sort([links.senders, links.receivers], axis=0)
    holds = (
        _uniform(stream(seed, "link failures", moment), low * agents + high)
        >= conditions.link_failure
    )
    up = holds & online[links.senders] & online[links.receivers]
    return Traffic(links.chosen(up), links.senders[online[links.senders]])


def _uniform(rng: np.random.Generator, keys: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each key, whatever other keys there are: SplitMix64 at that place."""
    z = rng.integers(2**64, dtype=np.uint64) + keys.astype(np.uint64) * np.uint64(
        0x9E3779B97F4A7C15
    )
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> 31)) >> 11) / 2.0**53
