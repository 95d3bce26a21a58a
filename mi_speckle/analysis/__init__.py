"""Statistics of results and images, in NumPy. docs/functions.md lists the functions."""

from mi_speckle.analysis.dynamics import diffusing_wave_g1, expose, exposure_contrast, g1, g2, spectral_correlation
from mi_speckle.analysis.images import autocorrelation, contrast, flow_index, local_contrast, record, retrieve_phase
from mi_speckle.analysis.matrices import enhancement, phase_conjugate, singular_values, transmission_matrix
from mi_speckle.analysis.oct import a_scan, b_scan
from mi_speckle.analysis.statistics import (
    correlation,
    diffusion_memory,
    gaussian_fields,
    half_width,
    intensity_covariance,
    memory_curve,
)
from mi_speckle.analysis.tissue import half_space_g1, measured_g2, time_of_flight

__all__ = [
    "a_scan",
    "autocorrelation",
    "b_scan",
    "contrast",
    "correlation",
    "diffusing_wave_g1",
    "diffusion_memory",
    "enhancement",
    "expose",
    "exposure_contrast",
    "flow_index",
    "g1",
    "g2",
    "gaussian_fields",
    "half_space_g1",
    "half_width",
    "intensity_covariance",
    "local_contrast",
    "measured_g2",
    "memory_curve",
    "phase_conjugate",
    "record",
    "retrieve_phase",
    "singular_values",
    "spectral_correlation",
    "time_of_flight",
    "transmission_matrix",
]
