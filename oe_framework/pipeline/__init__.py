"""The steps of one run, in order. `Reconstructor` is their public face."""

from oe_framework.pipeline.inputs import Inputs
from oe_framework.pipeline.steps import Pipeline

__all__ = ["Inputs", "Pipeline"]
