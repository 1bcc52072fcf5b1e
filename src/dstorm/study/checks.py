"""Faults that lie between the sections of an experiment, and settings that have no effect.

Each check takes the sections that are valid so far, and skips what it cannot judge without others.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from dstorm.base.errors import Faults, suggest
from dstorm.base.io.files import digest
from dstorm.base.quantities import COSTS, METRICS, is_timed
from dstorm.base.settings import idle_settings
from dstorm.data.dataset import Dataset
from dstorm.data.sources.generated import is_made_per_agent
from dstorm.data.sources.locate import needs_download
from dstorm.graphs.kinds import Graph
from dstorm.graphs.topology import Topology
from dstorm.methods.parts.local_optimizer import regularizer_faults
from dstorm.study.schema import Experiment, Study, Tuning
from dstorm.study.vary import Varied
from dstorm.training.link_checks import conditions_for, link_faults
from dstorm.training.run_options import UNTIMED, Budget, Measure, OneCost, StoredPoint
from dstorm.training.setup import added_columns

Found = list[tuple[str, str]]
"""Faults, each as (key path, message)."""
_ANY_BUDGET = Budget(iterations=1)


class Checker:
    """Checks the experiments of one study, and keeps the graphs and data that it builds for it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._topologies: dict[str, Topology] = {}
        self._last_dataset: tuple[str, Dataset] | None = None

    def topology(self, graph: Graph) -> Topology:
        """The graph with its mixing matrix."""
        key = digest(graph.identity())
        if key not in self._topologies:
            self._topologies[key] = graph.build(self.folder)
        return self._topologies[key]

    def dataset(self, parts: dict[str, Any]) -> Dataset | None:
        """An experiment's data, unless it has yet to be downloaded."""
        from dstorm.data.preparation.prepare import prepare

        data = parts["data"]
        group = getattr(parts.get("partition"), "group", None)
        if needs_download(data, self.folder):
            return None
        agents = 1
        if is_made_per_agent(data, self.folder):
            if "graph" not in parts:
                return None
            topology = Faults().attempt("", self.topology, parts["graph"])
            if topology is None:  # `across_sections` reports why
                return None
            agents = topology.agents
        key = digest([data.model_dump(mode="json"), group, agents])
        if self._last_dataset is None or self._last_dataset[0] != key:
            self._last_dataset = key, prepare(data, self.folder, group, agents)
        return self._last_dataset[1]

    def across_sections(self, parts: dict[str, Any]) -> Found:
        """All faults between sections that show without reading the data."""
        faults = Faults()
        faults.extend("", _window_faults(parts))
        faults.extend("", _untimed(parts))
        faults.extend("", _tuning_faults(parts))
        faults.extend("", self.point_faults(parts))
        if "graph" not in parts:
            return faults.found
        topology = faults.attempt("graph", self.topology, parts["graph"])
        if topology is None:
            return faults.found
        ranks = parts["execution"].ranks if "execution" in parts else 1
        if ranks > topology.agents:
            message = (
                f"{ranks} ranks for {topology.agents} agents: each rank needs at least one agent"
            )
            faults.add("execution.ranks", message)
        faults.extend("", self._method_faults(parts, topology))
        return faults.found

    def _method_faults(self, parts: dict[str, Any], topology: Topology) -> Found:
        """What keeps any candidate from running on this graph, these links and these budgets."""
        faults = Faults()
        network = parts.get("network")
        tuning_budget = parts.get("tuning", Tuning()).budget
        for label, grid in parts["methods"].items():
            key = f"methods.{label}"
            budgets = [parts.get("budget") or _ANY_BUDGET]
            if grid.tuned and tuning_budget:
                budgets.append(tuning_budget)
            for budget, method in product(budgets, grid.candidates):
                faults.extend(key, method.faults(topology, budget.iterations))
                if "regularizer" in parts:
                    faults.extend(key, regularizer_faults(method, parts["regularizer"]))
                if links := faults.attempt("", conditions_for, method, network, self.folder, key):
                    faults.extend(key, link_faults(method, topology, links))
        return faults.found

    def point_faults(self, parts: dict[str, Any]) -> Found:
        """The files of `start` and `reference` that are missing, for any seed."""
        faults = Faults()
        seeds = parts.get("seeds", 1)
        for key in ("start", "reference"):
            point = parts.get(key)
            if isinstance(point, StoredPoint):
                for seed in range(seeds) if isinstance(seeds, int) else seeds:
                    faults.attempt(key, point.path, key, seed, self.folder)
        return faults.found


def _window_faults(parts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """A window that ends after the budget, where both are in one cost."""
    if not (parts.get("budget") and parts.get("window")):
        return
    budget_cost, limit = parts["budget"].given()
    window_cost, (_, end) = parts["window"].given()
    if window_cost == budget_cost and end > limit:
        yield f"window.{window_cost}", beyond(end, f"{limit:g} {budget_cost}")


def _untimed(parts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The keys that count in simulated time although the network has none."""
    if is_timed(dict(parts.get("network") or {})):
        return
    sections = {key: parts.get(key) for key in ("budget", "window", "record_every")}
    sections["tuning.budget"] = parts.get("tuning", Tuning()).budget
    for key, section in sections.items():
        if isinstance(section, OneCost) and COSTS[section.given()[0]].needs_clock:
            yield key, UNTIMED


def _tuning_faults(parts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """A `select` or `score_on` that the experiment cannot give."""
    if "metrics" not in parts or not any(grid.tuned for grid in parts["methods"].values()):
        return
    tuning = parts.get("tuning", Tuning())
    select = tuning.select
    measure = parts.get("measure", Measure())
    metrics = METRICS | added_columns(parts["metrics"], measure)
    choices = ["pareto", *metrics]
    if select not in choices:
        yield "tuning.select", f"there is no such metric; {suggest(select, choices)}"
    elif select == "stationarity" and not measure.stationarity:
        yield "tuning.select", "is not measured: select another, or set `measure.stationarity`"
    elif select in metrics and metrics[select].better is None:
        yield (
            "tuning.select",
            "needs that metric's direction: write {kind: …, better: higher}, or lower",
        )
    elif select in metrics and metrics[select].validation_column and tuning.score_on == "train":
        yield "tuning.select", "needs rows to test on: set `score_on` to validation or test"
    data = parts.get("data")
    if tuning.score_on == "test" and data and not (data.holdout or data.test or data.python):
        yield "tuning.score_on", "there is no test set: score on validation or train"


def idle_in_study(study: Study, names: list[str], varied: Varied) -> list[str]:
    """A warning for each setting of these experiments, or of the report, that has no effect."""
    found = list(idle_settings(study.report, "report"))
    # An experiment inherits `tuning`, so it is idle only if no experiment that has it uses it.
    tunings_in_use = [one.tuning for one in study.experiments.values() if one.is_tuned()]
    as_written = {name: base for base, combinations in varied.items() for name in combinations}
    for name in names:
        experiment = study.experiments[name]
        idle = list(_idle_in_experiment(experiment))
        if experiment.tuning not in tunings_in_use:
            keys = experiment.tuning.identity()
            idle += [(f"tuning.{key}", "has no effect without a grid") for key in keys]
        found += [(f"experiments.{as_written.get(name, name)}.{key}", text) for key, text in idle]
    return [f"{path}: {text}" for path, text in dict.fromkeys(found)]


def _idle_in_experiment(experiment: Experiment) -> Iterator[tuple[str, str]]:
    sections = dict(experiment)
    grids = sections.pop("methods")
    if not experiment.is_tuned():
        del sections["tuning"]
    yield from idle_settings(sections)
    methods = [(label, method) for label, grid in grids.items() for method in grid.candidates]
    for label, method in methods:
        yield from idle_settings(method, f"methods.{label}")
    in_float64 = experiment.dtype == "float64"
    yield from experiment.idle_under([method for _, method in methods], in_float64)


def beyond(end: float, reach: str) -> str:
    """The message for a window that ends after the budget."""
    return f"ends at {end:g}, beyond the budget, which reaches {reach}: change one of the two"
