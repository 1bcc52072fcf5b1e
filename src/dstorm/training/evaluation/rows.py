"""Which rows of the data the metrics take, and which rank takes them."""

from typing import NamedTuple

import numpy as np
import torch

from dstorm.base.randomness import stream
from dstorm.problem.samples.trees import Samples, count, leaves, rows_of


class TrainingSet(NamedTuple):
    """The samples behind the training metrics."""

    shards: list[Samples]
    """The local agents' data."""
    common: Samples | None
    """If given, this set stands in for the shards. Every rank holds it."""

    def sampled(self, rows: int, agents: int, local_agents: range, seed: int) -> "TrainingSet":
        """At most `rows` for each agent, the same ones at every rank count."""
        if self.common is not None:
            return TrainingSet([], _sampled(self.common, rows * agents, seed))
        pairs = zip(self.shards, local_agents, strict=True)
        return TrainingSet([_sampled(shard, rows, seed, agent) for shard, agent in pairs], None)


def slices_by_agent(rows: int, agents: int, local_agents: range) -> list[slice]:
    """Each local agent's slice of a set that all ranks hold.

    It is cut by agent and not by rank, so that its sums agree at every rank count.
    """
    return [slice(agent * rows // agents, (agent + 1) * rows // agents) for agent in local_agents]


def _sampled(samples: Samples, rows: int, seed: int, *key: int) -> Samples:
    """So many different rows, or all if there are no more. They follow from `seed` and `key`.

    They are drawn at random, since the first rows of sorted data would all have one class.
    """
    if count(samples) <= rows:
        return samples
    chosen = stream(seed, "measured rows", *key).choice(count(samples), rows, replace=False)
    return rows_of(samples, torch.from_numpy(np.sort(chosen)).to(leaves(samples)[0].device))
