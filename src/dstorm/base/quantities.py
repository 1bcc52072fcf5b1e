"""The metrics and the costs: what they are called, and how their values are written."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Quantity:
    column: str
    title: str
    kind: Literal["loss", "residual", "percent", "count", "other"]
    higher_is_better: bool = False
    ranked: bool = True

    @property
    def noun(self) -> str:
        """The title as it is written inside a sentence."""
        is_name = self.kind == "other" or self.title[:2].isupper()
        return self.title if is_name else self.title[0].lower() + self.title[1:]

    def write(self, value: float, signed: bool = False) -> str:
        """A value in this quantity's usual precision. Only zero is ever written as zero."""
        sign = "+" if signed and value > 0 else ""
        size = abs(value)
        if size == 0 or not math.isfinite(size):
            return f"{value + 0.0:g}"
        if self.kind == "count":
            return sign + (f"{value:,.0f}" if 100 <= size < 1e6 else _short(f"{value:.3g}"))
        if self.kind == "other":
            return sign + _short(f"{value:.4g}")
        decimals = {"loss": 4, "percent": 2}.get(self.kind)
        if decimals and 10**-decimals <= size < 1e4:
            return f"{sign}{value:.{decimals}f}"
        return sign + _short(f"{value:.2e}" if not decimals or size > 1 else f"{value:.1e}")


def _short(number: str) -> str:
    """1.2e-05 as 1.2e-5, and 3e+06 as 3e6."""
    mantissa, _, exponent = number.partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


METRICS = {
    metric.column: metric
    for metric in (
        Quantity("train_loss", "Train loss", "loss"),
        Quantity("stationarity", "Stationarity", "residual"),
        Quantity("nonzeros_pct", "Non-zeros (%)", "percent"),
        Quantity("test_accuracy_pct", "Test accuracy (%)", "percent", higher_is_better=True),
        Quantity("objective", "Objective", "loss"),
        Quantity("consensus", "Consensus", "residual"),
        Quantity("test_loss", "Test loss", "loss"),
    )
}

SCORES = {
    **{name: name for name in ("train_loss", "objective", "stationarity", "nonzeros_pct")},
    "test_loss": "validation_loss",
    "test_accuracy_pct": "validation_accuracy_pct",
    "consensus": "consensus",
}
"""What each metric is called among the scores of a tuning candidate."""

COSTS = {
    "iterations": Quantity("iteration", "Iterations", "count"),
    "passes": Quantity("passes", "Passes", "count"),
    "gradients": Quantity("gradients", "Gradients per agent", "count"),
    "rounds": Quantity("rounds", "Rounds", "count"),
    "bytes": Quantity("bytes", "Bytes per agent", "count"),
    "seconds": Quantity("seconds", "Seconds", "count"),
    "simulated_seconds": Quantity("simulated_seconds", "Simulated seconds", "count"),
}


_BUILT_IN: dict[str, tuple[str, Any]] = {
    "suboptimality": ("Suboptimality", "residual"),
    "distance": ("Distance", "residual"),
    "f1": ("F1", "loss"),
    "auc": ("AUC", "loss"),
}


def counted_costs(settings: Mapping[str, Any]) -> dict[str, Quantity]:
    """Those of an experiment. Time is simulated only where its network says how fast it is."""
    network = settings.get("network") or {}
    timed = any(
        network.get(key) is not None for key in ("latency_ms", "bandwidth_mbps", "gradient_ms")
    )
    return {name: cost for name, cost in COSTS.items() if timed or name != "simulated_seconds"}


def added_metrics(settings: Mapping[str, Any]) -> dict[str, Quantity]:
    """Those that an experiment's resolved settings ask for."""
    found = {}
    for entry in settings.get("metrics", []):
        name, better = entry["name"], entry.get("better")
        title, kind = _BUILT_IN.get(entry["kind"], (name, "other"))
        title = title if name == entry["kind"] else name
        found[name] = Quantity(name, title, kind, better == "higher", better is not None)
    return found
