"""One colour and line style for each method, the same in every figure and in the report."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import Any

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

Dashes = tuple[float, ...]
SOLID: Dashes = ()
DASHED: Dashes = (4, 2)
DOTTED: Dashes = (1, 1.5)
DASHES = [SOLID, DASHED, DOTTED, (6, 1.5, 1, 1.5), (9, 3)]
_MARKERS = "os^Dv<>PX"


@dataclass(frozen=True)
class Style:
    colour: str
    dashes: Dashes = SOLID
    """The lengths of strokes and gaps, in line widths."""

    @property
    def marker(self) -> str:
        """It changes with the colour, for print in grey, and with the dashes, for lone points."""
        if self.colour not in COLOURS:
            return ""
        index = COLOURS.index(self.colour) + 4 * DASHES.index(self.dashes)
        return _MARKERS[index % len(_MARKERS)]


# By kind and estimator rather than by label, so that a method looks the same in every study.
_USUAL = {
    ("deepstorm", "v2"): Style(RED),
    ("deepstorm", "v1-sg"): Style(ORANGE),
    ("deepstorm", "v1-svrg"): Style(PINK),
    ("dsgt", None): Style(BLUE),
    ("sppdm", None): Style(GREEN),
    ("proxgt", "sr-e"): Style(SKY),
    ("proxgt-published", None): Style(SKY),
    ("proxgt", "sr-o"): Style(SKY, DASHED),
    ("proxgt", "sa"): Style(SKY, DOTTED),
    ("dpsgd", None): Style(INDIGO),
    ("d2", None): Style(INDIGO, DASHED),
    ("dget", None): Style(BLUE, DOTTED),
    ("gt-hsgd", None): Style(GREEN, DASHED),
    ("prox-dasa", None): Style(WINE),
    ("prox-dasa-gt", None): Style(WINE, DOTTED),
    ("central-sgd", None): Style(BLACK, DOTTED),
    ("central-storm", None): Style(BLACK, DASHED),
}


def _usual_style(method: dict[str, Any]) -> Style | None:
    kind = str(method.get("kind"))
    estimator = str(method.get("estimator"))
    return _USUAL.get((kind, estimator)) or _USUAL.get((kind, None))


def _groups(results: Results) -> Iterator[dict[str, dict[str, Any]]]:
    """The labels that share a panel, each with its method's settings.

    Experiments that have not been run count too, so that running them changes no style.
    """
    for settings in results.settings.values():
        yield settings.get("methods", {})
    for experiment in results.experiments.values():
        yield {label: method.settings for label, method in experiment.stored.methods.items()}
    for sweep in results.options.sweeps.values():
        yield {line: {} for line in sweep.labels_by_line(results.settings)}


def method_styles(results: Results) -> dict[str, Style]:
    """A style for each method label and each line of a sweep: all different, up to 45 of them."""
    groups = list(_groups(results))
    styles: dict[str, Style] = {}
    for group in groups:
        for label, method in group.items():
            usual = _usual_style(method)
            if usual and label not in styles and usual not in styles.values():
                styles[label] = usual
    # Each other label gets an unused style, in the colour that is rarest in its panels.
    all_styles = [Style(colour, dashes) for dashes in DASHES for colour in COLOURS]
    reused = cycle(all_styles)
    for label in (label for group in groups for label in group):
        if label not in styles:
            neighbours = {name for group in groups if label in group for name in group}
            colours = [styles[name].colour for name in neighbours if name in styles]
            unused = [style for style in all_styles if style not in styles.values()]
            styles[label] = min(
                unused or [next(reused)], key=lambda style: colours.count(style.colour)
            )
    return styles
