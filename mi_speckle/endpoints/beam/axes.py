"""A list of Gaussian beams as data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mi_speckle.arrays import Array, grid_clusters, plane_basis, spaced_indices
from mi_speckle.endpoints.beam.profile import BeamProfile
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.paths.free_waves import Profile
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import Footprint, defocus_range
from mi_speckle.problem.problem import Problem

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
    def is_confined(self) -> bool:
        return bool(self.waist.any())

    @property
    def centres(self) -> Array | None:
        return self.focus if self.is_confined else None

    @property
    def place_count(self) -> int:
        return (
            len(self)
            if self.is_point.any() or not self.is_confined
            else len(grid_clusters(self.focus, self.waist.max())[0])
        )

    def divergences(self, wavelength: float) -> Array:
        return wavelength / (np.pi * np.where(self.waist > 0, self.waist, np.inf))

    def profile(self, problem: Problem) -> Profile | None:
        return BeamProfile(self.waist, self.focus, problem.settings) if self.is_confined else None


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
