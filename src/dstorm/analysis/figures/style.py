"""One colour and line style for each method, the same in every figure and in the report."""

import colorsys
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from matplotlib.colors import to_hex, to_rgb

from dstorm.analysis.report_options import Sweep
from dstorm.analysis.results import Results

# Okabe and Ito's colour-blind safe set without its yellow, and two dark hues from Paul Tol's.
RED = "#D55E00"
BLUE = "#0072B2"
GREEN = "#009E73"
ORANGE = "#E69F00"
PINK = "#CC79A7"
SKY = "#56B4E9"
INDIGO = "#332288"
WINE = "#882255"
BLACK = "#000000"
COLOURS = [RED, BLUE, GREEN, ORANGE, PINK, SKY, INDIGO, WINE, BLACK]

# Nine colours are too few for the built-in methods. Those with the colours below also have dashes.
_OLIVE = "#999933"
_BROWN = "#7A4A12"
_LIME = "#6CCB2E"
_MAGENTA = "#F0208C"
_VIOLET = "#9450E6"
_FOREST = "#14591F"
_SLATE = "#7C8794"
_NAMED = [*COLOURS, _OLIVE, _BROWN, _LIME, _MAGENTA, _VIOLET, _FOREST, _SLATE]

Group = dict[str, dict[str, Any]]
"""Labels that share a panel, each with its method's settings."""

Dashes = tuple[float, ...]
SOLID: Dashes = ()
DASHED: Dashes = (4, 2)
DOTTED: Dashes = (1, 1.5)
_MARKERS = "os^Dv<>PX"


@dataclass(frozen=True)
class Style:
    colour: str
    dashes: Dashes = SOLID
    """The lengths of strokes and gaps, in line widths."""
    marker: str = ""
    """It tells methods apart in grey print, and where they have lone points."""


TARGET = Style("#333333", (6, 2, 1, 2))

# By kind and estimator rather than by label, so that a method looks the same in every study.
_USUAL = {
    ("deepstorm", "v2"): Style(RED, SOLID, "o"),
    ("deepstorm", "v1-sg"): Style(ORANGE, SOLID, "D"),
    ("deepstorm", "v1-svrg"): Style(PINK, SOLID, "v"),
    ("dsgt", None): Style(BLUE, SOLID, "s"),
    ("sppdm", None): Style(GREEN, SOLID, "^"),
    ("proxgt", "sr-e"): Style(SKY, SOLID, "<"),
    ("proxgt-published", None): Style(SKY, SOLID, "<"),
    ("proxgt", "sr-o"): Style(_OLIVE, DASHED, "o"),
    ("proxgt", "sa"): Style(_BROWN, DOTTED, "v"),
    ("dpsgd", None): Style(INDIGO, SOLID, "P"),
    ("d2", None): Style(_LIME, DASHED, "s"),
    ("dget", None): Style(_MAGENTA, DOTTED, "o"),
    ("gt-hsgd", None): Style(_VIOLET, DASHED, ">"),
    ("prox-dasa", None): Style(WINE, SOLID, "X"),
    ("prox-dasa-gt", None): Style(_FOREST, DOTTED, "^"),
    ("central-sgd", None): Style(BLACK, DOTTED, "P"),
    ("central-storm", None): Style(_SLATE, DASHED, "D"),
}


def _usual_style(method: dict[str, Any]) -> Style | None:
    kind = str(method.get("kind"))
    estimator = str(method.get("estimator"))
    return _USUAL.get((kind, estimator)) or _USUAL.get((kind, None))


def _method_groups(results: Results) -> Iterator[Group]:
    """The methods of each experiment.

    Experiments that have not been run count too, so that running them changes no style.
    """
    for settings in results.settings.values():
        yield settings.get("methods", {})
    for experiment in results.experiments.values():
        yield {label: method.settings for label, method in experiment.stored.methods.items()}


def _generated_colours(count: int) -> list[str]:
    """At least `count` colours, of evenly spaced hues in three shades."""
    hues = max(12, count)
    return [
        to_hex(colorsys.hls_to_rgb(hue / hues, lightness, 0.65)).upper()
        for lightness in (0.25, 0.4, 0.55)
        for hue in range(hues)
    ]


def _farthest(choices: list[str], others: list[str]) -> str:
    """The choice that is least like any of the other colours, or without others the first."""
    points = [to_rgb(other) for other in others]

    def distance(choice: str) -> float:
        point = to_rgb(choice)
        return min((math.dist(point, other) for other in points), default=0)

    return max(choices, key=distance)


def _add_styles(styles: dict[str, Style], groups: list[Group]) -> None:
    """Give each label that has no style a colour that no other label of these groups has."""
    labels = dict.fromkeys(label for group in groups for label in group)

    def used_colours() -> set[str]:
        return {styles[label].colour for label in labels if label in styles}

    for group in groups:
        for label, method in group.items():
            usual = _usual_style(method)
            if usual and label not in styles and usual.colour not in used_colours():
                styles[label] = usual

    palettes = [COLOURS, _NAMED, _generated_colours(len(labels))]
    for label in labels:
        if label in styles:
            continue
        used = used_colours()
        unused = ([colour for colour in palette if colour not in used] for palette in palettes)
        names = {name for group in groups if label in group for name in group}
        neighbours = [styles[name] for name in names if name in styles]
        colour = _farthest(next(filter(None, unused)), [style.colour for style in neighbours])
        markers = [style.marker for style in neighbours]
        dashes = SOLID if colour in COLOURS else DASHED
        styles[label] = Style(colour, dashes, min(_MARKERS, key=markers.count))


def method_styles(results: Results) -> dict[str, Style]:
    """A style for each method's label. No two have the same colour."""
    styles: dict[str, Style] = {}
    _add_styles(styles, list(_method_groups(results)))
    return styles


def line_styles(results: Results, sweep: Sweep) -> dict[str, Style]:
    """A style for each line of a sweep. One that is named after a method has that one's style."""
    methods: Group = {}
    for name in sweep.experiments:
        methods |= results.settings[name]["methods"]
    lines = sweep.labels_by_line(results.settings)
    first_methods = {line: methods[labels[0]] if labels else {} for line, labels in lines.items()}
    styles = method_styles(results)
    _add_styles(styles, [first_methods])
    return styles
