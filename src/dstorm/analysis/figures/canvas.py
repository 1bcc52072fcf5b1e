"""What all figures share: the look, placing panels and text, and saving as PNG and PDF."""

import io
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.path import Path as Outline
from matplotlib.patheffects import AbstractPathEffect
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import IdentityTransform
from PIL import Image

from dstorm.analysis.figures.fonts import families_for
from dstorm.analysis.figures.style import TARGET, Style
from dstorm.base.io.text import one_line

GREY = "#555555"
TARGET_LABEL = "Target"
_SMALLEST_TYPE = 6  # points
_LOOK: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    # A stated place for titles saves matplotlib from measuring every axis to find one.
    "axes.titley": 1.0,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "text.parse_math": False,
    "pdf.compression": 9,
}


@contextmanager
def house_style(label_text: str = "") -> Iterator[None]:
    """Build and save figures inside this, so that a user's matplotlibrc cannot change them.

    `label_text` holds the characters that their labels may need.
    """
    with matplotlib.style.context(["default", _LOOK]), warnings.catch_warnings():
        matplotlib.rcParams["font.family"] = families_for(label_text)
        warnings.filterwarnings(
            "ignore", message=r"Glyph \d+|Matplotlib currently does not support"
        )
        yield


class _Rounded(AbstractPathEffect):
    """Draw to a tenth of a point. A PDF otherwise spends most of its bytes on millionths."""

    def draw_path(
        self, renderer: Any, gc: Any, tpath: Any, affine: Any, rgbFace: Any = None
    ) -> None:
        rounded = Outline(np.round(affine.transform(tpath.vertices), 1), tpath.codes)
        renderer.draw_path(gc, rounded, IdentityTransform(), rgbFace)


ROUNDED = [_Rounded()]


def line_look(style: Style, width: float = 1.4) -> dict[str, Any]:
    """The keyword arguments of `Axes.plot` for a line in this style."""
    dashes = (0, style.dashes) if style.dashes else "-"
    return {"color": style.colour, "linestyle": dashes, "linewidth": width}


def shade(axes: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, **look: Any) -> None:
    """Fill between two lines. `Axes.fill` would spend most of a figure's time on limits."""
    outline = np.c_[np.r_[x, x[::-1]], np.r_[low, high[::-1]]]
    axes.add_artist(Polygon(outline, linewidth=0, path_effects=ROUNDED, **look))


def wrapped(text: str, width: int, lines: int = 2) -> str:
    """A user's text in at most `lines` lines of `width` characters, cut short if need be."""
    rows = textwrap.wrap(one_line(text), width)
    if len(rows) > lines:
        rows[lines - 1 :] = [" ".join(rows[lines - 1 :])[: width - 1] + "…"]
    return "\n".join(rows)


def fit(text: Text, inches: float, lines: int = 1) -> None:
    """Make a title no longer than `inches`: by wrapping it, and then by smaller type.

    Only a title that needs more than `lines` lines even in the smallest type is cut short.
    """
    content = one_line(text.get_text())

    def fits(block: str) -> bool:
        measure = text_to_path.get_text_width_height_descent
        font = text.get_fontproperties()
        return all(measure(row, font, False)[0] <= 72 * inches for row in block.splitlines())

    blocks = [_in_even_lines(content, count) for count in range(1, lines + 1)]
    for size in range(round(float(text.get_fontsize())), _SMALLEST_TYPE - 1, -1):
        text.set_fontsize(size)
        if (block := next(filter(fits, blocks), None)) is not None:
            text.set_text(block)
            return
    shorter = (wrapped(content, width, lines) for width in range(int(30 * inches), 1, -1))
    text.set_text(next(filter(fits, shorter), "…"))


def _in_even_lines(text: str, count: int) -> str:
    """The text in at most `count` lines, which are as short as its words allow."""
    for width in range(max(1, len(text) // count), len(text)):
        rows = textwrap.wrap(text, width, break_long_words=False)
        if len(rows) <= count:
            return "\n".join(rows)
    return text


def draw_target(axes: Axes, level: float | None) -> None:
    """Draw the level of `report.target` as a line, if there is one."""
    if level is not None:
        axes.axhline(level, **line_look(TARGET, width=0.8), label=TARGET_LABEL, zorder=1.5)


def panel(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes placed in inches from the top left: much quicker than a layout engine."""
    figure_width, figure_height = figure.get_size_inches()
    bottom = 1 - (top + height) / figure_height
    return figure.add_axes(
        (left / figure_width, bottom, width / figure_width, height / figure_height)
    )


def write(figure: Figure, left: float, top: float, text: str, **look: Any) -> Text:
    """Place text in inches from the top left."""
    figure_width, figure_height = figure.get_size_inches()
    return figure.text(left / figure_width, 1 - top / figure_height, text, va="top", **look)


def legend(
    owner: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **look: Any
) -> None:
    # Labels are set afterwards, because matplotlib hides one that starts with an underscore.
    box = owner.legend(handles, ["x"] * len(labels), **look)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)


def legend_handle(style: Style, **changes: Any) -> Line2D:
    look: dict[str, Any] = line_look(style, width=1.6) | {"marker": style.marker, "ms": 4.5}
    return Line2D([], [], **(look | changes))


def say_empty(axes: Axes, why: str) -> None:
    """Write in a panel why it has nothing to show."""
    axes.text(0.5, 0.5, why, ha="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def is_wide(figure: Figure) -> bool:
    """Whether it is wider than a column of a paper. A narrow one is saved at a higher dpi."""
    return figure.get_figwidth() > 5


def to_png(figure: Figure, dpi: int) -> bytes:
    """A PNG with a palette, which takes a third of the bytes."""
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image = image.quantize(256, Image.Quantize.FASTOCTREE)
    # Quantising leaves the paper a shade off white.
    palette = np.reshape(image.getpalette() or [], (-1, 3))
    palette[palette.min(axis=1) >= 252] = 255
    image.putpalette(palette.ravel().tolist())
    file = io.BytesIO()
    image.save(file, "png", dpi=(dpi, dpi))
    return file.getvalue()


def to_pdf(figure: Figure) -> bytes:
    """A PDF without a date or versions, so that redrawing gives the same bytes."""
    file = io.BytesIO()
    undated = dict.fromkeys(["CreationDate", "Creator", "Producer"])
    # Many publishers refuse Type 3 fonts, which are matplotlib's default.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, format="pdf", metadata=undated)
    return file.getvalue()
