"""A list of Gaussian beams: its data, and its waves and rays in free space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, Column, grid_clusters, plane_basis, spaced_indices
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.paths.free_waves import Profile, Wave, profile_of
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import Footprint, defocus_range
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings

WIDEST_DIVERGENCE = 0.2  # wavelength / (pi waist), of a beam that is summed as a whole
WIDEST_APERTURE = 0.5  # beyond which polarisation matters
_MOST_DEFOCUS_RANGES = 256

Axes = TypeVar("Axes", bound="BeamAxes")


@dataclass(frozen=True, kw_only=True)
class BeamAxes(Endpoints):
    """The field at a focus is e^(-r^2 / waist^2). Rows with a waist of 0 are plain directions or points."""

    waist: Array
    focus: Array

    def take(self: Axes, rows: Array | slice) -> Axes:
        return replace(super().take(rows), waist=self.waist[rows], focus=self.focus[rows])

    @property
    def fingerprint_items(self) -> tuple[Any, ...]:
        return *super().fingerprint_items, "beams", self.waist, self.focus

    @property
    def centres(self) -> Array | None:
        return self.focus if self.waist.any() else None

    @property
    def place_count(self) -> int:
        return (
            len(self)
            if self.is_point.any() or not self.waist.any()
            else len(grid_clusters(self.focus, self.waist.max())[0])
        )

    def as_beamlets(self) -> tuple[BeamAxes, csr_array | None]:
        """The Gaussian beams of which the rows are sums, and rows x beams of weights. None means one beam a row."""
        return self, None

    def divergences(self, wavelength: float) -> Array:
        return wavelength / (np.pi * np.where(self.waist > 0, self.waist, np.inf))


def beam_footprints(beams: BeamAxes, wavelength: float, boundary: Boundary, drift: float) -> Array:
    """None for rows that are no beams. In a long list, those that are alike share their distance from the bodies."""
    rows, footprints = np.flatnonzero(beams.waist), np.full(len(beams), None)
    if not len(rows):
        return footprints
    own = beams.take(rows)
    some = spaced_indices(len(own), _MOST_DEFOCUS_RANGES)
    ranges = np.array([defocus_range(boundary, own.focus[row, None], own.vectors[row]) for row in some])
    radii = np.hypot(own.waist[:, None], own.divergences(wavelength)[:, None] * ranges[own.nearest_among(some)])
    frames = plane_basis(own.vectors, boundary.dimension)
    for row, focus, frame, (near, far) in zip(rows, own.focus, frames, radii, strict=True):
        footprints[row] = Footprint(focus, frame, np.full(2, drift), (near, far))
    return footprints


def gaussian_areas(waist: Array, dimension: int) -> Array:
    """The power of each beam for an irradiance of 1; infinite without a waist."""
    return np.where(waist > 0, (np.sqrt(np.pi / 2) * waist) ** (dimension - 1), np.inf)


@profile_of.register(BeamAxes)
def _profile(beams: BeamAxes, problem: Problem) -> Profile | None:
    return BeamProfile(beams.waist, beams.focus, problem.settings) if beams.waist.any() else None


def joined_axes(parts: Sequence[Endpoints]) -> BeamAxes:
    """Any endpoints as one list of beams. Those that are no beams get a waist of 0."""
    waist = np.concatenate([part.waist if isinstance(part, BeamAxes) else np.zeros(len(part)) for part in parts])
    focus = np.concatenate([0 * part.vectors if part.centres is None else part.centres for part in parts])
    return BeamAxes(**vars(Endpoints.join(parts)), waist=waist, focus=focus)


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
