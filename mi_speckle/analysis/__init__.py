"""Everyday statistics on results and images, in NumPy. docs/analysis.md lists them."""

from .images import autocorrelation, contrast, retrieve_phase
from .statistics import correlation, diffusion_memory, gaussian_fields, half_width, intensity_covariance, memory_curve

__all__ = [
    "autocorrelation",
    "contrast",
    "correlation",
    "diffusion_memory",
    "gaussian_fields",
    "half_width",
    "intensity_covariance",
    "memory_curve",
    "retrieve_phase",
]
