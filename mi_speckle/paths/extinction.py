"""The media's coefficients in kernels, region by region."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Column
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.media.grids import Voxels
from mi_speckle.media.voxels import VoxelField


class Extinction:
    """The extinction coefficient, albedo and optical depth of the media.

    An optical depth is complex. The wave is multiplied by exp(-depth / 2), so the imaginary part is a phase delay.
    """

    def __init__(self, boundary: Boundary, detuning: float):
        media = boundary.media
        self._medium = Column(mi.UInt32, [media.index(r.medium) if r.medium else len(media) for r in boundary.regions])
        self._sigma_t, self._albedo = Column(mi.Float, boundary.sigma_t), Column(mi.Float, boundary.albedo)
        delays = np.array([region.medium.delay if region.medium else 0 for region in boundary.regions])
        self._delay = Column(mi.Float, delays) if delays.any() else None
        lags = 4 * np.pi * detuning * boundary.group_excesses
        self._dispersion = Column(mi.Float, lags) if lags.any() else None
        self._densities = {
            n: (VoxelField(m.sigma_t), m.bounds) for n, m in enumerate(media) if isinstance(m.sigma_t, Voxels)
        }
        self._albedos = {n: VoxelField(m.albedo) for n, m in enumerate(media) if isinstance(m.albedo, Voxels)}

    def sigma_t(self, region: mi.UInt32, point: mi.Vector3d) -> mi.Float:
        value = self._sigma_t[region]
        for medium, (field, bounds) in self._densities.items():
            assert bounds is not None
            low, high = (mi.Vector3d(corner) for corner in bounds.tolist())
            inside = dr.all((point >= low) & (point <= high))
            value = dr.select(self._medium[region] == medium, dr.select(inside, field.at(point), 0), value)
        return value

    def albedo(self, region: mi.UInt32, point: mi.Vector3d) -> mi.Float:
        value = self._albedo[region]
        for medium, field in self._albedos.items():
            value = dr.select(self._medium[region] == medium, field.at(point), value)
        return value

    def march(
        self, region: mi.UInt32, origin: mi.Vector3d, direction: mi.Vector3d, length: mi.Float64, depth_left: mi.Float
    ) -> tuple[mi.Float, mi.Float64]:
        """A segment's real optical depth, and the distance at which the depth reaches ``depth_left``, if it does."""
        sigma_t = self._sigma_t[region]
        depth, distance = sigma_t * mi.Float(length), mi.Float64(depth_left / sigma_t)
        for medium, (field, bounds) in self._densities.items():
            assert bounds is not None
            here = self._medium[region] == medium
            marched = field.march(origin, direction, length, bounds, depth_left, here)
            depth, distance = dr.select(here, marched, (depth, distance))
        return depth, distance

    def optical_depth(
        self, region: mi.UInt32, origin: mi.Vector3d, direction: mi.Vector3d, length: mi.Float64
    ) -> mi.Complex2f:
        """A segment's complex optical depth. It is computed and not sampled, because legs need exp(-depth / 2)."""
        depth = self.march(region, origin, direction, length, mi.Float(dr.inf))[0]
        lag = 0 if self._delay is None else self._delay[region] * depth
        phase = -lag if self._dispersion is None else -lag - self._dispersion[region] * mi.Float(length)
        return mi.Complex2f(depth, phase)

    def attenuate(self, wave: mi.Complex2f, depth: mi.Complex2f) -> mi.Complex2f:
        return wave * dr.exp(-0.5 * depth.real if self._delay is None and self._dispersion is None else depth * -0.5)
