"""Made-up molecules and simulated particles."""

from oe_framework.simulation.microscope import Microscope, Simulation, project
from oe_framework.simulation.phantom import copies_of, phantom

__all__ = ["Microscope", "Simulation", "copies_of", "phantom", "project"]
