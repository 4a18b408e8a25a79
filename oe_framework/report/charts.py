"""The report's four charts, as one SVG. Matplotlib would take a sixth of a run to load and draw."""

from collections.abc import Mapping, Sequence
from typing import Literal

import attrs
import numpy as np

from oe_framework.autocorrelation.diagnostics import Diagnostics
from oe_framework.maths.arrays import Array
from oe_framework.report.markup import data_address, png
from oe_framework.validation.fsc import ShellCorrelation

_WIDTH, _HEIGHT = 380, 200  # Of one chart's frame.
_LEFT, _TOP, _ACROSS, _DOWN = 64, 50, 480, 310  # The first frame's corner, and the next ones'.
_STROKES = {
    "solid": 'stroke="#1f66b0" stroke-width="2"',
    "dashed": 'stroke="#8c8c8c" stroke-width="2" stroke-dasharray="7 4"',
    "dots": 'stroke="black" stroke-width="5" stroke-linecap="round"',
}
_SHADES = np.array([(40, 20, 90), (50, 105, 145), (50, 180, 125), (250, 230, 40)])
_MOST_TICKS = 6


@attrs.frozen(eq=False)
class _Curve:
    label: str
    style: Literal["solid", "dashed", "dots"]
    frequencies: Array
    values: Array


def diagnostics_svg(diagnostics: Diagnostics, curve: ShellCorrelation, limit: float) -> bytes:
    """Draw the fit, the half-set curve, the noise and the views. `limit` is the band's, in 1/Å."""
    k, shown = diagnostics.frequencies, (curve.frequencies > 0) & (curve.frequencies <= limit)
    fit = (
        _Curve("particles", "dots", k, diagnostics.measured_power),
        _Curve("homolog", "dashed", k, diagnostics.homolog_power),
        _Curve("map", "solid", k, diagnostics.map_power),
    )
    halves = (
        _Curve("FSC", "solid", curve.frequencies[shown], curve.values[shown]),
        _Curve("0.143", "dashed", np.array([0, limit]), np.full(2, 0.143)),
    )
    noise = (
        _Curve("image corners", "dashed", k, diagnostics.corner_noise),
        _Curve("fitted", "solid", k, diagnostics.fitted_noise),
    )
    charts = (
        _line_chart("Fit of the model to the data", "signal power / noise power", fit, limit),
        _line_chart("Agreement of the half sets' differences", "correlation", halves, limit, top=1),
        _line_chart("Noise spectrum", "power", noise, limit),
        _view_chart(diagnostics.view_density),
    )
    placed = "".join(
        f'<g transform="translate({_LEFT + n % 2 * _ACROSS} {_TOP + n // 2 * _DOWN})">{chart}</g>'
        for n, chart in enumerate(charts)
    )
    width, height = 2 * _ACROSS, 2 * _DOWN
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13">'
        f'<rect width="100%" height="100%" fill="white"/>{placed}</svg>'
    ).encode()


def round_ticks(low: float, high: float) -> Array:
    """Return a few round numbers, evenly spaced, from `low` or below to `high` or above."""
    span = (high - low) or 1.0
    steps = 10 ** np.floor(np.log10(span / _MOST_TICKS)) * np.array([1, 2, 5, 10])
    step = steps[span / steps <= _MOST_TICKS][0]
    first, last = np.floor(low / step), np.ceil((low + span) / step)
    return np.arange(first, last + 1) * step + 0.0  # Not −0.


def _line_chart(
    title: str, label: str, curves: Sequence[_Curve], limit: float, top: float = 0.0
) -> str:
    values = np.concatenate([[0, top], *(curve.values for curve in curves)])
    values = values[np.isfinite(values)]
    ticks = round_ticks(values.min(), values.max())

    def heights(values: Array) -> Array:
        return _HEIGHT * (ticks[-1] - values) / (ticks[-1] - ticks[0])

    parts, left = [], 0
    for curve in curves:
        points = np.column_stack([_WIDTH * curve.frequencies / limit, heights(curve.values)])
        parts.append(_path(points[np.isfinite(curve.values)], curve.style))
        sample = [(left + 2, -13), (left + 11, -13), (left + 20, -13)]
        parts += _path(np.array(sample), curve.style), _text(curve.label, left + 27, -9, "start")
        left += 45 + 7 * len(curve.label)
    shares = np.linspace(0, 1, 6)
    across = {_WIDTH * at: f"{1 / (at * limit):.3g}" if at else "∞" for at in shares}
    down = {y: f"{tick:.4g}" for y, tick in zip(heights(ticks), ticks, strict=True)}
    return _frame(title, "resolution (Å)", across, label, down) + "".join(parts)


def _view_chart(density: Array) -> str:
    """`density` is (tilts, rots), over 0 to 90° and −180 to 180°."""
    most, left = max(2.0, float(density.max())), _WIDTH - 170
    across = {_WIDTH * (rot / 360 + 0.5): str(rot) for rot in range(-180, 181, 90)}
    down = {_HEIGHT * tilt / 90: str(tilt) for tilt in range(0, 91, 30)}
    return (
        _shaded(density / most, 0, 0, _WIDTH, _HEIGHT)
        + _frame("Density of views (1 is even)", "rot (°)", across, "tilt (°)", down)
        + _shaded(np.linspace(0, 1, 32)[None], left, -19, 140, 11)
        + _text("0", left - 5, -9, "end")
        + _text(f"{most:.2g}", left + 145, -9, "start")
    )


def _frame(
    title: str, x_label: str, across: Mapping[float, str], y_label: str, down: Mapping[float, str]
) -> str:
    """Draw the axes. `across` and `down` have each tick's text, by its place."""
    lines = f"M0 0V{_HEIGHT}H{_WIDTH}"
    lines += "".join(f"M{x:.1f} {_HEIGHT}v5" for x in across)
    lines += "".join(f"M0 {y:.1f}h-5" for y in down)
    texts = [_text(text, x, _HEIGHT + 19) for x, text in across.items()]
    texts += [_text(text, -8, y + 4, "end") for y, text in down.items()]
    return (
        f'<path d="{lines}" fill="none" stroke="black"/>{"".join(texts)}'
        f'<g font-size="16">{_text(title, 0, -30, "start")}</g>'
        f"{_text(x_label, _WIDTH / 2, _HEIGHT + 39)}"
        f'<g transform="rotate(-90)">{_text(y_label, -_HEIGHT / 2, -48)}</g>'
    )


def _path(points: Array, style: str) -> str:
    places = [f"{x:.1f} {y:.1f}" for x, y in points]
    moves = "h0M".join(places) + "h0" if style == "dots" else "L".join(places)
    return f'<path d="M{moves}" fill="none" {_STROKES[style]}/>' if places else ""


def _text(text: str, x: float, y: float, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{text}</text>'


def _shaded(shares: Array, x: int, y: int, width: int, height: int) -> str:
    stops = np.linspace(0, 1, len(_SHADES))
    pixels = np.stack([np.interp(shares, stops, channel) for channel in _SHADES.T], axis=-1)
    return (
        f'<image x="{x}" y="{y}" width="{width}" height="{height}" preserveAspectRatio="none" '
        f'href="{data_address(png(pixels.astype(np.uint8)), "png")}"/>'
    )
