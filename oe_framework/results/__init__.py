"""The result of a run, its files and its report."""

from oe_framework.results.result import Result

__all__ = ["Result"]
