"""What is assumed of a surface before any data: how its heights vary with distance."""

from surfrec.priors._base import Auto, Prior
from surfrec.priors._matern import Exponential, Matern
from surfrec.priors._spectral import SelfAffine, Spectrum

__all__ = ["Auto", "Exponential", "Matern", "Prior", "SelfAffine", "Spectrum"]
