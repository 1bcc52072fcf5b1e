"""The network's conditions for one method, and which methods cannot work under which."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dstorm.base.errors import Faults
from dstorm.base.settings import Family
from dstorm.graphs.chebyshev import accelerated_rho
from dstorm.graphs.spectrum import never_settles, repeated_spectrum
from dstorm.graphs.topology import Topology
from dstorm.graphs.weights import components
from dstorm.methods.method import Method
from dstorm.network.activity import ACTIVITIES, BySpeed
from dstorm.network.compression import COMPRESSIONS
from dstorm.network.conditions import Conditions
from dstorm.network.robust.aggregation import AGGREGATIONS
from dstorm.network.robust.attacks import ATTACKS

_TAKE_A_PUSH_METHOD = "take sgp, push-diging or push-pull"
_MAX_TICKS_CHECKED = 10_000


def conditions_for(
    method: Method, network: Conditions | None, folder: Path, key: str
) -> Conditions:
    """The experiment's conditions, as they hold for this method, with every kind in them built.

    The method's own compression, step and aggregation come before the network's. A consensus step
    that stands beside the network's compression was chosen for it, and goes only with it. `key` is
    the method's path in the settings, for faults.
    """
    network = network or Conditions()
    source = key
    entry = method.link_setting("compression")
    step = method.link_setting("consensus_step")
    if not method.centralized:
        if entry is None or is_uncompressed(network.compression):
            step = step or network.consensus_step
        if entry is None:
            entry = network.compression
            source = "network"
    faults = Faults()
    compression = None
    if not is_uncompressed(entry):
        compression = faults.attempt(f"{source}.compression", COMPRESSIONS.build, entry, folder)
    if compression and step is None and compression.cautious_step(1) is None:
        faults.add(
            f"{source}.consensus_step", "is required with this compression: tune it, from about 0.1"
        )
    built = {"compression": compression, "consensus_step": step}

    def build(path: str, family: Family[Any], given: Any) -> Any:
        return None if is_uncompressed(given) else faults.attempt(path, family.build, given, folder)

    built["activity"] = build("network.activity", ACTIVITIES, network.activity)
    built["attack"] = build("network.attack", ATTACKS, network.attack)
    built["aggregation"] = build("network.aggregation", AGGREGATIONS, network.aggregation)
    if method.centralized:  # a reference line, for which all agents are active and honest
        built |= dict.fromkeys(["activity", "attack", "aggregation"])
    if (aggregation := method.link_setting("aggregation")) is not None:
        built["aggregation"] = build(f"{key}.aggregation", AGGREGATIONS, aggregation)
    faults.raise_any()
    return network.model_copy(update=built)


def is_uncompressed(entry: Any) -> bool:
    """Whether a `compression` is unset, or is `none` or `{kind: none}` in any letter case."""
    if isinstance(entry, Mapping) and entry.keys() == {"kind"} and entry["kind"]:
        entry = entry["kind"]
    return entry is None or (isinstance(entry, str) and entry.strip().casefold() == "none")


def link_faults(method: Method, topology: Topology, links: Conditions) -> Iterator[tuple[str, str]]:
    """(parameter, message) for each reason why this method would go wrong on these links."""
    if links.stragglers and not links.gradient_ms:
        yield "", "the network's `stragglers` slow gradients down, so they need its `gradient_ms`"
    if message := _speeds_fault(method, topology, links):
        yield "", message
    if method.centralized:
        for name in ("compression", "consensus_step", "aggregation"):
            if getattr(links, name):
                yield name, "a centralised method averages exactly: leave it out"
    elif fault := (
        _per_link_fault(method, topology, links)
        or _mixing_fault(method, topology, links)
        or _rules_fault(topology, links)
    ):
        yield fault
    else:
        yield from method.rho_faults(lambda: _mixed_rho(method, topology, links))


def _speeds_fault(method: Method, topology: Topology, links: Conditions) -> str | None:
    """What is wrong with the agents' own `gradient_ms`."""
    times = links.gradient_ms
    if isinstance(times, list) and len(times) != topology.agents:
        return (
            f"the network's `gradient_ms` has {len(times)} entries for {topology.agents} agents:"
            " give one number, or one for each agent"
        )
    if not isinstance(links.activity, BySpeed):
        return None
    if not isinstance(times, list) or min(times) == 0:
        return "the activity by_speed needs a list as `gradient_ms`: a time above 0 for each agent"
    if topology.period and not method.reads_activity and not _links_meet(method, topology, links):
        return (
            "under by_speed, the graph's rounds fall in step with the speeds, so the links whose"
            " ends are active together leave it disconnected: take random_matching or a fixed graph"
        )
    return None


def _links_meet(method: Method, topology: Topology, links: Conditions) -> bool:
    """Whether the links of a sequence that keep finding both ends active connect all agents."""

    def suffice(used: np.ndarray) -> bool:
        used = used | used.T
        if method.sends_per_link:  # it may rely on any one link
            return bool(used[*topology.edges.T].all())
        return not components(used).any()

    active = np.ones(topology.agents, bool)
    used = np.zeros((topology.agents, topology.agents), bool)
    for k in range(1, _MAX_TICKS_CHECKED + 1):
        active = links.activity.draw(k, active, 0, links.gradient_ms)
        for repeat in range(links.repeats):
            senders, receivers, _ = topology.links(k * links.repeats + repeat, seed=0)
            used[senders, receivers] |= active[senders] & active[receivers]
        if k.bit_count() == 1 and suffice(used):  # after 1, 2, 4, … ticks
            return True
    return suffice(used)


def _mixed_rho(method: Method, topology: Topology, links: Conditions) -> float:
    """What the method will read as `network.mixed_rho`."""
    rounds = method.mixing_rounds(topology.rho)
    if rounds > 1:
        return accelerated_rho(topology.rho, rounds)
    return repeated_spectrum(topology, links.exact_step, links.repeats).rho


def _mixing_fault(method: Method, topology: Topology, links: Conditions) -> tuple[str, str] | None:
    """What a decentralised method needs of mixing, and does not get."""
    name = method.kind or type(method).__name__
    needs_doubly_stochastic = method.links_needed != "any"
    reason = _why_not_fixed(topology, links)
    if needs_doubly_stochastic and not topology.is_doubly_stochastic():
        return "kind", (
            f"{name} needs rows and columns of W that sum to 1, but some agents take more than"
            f" they give, since the graph is directed: {_TAKE_A_PUSH_METHOD}"
        )
    if method.links_needed == "fixed" and reason:
        return "kind", (
            f"{name} builds on one symmetric W and exact messages, but {reason}, so it would"
            " diverge or settle elsewhere: take a method with gradient tracking"
        )
    if needs_doubly_stochastic and links.fails and topology.is_one_way():
        return "kind", (
            f"when a one-way link fails, W cannot keep both the mean and a consensus, as {name}"
            f" needs: take the graph base or random_matching, or {_TAKE_A_PUSH_METHOD}"
        )
    if links.exact_step == 1 and not (links.fails or links.compression) and never_settles(topology):
        return "", (
            "the graph's rounds undo each other, so some agents never average: let each agent keep"
            " some of its own value, or set a `consensus_step` below 1"
        )
    rounds_key = method.accelerated_by(topology) if reason else None
    if rounds_key:
        return rounds_key, (
            f"Chebyshev rounds need one symmetric W and exact messages, but {reason}, so they"
            " could widen the disagreement: set it to 1, and use the network's `repeats` instead"
        )
    return None


def _per_link_fault(
    method: Method, topology: Topology, links: Conditions
) -> tuple[str, str] | None:
    """What a method with a message for each link cannot take: all that changes a mixing."""
    if not method.sends_per_link:
        return None
    reason = f"{method.kind or type(method).__name__} sends its own message on each link"
    if topology.is_one_way():
        return "kind", f"{reason}, and needs links that go both ways: take an undirected graph"
    remedies = {
        "compression": (links.compression, "set it to none"),
        "aggregation": (links.aggregation, "set it to none"),
        "consensus_step": (links.consensus_step not in (None, 1), "set it to 1"),
        "rounds": (method.rounds not in (None, 1), "leave them out"),
        "repeats": (links.repeats > 1, "leave them out of the network"),
        "attack": (links.attack, "leave it out of the network"),
    }
    for name, (is_set, remedy) in remedies.items():
        if is_set:
            parameter = name if name in Method.model_fields else "kind"
            return parameter, f"{reason}, as exact messages, so it takes no `{name}`: {remedy}"
    return None


def _rules_fault(topology: Topology, links: Conditions) -> tuple[str, str] | None:
    """What an attack, an aggregation or negative weights need of the graph and the links."""
    has_negative_weights = (topology.weights[*topology.edges.T] < 0).any()
    if has_negative_weights and (links.fails or links.rules()):
        return "", (
            "a matrix with negative weights only settles as a whole, so it takes no failures,"
            " activity, attack or aggregation: take metropolis weights"
        )
    if not links.rules():
        return None
    keeps_w = not (topology.is_one_way() and (links.fails or links.compression))
    if not (topology.is_doubly_stochastic() and keeps_w):
        return "", (
            "an attack or an aggregation needs a W whose rows and columns sum to 1, and on one-way"
            " links neither failures nor compression: take an undirected graph"
        )
    if links.attack and max(links.attack.agents) >= topology.agents:
        return "", (
            f"the network's `attack` names agent {max(links.attack.agents)}, but the agents are"
            f" numbered from 0 to {topology.agents - 1}"
        )
    if not links.honest(topology.agents).any():
        return "", "the network's `attack` leaves no honest agent"
    if links.aggregation and (message := _why_never_mixing(topology, links)):
        return "aggregation", message
    return None


def _why_never_mixing(topology: Topology, links: Conditions) -> str | None:
    """Whether an honest agent hears too little for the aggregation ever to move it."""
    rounds = topology.period or [topology.links(0, seed=0)]  # matchings are all alike in this
    for agent in np.flatnonzero(links.honest(topology.agents)):
        heard = (one.weights[one.receivers == agent] for one in rounds)
        if reason := links.aggregation.why_stuck(max(heard, key=len)):
            return f"agent {agent} {reason}, so it would never mix: take a graph with more links"
    return None


def _why_not_fixed(topology: Topology, links: Conditions) -> str | None:
    """The first reason why a mixing is not an exact product with the graph's one matrix W."""
    reasons = {
        "the graph is directed": topology.form == "directed",
        "W is not symmetric": len(topology.period) == 1 and topology.is_one_way(),
        "the graph changes": topology.form in ("sequence", "matchings"),
        "inactive agents' links are down": links.activity,
        "links fail": links.fails,
        "messages are compressed": links.compression,
        "an attack or an aggregation takes the place of W": links.rules(),
        "`consensus_step` or `repeats` changes W": not links.is_ideal,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
