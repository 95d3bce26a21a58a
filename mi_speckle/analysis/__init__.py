"""Everyday statistics on results and images, in NumPy. docs/reference.md lists them."""

from mi_speckle.analysis.dynamics import diffusing_wave_g1, expose, exposure_contrast, g1, g2, spectral_correlation
from mi_speckle.analysis.images import autocorrelation, contrast, local_contrast, retrieve_phase
from mi_speckle.analysis.statistics import (
    correlation,
    diffusion_memory,
    gaussian_fields,
    half_width,
    intensity_covariance,
    memory_curve,
)

__all__ = [
    "autocorrelation",
    "contrast",
    "correlation",
    "diffusing_wave_g1",
    "diffusion_memory",
    "expose",
    "exposure_contrast",
    "g1",
    "g2",
    "gaussian_fields",
    "half_width",
    "intensity_covariance",
    "local_contrast",
    "memory_curve",
    "retrieve_phase",
    "spectral_correlation",
]
