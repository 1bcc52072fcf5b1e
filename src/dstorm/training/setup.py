"""`Setup`: the keys that an experiment and `dstorm.train` share.

To add one, declare it here with `added`, and give `dstorm.train` the argument. Studies, their jobs,
`dstorm check` and checkpoints then know it, and a run reads it from `task.setup`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator

from dstorm.base.deferred import torch
from dstorm.base.errors import Faults
from dstorm.base.quantities import Quantity, added_metrics, per_agent_metrics
from dstorm.base.settings import Component, Settings, added, is_none
from dstorm.data.data_settings import DataSettings
from dstorm.methods import METHODS, Method
from dstorm.network.conditions import Conditions
from dstorm.problem.losses import LOSSES, Huber, Loss, PhaseRetrieval, SquaredError
from dstorm.problem.penalties import PENALTIES, Penalty
from dstorm.problem.regularizers import REGULARIZERS, Regularizer
from dstorm.problem.samples.augmentation import Augment
from dstorm.training.evaluation.extra_metrics import Metric, ReferenceMetric, build_metrics
from dstorm.training.run_options import Measure, Spacing, StoredPoint

OPTIONAL_PARTS = (
    "regularizer",
    "penalty",
    "augment",
    "batch_norm",
    "network",
    "metrics",
    "reference",
    "measure",
    "save",
    "precision",
)
"""The keys that `none` switches off, which is the same as leaving them out."""


def without_unset(entries: dict[str, Any]) -> dict[str, Any]:
    """`entries` without the keys of `Setup` that are None, or are optional and switched off."""

    def is_unset(key: str, entry: Any) -> bool:
        if key in OPTIONAL_PARTS:
            return is_none(entry)
        return key in Setup.model_fields and entry is None

    return {key: entry for key, entry in entries.items() if not is_unset(key, entry)}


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
    """More columns: suboptimality, distance, f1, auc, perplexity, or "file.py:function"."""
    reference: StoredPoint | None = added(None)
    """What suboptimality and distance are measured from; unset, the optimum, solved centrally."""
    measure: Measure = added(Measure())
    """What each record covers: {rows: 512, stationarity: false, per_agent: true}."""
    save: Literal["trainable"] | None = added(None)
    """`trainable` saves a model without its frozen weights; unset, the whole state dict."""
    precision: Literal["bfloat16"] | None = added(None)
    """Run the model under autocast in this type. The weights and the mixing stay in float32."""

    @field_validator("measure")
    @classmethod
    def _columns_are_distinct(cls, measure: Measure, info: ValidationInfo) -> Measure:
        named = added_columns(info.data.get("metrics", []), Measure())
        added = per_agent_metrics(named.values()).values() if measure.per_agent else ()
        names = [name for metric in added for name in {metric.column, metric.score_column}]
        for name in names:
            if name in named or names.count(name) > 1:
                raise ValueError(
                    f"per_agent adds a column '{name}', which one of `metrics` would take too:"
                    " write that as {kind: …, name: another_name}"
                )
        return measure

    @field_validator("precision", mode="before")
    @classmethod
    def _precision_by_name(cls, precision: object) -> object:
        """torch.bfloat16 becomes its name."""
        is_dtype = type(precision).__name__ == "dtype"
        return str(precision).removeprefix("torch.") if is_dtype else precision

    @field_validator("record_every")
    @classmethod
    def _iterations_as_number(cls, every: int | Spacing) -> int | Spacing:
        """{iterations: n} becomes n, so that both are one run."""
        return every.iterations or every if isinstance(every, Spacing) else every

    @classmethod
    def build(cls, entries: dict[str, Any], folder: Path) -> Self:
        """Validate `entries`, in which None means unset, and build the components they name."""
        faults = Faults()
        values = without_unset(entries)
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

    def added_columns(self) -> dict[str, Quantity]:
        """What `metrics` and `measure` add to the metrics that every run records."""
        return added_columns(self.metrics, self.measure)

    def idle_under(self, methods: Sequence[Method], in_float64: bool) -> Iterator[tuple[str, str]]:
        """(key, warning) for each key that is set, but has no effect on these methods' runs."""
        if self.sampling != "with_replacement" and not any(map(_draws_at_random, methods)):
            yield "sampling", "has no effect when every batch is `full`"
        if self.precision and in_float64:
            yield "precision", "has no effect in float64, which autocast leaves as it is"

    def autocast_type(self) -> "torch.dtype | None":
        """`precision` as a type of PyTorch's."""
        return getattr(torch, self.precision) if self.precision else None

    def needs_reference(self) -> bool:
        """Whether a metric is measured from a reference point."""
        return any(isinstance(metric, ReferenceMetric) for metric in self.metrics)


def added_columns(metrics: list[Metric], measure: Measure) -> dict[str, Quantity]:
    """The columns that these two keys ask for."""
    entries = [{"kind": one.kind, "name": one.column(), "better": one.better} for one in metrics]
    return added_metrics({"metrics": entries, "measure": dict(measure)})


def _draws_at_random(method: Method) -> bool:
    """Whether the method may draw less than a whole shard, as a user's own always may."""
    sizes = [size for name, size in method if name.endswith("batch")]
    is_built_in = type(method) in METHODS.kinds.values()
    return not is_built_in or any(isinstance(size, int) for size in sizes)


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
