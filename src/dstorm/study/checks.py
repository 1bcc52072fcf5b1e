"""Faults that lie between the sections of an experiment.

Each check takes the sections that are valid so far, and skips what it cannot judge without others.
"""

from itertools import product
from pathlib import Path
from typing import Any

from dstorm.base.errors import Faults
from dstorm.base.files import digest
from dstorm.data.dataset import Dataset
from dstorm.data.sources import needs_download
from dstorm.graphs.kinds import Graph
from dstorm.graphs.topology import Topology
from dstorm.study.schema import Tuning
from dstorm.training.run_options import Budget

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
        from dstorm.data.prepare import prepare

        data, group = parts["data"], getattr(parts.get("partition"), "group", None)
        if needs_download(data, self.folder):
            return None
        key = digest([data.identity(), group])
        if self._last_dataset is None or self._last_dataset[0] != key:
            self._last_dataset = key, prepare(data, self.folder, group)
        return self._last_dataset[1]

    def across_sections(self, parts: dict[str, Any]) -> Found:
        faults = Faults()
        budget, window = parts.get("budget"), parts.get("window")
        if budget and window:
            for measure in ("passes", "iterations"):
                span, most = getattr(window, measure), getattr(budget, measure)
                if span and most and span[1] > most:
                    faults.add(f"window.{measure}", beyond(span[1], f"{most:g} {measure}"))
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
                faults.extend(f"methods.{label}", method.faults(topology, one.iterations))
        return faults.found


def beyond(end: float, reach: str) -> str:
    return f"ends at {end:g}, beyond the budget, which reaches {reach}: change one of the two"
