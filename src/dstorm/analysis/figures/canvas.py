"""What all figures share: the look, plain-text labels, and small files that never vary."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.path import Path as Outline
from matplotlib.patheffects import AbstractPathEffect
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from matplotlib.transforms import IdentityTransform
from PIL import Image

from dstorm.analysis.figures.fonts import families_for
from dstorm.analysis.figures.style import Style
from dstorm.base.io.text import one_line

GREY = "#555555"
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
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@contextmanager
def house_style(names: str = "") -> Iterator[None]:
    """Build and save figures inside this, so that a user's matplotlibrc cannot change them.

    `names` holds the characters that their labels may need.
    """
    with matplotlib.style.context(["default", _LOOK]), warnings.catch_warnings():
        matplotlib.rcParams["font.family"] = families_for(names)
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


def stroke(style: Style, width: float = 1.4) -> dict[str, Any]:
    dashes = (0, style.dashes) if style.dashes else "-"
    return {"color": style.colour, "linestyle": dashes, "linewidth": width}


def shade(axes: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, **look: Any) -> None:
    """Fill between two lines. `Axes.fill` would spend most of a figure's time on limits."""
    outline = np.c_[np.r_[x, x[::-1]], np.r_[low, high[::-1]]]
    axes.add_artist(Polygon(outline, linewidth=0, path_effects=ROUNDED, **look))


def wrapped(text: str, width: int, lines: int = 2) -> str:
    """A user's text in at most `lines` lines."""
    rows = textwrap.wrap(one_line(text), width)
    if len(rows) > lines:
        rows[lines - 1 :] = [" ".join(rows[lines - 1 :])[: width - 1] + "…"]
    return "\n".join(rows)


def panel(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes placed in inches from the top left: much quicker than a layout engine."""
    wide, high = figure.get_size_inches()
    return figure.add_axes((left / wide, 1 - (top + height) / high, width / wide, height / high))


def write(figure: Figure, left: float, top: float, text: str, **look: Any) -> None:
    wide, high = figure.get_size_inches()
    figure.text(left / wide, 1 - top / high, text, va="top", **look)


def legend(
    owner: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **look: Any
) -> None:
    # Labels are set afterwards, because matplotlib hides one that starts with an underscore.
    made = owner.legend(handles, ["x"] * len(labels), **look)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(label)


def sample_line(style: Style, **more: Any) -> Line2D:
    look: dict[str, Any] = stroke(style, 1.6) | {"marker": style.marker, "ms": 4.5} | more
    return Line2D([], [], **look)


def _power_text(value: float, _position: int | None = None) -> str:
    mantissa, _, exponent = f"{value:.4e}".partition("e")
    power = "10" + str(int(exponent)).translate(_RAISED)
    return power if float(mantissa) == 1 else f"{float(mantissa):g}×{power}"


def tick_text(value: float, _position: int | None = None) -> str:
    return f"{value:,.6g}" if value == 0 or 1e-3 <= abs(value) < 1e5 else _power_text(value)


def set_ticks(axis: Axis, most: int) -> None:
    """Round ticks within the axis' present limits, without matplotlib's slow mathtext."""
    axis.set_major_formatter(FuncFormatter(tick_text))
    axis.set_minor_locator(NullLocator())
    low, high = axis.get_view_interval()
    if axis.get_scale() != "log" or high < 4 * low:
        axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]))
        return
    powers = range(math.floor(math.log10(low)), min(math.ceil(math.log10(high)), 307) + 1)
    for multiples in ((1, 2, 5), (1, 3), (1,)):
        ticks = [t for p in powers for m in multiples if low <= (t := m * 10.0**p) <= high]
        if len(ticks) <= most:
            break
    axis.set_ticks(ticks[:: math.ceil(len(ticks) / most) or 1])
    if any(not 1e-3 <= tick < 1e5 for tick in ticks):
        axis.set_major_formatter(FuncFormatter(_power_text))


def say_empty(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, ha="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def is_log(scale: str, needed: bool) -> bool:
    return needed if scale == "auto" else scale == "log"


def spans_decades(values: Any) -> bool:
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    return bool(len(values) and 0 < 8 * values.min() <= values.max())


def frame(axes: Axes, x: Any, y: Any, log_x: bool, log_y: bool) -> bool:
    """Set scales, limits and ticks that suit these values. False if they have nothing to show."""
    x_range, y_range = limits(np.asarray(x, float), log_x), limits(np.asarray(y, float), log_y)
    if x_range is None or y_range is None:
        return False
    axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    axes.set(xlim=x_range, ylim=y_range)
    inches = axes.get_position().width * axes.get_figure().get_figwidth()  # type: ignore[union-attr]
    set_ticks(axes.xaxis, 5 if inches > 2 else 3)
    set_ticks(axes.yaxis, 6 if inches > 2 else 5)
    axes.grid(True)
    return True


def limits(values: np.ndarray, log: bool) -> tuple[float, float] | None:
    """An axis range a little wider than the values that it can show; None if there are none."""
    values = values[np.isfinite(values) & (values > 0 if log else True)]
    if not len(values):
        return None
    low, high = np.log10([values.min(), values.max()]) if log else (values.min(), values.max())
    margin = 0.05 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1)
    if log:
        return 10 ** max(low - margin, -300), 10 ** min(high + margin, 300)
    return low - margin, high + margin


def to_png(figure: Figure, dpi: int) -> bytes:
    """A PNG with a palette, which takes a third of the bytes."""
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    file = io.BytesIO()
    image = image.quantize(256, Image.Quantize.FASTOCTREE)
    # Quantising leaves the paper a shade off white.
    palette = np.reshape(image.getpalette() or [], (-1, 3))
    palette[palette.min(axis=1) >= 252] = 255
    image.putpalette(palette.ravel().tolist())
    image.save(file, "png", dpi=(dpi, dpi))
    return file.getvalue()


def to_pdf(figure: Figure) -> bytes:
    file, undated = io.BytesIO(), dict.fromkeys(["CreationDate", "Creator", "Producer"])
    # Many publishers refuse Type 3 fonts. They are quicker, though, for figures of a fixed layout.
    with matplotlib.rc_context({"pdf.fonttype": 42 if figure.get_layout_engine() else 3}):
        figure.savefig(file, format="pdf", metadata=undated)
    return file.getvalue()
