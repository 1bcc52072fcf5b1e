"""The table of metrics and costs: each one's name, unit, direction and scale.

Study keys, result columns, tables and figures all follow from it, and list none of their own.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

Scale = Literal["loss", "residual", "percent", "count", "other"]
"""How values are written and compared. "loss" is any number of about 1, to four decimals. A
residual falls by powers of ten, so ratios matter."""

TaskKind = Literal["classification", "regression", "no targets"]

_DECIMALS = {"loss": 4, "percent": 2}
BYTE_UNITS = {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3}


@dataclass(frozen=True)
class Quantity:
    """A column of a run's history."""

    column: str
    title: str
    """As a table's heading or an axis shows it."""
    scale: Scale
    higher_is_better: bool = False
    ranked: bool = True
    """False for a user's metric whose direction is not known."""
    validation_column: str | None = None
    """For a test metric, its name among a tuning candidate's scores, which use other rows."""
    coarse_margin: float | None = None
    """A grid is too coarse if its gaps leave more than this open. Unset, the scale decides."""
    stepwise: bool = False
    """Whether it counts things, so that a rounding error can change it by a whole step."""
    needs_classes: bool = False
    """Whether it has values only in classification."""
    shown_for: tuple[TaskKind, ...] = get_args(TaskKind)
    """The tasks whose tables and figures show it. The summary's CSV file has all metrics."""
    at_each_agent: str | None = None
    """For a column of `measure.per_agent`, the metric that is taken at each agent's own model."""

    @property
    def noun(self) -> str:
        """The title as it is written inside a sentence."""
        is_name = self.scale == "other" or self.title[:2].isupper()
        return self.title if is_name else self.title[0].lower() + self.title[1:]

    @property
    def better(self) -> Literal["lower", "higher"] | None:
        """The direction, as a study file writes it."""
        if not self.ranked:
            return None
        return "higher" if self.higher_is_better else "lower"

    @property
    def score_column(self) -> str:
        """Its name among the scores of a tuning candidate."""
        return self.validation_column or self.column

    def write(self, value: float, signed: bool = False) -> str:
        """A value in this quantity's usual precision. Only zero is ever written as zero."""
        sign = "+" if signed and value > 0 else ""
        size = abs(value)
        if size == 0 or not math.isfinite(size):
            return f"{value + 0.0:g}"  # adding 0.0 turns -0.0 into 0.0
        if self.scale == "count" and self.column == "bytes":
            return sign + bytes_text(value)
        if self.scale == "count":
            return sign + (f"{value:,.0f}" if 100 <= size < 1e6 else _short(f"{value:.3g}"))
        if self.scale == "other":
            return sign + _short(f"{value:.4g}")
        decimals = _DECIMALS.get(self.scale)
        if decimals and 10**-decimals <= size < 1e4:
            return f"{sign}{value:.{decimals}f}"
        return sign + _short(f"{value:.2e}" if not decimals or size > 1 else f"{value:.1e}")


@dataclass(frozen=True, kw_only=True)
class Cost(Quantity):
    """Something that a run uses up. It starts near zero and only grows."""

    scale: Scale = "count"
    unit: str
    """What is counted, in the plural, as the help of a study key says it."""
    counted_by: Literal["loop", "problem", "network"]
    """The problem and the network keep each cost in `counts`, by name; `passes` is computed."""
    repeatable: bool = True
    """Whether it follows from the seed. Only then can it set a budget, records or a window."""
    needs_clock: bool = False
    """Whether only a network with one of `TIMING_KEYS` counts it."""
    has_figure: bool = False
    """Whether every study gets a figure of its curves against this cost."""
    in_target_table: bool = False
    """Whether the table of the cost of reaching a target shows it. Its CSV file has all costs."""


def bytes_text(count: float, digits: int = 3) -> str:
    """A number of bytes in the largest unit that it fills, such as 12.5 MB."""
    count = float(f"{count:.{digits}g}")  # first, so that 999,900 becomes 1 MB
    unit = next((unit for unit, size in BYTE_UNITS.items() if abs(count) >= size), "B")
    return f"{count / BYTE_UNITS.get(unit, 1):.{digits}g} {unit}"


def _short(number: str) -> str:
    """1.2e-05 as 1.2e-5, and 3e+06 as 3e6."""
    mantissa, _, exponent = number.partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def _by_column(*metrics: Quantity) -> dict[str, Quantity]:
    return {metric.column: metric for metric in metrics}


METRICS = _by_column(
    Quantity("train_loss", "Train loss", "loss"),
    Quantity("stationarity", "Stationarity", "residual"),
    Quantity("nonzeros_pct", "Non-zeros (%)", "percent", coarse_margin=5, stepwise=True),
    Quantity(
        "test_accuracy_pct",
        "Test accuracy (%)",
        "percent",
        higher_is_better=True,
        validation_column="validation_accuracy_pct",
        coarse_margin=0.5,
        stepwise=True,
        needs_classes=True,
        shown_for=("classification",),
    ),
    Quantity("objective", "Objective", "loss"),
    Quantity("consensus", "Consensus", "residual", shown_for=()),
    Quantity(
        "test_loss",
        "Test loss",
        "loss",
        validation_column="validation_loss",
        shown_for=("regression", "no targets"),
    ),
)
"""The metrics that every run records."""

OPTIONAL_METRICS = _by_column(
    Quantity("suboptimality", "Suboptimality", "residual"),
    Quantity("distance", "Distance", "residual"),
    Quantity("f1", "F1", "loss", higher_is_better=True),
    Quantity("auc", "AUC", "loss", higher_is_better=True),
    Quantity("perplexity", "Perplexity", "loss"),
)
"""The built-in metrics that a run records if its `metrics` name them."""

WORST_ACCURACY = replace(
    METRICS["test_accuracy_pct"],
    column="worst_test_accuracy_pct",
    title="Worst agent's test accuracy (%)",
    validation_column="worst_validation_accuracy_pct",
    at_each_agent="test_accuracy_pct",
)
"""The least of the agents' own accuracies, which `measure.per_agent` records."""

COSTS = {
    "iterations": Cost(
        "iteration", "Iterations", unit="iterations", counted_by="loop", has_figure=True
    ),
    "passes": Cost(
        "passes",
        "Passes",
        unit="passes over the data",
        counted_by="problem",
        has_figure=True,
        in_target_table=True,
    ),
    "gradients": Cost(
        "gradients",
        "Gradients per agent",
        unit="gradients of single samples, for each agent",
        counted_by="problem",
    ),
    "rounds": Cost(
        "rounds",
        "Rounds",
        unit="rounds of communication",
        counted_by="network",
        in_target_table=True,
    ),
    "bytes": Cost(
        "bytes",
        "Bytes per agent",
        unit="bytes sent by each agent, on average",
        counted_by="network",
        in_target_table=True,
    ),
    "seconds": Cost("seconds", "Seconds", unit="seconds", counted_by="loop", repeatable=False),
    "simulated_seconds": Cost(
        "simulated_seconds",
        "Simulated seconds",
        unit="simulated seconds, by the times in `network`",
        counted_by="network",
        needs_clock=True,
        has_figure=True,
        in_target_table=True,
    ),
}
"""The costs, by the name that a study file uses."""

COST_ROUNDING = 1e-9
"""The relative error that summing may leave in a cost."""

TIMING_KEYS = ("latency_ms", "bandwidth_mbps", "gradient_ms")
"""Giving any of these keys of `network` turns simulated time on."""

SCORES = {
    name: METRICS[name].score_column
    # The columns of stored tuning tables have this order. Any other metric follows them.
    for name in (
        *("train_loss", "objective", "stationarity", "nonzeros_pct"),
        *("test_loss", "test_accuracy_pct", *METRICS),
    )
}
"""What each metric is called among the scores of a tuning candidate."""


def has_reached(cost: Any, amount: float) -> Any:
    """Whether a cost, or each in an array, is at least `amount`.

    Costs are sums of fractions, so ten rounds of 0.1 s may fall just short of 1 s.
    """
    return cost >= amount - min(COST_ROUNDING * amount, 1e-3)  # whole counts stay exact


def is_timed(network: Mapping[str, Any] | None) -> bool:
    """Whether a `network:` section asks for simulated time."""
    return any((network or {}).get(key) is not None for key in TIMING_KEYS)


def counted_costs(settings: Mapping[str, Any]) -> dict[str, Cost]:
    """The costs that an experiment with these resolved settings counts."""
    timed = is_timed(settings.get("network"))
    return {name: cost for name, cost in COSTS.items() if timed or not cost.needs_clock}


def added_metrics(settings: Mapping[str, Any]) -> dict[str, Quantity]:
    """The columns that an experiment's resolved settings ask for, in `metrics` and `measure`."""
    named = _named_metrics(settings)
    is_per_agent = (settings.get("measure") or {}).get("per_agent")
    return named | per_agent_metrics(named.values()) if is_per_agent else named


def per_agent_metrics(named: Iterable[Quantity] = ()) -> dict[str, Quantity]:
    """The columns that `measure.per_agent` adds to a run whose `metrics` are those `named`."""
    tests = (METRICS["test_loss"], METRICS["test_accuracy_pct"])
    return _by_column(*map(_mean_of_agents, tests), WORST_ACCURACY, *map(_mean_of_agents, named))


def _mean_of_agents(metric: Quantity) -> Quantity:
    column = f"agents_{metric.column}"
    return replace(
        metric,
        column=column,
        title=column if metric.title == metric.column else f"Agents' {metric.noun}",
        validation_column=metric.validation_column and f"agents_{metric.validation_column}",
        at_each_agent=metric.column,
    )


def _named_metrics(settings: Mapping[str, Any]) -> dict[str, Quantity]:
    found = {}
    for entry in settings.get("metrics", []):
        name = entry["name"]
        better = entry.get("better")
        known = OPTIONAL_METRICS.get(entry["kind"], Quantity(name, name, "other"))
        found[name] = replace(
            known,
            column=name,
            title=known.title if name == known.column else name,
            higher_is_better=better == "higher",
            ranked=better is not None,
        )
    return found
