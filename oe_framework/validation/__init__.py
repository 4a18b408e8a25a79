"""Figures that describe a map: its error against a truth, and its resolution."""
