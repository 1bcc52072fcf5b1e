"""The `report:` sections of a study file. They change what is shown, never what is trained."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dstorm.analysis.figures.catalogue import is_reserved
from dstorm.analysis.stored_settings import (
    SweptDefaults,
    Varied,
    read_number,
    read_setting,
    varied_values,
)
from dstorm.base.errors import suggest
from dstorm.base.io.files import slug
from dstorm.base.quantities import COSTS, METRICS, added_metrics, counted_costs
from dstorm.base.settings import OneOrMany, Settings, added

if TYPE_CHECKING:
    MetricName = str
    CostName = str
else:
    # The literals are the choices that the JSON Schema offers. An added metric may have any name.
    MetricName = Literal[tuple(METRICS)] | str
    CostName = Literal[tuple(COSTS)]

Fault = tuple[str, str]
"""A key path, and what is wrong there."""
Experiments = Mapping[str, Mapping[str, Any]]
"""The resolved settings of each experiment, by its name."""


def _unknown(what: str, path: str, names: Iterable[str], known: Iterable[str]) -> list[Fault]:
    """A fault at `path` for each of `names` that is not among the `known`."""
    known = list(known)
    return [
        (path, f"there is no {what} '{name}'; {suggest(name, known)}")
        for name in names
        if name not in known
    ]


def _metric_names(experiments: Iterable[Mapping[str, Any]]) -> list[str]:
    return [*METRICS, *(name for settings in experiments for name in added_metrics(settings))]


class Target(Settings):
    """A level whose cost in passes, rounds and bytes is reported for each method."""

    metric: MetricName = "train_loss"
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
    values: dict[str, dict[MetricName, float]]
    """For each method's label, its published value of each metric."""
    bands: dict[MetricName, Band]
    """The band of each metric."""
    exceptions: dict[str, dict[MetricName, Band]] = {}
    """For a method's label, the bands that replace those above."""

    def band(self, method: str, metric: MetricName) -> Band | None:
        return self.exceptions.get(method, {}).get(metric, self.bands.get(metric))

    def faults(self, methods: list[str], metrics: list[str]) -> Iterator[Fault]:
        named = chain(self.bands, *self.values.values(), *self.exceptions.values())
        yield from _unknown("metric", "published", named, metrics)
        yield from _unknown("method", "published.values", self.values, methods)
        yield from _unknown("method", "published.exceptions", self.exceptions, methods)
        for method, values in self.values.items():
            for metric in values:
                if self.band(method, metric) is None:
                    yield "published.bands", f"needs a band for {metric}, such as {{relative: 0.1}}"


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
    front: tuple[MetricName, MetricName] | None = added(None)
    """The two metrics in whose plane the tuning candidates are drawn."""

    def faults(self, methods: list[str], metrics: Iterable[str] = ()) -> list[Fault]:
        """What is wrong with these options, given the experiment's labels and added metrics."""
        known = [*METRICS, *metrics]
        found = _unknown("method", "baseline", [self.baseline] if self.baseline else [], methods)
        found += _unknown("metric", "target.metric", [self.target.metric], known)
        found += _unknown("metric", "front", self.front or (), known)
        if self.published:
            found += self.published.faults(methods, known)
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
    metric: MetricName = "stationarity"
    """The metric on the y axis, or the one that must reach `target`."""
    over: Literal["window", "run"] = "window"
    """Average the metric over the window, or over the whole run as the theorems do."""
    target: float | None = None
    """If given, the y axis shows the `cost` of first reaching this level of the metric."""
    cost: CostName = "iterations"
    """What is counted on the way to `target`."""
    reference_slope: float | None = None
    """The slope on log axes that theory predicts, drawn beside the fitted one."""

    def idle_keys(self) -> Iterator[Fault]:
        if self.target is None:
            yield "cost", "without a `target`"
        else:
            yield "over", "with a `target`"

    def labels_by_line(self, experiments: Experiments) -> dict[str, list[str]]:
        """`lines`, or its default for these experiments."""
        if self.lines is not None:
            return self.lines
        lines: dict[str, list[str]] = {}
        for name in self.experiments:
            for label, method in experiments[name]["methods"].items():
                line = label if len(self.experiments) > 1 else method["kind"]
                if label not in lines.setdefault(line, []):
                    lines[line].append(label)
        return lines

    def value(self, experiment: Mapping[str, Any], method: Any, default: Any = None) -> Any:
        """The value of `setting`, given the settings of an experiment and of one of its methods."""
        return read_number({**experiment, "method": method}, self.setting, default)

    def default(self, name: str, label: str, varied: Varied, swept_defaults: SweptDefaults) -> Any:
        """The value of `setting` for a method of an experiment whose settings leave it out."""
        recorded = swept_defaults.get(name, {}).get(label, {})
        return {**varied_values(varied).get(name, {}), **recorded}.get(self.setting)

    def faults(
        self, experiments: Experiments, varied: Varied, swept_defaults: SweptDefaults
    ) -> list[Fault]:
        if found := _unknown("experiment", "experiments", self.experiments, experiments):
            return found
        swept = {name: experiments[name] for name in self.experiments}
        found += _unknown("metric", "metric", [self.metric], _metric_names(swept.values()))
        labels = [label for settings in swept.values() for label in settings["methods"]]
        without_number = []
        for name, settings in swept.items():
            for label, method in settings["methods"].items():
                default = self.default(name, label, varied, swept_defaults)
                if not self._will_be_number(self.value(settings, method, default)):
                    without_number.append((name, label))
        for line, members in self.labels_by_line(experiments).items():
            found += _unknown("method", f"lines.{line}", members, labels)
            for name, label in without_number:
                if label in members:
                    message = f"'{self.setting}' is not a number for '{label}' in '{name}'"
                    found.append(("setting", message))
                    break
        return found

    def _will_be_number(self, value: Any) -> bool:
        """A tuned value, and the size of a graph read from a file, are known only once run."""
        tuned = isinstance(value, Mapping) and "grid" in value
        return tuned or type(value) in (int, float) or self.setting == "graph.agents"


AxisScale = Literal["auto", "linear", "log"]
Names = Annotated[Annotated[list[str], Field(min_length=1)] | None, OneOrMany]


class FigureOptions(Settings):
    """A figure of your own choosing, at its size in print."""

    x: CostName | str = "passes"
    """A cost, for curves; or a key of `vary`, for the results against that setting."""
    y: Names = None
    """A metric for each panel. Against a setting, a cost means that of reaching the target."""
    experiments: Names = None
    """Unset, those of the usual figures, or all that vary x."""
    methods: Names = None
    """Unset, all."""
    x_scale: AxisScale = "auto"
    """`auto` takes log axes for values that span much."""
    y_scale: AxisScale = "auto"
    """Likewise."""
    average: Literal["auto", "mean", "median"] = "auto"
    """Of curves over seeds. `auto` takes medians where some seeds would drag a mean away."""
    width: Literal["column", "page"] | Annotated[float, Field(ge=2, le=30)] = "page"
    """One column of a paper (3.3 inches), two (6.9), or a number of inches."""
    height: float = Field(1.8, ge=1, le=10)
    """Of each row of panels, in inches."""

    def faults(self, experiments: Experiments, varied: Varied) -> list[Fault]:
        names = self.experiments or list(experiments)
        if found := _unknown("experiment", "experiments", names, experiments):
            return found
        values = varied_values(varied)
        costs = dict.fromkeys(cost for name in names for cost in counted_costs(experiments[name]))
        keys = dict.fromkeys(key for name in names for key in values.get(name, ()))
        found += _unknown("cost or key of `vary`", "x", [self.x], [*costs, *keys])

        against_setting = self.x not in costs
        if against_setting:
            names = [name for name in names if self.x in values.get(name, ())]
        drawn = [experiments[name] for name in names]
        known_y = _metric_names(drawn) + (list(costs) if against_setting else [])
        found += _unknown("metric", "y", self.y or (), known_y)
        if drawn:
            labels = dict.fromkeys(label for settings in drawn for label in settings["methods"])
            found += _unknown("method", "methods", self.methods or (), labels)

        if against_setting and any(name in costs for name in self.y or ()):
            targets = [read_setting(settings, "report.target", {}) for settings in drawn]
            if any(target.get("value") is None or target != targets[0] for target in targets):
                message = "a cost needs one `report.target`, with a value, in all experiments"
                found.append(("y", message))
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
        self, experiments: Experiments, varied: Varied, swept_defaults: SweptDefaults | None = None
    ) -> list[Fault]:
        """What is wrong with these options, given each experiment's resolved settings."""
        found: list[Fault] = []
        if ablation := self.ablation:
            variants = ablation.variants or []
            found += _unknown("experiment", "ablation.base", [ablation.base], experiments)
            found += _unknown("experiment", "ablation.variants", variants, experiments)
        for title, sweep in self.sweeps.items():
            for path, message in sweep.faults(experiments, varied, swept_defaults or {}):
                found.append((f"sweeps.{title}.{path}", message))
        files = [slug(name).casefold() for name in self.figures]
        for (name, figure), file in zip(self.figures.items(), files, strict=True):
            if is_reserved(file) or files.count(file) > 1:
                found.append((f"figures.{name}", "is the name of another figure: choose another"))
            for path, message in figure.faults(experiments, varied):
                found.append((f"figures.{name}.{path}", message))
        return list(dict.fromkeys(found))
