"""The links as one method meets them, and what cannot work on them."""

from collections.abc import Iterator
from pathlib import Path

from dstorm.base.errors import Faults
from dstorm.graphs.topology import Topology
from dstorm.methods.method import Method
from dstorm.network.compression import COMPRESSIONS
from dstorm.network.conditions import Conditions


def conditions_for(
    method: Method, network: Conditions | None, folder: Path, key: str
) -> Conditions:
    """The experiment's, with the method's own compression and consensus step, ready for use.

    `key` is the method's place in the settings.
    """
    network, faults = network or Conditions(), Faults()
    entry, step = method.link_setting("compression"), method.link_setting("consensus_step")
    if entry is None and not method.centralized:
        entry, step, key = network.compression, step or network.consensus_step, "network"
    compression = None
    if entry is not None and entry != "none":
        compression = faults.attempt(f"{key}.compression", COMPRESSIONS.build, entry, folder)
    if compression and step is None and compression.cautious_step(1) is None:
        faults.add(
            f"{key}.consensus_step", "is required with this compression: tune it, from about 0.1"
        )
    faults.raise_any()
    return network.model_copy(update={"compression": compression, "consensus_step": step})


def link_faults(method: Method, topology: Topology, links: Conditions) -> Iterator[tuple[str, str]]:
    """(parameter, message) for each reason why this method would go wrong on these links."""
    name, needs = method.kind or type(method).__name__, method.links_needed
    if links.stragglers and not links.gradient_ms:
        yield "", "the network's `stragglers` slow gradients down, so they need its `gradient_ms`"
    if method.centralized:
        if links.compression or links.consensus_step:
            yield "compression", "a centralised method averages exactly: leave it out"
        return
    troubles = {
        "the graph is directed": topology.form == "directed",
        "the graph changes": topology.form in ("sequence", "matchings"),
        "links fail": links.fails,
        "messages are compressed": links.compression,
        "`consensus_step` or `repeats` changes W": not links.is_ideal,
    }
    trouble = next((text for text, found in troubles.items() if found), None)
    others = "take sgp, push-diging or push-pull"
    if needs != "any" and topology.form == "directed":
        yield "kind", f"{name} needs rows and columns of W that sum to 1, but {trouble}: {others}"
    elif needs == "fixed" and trouble:
        yield (
            "kind",
            (
                f"{name} builds on one W and exact messages, but {trouble}, so it would diverge or"
                " settle elsewhere: take a method with gradient tracking"
            ),
        )
    elif needs != "any" and links.fails and topology.is_one_way():
        yield (
            "kind",
            (
                f"when a one-way link fails, W cannot keep both the mean and a consensus, as {name}"
                f" needs: take the graph base or random_matching, or {others}"
            ),
        )
    elif trouble and (key := method.accelerated_by(topology)):
        yield (
            key,
            (
                f"Chebyshev rounds need one W and exact messages, but {trouble}, so they could"
                " widen the disagreement: set it to 1, and use the network's `repeats` instead"
            ),
        )
