"""Drawing every figure of a study: those in `catalogue.py`, and the user's own."""

from collections.abc import Iterator
from dataclasses import dataclass
from pkgutil import resolve_name

from matplotlib.figure import Figure

from dstorm.analysis.figures.catalogue import FIGURES, FigureKind, ReportSection
from dstorm.analysis.figures.plot_custom import custom_figure
from dstorm.analysis.results import Results
from dstorm.base.io.files import slug
from dstorm.base.quantities import COSTS

# Imported with this module, so that the fork server has them loaded before it forks a job.
_FUNCTIONS = {kind.name: resolve_name(f"{__package__}.{kind.function}") for kind in FIGURES}

_AGAINST_A_SETTING = (
    "Means with 95% intervals. A hollow point lacks runs that diverged or missed the target, "
    "and × stands for one that has none left."
)


@dataclass(frozen=True)
class Drawing:
    """A figure, the name of its files, and how the report shows it. See `FigureKind`."""

    name: str
    figure: Figure
    section: ReportSection | None
    alt: str
    caption: str = ""
    subject: str = ""
    """The experiment, sweep or cost that it is about, if it is one of several."""
    shrinks: bool = False
    """Whether it shrinks to fit a phone. A row of panels would be illegible, so it scrolls."""


def _built_in(results: Results, kind: FigureKind) -> Iterator[Drawing]:
    function = _FUNCTIONS[kind.name]
    figures = function(results) if kind.per else [("", function(results))]
    for subject, figure in figures:
        if figure is not None:
            yield Drawing(
                name=f"{kind.name}_{slug(subject)}" if kind.per else kind.name,
                figure=figure,
                section=kind.section,
                alt=kind.alt.format(subject=subject or kind.name),
                caption=kind.caption(results) if callable(kind.caption) else kind.caption,
                subject=subject,
                shrinks=kind.section == "sweeps",  # these stand side by side
            )


def _custom(results: Results) -> Iterator[Drawing]:
    for name, options in results.options.figures.items():
        yield Drawing(
            name=slug(name),
            figure=custom_figure(results, options),
            section="findings",
            alt=name,
            caption="" if options.x in COSTS else _AGAINST_A_SETTING,
            shrinks=True,
        )


def all_figures(results: Results) -> Iterator[Drawing]:
    """The figures of the folder figures/, drawn one at a time."""
    for kind in FIGURES:
        yield from _built_in(results, kind)
    yield from _custom(results)


def report_figures(results: Results) -> Iterator[Drawing]:
    """The figures that the report shows, in their order within each of its sections."""
    yield from _custom(results)
    for kind in FIGURES:
        if kind.section:
            yield from _built_in(results, kind)
