"""The `report:` sections of a study file. They change what is shown, never what is trained."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from dstorm.base.errors import suggest
from dstorm.base.io.files import slug
from dstorm.base.quantities import added_metrics, counted_costs
from dstorm.base.settings import OneOrMany, Settings, added

Usual = Literal[
    "train_loss",
    "objective",
    "consensus",
    "stationarity",
    "nonzeros_pct",
    "test_loss",
    "test_accuracy_pct",
]
Metric = Usual | str
"""Or one of an experiment's `metrics`."""
Cost = Literal[
    "iterations", "passes", "gradients", "rounds", "bytes", "seconds", "simulated_seconds"
]
Fault = tuple[str, str]


def _unknown(what: str, path: str, names: Iterable[str], known: Iterable[str]) -> Iterator[Fault]:
    known = list(known)
    for name in names:
        if name not in known:
            yield path, f"there is no {what} '{name}'; {suggest(name, known)}"


class Target(Settings):
    """A level whose cost in passes, rounds and bytes is reported for each method."""

    metric: Metric = "train_loss"
    """A metric for which higher is better must rise to the level; any other must fall to it."""
    value: float | None = None
    """The level. By default, nine tenths of the way from the start to the best method's mean."""


class Band(Settings):
    """How far a mean may lie from a published value. Give one of the three."""

    absolute: float | None = Field(None, ge=0)
    """At most this far, in the metric's own unit."""
    relative: float | None = Field(None, ge=0)
    """At most this share of the published value: 0.1 is 10%."""
    factor: float | None = Field(None, ge=1)
    """Between the published value divided by this and multiplied by it."""

    @model_validator(mode="after")
    def _one_width(self) -> Self:
        if [self.absolute, self.relative, self.factor].count(None) != 2:
            raise ValueError("give exactly one of absolute, relative and factor")
        return self


class Published(Settings):
    """Values from a publication, each of which is marked as reproduced or missed."""

    source: str
    """Where the values come from."""
    values: dict[str, dict[Metric, float]]
    """For each method's label, its published value of each metric."""
    bands: dict[Metric, Band]
    """The band of each metric."""
    exceptions: dict[str, dict[Metric, Band]] = {}
    """For a method's label, the bands that replace those above."""

    def band(self, method: str, metric: Metric) -> Band | None:
        return self.exceptions.get(method, {}).get(metric, self.bands.get(metric))


class ExperimentReport(Settings):
    """How one experiment is reported."""

    target: Target = Target()
    """The level that each method's cost is measured to."""
    baseline: str | None = None
    """The method that the others are compared with, seed by seed. By default, the first."""
    keep_best: int | None = Field(None, ge=1)
    """Average only this many seeds of each method: those of least training loss in the window."""
    leave_out_all_zero: bool = False
    """Leave runs that fell to the all-zero model out of the means. They are counted either way."""
    published: Published | None = None
    """Published values to set the results beside."""
    not_run: str | None = None
    """The reason to show for as long as this experiment has no results."""
    front: tuple[Metric, Metric] | None = added(None)
    """The two metrics in whose plane the tuning candidates are drawn."""

    def faults(self, methods: list[str], metrics: Iterable[str] = ()) -> list[Fault]:
        """What is wrong with these options for an experiment with these labels and metrics."""
        found = list(_unknown("method", "baseline", filter(None, [self.baseline]), methods))
        known = [*get_args(Usual), *metrics]
        found += _unknown("metric", "target.metric", [self.target.metric], known)
        found += _unknown("metric", "front", self.front or (), known)
        if published := self.published:
            groups: list[Any] = [
                published.bands,
                *published.values.values(),
                *published.exceptions.values(),
            ]
            found += _unknown(
                "metric", "published", (name for one in groups for name in one), known
            )
            found += _unknown("method", "published.values", published.values, methods)
            found += _unknown("method", "published.exceptions", published.exceptions, methods)
            found += [
                ("published.bands", f"needs a band for {metric}, such as {{relative: 0.1}}")
                for method, values in published.values.items()
                for metric in values
                if published.band(method, metric) is None
            ]
        return list(dict.fromkeys(found))


class Ablation(Settings):
    """A table of how each cell changes from a base experiment to its variants."""

    base: str
    """The experiment that the others are compared with, over the seeds that they share."""
    variants: list[str] | None = None
    """The experiments to compare with it. By default, all the others."""


class Sweep(Settings):
    """A figure and a table of one quantity against one setting, with a fitted slope."""

    description: str = ""
    """The claim that this sweep tests."""
    experiments: list[str] = Field(min_length=1)
    """The experiments that give the points."""
    setting: str
    """The key on the x axis: `graph.agents`, `budget.iterations`, `method.batch`, and so on."""
    lines: dict[str, list[str]] | None = None
    """For each line's name, the method labels on it. By default each label is a line, or each
    method kind if there is only one experiment."""
    metric: Metric = "stationarity"
    """The metric on the y axis, or the one that must reach `target`."""
    over: Literal["window", "run"] = "window"
    """Average the metric over the window, or over the whole run as the theorems do."""
    target: float | None = None
    """If given, the y axis shows the `cost` of first reaching this level of the metric."""
    cost: Cost = "iterations"
    """What is counted on the way to `target`."""
    reference_slope: float | None = None
    """The slope on log axes that theory predicts, drawn beside the fitted one."""

    def labels_by_line(self, experiments: Mapping[str, Mapping[str, Any]]) -> dict[str, list[str]]:
        """`lines`, or its default for these resolved experiment settings."""
        if self.lines is not None:
            return self.lines
        lines: dict[str, dict[str, None]] = {}
        for name in self.experiments:
            for label, method in experiments[name]["methods"].items():
                line = label if len(self.experiments) > 1 else method["kind"]
                lines.setdefault(line, {})[label] = None
        return {line: list(labels) for line, labels in lines.items()}

    def value(self, experiment: Mapping[str, Any], method: Mapping[str, Any]) -> Any:
        """What `setting` names in these settings; None if it names nothing."""
        found: Any = {**experiment, "method": method}
        for key in self.setting.split("."):
            found = found.get(key) if isinstance(found, Mapping) else None
        return found

    def faults(self, experiments: Mapping[str, Mapping[str, Any]]) -> list[Fault]:
        if found := list(_unknown("experiment", "experiments", self.experiments, experiments)):
            return found
        added = [
            one["name"] for name in self.experiments for one in experiments[name].get("metrics", [])
        ]
        found += _unknown("metric", "metric", [self.metric], [*get_args(Usual), *added])
        labels = [label for name in self.experiments for label in experiments[name]["methods"]]
        for line, members in self.labels_by_line(experiments).items():
            found += _unknown("method", f"lines.{line}", members, labels)
            found += [
                ("setting", f"'{self.setting}' is not a number for '{label}' in '{name}'")
                for name in self.experiments
                for label, method in experiments[name]["methods"].items()
                if label in members and not self._is_number(experiments[name], method)
            ][:1]
        return found

    def _is_number(self, experiment: Mapping[str, Any], method: Mapping[str, Any]) -> bool:
        """A tuned value, and the size of a graph read from a file, are known only once run."""
        value = self.value(experiment, method)
        tuned = isinstance(value, Mapping) and "grid" in value
        return tuned or type(value) in (int, float) or self.setting == "graph.agents"


Scale = Literal["auto", "linear", "log"]
Names = Annotated[Annotated[list[str], Field(min_length=1)] | None, OneOrMany]
STUDY_FIGURES = (
    r"curves_(iterations|passes|simulated_seconds)(_\d+)?|graphs|rounds|partitions|sweep_.+"
)
EXPERIMENT_FIGURES = "vary|tuning|fronts"


class FigureOptions(Settings):
    """A figure of your own choosing, at its size in print."""

    x: Cost | str = "passes"
    """A cost, for curves; or a key of `vary`, for the results against that setting."""
    y: Names = None
    """A metric for each panel. Against a setting, a cost means that of reaching the target."""
    experiments: Names = None
    """Unset, those of the usual figures, or all that vary x."""
    methods: Names = None
    """Unset, all."""
    x_scale: Scale = "auto"
    """`auto` takes log axes for values that span much."""
    y_scale: Scale = "auto"
    """Likewise."""
    average: Literal["auto", "mean", "median"] = "auto"
    """Of curves over seeds. `auto` takes medians where some seeds would drag a mean away."""
    width: Literal["column", "page"] | Annotated[float, Field(ge=2, le=30)] = "page"
    """One column of a paper (3.3 inches), two (6.9), or a number of inches."""
    height: float = Field(1.8, ge=1, le=10)
    """Of each row of panels, in inches."""

    def faults(self, experiments: Mapping[str, Any], varied: Mapping[str, Any]) -> list[Fault]:
        names = self.experiments or list(experiments)
        if found := list(_unknown("experiment", "experiments", names, experiments)):
            return found
        keys = {name: at for family in varied.values() for name, at in family.items()}
        costs = dict.fromkeys(cost for name in names for cost in counted_costs(experiments[name]))
        axes = [*costs, *dict.fromkeys(key for name in names for key in keys.get(name, ()))]
        found += _unknown("cost or key of `vary`", "x", [self.x], axes)
        names = [name for name in names if self.x in costs or self.x in keys.get(name, ())]
        chosen = [experiments[name] for name in names]
        metrics = [*get_args(Usual), *(name for one in chosen for name in added_metrics(one))]
        found += _unknown("metric", "y", self.y or (), metrics + [*costs] * (self.x not in costs))
        labels = dict.fromkeys(label for one in chosen for label in one["methods"])
        found += _unknown("method", "methods", self.methods or (), labels) if chosen else ()
        targets = [(one.get("report") or {}).get("target") or {} for one in chosen]
        unlike = any(one.get("value") is None or one != targets[0] for one in targets)
        if unlike and self.x not in costs and costs.keys() & {*(self.y or ())}:
            found.append(
                ("y", "a cost needs one `report.target`, with a value, in all experiments")
            )
        return found


class StudyReport(Settings):
    """Comparisons across the experiments of a study."""

    ablation: Ablation | None = None
    """Compare variants with a base experiment."""
    sweeps: dict[str, Sweep] = {}
    """Sweeps, by title."""
    figures: dict[str, FigureOptions] = added({})
    """By the name of their files."""

    def faults(
        self, experiments: dict[str, dict[str, Any]], varied: Mapping[str, Any]
    ) -> list[Fault]:
        """What is wrong with these options, given each experiment's resolved settings."""
        found: list[Fault] = []
        if ablation := self.ablation:
            variants = ablation.variants or []
            found += _unknown("experiment", "ablation.base", [ablation.base], experiments)
            found += _unknown("experiment", "ablation.variants", variants, experiments)
        for title, sweep in self.sweeps.items():
            found += [(f"sweeps.{title}.{path}", text) for path, text in sweep.faults(experiments)]
        files = [slug(name).casefold() for name in self.figures]
        for (name, figure), file in zip(self.figures.items(), files, strict=True):
            if (
                re.fullmatch(rf"{STUDY_FIGURES}|({EXPERIMENT_FIGURES})_.+", file)
                or files.count(file) > 1
            ):
                found.append((f"figures.{name}", "is the name of another figure: choose another"))
            own = figure.faults(experiments, varied)
            found += [(f"figures.{name}.{path}", text) for path, text in own]
        return list(dict.fromkeys(found))
