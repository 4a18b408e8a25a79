"""Bases: a volume as one real matrix for each degree, and back."""

from oe_framework.basis.base import Basis, Coefficients, Expansion
from oe_framework.basis.prolate import Prolate
from oe_framework.basis.spherical_bessel import SphericalBessel

__all__ = ["Basis", "Coefficients", "Expansion", "Prolate", "SphericalBessel"]
