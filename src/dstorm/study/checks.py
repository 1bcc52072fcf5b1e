"""Faults that lie between the sections of an experiment.

Each check takes the sections that are valid so far, and skips what it cannot judge without others.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from dstorm.base.errors import Faults, suggest
from dstorm.base.io.files import digest
from dstorm.base.quantities import METRICS, counted_costs
from dstorm.data.dataset import Dataset
from dstorm.data.sources.generated import by_agent
from dstorm.data.sources.locate import needs_download
from dstorm.graphs.kinds import Graph
from dstorm.graphs.topology import Topology
from dstorm.study.schema import Tuning
from dstorm.training.link_checks import conditions_for, link_faults
from dstorm.training.run_options import UNTIMED, Budget, StoredPoint

Found = list[tuple[str, str]]
_ANY_BUDGET = Budget(iterations=1)


class Checker:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._topologies: dict[str, Topology] = {}
        self._last_dataset: tuple[str, Dataset] | None = None

    def topology(self, graph: Graph) -> Topology:
        key = digest(graph.identity())
        if key not in self._topologies:
            self._topologies[key] = graph.build(self.folder)
        return self._topologies[key]

    def dataset(self, parts: dict[str, Any]) -> Dataset | None:
        """An experiment's data, unless it has yet to be downloaded."""
        from dstorm.data.preparation.prepare import prepare

        data, group = parts["data"], getattr(parts.get("partition"), "group", None)
        if needs_download(data, self.folder):
            return None
        agents = 1
        if by_agent(data, self.folder):
            if not (
                topology := "graph" in parts and Faults().attempt("", self.topology, parts["graph"])
            ):
                return None
            agents = topology.agents
        key = digest([data.model_dump(mode="json"), group, agents])
        if self._last_dataset is None or self._last_dataset[0] != key:
            self._last_dataset = key, prepare(data, self.folder, group, agents)
        return self._last_dataset[1]

    def across_sections(self, parts: dict[str, Any]) -> Found:
        faults = Faults()
        budget, window = parts.get("budget"), parts.get("window")
        if budget and window:
            (measure, most), (its_measure, span) = budget.given(), window.given()
            if measure == its_measure and span[1] > most:
                faults.add(f"window.{measure}", beyond(span[1], f"{most:g} {measure}"))
        faults.extend("", _untimed(parts))
        faults.extend("", _tuning_faults(parts))
        faults.extend("", self.point_faults(parts))
        if "graph" not in parts:
            return faults.found
        if (topology := faults.attempt("graph", self.topology, parts["graph"])) is None:
            return faults.found
        if "execution" in parts and (ranks := parts["execution"].ranks) > topology.agents:
            message = (
                f"{ranks} ranks for {topology.agents} agents: each rank needs at least one agent"
            )
            faults.add("execution.ranks", message)
        tuning_budget = parts.get("tuning", Tuning()).budget
        for label, grid in parts["methods"].items():
            budgets = [
                budget or _ANY_BUDGET,
                *([tuning_budget] if grid.tuned and tuning_budget else []),
            ]
            for one, method in product(budgets, grid.candidates):
                key, network = f"methods.{label}", parts.get("network")
                faults.extend(key, method.faults(topology, one.iterations))
                if links := faults.attempt("", conditions_for, method, network, self.folder, key):
                    faults.extend(key, link_faults(method, topology, links))
        return faults.found

    def point_faults(self, parts: dict[str, Any]) -> Found:
        faults, seeds = Faults(), parts.get("seeds", 1)
        for key in ("start", "reference"):
            if isinstance(point := parts.get(key), StoredPoint):
                for seed in range(seeds) if isinstance(seeds, int) else seeds:
                    faults.attempt(key, point.path, key, seed, self.folder)
        return faults.found


def _untimed(parts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "simulated_seconds" not in counted_costs({"network": dict(parts.get("network") or {})}):
        measured = {key: parts.get(key) for key in ("budget", "window", "record_every")}
        for key, part in (
            measured | {"tuning.budget": parts.get("tuning", Tuning()).budget}
        ).items():
            if getattr(part, "simulated_seconds", None):
                yield key, UNTIMED


def _tuning_faults(parts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "metrics" not in parts or not any(grid.tuned for grid in parts["methods"].values()):
        return
    tuning, data = parts.get("tuning", Tuning()), parts.get("data")
    ways = dict.fromkeys(["pareto", *METRICS], "") | {
        one.column(): one.better for one in parts["metrics"]
    }
    if tuning.select not in ways:
        yield "tuning.select", f"there is no such metric; {suggest(tuning.select, ways)}"
    elif ways[tuning.select] is None:
        yield (
            "tuning.select",
            "needs that metric's direction: write {kind: …, better: higher}, or lower",
        )
    elif (
        tuning.select.startswith("test_")
        and tuning.select in METRICS
        and tuning.score_on == "train"
    ):
        yield "tuning.select", "needs rows to test on: set `score_on` to validation or test"
    if tuning.score_on == "test" and data and not (data.holdout or data.test or data.python):
        yield "tuning.score_on", "there is no test set: score on validation or train"


def beyond(end: float, reach: str) -> str:
    return f"ends at {end:g}, beyond the budget, which reaches {reach}: change one of the two"
