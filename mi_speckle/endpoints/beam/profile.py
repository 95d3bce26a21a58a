"""A Gaussian beam in free space, for photons: its wave at a point, and its rays."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column
from mi_speckle.paths.free_waves import Wave
from mi_speckle.problem.settings import Settings


class BeamProfile:
    def __init__(self, waist: Array, focus: Array, settings: Settings):
        self._waists, self._foci, self._sides = waist, focus, settings.dimension - 1
        self._waist, self._focus = Column(mi.Float64, waist), Column(mi.Vector3d, focus)
        self._rayleigh = Column(mi.Float64, np.pi * waist**2 / settings.wavelength)
        self._wavelength = dr.opaque(mi.Float64, settings.wavelength)

    def wave(self, endpoint: mi.UInt32, point: mi.Vector3d, plain: Wave) -> Wave:
        return dr.select(self._waist[endpoint] > 0, self._beam(endpoint, point, -plain.direction), plain)

    def powers(self, plain: Array) -> Array:
        return np.where(self._waists > 0, (np.sqrt(np.pi / 2) * self._waists) ** self._sides, plain)

    def centres(self, plain: Array) -> Array:
        return np.where(self._waists[:, None] > 0, self._foci, plain)

    def scatter(self, endpoint: mi.UInt32, plain: mi.Float64, rng: mi.PCG32) -> tuple[mi.Float64, mi.Float64]:
        """From the beam's Wigner function: independent Gaussians in place, at the focus, and in direction."""
        waist, (place, slope) = self._waist[endpoint], (mi.Float64(rng.next_float32_normal()) / 2 for _ in range(2))
        return dr.select(waist > 0, (place * waist, slope * self._wavelength / (dr.pi * waist)), (plain, mi.Float64(0)))

    def _beam(self, endpoint: mi.UInt32, point: mi.Vector3d, axis: mi.Vector3d) -> Wave:
        """The paraxial beam, but with spherical wavefronts, so that a tight focus has the right rays."""
        offset, rayleigh = point - self._focus[endpoint], self._rayleigh[endpoint]
        along = dr.dot(offset, axis)
        across = offset - axis * along
        squared, narrowing = dr.squared_norm(across), rayleigh**2 / (along**2 + rayleigh**2)
        curvature = along * narrowing / rayleigh**2
        profile = dr.exp(-mi.Float(squared * narrowing / self._waist[endpoint] ** 2))
        return Wave(
            direction=-dr.normalize(axis + across * curvature),
            distance=mi.Float64(dr.inf),
            index=mi.Float64(1),
            amplitude=profile * mi.Float(narrowing) ** (self._sides / 4),
            path=along + squared * curvature / (1 + dr.sqrt(1 + squared * curvature**2)),
            gouy_turns=mi.Float64(dr.atan(mi.Float(along / rayleigh))) * (-self._sides / 2 / dr.two_pi),
            curvature=curvature,
        )
