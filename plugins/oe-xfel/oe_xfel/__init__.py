"""Orthogonal extension for XFEL diffraction patterns. It has run on simulated patterns only."""

from oe_xfel.correlations import Correlations, correlate
from oe_xfel.cxi import Patterns, read_cxi
from oe_xfel.model import Xfel
from oe_xfel.reconstruction import Reconstruction, reconstruct

__all__ = [
    "Correlations",
    "Patterns",
    "Reconstruction",
    "Xfel",
    "correlate",
    "read_cxi",
    "reconstruct",
]
