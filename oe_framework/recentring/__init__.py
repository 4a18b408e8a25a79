"""Centring and cleaning raw picks, without poses."""

from oe_framework.recentring.loop import Recentred, centring_error, recentre

__all__ = ["Recentred", "centring_error", "recentre"]
