"""The imaging conditions: the unknowns that lie between a map and the images' moment."""

from oe_framework.autocorrelation.conditions.base import Condition, ConditionValues
from oe_framework.autocorrelation.conditions.centring import Centring
from oe_framework.autocorrelation.conditions.envelope import Envelope
from oe_framework.autocorrelation.conditions.magnification import Magnification
from oe_framework.autocorrelation.conditions.neighbours import Neighbours
from oe_framework.autocorrelation.conditions.noise import Noise
from oe_framework.autocorrelation.conditions.offset import Offset
from oe_framework.autocorrelation.conditions.shell import Shell
from oe_framework.autocorrelation.conditions.views import Views

__all__ = [
    "Centring",
    "Condition",
    "ConditionValues",
    "Envelope",
    "Magnification",
    "Neighbours",
    "Noise",
    "Offset",
    "Shell",
    "Views",
]
