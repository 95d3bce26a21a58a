"""Exact solutions of the scalar wave equation for clouds of particles. They share no code with the renderer.

Positions and directions are rows of x, y, z; in 2D, y is 0. Fields follow docs/conventions.md.
"""

from .ensemble import Moments, Species, ensemble
from .foldy_lax import point_amplitude, scatter_3d
from .multipoles import cylinder_coefficients, scatter_2d

__all__ = ["Moments", "Species", "cylinder_coefficients", "ensemble", "point_amplitude", "scatter_2d", "scatter_3d"]
