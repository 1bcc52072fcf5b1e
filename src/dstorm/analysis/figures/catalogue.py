"""The list of built-in figures. To add one, write its function and give it an entry in `FIGURES`.

Drawing, the report, the removal of stale files and the check of users' figure names all follow from
that list. Checking a study imports this file, so it must not import matplotlib or NumPy.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from dstorm.base.io.files import slug
from dstorm.base.quantities import COSTS

if TYPE_CHECKING:
    from dstorm.analysis.results import Results

ReportSection = Literal["findings", "sweeps", "statistics", "tuning", "setup"]


@dataclass(frozen=True)
class FigureKind:
    """A figure that a study gets once, or once for each of its experiments, sweeps or costs."""

    name: str
    """Of its files: NAME.png and NAME.pdf, or with `per`, NAME_SUBJECT.png and so on."""
    function: str
    """As `module:function`, in this folder. It takes the `Results`, and returns the figure, or None
    if the study has no use for it. With `per` it yields pairs of a subject's name and a figure."""
    caption: "str | Callable[[Results], str]" = ""
    """What the report says of it, in HTML."""
    alt: str = "{subject}"
    """What the report says in its place, for those who cannot see it."""
    section: ReportSection | None = "setup"
    """Where the report shows it, if at all. "tuning" and "sweeps" need the matching `per`."""
    per: Literal["experiment", "sweep", "cost"] | None = None
    """What its subjects are, if a study can have several of it."""


def _graphs_caption(results: "Results") -> str:
    caption = "One round of mixing shrinks the agents' disagreement to at most ρ times what it was."
    if any(experiment.stored.graph.rounds for experiment in results.experiments.values()):
        caption += (
            " On a changing graph that holds in the mean square over its rounds,"
            " and on a directed one in the long run."
        )
    return caption


FIGURES = [
    # The report draws its own curves, which a reader can switch between costs.
    FigureKind("curves", "plot_curves:curve_figures", per="cost", section=None),
    FigureKind(
        "vary",
        "plot_custom:vary_figures",
        caption="Means with 95% intervals. A hollow point lacks runs that diverged, "
        "and × stands for one that has none left.",
        alt="{subject}: its values are in the table of varied settings",
        section="findings",
        per="experiment",
    ),
    FigureKind(
        "graphs",
        "plot_setup:graphs_figure",
        caption=_graphs_caption,
        alt="Each experiment's graph; its size and ρ are under Run it again",
    ),
    FigureKind(
        "rounds",
        "plot_setup:rounds_figure",
        caption="The first rounds of each changing graph. An arrow is a link that goes one way.",
        alt="The links of each round",
    ),
    FigureKind(
        "partitions",
        "plot_setup:partitions_figure",
        caption="Each agent's training rows, for the first seed.",
        alt="Each agent's training rows, by class",
    ),
    FigureKind(
        "sweep",
        "plot_sweeps:sweep_figures",
        alt="{subject}: its values are in the tables below",
        section="sweeps",
        per="sweep",
    ),
    FigureKind(
        "tuning",
        "plot_tuning:step_figures",
        alt="Each method's score against its step",
        section="tuning",
        per="experiment",
    ),
    FigureKind(
        "fronts",
        "plot_tuning:front_figures",
        alt="All candidates in the plane of two metrics",
        section="tuning",
        per="experiment",
    ),
]


def file_pattern(experiments: Iterable[str] | None = None) -> str:
    """A regular expression for the names of the built-in figures' files, without the suffix.

    Given a study's experiments, it matches tuning_NAME only for those. A user's own
    tuning_mine.png is then not taken for a stale file.
    """
    costs = "|".join(name for name, cost in COSTS.items() if cost.has_figure)
    names = ".+" if experiments is None else "|".join(re.escape(slug(name)) for name in experiments)
    endings = {
        None: "",
        "experiment": f"_({names})",
        "sweep": "_.+",
        "cost": rf"_({costs})(_\d+)?",  # further pages are numbered
    }
    return "|".join(re.escape(kind.name) + endings[kind.per] for kind in FIGURES)


def is_reserved(name: str) -> bool:
    """Whether a built-in figure could have files of this name, in any study."""
    return re.fullmatch(file_pattern(), name, re.IGNORECASE) is not None
