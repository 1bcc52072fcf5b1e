"""`Setup`: the keys that an experiment and `dstorm.train` share.

To add one, declare it here with `added`, and give `dstorm.train` the argument. Studies, their jobs,
`dstorm check` and checkpoints then know it, and a run reads it from `task.setup`.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny

from dstorm.base.errors import Faults
from dstorm.base.settings import Component, Settings, added
from dstorm.data.data_settings import DataSettings
from dstorm.network.conditions import Conditions
from dstorm.problem.losses import LOSSES, Huber, Loss, PhaseRetrieval, SquaredError
from dstorm.problem.penalties import PENALTIES, Penalty
from dstorm.problem.regularizers import REGULARIZERS, Regularizer
from dstorm.problem.samples.augmentation import Augment
from dstorm.training.evaluation.extra_metrics import Metric, ReferenceMetric, build_metrics
from dstorm.training.run_options import Spacing, StoredPoint


def builders(folder: Path) -> dict[str, Callable[[Any], Any]]:
    """For each key that names components, what builds them. The user's files lie in `folder`."""
    return {
        "loss": partial(LOSSES.build, folder=folder),
        "penalty": partial(PENALTIES.build, folder=folder),
        "regularizer": partial(REGULARIZERS.build, folder=folder),
        "metrics": partial(build_metrics, folder=folder),
    }


class Setup(Settings):
    """The problem, the network and the records of a run."""

    loss: SerializeAsAny[Loss] | None = added(None)
    """Unset, cross-entropy for classes, and otherwise the squared error."""
    penalty: SerializeAsAny[Penalty] | None = added(None)
    """A smooth term of the parameters, which is part of f."""
    regularizer: SerializeAsAny[Regularizer] = Field(
        default_factory=lambda: REGULARIZERS.build("none")
    )
    """The non-smooth term; unset, none."""
    start: Literal["shared", "independent"] | StoredPoint = "shared"
    """One point for all agents, as the theory assumes; one for each; or {file: …}."""
    sampling: Literal["with_replacement", "without_replacement"] = added("with_replacement")
    """Without replacement, an agent goes through its shard in a new order in each pass."""
    augment: Augment | None = added(None)
    """Random crops and flips of the training images."""
    batch_norm: Literal["local"] | None = added(None)
    """`local` allows batch normalisation, with each agent's own statistics."""
    network: Conditions | None = added(None)
    """What the links are like: failures, compression, latency and bandwidth."""
    record_every: Annotated[int, Field(ge=1)] | Spacing = 100
    """Iterations between records of the metrics, or another cost, such as {passes: 1}."""
    metrics: list[SerializeAsAny[Metric]] = added([])
    """More columns: suboptimality, distance, f1, auc, or "file.py:function"."""
    reference: StoredPoint | None = added(None)
    """What suboptimality and distance are measured from; unset, the optimum, solved centrally."""

    @classmethod
    def build(cls, entries: dict[str, Any], folder: Path) -> Self:
        """Validate `entries`, in which None means unset, and build the components they name."""
        faults = Faults()
        values = {key: entry for key, entry in entries.items() if entry is not None}
        for key, build in builders(folder).items():
            if key in values:
                component = faults.attempt(key, build, values.pop(key))
                if component is not None:
                    values[key] = component
        setup = faults.attempt("", cls.parse, values)
        faults.raise_any()
        return setup

    def components(self) -> list[Component]:
        """The parts that a user may have written."""
        parts = (self.regularizer, self.loss, self.penalty, *self.metrics)
        return [part for part in parts if part]

    def needs_reference(self) -> bool:
        """Whether a metric is measured from a reference point."""
        return any(isinstance(metric, ReferenceMetric) for metric in self.metrics)


def implied_data(
    data: DataSettings, loss: Loss | None, metrics: list[Metric], dtype: object
) -> DataSettings:
    """The data's settings, with what the loss and the metrics imply for those that are unset."""
    implied: dict[str, Any] = {}
    if isinstance(loss, SquaredError | Huber | PhaseRetrieval):
        implied["task"] = "regression"
    if dtype == "float64" and any(isinstance(metric, ReferenceMetric) for metric in metrics):
        implied["dtype"] = "float64"
    unset = {key: value for key, value in implied.items() if key not in data.model_fields_set}
    return data.model_copy(update=unset)
