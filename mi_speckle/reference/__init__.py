"""Exact solutions of the scalar wave equation for clouds of particles. They share no code with the renderer.

Positions and directions are rows of x, y, z; in 2D, y is 0. Fields follow docs/conventions.md.
"""

from mi_speckle.reference.box import box_covariance
from mi_speckle.reference.ensemble import Moments, Species, ensemble
from mi_speckle.reference.solvers import cylinder_coefficients, point_amplitude, scatter_2d, scatter_3d

__all__ = [
    "Moments",
    "Species",
    "box_covariance",
    "cylinder_coefficients",
    "ensemble",
    "point_amplitude",
    "scatter_2d",
    "scatter_3d",
]
