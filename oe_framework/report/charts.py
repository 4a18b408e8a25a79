"""The report's charts, as SVG. Matplotlib would take a sixth of a run to load and draw."""

from collections.abc import Mapping, Sequence
from typing import Literal

import attrs
import numpy as np

from oe_framework.autocorrelation.diagnostics import Diagnostics
from oe_framework.data.fsc import ShellCorrelation
from oe_framework.maths.arrays import Array
from oe_framework.report.markup import png

_WIDTH, _HEIGHT = 380, 200  # Of one chart's frame.
_LEFT, _TOP, _ACROSS, _DOWN = 76, 62, 480, 315  # The frame's corner, and the whole chart's size.
_STROKES = {
    "solid": 'stroke="#1f66b0" stroke-width="2"',
    "dashed": 'stroke="#8c8c8c" stroke-width="2" stroke-dasharray="7 4"',
    "dots": 'stroke="black" stroke-width="5" stroke-linecap="round"',
}
_SHADES = np.array([(40, 20, 90), (50, 105, 145), (50, 180, 125), (250, 230, 40)])
_FONT = 'font-family="sans-serif" font-size="16"'
_MOST_TICKS = 6
_RARE_VIEW = 0.3  # Of an even density.


@attrs.frozen(eq=False)
class _Curve:
    label: str
    style: Literal["solid", "dashed", "dots"]
    frequencies: Array
    values: Array


def charts(
    diagnostics: Diagnostics, curve: ShellCorrelation | None, posed_views: Array | None
) -> list[tuple[bytes, str]]:
    """Return each chart as an SVG, with what to look for in it. `curve` is the half sets'."""
    found = [_fit(diagnostics, has_map=curve is not None), _noise(diagnostics)]
    found += [] if curve is None else [_half_sets(curve)]
    found.append(_views(diagnostics.view_density, posed_views))
    frame = f'width="{_ACROSS}" height="{_DOWN}" viewBox="{-_LEFT} {-_TOP} {_ACROSS} {_DOWN}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {frame} {_FONT}>'
    return [(f"{opening}{chart}</svg>".encode(), words) for chart, words in found]


def _fit(diagnostics: Diagnostics, *, has_map: bool) -> tuple[str, str]:
    k, measured = diagnostics.frequencies, diagnostics.measured_power
    curves = [
        _Curve("particles", "dots", k, measured),
        _Curve("homolog", "dashed", k, diagnostics.homolog_power),
        *[_Curve("fitted map", "solid", k, diagnostics.map_power)] * has_map,
    ]
    miss = np.abs(curves[-1].values - measured).sum() / (np.abs(measured).sum() + 1e-30)
    return (
        _line_chart("Fit to the second moments", "signal / noise, in power", curves),
        f"A good model's curve follows the particles' points, to within about 20%. Here that of "
        f"the {curves[-1].label} misses by {miss:.0%}. Crowded or faint picks miss more.",
    )


def _noise(diagnostics: Diagnostics) -> tuple[str, str]:
    k, corners, fitted = diagnostics.frequencies, diagnostics.corner_noise, diagnostics.fitted_noise
    curves = _Curve("image corners", "dashed", k, corners), _Curve("fitted", "solid", k, fitted)
    ratio = fitted[len(k) // 2 :].sum() / (corners[len(k) // 2 :].sum() + 1e-30)
    return (
        _line_chart("Noise spectrum", "power", curves),
        "The two should meet on the right. Ice and neighbours part them on the left. Here the "
        f"fitted noise on the right is {ratio:.0%} of the corners'.",
    )


def _half_sets(curve: ShellCorrelation) -> tuple[str, str]:
    k, values = curve.frequencies[1:], curve.values[1:]
    curves = _Curve("FSC", "solid", k, values), _Curve("0.143", "dashed", k, 0 * k + 0.143)
    falls = "falls below it early" if values[: -len(k) // 5].min(initial=1) < 0.143 else "does"
    return (
        _line_chart("Agreement of the half sets' differences", "correlation", curves),
        "A difference that both half sets show in detail stays above the dashed line for most of "
        f"the band. This one {falls}.",
    )


def _views(fitted: Array, posed: Array | None) -> tuple[str, str]:
    density = fitted if posed is None else posed
    areas = np.sin(np.linspace(0, np.pi / 2, len(density)))
    rare = np.average((density < _RARE_VIEW).mean(axis=1), weights=areas)
    source = "fitted to the second moments, and rough" if posed is None else "from the poses"
    return (
        _view_chart(density),
        f"These are {source}. Even views are 1 everywhere, and a dark band does no harm if a "
        f"bright one goes all round. Here {rare:.0%} of all directions are under {_RARE_VIEW}.",
    )


def round_ticks(low: float, high: float) -> Array:
    """Return a few round numbers, evenly spaced, from `low` or below to `high` or above."""
    span = (high - low) or 1.0
    steps = 10 ** np.floor(np.log10(span / _MOST_TICKS)) * np.array([1, 2, 5, 10])
    step = steps[span / steps <= _MOST_TICKS][0]
    first, last = np.floor(low / step), np.ceil((low + span) / step)
    return np.arange(first, last + 1) * step + 0.0  # Not −0.


def _line_chart(title: str, label: str, curves: Sequence[_Curve]) -> str:
    limit = float(curves[0].frequencies.max(initial=1e-9))
    values = np.concatenate([[0], *(curve.values for curve in curves)])
    values = values[np.isfinite(values)]
    ticks = round_ticks(values.min(), values.max())

    def heights(values: Array) -> Array:
        return _HEIGHT * (ticks[-1] - values) / (ticks[-1] - ticks[0])

    parts, left = [], 0.0
    for curve in curves:
        points = np.column_stack([_WIDTH * curve.frequencies / limit, heights(curve.values)])
        parts.append(_path(points[np.isfinite(curve.values)], curve.style))
        sample = [(left + 2, -13), (left + 11, -13), (left + 20, -13)]
        parts += _path(np.array(sample), curve.style), _text(curve.label, left + 27, -9, "start")
        left += 42 + 8.5 * len(curve.label)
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
    texts = [_text(text, x, _HEIGHT + 22) for x, text in across.items()]
    texts += [_text(text, -8, y + 4, "end") for y, text in down.items()]
    return (
        f'<path d="{lines}" fill="none" stroke="black"/>{"".join(texts)}'
        f'<g font-size="18">{_text(title, 0, -38, "start")}</g>'
        f"{_text(x_label, _WIDTH / 2, _HEIGHT + 46)}"
        f'<g transform="rotate(-90)">{_text(y_label, -_HEIGHT / 2, -58)}</g>'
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
        f'href="{png(pixels.astype(np.uint8))}"/>'
    )
