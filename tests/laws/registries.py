"""What the laws are tested over: an entry for every registered kind, and pairwise combinations.

A kind that is added to a registry is covered without an edit here, unless it requires a parameter
that `REQUIRED` has no value for. Collecting the tests then fails, and names that parameter.
"""

import itertools
import random

from support import VARIANTS

from dstorm.graphs.kinds import GRAPHS as GRAPH_KINDS
from dstorm.network.activity import ACTIVITIES as ACTIVITY_KINDS
from dstorm.network.compression import COMPRESSIONS as COMPRESSION_KINDS
from dstorm.network.conditions import Conditions
from dstorm.network.robust.aggregation import AGGREGATIONS as AGGREGATION_KINDS
from dstorm.network.robust.attacks import ATTACKS as ATTACK_KINDS
from dstorm.problem.losses import LOSSES as LOSS_KINDS
from dstorm.problem.penalties import PENALTIES as PENALTY_KINDS
from dstorm.problem.regularizers import REGULARIZERS as REGULARIZER_KINDS
from dstorm.training.evaluation.extra_metrics import EXTRA_METRICS

AGENTS = 8
_RING = [[agent, (agent + 1) % AGENTS] for agent in range(AGENTS)]
REQUIRED = {
    "agents": AGENTS,
    "graphs": [_RING[::2], _RING[1::2]],
    "share": 0.3,
    "strength": 0.01,
    "radius": 1.0,
    "probability": 0.6,
    "leave": 0.3,
    "rejoin": 0.4,
}
"""A value for each parameter that some kind requires."""


def entries(family, without=()):
    """For each kind of a family, the least that a study must write for it."""
    found = {}
    for kind, declared in family.kinds.items():
        if kind not in without:
            fields = declared.model_fields
            required = {name: REQUIRED[name] for name in fields if fields[name].is_required()}
            found[kind] = {"kind": kind, **required}
    return found


METHODS = VARIANTS  # tests/test_contract.py checks that it has every kind
GRAPHS = entries(GRAPH_KINDS, without=["matrix"])  # which needs a file
GRAPHS["edges"] |= {"edges": [*_RING, [0, 3], [0, 5]]}
COMPRESSIONS = entries(COMPRESSION_KINDS)
LOSSES = entries(LOSS_KINDS, without=["next_token"])  # which needs a model of sequences
PENALTIES = entries(PENALTY_KINDS)
REGULARIZERS = entries(REGULARIZER_KINDS)
METRICS = entries(EXTRA_METRICS)
LINKS = {
    "ideal": {},
    "link_failure": {"link_failure": 0.3},
    "offline": {"offline": 0.2},
    "repeats": {"repeats": 2},
    "compression": {"compression": {"kind": "top_k", "share": 0.3}},
    "consensus_step": {"consensus_step": 0.5},
    "latency_ms": {"latency_ms": 10},
    "bandwidth_mbps": {"bandwidth_mbps": 1},
    "gradient_ms": {"gradient_ms": 0.1},
    "stragglers": {"gradient_ms": 0.1, "stragglers": {"probability": 0.3, "slowdown": 4}},
}
"""For each key of `network` that leaves a mixing linear and all agents active, a section."""
SPEEDS = [1, 1, 2, 1, 4, 1, 1.5, 3]
ACTIVITIES = entries(ACTIVITY_KINDS)
AGGREGATIONS = entries(AGGREGATION_KINDS)
AGGREGATIONS["clipped"] |= {"radius": 0.1}
ATTACKS = {kind: {"kind": kind, "agents": [2, 3]} for kind in ATTACK_KINDS.kinds}
AGENT_RULES = {
    **{kind: {"activity": entry, "gradient_ms": SPEEDS} for kind, entry in ACTIVITIES.items()},
    **{kind: {"aggregation": entry} for kind, entry in AGGREGATIONS.items()},
    **{kind: {"attack": entry} for kind, entry in ATTACKS.items()},
    "overlap": {"overlap": True, "gradient_ms": SPEEDS, "latency_ms": 3},
}
"""A section for each kind of the other keys."""
_COVERED = set().union(*LINKS.values(), *AGENT_RULES.values())
assert Conditions.model_fields.keys() <= _COVERED, "give the new key of `network` an entry"


def pairwise(*axes, allowed=lambda *values: True):
    """A few tuples with one value of each axis, such that every two values meet in some tuple.

    Only tuples that are `allowed` are used, so that a refused one hides no pair.
    """
    candidates = [case for case in itertools.product(*axes) if allowed(*case)]
    random.Random(0).shuffle(candidates)
    pairs = [set(itertools.combinations(enumerate(case), 2)) for case in candidates]
    covered = set()
    chosen = []
    # First take the tuples whose pairs are all new, then those with one fewer, and so on.
    for new_pairs in range(len(axes) * (len(axes) - 1) // 2, 0, -1):
        for case, its_pairs in zip(candidates, pairs, strict=True):
            if len(its_pairs - covered) >= new_pairs:
                chosen.append(case)
                covered |= its_pairs
    return chosen
