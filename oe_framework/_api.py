"""The public names. The package imports this on first use, so that `oe --help` is instant."""

from oe_framework.analysis.accuracy import map_error
from oe_framework.analysis.sites import Site, State
from oe_framework.analysis.verdict import Verdict
from oe_framework.assignment import Assignment, assign
from oe_framework.autocorrelation import (
    Autocorrelation,
    AutocorrelationModel,
    Condition,
    Fitted,
    Kam,
    MeasuredAutocorrelation,
)
from oe_framework.basis import Basis, Coefficients, Expansion, Prolate, SphericalBessel
from oe_framework.comparison import compare
from oe_framework.covariance import (
    Covariance,
    CovarianceEstimator,
    Moments,
    SampleCovariance,
    ShrinkageCovariance,
)
from oe_framework.data.ctf import Ctf
from oe_framework.data.fsc import fsc
from oe_framework.data.particles import Particles
from oe_framework.data.spectrum import Spectrum
from oe_framework.data.volume import Volume
from oe_framework.estimators import (
    AnisotropicTwicing,
    CoefficientEstimator,
    Estimate,
    LeastSquares,
    LocalFit,
    Regularised,
    TruncatedTwicing,
    Twicing,
    WholeMapEstimator,
)
from oe_framework.io.mrc import write_map
from oe_framework.io.read import read_homolog, read_particles
from oe_framework.maths.band import Band
from oe_framework.maths.symmetry import Symmetry
from oe_framework.reconstructor import Reconstructor
from oe_framework.results.result import Result
from oe_framework.results.screen import Screen
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.registry import register, registered, resolve
from oe_framework.simulation import Microscope, copies_of, phantom

__all__ = [
    "AnisotropicTwicing",
    "Assignment",
    "Autocorrelation",
    "AutocorrelationModel",
    "Band",
    "Basis",
    "CoefficientEstimator",
    "Coefficients",
    "Condition",
    "Covariance",
    "CovarianceEstimator",
    "Ctf",
    "Estimate",
    "Expansion",
    "Fitted",
    "InputError",
    "Kam",
    "LeastSquares",
    "LocalFit",
    "MeasuredAutocorrelation",
    "Microscope",
    "Moments",
    "Particles",
    "Prolate",
    "Reconstructor",
    "Regularised",
    "Result",
    "SampleCovariance",
    "Screen",
    "ShrinkageCovariance",
    "Site",
    "Spectrum",
    "SphericalBessel",
    "State",
    "Symmetry",
    "TruncatedTwicing",
    "Twicing",
    "Verdict",
    "Volume",
    "WholeMapEstimator",
    "assign",
    "compare",
    "copies_of",
    "fsc",
    "map_error",
    "phantom",
    "read_homolog",
    "read_particles",
    "register",
    "registered",
    "resolve",
    "write_map",
]
