"""Bessel functions by their integrals: for many orders at once, far quicker than SciPy's."""

import attrs
import numpy as np

from oe_framework.maths.arrays import TAU, Array, gauss_legendre

_STEP = 0.125  # Cubics between values this close are good to 1e-5.


def bessel(orders: Array, x: Array) -> Array:
    """Return J_m(x) by Bessel's integral, exact to rounding."""
    waves = orders.max() + x.max()
    count = int(waves / 2 + 3 * np.cbrt(waves)) + 16
    angles = (np.arange(count) + 0.5) * np.pi / count
    return np.cos(orders[..., None] * angles - x[..., None] * np.sin(angles)).mean(axis=-1)


def spherical_bessels(max_degree: int, x: Array) -> Array:
    """Return (degrees, *x.shape): j_l(x), from the Legendre series of exp(i x t)."""
    reach = x.max()
    t, analysis = _legendre_analysis(max_degree, reach + 12 * np.cbrt(reach))
    phases = np.multiply.outer(t, x)
    series = np.tensordot(analysis, np.cos(phases) + np.sin(phases), 1)
    return (series.T * (-1.0) ** (np.arange(max_degree + 1) // 2)).T


def scaled_modified_bessels(max_degree: int, x: Array) -> Array:
    """Return (degrees, *x.shape): exp(−x) i_l(x), from the Legendre series of exp(x (t − 1))."""
    t, analysis = _legendre_analysis(max_degree, 8 * np.sqrt(x.max()))
    return np.tensordot(analysis, np.exp(np.multiply.outer(t - 1, x)), 1)


def _legendre_analysis(max_degree: int, content_degree: float) -> tuple[Array, Array]:
    """Return nodes t, and the matrix that takes f(t) to the mean of P_l f over [−1, 1]."""
    t, weights = gauss_legendre(int(max_degree + content_degree) // 2 + 8, -1, 1)
    return t, np.polynomial.legendre.legvander(t, max_degree).T * weights / 2


@attrs.frozen(eq=False)
class BesselTable:
    """`values` is (orders, points): J_m(x), from one step before x = 0."""

    values: Array

    @classmethod
    def up_to(cls, limit: float) -> "BesselTable":
        """Tabulate every order and x up to `limit`, as the Fourier series of exp(i x sin θ)."""
        x = np.arange(-1, limit / _STEP + 4) * _STEP
        count = 32 * (int(2.2 * limit) // 32 + 2)
        phase = np.outer(x, np.sin(np.arange(count) * TAU / count))
        series = np.fft.rfft(np.cos(phase) + np.sin(phase), norm="forward")[:, : int(limit) + 1]
        return cls(np.ascontiguousarray((series.real - series.imag).T))

    def at(self, orders: Array, x: Array) -> Array:
        """Return J_m(x), for orders and x that broadcast together."""
        cell = (x / _STEP).astype(np.intp)
        t = x / _STEP - cell
        cell = cell + orders * self.values.shape[1]
        a, b, c, d = (self.values.ravel()[step:].take(cell) for step in range(4))
        outer = (d * (t + 1) - a * (t - 2)) * t * (t - 1) / 6
        return outer + (b * (t - 1) - c * t) * (t + 1) * (t - 2) / 2

    def roots(self) -> tuple[Array, Array]:
        """Return the order and the place of every positive root, sorted by both."""
        table = self.values
        x = (np.arange(table.shape[1]) - 1) * _STEP
        crossing = (table[:, :-1] * table[:, 1:] < 0) & (x[:-1] > np.arange(len(table))[:, None])
        orders, cells = np.nonzero(crossing)
        left, right = table[orders, cells], table[orders, cells + 1]
        found = x[cells] + _STEP * left / (left - right)
        for _ in range(2):  # Newton's method.
            values = bessel(orders, found)
            found -= values / (orders / found * values - bessel(orders + 1, found))
        return orders, found
