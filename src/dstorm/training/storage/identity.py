"""Whether a stored checkpoint belongs to the run that is about to start."""

import math
from typing import Any, NamedTuple

from dstorm.base.quantities import COSTS, METRICS, OPTIONAL_METRICS, per_agent_metrics
from dstorm.training.agreement import Description, difference, nearly_equal
from dstorm.training.run_options import Budget

_LEAST_SCALE = 1e-6
"""First records are compared relative to their size, but to no smaller size than this."""


class Identity(NamedTuple):
    """What a checkpoint's header remembers of its run."""

    run: str
    """A digest of the data, the start, the graph, the method, the budget and the seed."""
    description: Description
    trial_gradient: list[float]
    digest_without_budget: str = ""
    budget: dict[str, Any] | None = None
    chunks_confirmed: list[bool] | None = None
    """As a `Task` has it. It is not compared, but spares a resumed run that trial."""

    def stored(self) -> dict[str, Any]:
        """The fields under the keys that a checkpoint's header has always had for them."""
        keys = {"trial_gradient": "witness", "digest_without_budget": "course"}
        return {keys.get(name, name): value for name, value in self._asdict().items()}

    def difference_from(self, header: dict[str, Any], tolerance: float) -> str | None:
        """What sets the stored run apart, if anything. Format 1 has only the digest `run`."""
        if header.get("run") != self.run and not self._extends(header):
            return "the data, start, graph, method, regularizer, budget or seed"
        if setting := difference(header.get("description", {}), self.description):
            return setting
        stored = header.get("witness", [])
        # An earlier release tried a large module on other samples, and stored fewer numbers.
        is_comparable = len(stored) == len(self.trial_gradient)
        if is_comparable and not nearly_equal(stored, self.trial_gradient, tolerance):
            return "the model or the loss gives another gradient"
        return None

    def _extends(self, header: dict[str, Any]) -> bool:
        """Whether the stored run is this one, with a smaller budget that had no effect on it."""
        return (
            header.get("course") == self.digest_without_budget
            and not header["at"]["follows_budget"]
            and header["at"]["status"] != "diverged"
            and Budget.parse(self.budget).exceeds(Budget.parse(header["budget"]))
        )


def first_record_difference(
    stored: dict[str, float], current: dict[str, float], tolerance: float
) -> str | None:
    """The first column in which two runs differ at their start, if any."""
    # Real time differs from run to run, and rounding can tip a stepwise metric.
    not_compared = {cost.column for cost in COSTS.values() if not cost.repeatable}
    built_in = METRICS | OPTIONAL_METRICS | per_agent_metrics()
    not_compared |= {name for name, metric in built_in.items() if metric.stepwise}
    may_be_newer = _columns_that_may_be_newer(stored)
    for name in stored | current:
        if name in may_be_newer and name in current and math.isnan(stored.get(name, math.nan)):
            continue  # the stored run lacks it, or was resumed without it
        if name not in stored or name not in current:
            return f"the metric {name}"
        if name in not_compared:
            continue
        if not nearly_equal([stored[name], _LEAST_SCALE], [current[name], _LEAST_SCALE], tolerance):
            return f"{name} at the start: {stored[name]:.6g} and {current[name]:.6g}"
    return None


def _columns_that_may_be_newer(stored: dict[str, float]) -> set[str]:
    """Built-in columns that the same run may lack, if an earlier release has stored it.

    Not the training loss, whose NaN is a real one; nor simulated time, if that run had no clock.
    """
    had_clock = any(cost.needs_clock and cost.column in stored for cost in COSTS.values())
    costs = {cost.column for cost in COSTS.values() if had_clock or not cost.needs_clock}
    return (costs | METRICS.keys()) - {"train_loss"}
