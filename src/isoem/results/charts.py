"""Small SVG charts, for report.html and for the plot of `isoem evaluate`. All text is escaped here.

Sizes and positions are in pixels, with x from the left and y from the top.
"""

import math
from html import escape
from typing import NamedTuple

import numpy as np

COLOURS = ("#0b6e99", "#d9730d", "#0f7b6c", "#ad1a72", "#6940a5", "#8a7a00", "#555555", "#e03e3e", "#3aa0d8")
WIDTH = 420  # of every chart
HEIGHT = 250  # of a line chart
_TEXT_STYLE = 'font-family="sans-serif" font-size="11" fill="#333"'

# The margins around a line chart's plotting area.
_LEFT = 58  # for the y axis
_RIGHT = 16
_TOP = 26  # for the legend
_BOTTOM = 42  # for the x axis
_PLOT_WIDTH = WIDTH - _LEFT - _RIGHT
_PLOT_HEIGHT = HEIGHT - _TOP - _BOTTOM

_EPSILON = 1e-9  # in an axis's units: allows for rounding, and keeps ranges and logarithms off 0
_TICK_STEPS = 5  # an axis is cut into about this many steps
_LOG_TICKS = range(-9, 12)  # the powers of ten that a logarithmic axis may show
_MANY_DOTS = 100  # more dots than this are drawn small and faint, since they overlap
_LEGEND_KEY_WIDTH = 22  # an entry's coloured square and the gaps around it
_CHARACTER_WIDTH = 6  # a rough mean at the font's size

_BAR_MARGIN = 130  # on each side of a bar chart: names on the left, figures on the right
_BAR_PITCH = 22  # from the top of one bar to the top of the next
_TITLE_HEIGHT = 26  # added to each chart of a sheet


class Series(NamedTuple):
    """One set of points in a line chart."""

    name: str  # for the legend
    x: np.ndarray
    y: np.ndarray
    style: str = "line"  # "line", "dots" or "both"


class _Axes(NamedTuple):
    """The ranges of a line chart. On a logarithmic x axis, `x_low`, `x_high` and `x_ticks` are log10 of the data."""

    log_x: bool
    x_low: float
    x_high: float
    x_ticks: np.ndarray
    y_ticks: np.ndarray  # the first and last are the ends of the axis

    def x_pixels(self, x: np.ndarray) -> np.ndarray:
        return _LEFT + (x - self.x_low) / (self.x_high - self.x_low) * _PLOT_WIDTH

    def y_pixels(self, y: np.ndarray) -> np.ndarray:
        y_low = self.y_ticks[0]
        y_high = self.y_ticks[-1]
        return HEIGHT - _BOTTOM - (y - y_low) / (y_high - y_low) * _PLOT_HEIGHT


def line_chart(series: list[Series], x_label: str, y_label: str, log_x: bool = False, from_zero: bool = True) -> str:
    """An <svg> element of the series, with a legend if there are several. `from_zero` starts the y axis at 0."""
    axes = _axes_for(series, log_x, from_zero)
    elements = _axis_elements(axes, x_label, y_label)
    legend_x = float(_LEFT)
    for i, one_series in enumerate(series):
        colour = COLOURS[i % len(COLOURS)]
        elements += _series_elements(one_series, axes, colour)
        if len(series) > 1:
            elements.append(f'<rect x="{legend_x}" y="6" width="9" height="9" fill="{colour}"/>')
            elements.append(_text(legend_x + 12, 14, one_series.name, anchor="start"))
            legend_x += _LEGEND_KEY_WIDTH + _CHARACTER_WIDTH * len(one_series.name)
    return _svg(elements, WIDTH, HEIGHT)


def bar_chart(counts: dict[str, float]) -> str:
    """An <svg> element with a horizontal bar for each count, as long as its share of their sum."""
    total = max(sum(counts.values()), 1)
    full_length = WIDTH - 2 * _BAR_MARGIN
    elements = []
    for i, (name, count) in enumerate(counts.items()):
        top = 8 + _BAR_PITCH * i
        baseline = top + 12
        length = full_length * count / total
        elements += [
            f'<rect x="{_BAR_MARGIN}" y="{top}" width="{max(length, 1):.1f}" height="15" fill="{COLOURS[0]}"/>',
            _text(_BAR_MARGIN - 8, baseline, name, anchor="end"),
            _text(_BAR_MARGIN + length + 6, baseline, f"{count / total:.1%}  ({count:,.0f})", anchor="start"),
        ]
    return _svg(elements, WIDTH, 12 + _BAR_PITCH * len(counts))


def chart_sheet(charts: dict[str, str], columns: int = 2) -> str:
    """An SVG file with line charts in a grid. The keys of `charts` are their titles."""
    row_height = HEIGHT + _TITLE_HEIGHT
    elements = ['<rect width="100%" height="100%" fill="white"/>']
    for i, (title, chart) in enumerate(charts.items()):
        row, column = divmod(i, columns)
        left = WIDTH * column
        top = row_height * row
        elements.append(f'<g font-weight="bold">{_text(left + WIDTH / 2, top + 18, title)}</g>')
        elements.append(f'<g transform="translate({left} {top + 24})">{chart}</g>')
    n_columns = min(columns, len(charts))
    n_rows = math.ceil(len(charts) / columns)
    return _svg(elements, WIDTH * n_columns, row_height * n_rows) + "\n"


def _axes_for(series: list[Series], log_x: bool, from_zero: bool) -> _Axes:
    """Axes that hold all the points. The x axis ends with the data, and the y axis at round numbers."""
    all_x = np.concatenate([_on_x_axis(one_series.x, log_x) for one_series in series])
    all_y = np.concatenate([one_series.y for one_series in series])
    y_ticks = _round_ticks(0 if from_zero else all_y.min(), all_y.max())
    x_low = all_x.min()
    x_high = max(all_x.max(), x_low + _EPSILON)
    candidates = np.array(_LOG_TICKS, float) if log_x else _round_ticks(x_low, x_high)
    in_range = (candidates >= x_low - _EPSILON) & (candidates <= x_high + _EPSILON)
    return _Axes(log_x=log_x, x_low=x_low, x_high=x_high, x_ticks=candidates[in_range], y_ticks=y_ticks)


def _on_x_axis(x: np.ndarray, log_x: bool) -> np.ndarray:
    """The values in the units of the x axis."""
    return np.log10(np.maximum(x, _EPSILON)) if log_x else np.asarray(x, float)


def _round_ticks(low: float, high: float) -> np.ndarray:
    """Two or more evenly spaced numbers that cover a range. Their step is 1, 2 or 5 times a power of ten."""
    least_step = max(high - low, _EPSILON) / _TICK_STEPS
    power_of_ten = 10 ** np.floor(np.log10(least_step))
    step = next(factor * power_of_ten for factor in (1, 2, 5, 10) if factor * power_of_ten >= least_step)
    first = np.floor(low / step + _EPSILON)
    last = max(np.ceil(high / step - _EPSILON), first + 1)
    return np.arange(first, last + 1) * step


def _axis_elements(axes: _Axes, x_label: str, y_label: str) -> list[str]:
    """The horizontal grid lines, the ticks' numbers and the two labels."""
    elements = []
    for tick, y in zip(axes.y_ticks, axes.y_pixels(axes.y_ticks), strict=True):
        elements.append(f'<path d="M{_LEFT} {y:.1f}H{WIDTH - _RIGHT}" stroke="#e2e2e2"/>')
        elements.append(_text(_LEFT - 6, y + 4, f"{tick:,.6g}", anchor="end"))
    for tick, x in zip(axes.x_ticks, axes.x_pixels(axes.x_ticks), strict=True):
        value = 10.0**tick if axes.log_x else tick
        elements.append(_text(x, HEIGHT - _BOTTOM + 16, f"{value:,.6g}"))
    centre_x = _LEFT + _PLOT_WIDTH / 2
    centre_y = _TOP + _PLOT_HEIGHT / 2
    elements.append(_text(centre_x, HEIGHT - 8, x_label))
    elements.append(f'<g transform="translate(12 {centre_y}) rotate(-90)">{_text(0, 0, y_label)}</g>')
    return elements


def _series_elements(series: Series, axes: _Axes, colour: str) -> list[str]:
    """The line of a series, its dots, or both."""
    x_pixels = axes.x_pixels(_on_x_axis(series.x, axes.log_x))
    y_pixels = axes.y_pixels(series.y)
    points = list(zip(x_pixels, y_pixels, strict=True))
    elements = []
    if series.style != "dots":
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        elements.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
    if series.style != "line":
        dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in points)  # a line of length 0 with round ends is a dot
        dot_style = 'stroke-width="2" opacity="0.4"' if len(points) > _MANY_DOTS else 'stroke-width="6"'
        elements.append(f'<path d="{dots}" stroke="{colour}" stroke-linecap="round" {dot_style}/>')
    return elements


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    """A <text> element with its baseline at `y`. `anchor` says which part is at `x`: start, middle or end."""
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {_TEXT_STYLE}>{escape(text)}</text>'


def _svg(elements: list[str], width: int, height: int) -> str:
    frame = f'width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" role="img" {frame}>{"".join(elements)}</svg>'
