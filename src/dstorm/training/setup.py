"""The keys that an experiment and `dstorm.train` share."""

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
from dstorm.training.evaluation.extra_metrics import FromReference, Metric, build_metrics
from dstorm.training.run_options import Spacing, StoredPoint


def builders(folder: Path) -> dict[str, Callable[[Any], Any]]:
    """For the keys that name components. The user's own files lie in `folder`."""
    families = {"loss": LOSSES, "penalty": PENALTIES, "regularizer": REGULARIZERS}
    builds = {key: family.build for key, family in families.items()}  # type: ignore[attr-defined]
    return {
        key: partial(f, folder=folder) for key, f in (builds | {"metrics": build_metrics}).items()
    }


class Setup(Settings):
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
    def build(cls, given: dict[str, Any], folder: Path) -> Self:
        faults, given = Faults(), {key: one for key, one in given.items() if one is not None}
        for key, build in builders(folder).items():
            if key in given and (part := faults.attempt(key, build, given.pop(key))) is not None:
                given[key] = part
        setup = faults.attempt("", cls.parse, given)
        faults.raise_any()
        return setup

    def components(self) -> list[Component]:
        return [one for one in (self.regularizer, self.loss, self.penalty, *self.metrics) if one]

    def needs_reference(self) -> bool:
        return any(isinstance(metric, FromReference) for metric in self.metrics)


def implied_data(
    data: DataSettings, loss: Loss | None, metrics: list[Metric], dtype: object
) -> DataSettings:
    """The data's settings, with what the rest implies for those that are unset."""
    implied: dict[str, Any] = {}
    if isinstance(loss, SquaredError | Huber | PhaseRetrieval):
        implied["task"] = "regression"
    if dtype == "float64" and any(isinstance(metric, FromReference) for metric in metrics):
        implied["dtype"] = "float64"
    return data.model_copy(
        update={k: v for k, v in implied.items() if k not in data.model_fields_set}
    )
