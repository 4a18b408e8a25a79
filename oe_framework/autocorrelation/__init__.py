"""From the images' covariance to the molecule's autocorrelation."""

from oe_framework.autocorrelation.base import Autocorrelation, AutocorrelationModel
from oe_framework.autocorrelation.conditions import Condition
from oe_framework.autocorrelation.fitted import Fitted
from oe_framework.autocorrelation.kam import Kam
from oe_framework.autocorrelation.measured import MeasuredAutocorrelation

__all__ = [
    "Autocorrelation",
    "AutocorrelationModel",
    "Condition",
    "Fitted",
    "Kam",
    "MeasuredAutocorrelation",
]
