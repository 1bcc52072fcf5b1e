"""What a study file may say."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, SerializeAsAny

from dstorm.analysis.report_options import ExperimentReport, StudyReport
from dstorm.base.errors import Faults
from dstorm.base.settings import Family, Settings, added
from dstorm.data.data_settings import DataSettings
from dstorm.data.partitions import PARTITIONS, Partition
from dstorm.graphs.kinds import GRAPHS, Graph
from dstorm.methods import Method
from dstorm.methods.step_schedules import with_options
from dstorm.network.compression import COMPRESSIONS
from dstorm.network.conditions import Conditions
from dstorm.problem.models import MODELS, Model
from dstorm.problem.samples.augmentation import Augment
from dstorm.study.grid import Grid
from dstorm.training.run_options import Budget, Execution, OneCost, with_all_costs
from dstorm.training.setup import Setup

MAX_SEEDS = 1000
FIRST_TUNING_SEED = 2**32
"""Above every seed that a study may name, so tuning never shares a seed with a reported run."""

FAMILIES: dict[str, Family[Any]] = {
    "partition": PARTITIONS,
    "graph": GRAPHS,
    "model": MODELS,
}
"""The keys that name a component, besides those of `Setup`."""


def _distinct(seeds: int | list[int]) -> int | list[int]:
    if isinstance(seeds, list) and len(set(seeds)) < len(seeds):
        raise ValueError("a seed is listed twice")
    return seeds


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= ends[0] <= ends[1]:
        raise ValueError("should be [from, to], with 0 ≤ from ≤ to")
    return ends


Seed = Annotated[int, Field(ge=0, lt=FIRST_TUNING_SEED)]
Seeds = Annotated[
    Annotated[int, Field(ge=1, le=MAX_SEEDS)]
    | Annotated[list[Seed], Field(min_length=1, max_length=MAX_SEEDS)],
    AfterValidator(_distinct),
]
Span = Annotated[tuple[float, float], AfterValidator(_ordered)]


@with_all_costs(Span, "[from, to], in {unit}.")
class Window(OneCost):
    """The records that a table entry is the mean of."""

    passes: Span | None = None
    """[from, to], in passes."""
    iterations: Span | None = None
    """[from, to], in iterations."""


class Tuning(Settings):
    """How the candidates of a grid are run, scored and chosen."""

    seeds: int = Field(1, ge=1, le=MAX_SEEDS)
    """How many seeds each candidate runs on. None of them is a seed of the experiment."""
    finalists: int | None = added(None, ge=1)
    """If set, every candidate runs on the first of those seeds, and only this many on them all."""
    budget: Budget | None = None
    """A candidate's budget; unset, the experiment's. Its score is the mean over the last fifth."""
    score_on: Literal["validation", "test", "train"] = "validation"
    """Rows set aside from the training data; the test data, as in the paper; or no other rows."""
    validation: float = Field(0.1, gt=0, lt=1)
    """The share of the training rows that is set aside."""
    select: Literal["pareto", "objective"] | str = "pareto"
    """The least stationarity within half a point of the best accuracy; or the best value of any
    metric, such as objective. The test metrics are taken on the rows of `score_on`."""

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        if self.score_on != "validation":
            yield "validation", f"with score_on {self.score_on}"
        if self.seeds == 1:
            yield "finalists", "with one seed: raise `tuning.seeds`"

    def seed_list(self) -> list[int]:
        """The seeds that candidates run on."""
        return [FIRST_TUNING_SEED + number for number in range(self.seeds)]

    def has_final(self, candidates: int) -> bool:
        """Whether a grid of this size is tuned in two stages, with finalists."""
        return self.seeds > 1 and candidates > (self.finalists or candidates)

    def set_aside(self) -> float:
        """The share of the training rows that candidates do not train on."""
        return self.validation if self.score_on == "validation" else 0.0


SECTIONS: dict[str, type[Settings]] = {
    "data": DataSettings,
    "budget": Budget,
    "window": Window,
    "augment": Augment,
    "network": Conditions,
    "tuning": Tuning,
    "execution": Execution,
}
"""The keys that hold a section of settings. Each is validated and listed on its own."""


class Experiment(Setup):
    """One problem, and the methods that are compared on it."""

    description: str = ""
    """Shown in the report."""
    seeds: Seeds = 1
    """In place of the study's."""
    data: DataSettings
    """Where the samples come from, and how they are prepared."""
    partition: SerializeAsAny[Partition] = Field(
        default_factory=lambda: PARTITIONS.build("uniform")
    )
    """How the training rows are shared out; unset, uniformly, or to the agents that own them."""
    graph: SerializeAsAny[Graph]
    """Who talks to whom, and with what weights."""
    model: SerializeAsAny[Model]
    """What is trained."""
    dtype: Literal["float32", "float64"] = "float32"
    """The precision of the weights and gradients."""
    budget: Budget
    """The length of each run."""
    window: Window | None = None
    """Unset, the last fifth of each run."""
    tuning: Tuning = Tuning()
    """Laid over the study's."""
    methods: dict[str, Grid] = Field(min_length=1)
    """By the label that tables and figures show. Any parameter may be `{grid: [...]}`."""
    execution: Execution = Execution()
    """Laid over the study's."""
    report: ExperimentReport = ExperimentReport()
    """What the tables compare and disclose."""
    vary: dict[str, list[Any] | dict[str, Any]] = added({})
    """For key paths such as graph.agents or method.batch, their values: a list, a range, or by
    name. Each combination becomes an experiment. Each value of `case` sets several key paths."""

    def seed_list(self) -> list[int]:
        """The seeds of the reported runs."""
        return list(range(self.seeds)) if isinstance(self.seeds, int) else self.seeds

    def is_tuned(self) -> bool:
        """Whether any method has a grid."""
        return any(grid.tuned for grid in self.methods.values())

    def metric_names(self) -> list[str]:
        """The columns that `metrics` adds."""
        return [metric.column() for metric in self.metrics]

    def resolved(self) -> dict[str, Any]:
        """The settings as study.json stores them: defaults filled in, and no `execution`."""
        plain = self.model_dump(mode="json", exclude={"execution", "methods"})
        methods = {label: grid.resolved() for label, grid in self.methods.items()}
        for entry, name in zip(plain.get("metrics", []), self.metric_names(), strict=True):
            entry["name"] = name
        return plain | {"seeds": self.seed_list(), "methods": methods}


class Study(Settings):
    """A study file."""

    name: str = Field("", min_length=1, max_length=200)
    """Results go to results/NAME; unset, the file's name."""
    description: str = ""
    """Shown in the report."""
    seeds: Seeds = 1
    """A count n, for the seeds 0 … n − 1, or a list."""
    execution: Execution = Execution()
    """Where and how runs execute."""
    tuning: Tuning = Tuning()
    """How grids are tuned."""
    experiments: dict[str, Experiment] = Field(min_length=1)
    """By name."""
    report: StudyReport = StudyReport()
    """Tables and figures across experiments."""

    def swept_defaults(self) -> dict[str, dict[str, dict[str, Any]]]:
        """By experiment, label and key path: the swept numbers that stored settings leave out."""
        found: dict[str, dict[str, dict[str, Any]]] = {}
        for sweep in self.report.sweeps.values():
            for name in (name for name in sweep.experiments if name in self.experiments):
                experiment = self.experiments[name]
                stored = experiment.resolved()
                for label, grid in experiment.methods.items():
                    for method in grid.candidates:
                        value = sweep.value(*_written_out(experiment, method))
                        is_left_out = sweep.value(stored, method.model_dump(mode="json")) is None
                        if is_left_out and type(value) in (int, float):
                            found.setdefault(name, {}).setdefault(label, {})[sweep.setting] = value
        return found


def _written_out(experiment: Experiment, method: Method) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings of both, with the defaults of each part that is left out or is a bare kind."""
    network = dict(experiment.network or Conditions())
    parameters = dict(method)
    for section in (network, parameters):
        entry = section.get("compression")
        section["compression"] = Faults().attempt("", COMPRESSIONS.build, entry) or entry
    parameters["schedule"] = with_options(parameters.get("schedule"))
    if method.mixing_rounds(rho=0.99) == 1:  # so it is unset or 1, and does not follow the graph
        parameters["rounds"] = 1
    sections = {"network": network, "augment": experiment.augment or Augment()}
    return dict(experiment) | sections, parameters
