"""The network's conditions for one method, and which methods cannot work under which."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dstorm.base.errors import Faults
from dstorm.graphs.chebyshev import accelerated_rho
from dstorm.graphs.spectrum import never_settles, repeated_spectrum
from dstorm.graphs.topology import Topology
from dstorm.methods.method import Method
from dstorm.network.compression import COMPRESSIONS
from dstorm.network.conditions import Conditions

_TAKE_A_PUSH_METHOD = "take sgp, push-diging or push-pull"


def conditions_for(
    method: Method, network: Conditions | None, folder: Path, key: str
) -> Conditions:
    """The experiment's conditions, with the compression and consensus step that the method uses.

    The method's own come before the network's, and the compression is built. A consensus step
    that stands beside the network's compression was chosen for it, and goes only with it. `key` is
    the method's path in the settings, for faults.
    """
    network = network or Conditions()
    entry = method.link_setting("compression")
    step = method.link_setting("consensus_step")
    if not method.centralized:
        if entry is None or is_uncompressed(network.compression):
            step = step or network.consensus_step
        if entry is None:
            entry = network.compression
            key = "network"
    faults = Faults()
    compression = None
    if not is_uncompressed(entry):
        compression = faults.attempt(f"{key}.compression", COMPRESSIONS.build, entry, folder)
    if compression and step is None and compression.cautious_step(1) is None:
        faults.add(
            f"{key}.consensus_step", "is required with this compression: tune it, from about 0.1"
        )
    faults.raise_any()
    return network.model_copy(update={"compression": compression, "consensus_step": step})


def is_uncompressed(entry: Any) -> bool:
    """Whether a `compression` is unset, or is `none` or `{kind: none}` in any letter case."""
    if isinstance(entry, Mapping) and entry.keys() == {"kind"} and entry["kind"]:
        entry = entry["kind"]
    return entry is None or (isinstance(entry, str) and entry.strip().casefold() == "none")


def link_faults(method: Method, topology: Topology, links: Conditions) -> Iterator[tuple[str, str]]:
    """(parameter, message) for each reason why this method would go wrong on these links."""
    if links.stragglers and not links.gradient_ms:
        yield "", "the network's `stragglers` slow gradients down, so they need its `gradient_ms`"
    if method.centralized:
        for name in ("compression", "consensus_step"):
            if getattr(links, name):
                yield name, "a centralised method averages exactly: leave it out"
    elif fault := _mixing_fault(method, topology, links):
        yield fault
    else:
        yield from method.rho_faults(lambda: _mixed_rho(method, topology, links))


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


def _why_not_fixed(topology: Topology, links: Conditions) -> str | None:
    """The first reason why a mixing is not an exact product with the graph's one matrix W."""
    reasons = {
        "the graph is directed": topology.form == "directed",
        "W is not symmetric": len(topology.period) == 1 and topology.is_one_way(),
        "the graph changes": topology.form in ("sequence", "matchings"),
        "links fail": links.fails,
        "messages are compressed": links.compression,
        "`consensus_step` or `repeats` changes W": not links.is_ideal,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
