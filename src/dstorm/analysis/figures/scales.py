"""Choosing an axis: linear or logarithmic, its limits and its ticks."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from dstorm.base.quantities import BYTE_UNITS

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def is_log(scale: str, auto: bool) -> bool:
    """Whether an axis is logarithmic, by a user's `scale` or else by `auto`."""
    return auto if scale == "auto" else scale == "log"


def spans_decades(values: Any) -> bool:
    """Whether the finite values are positive, and differ by a factor of 8 or more."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    return bool(len(values) and 0 < 8 * values.min() <= values.max())


def limits(values: np.ndarray, log: bool) -> tuple[float, float] | None:
    """An axis range a little wider than the values that it can show; None if there are none."""
    values = values[np.isfinite(values)]
    if log:
        values = values[values > 0]
    if not len(values):
        return None
    low, high = np.log10([values.min(), values.max()]) if log else (values.min(), values.max())
    has_spread = high - low > 1e-9 * abs(high)
    margin = 0.05 * (high - low if has_spread else abs(high) or 1)
    if log:
        return 10 ** max(low - margin, -300), 10 ** min(high + margin, 300)
    return low - margin, high + margin


def span(values: np.ndarray, log: bool) -> float:
    """The length of an axis for these values, in decades if it is logarithmic."""
    low, high = limits(values, log) or (1, 1)
    return math.log10(high) - math.log10(low) if log else high - low


def fit_axes(axes: Axes, x: Any, y: Any, log_x: bool, log_y: bool) -> bool:
    """Set scales, limits and ticks that suit these values. False if they have nothing to show."""
    x_range = limits(np.asarray(x, float), log_x)
    y_range = limits(np.asarray(y, float), log_y)
    if x_range is None or y_range is None:
        return False
    axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    axes.set(xlim=x_range, ylim=y_range)
    inches = axes.get_position().width * axes.get_figure().get_figwidth()  # type: ignore[union-attr]
    set_ticks(axes.xaxis, max_ticks=5 if inches > 2 else 3)
    set_ticks(axes.yaxis, max_ticks=6 if inches > 2 else 5)
    axes.grid(True)
    return True


def set_ticks(axis: Axis, max_ticks: int) -> None:
    """Round ticks within the axis' present limits, without matplotlib's slow mathtext."""
    axis.set_major_formatter(FuncFormatter(tick_text))
    axis.set_minor_locator(NullLocator())
    low, high = axis.get_view_interval()
    if axis.get_scale() != "log" or high < 4 * low:
        axis.set_major_locator(MaxNLocator(max_ticks, steps=[1, 2, 2.5, 5, 10]))
        return
    powers = range(math.floor(math.log10(low)), min(math.ceil(math.log10(high)), 307) + 1)
    for multiples in ((1, 2, 5), (1, 3), (1,)):
        ticks = [multiple * 10.0**power for power in powers for multiple in multiples]
        ticks = [tick for tick in ticks if low <= tick <= high]
        if len(ticks) <= max_ticks:
            break
    axis.set_ticks(ticks[:: math.ceil(len(ticks) / max_ticks) or 1])
    if not all(map(_is_written_plainly, ticks)):
        axis.set_major_formatter(FuncFormatter(_power_text))


def write_units(axis: Axis, name: str) -> None:
    """If `name`, a cost or a setting's key path, counts bytes: write the ticks in kB, MB or GB.

    The unit is added to the axis' title, so call this after setting that and the limits.
    """
    _, high = axis.get_view_interval()
    unit = next((unit for unit, size in BYTE_UNITS.items() if high >= 2 * size), None)
    if unit and name.rpartition(".")[2] == "bytes":
        axis.set_major_formatter(lambda value, _: tick_text(value / BYTE_UNITS[unit]))
        axis.set_label_text(f"{axis.get_label_text()} ({unit})")


def tick_text(value: float, _position: int | None = None) -> str:
    return f"{value:,.6g}" if _is_written_plainly(value) else _power_text(value)


def _is_written_plainly(value: float) -> bool:
    return value == 0 or 1e-3 <= abs(value) < 1e5


def _power_text(value: float, _position: int | None = None) -> str:
    """0.0002 as 2×10⁻⁴."""
    mantissa, _, exponent = f"{value:.4e}".partition("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if float(mantissa) == 1 else f"{float(mantissa):g}×{power}"
