"""Which fibres take in a ray, and the directions in which light near one has its best chance."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Column, download, upload_vectors
from mi_speckle.endpoints.fibre.tips import LEAST_FACING, Tips
from mi_speckle.paths.flight import Photon, flight_of
from mi_speckle.problem.problem import Problem

_MARGIN = 1.2  # on a cone towards a tip, whose image is not quite round


class TipIntake:
    area, is_image = 1.0, False
    least_contribution = 1e-30  # arrivals are few, so all are kept

    def __init__(self, tips: Tips, problem: Problem):
        self._caster, self._count, self._snaps = problem.caster, dr.opaque(mi.UInt32, len(tips)), tips.snaps
        self._place, self._axis = Column(mi.Vector3d, tips.places), Column(mi.Vector3d, tips.vectors)
        least_cosine = np.sqrt(1 - tips.aperture**2)
        self._sizes = Column(mi.Vector3d, np.column_stack([tips.inner_radius, tips.radius, least_cosine]))
        self._find_windows(tips, problem)

    def each_taking(
        self, photon: Photon, normal: mi.Vector3d, rng: mi.PCG32, note: Callable[[mi.UInt32, mi.Float64, mi.Bool], None]
    ) -> None:
        direction, caster = mi.Vector3d(photon.direction), self._caster
        clear = mi.Float64(dr.inf)
        if caster.convex is None and not self._snaps:
            clear = caster.cast(photon.position, direction, photon.ray_offset, mi.Bool(True)).distance

        def try_tip(tip: mi.UInt32) -> tuple[mi.UInt32]:
            axis, offset, (inner, outer, least_cosine) = (
                self._axis[tip],
                photon.position - self._place[tip],
                self._sizes[tip],
            )
            cosine, height = dr.dot(direction, axis), dr.dot(offset, axis)
            if self._snaps:  # it follows the surface, as far as that faces its way
                distance = mi.Float64(0)
                cosine = dr.select(dr.dot(normal, axis) > LEAST_FACING, dr.dot(direction, normal), 0)
            else:  # where it dips into a body, it takes the light at the surface
                distance = dr.maximum(-height / cosine, 0)
            miss = dr.norm(offset + direction * distance)
            takes = (cosine > least_cosine) & (miss >= inner) & (miss <= outer) & (distance <= clear)
            origin = photon.position + mi.Vector3d(photon.ray_offset)
            note(tip, distance, takes & ~caster.meets_mask(origin, direction, distance, takes))
            return (tip + 1,)

        dr.while_loop((dr.zeros(mi.UInt32, dr.width(direction)),), lambda tip: tip < self._count, try_tip, label="tips")

    def aim(self, tip: mi.UInt32, point: mi.Vector3f) -> tuple[mi.Vector3f, mi.Float, mi.Float]:
        """The narrower of two cones: that towards the tip's image, and its aperture as the surface refracts it."""
        normal, axis, (radius, aperture) = self._normal[tip], self._inner_axis[tip], self._cone[tip]
        offset = self._image[tip] - point
        reach = dr.norm(offset)
        size, towards = dr.minimum(radius / reach, 1), offset / reach
        sine, direction = dr.minimum(size, aperture), dr.select(size < aperture, towards, axis)
        drop = sine**2 / (1 + dr.safe_sqrt(1 - sine**2))
        overlaps = (dr.norm(dr.cross(towards, axis)) < size + aperture) & (dr.dot(towards, axis) > 0)
        depth = dr.dot(self._window[tip] - point, normal) / dr.maximum(dr.dot(direction, normal), 1e-3)
        return (
            direction,
            dr.maximum(drop, 1e-6),
            dr.select(overlaps & (drop < tuning.WIDEST_AIM), dr.abs(depth), dr.inf),
        )

    def importance_boost(self, photon: Photon, g: mi.Float, sigma_t: mi.Float) -> mi.Float:
        return mi.Float(1)  # the guide has that of a small view

    def _find_windows(self, tips: Tips, problem: Problem) -> None:
        """Where each tip's axis meets a body, and how it looks from within."""
        starts, looks, size = (
            tips.places + tips.vectors * tips.radius[:, None],
            upload_vectors(-tips.vectors),
            len(tips),
        )
        hit = problem.caster.cast(upload_vectors(starts), looks, mi.Vector3f(0), mi.Bool(True))
        point = upload_vectors(starts) + looks * dr.select(hit.found, hit.distance, 0)
        interface = problem.built(flight_of).interface(hit, point, looks)
        found = (point, -interface.normal, -interface.onward(mi.Bool(False)), interface.ratio, hit.found)
        self.windows, normals, axes, ratios, meets = (download(part, size) for part in found)
        gaps = np.linalg.norm(self.windows - tips.places, axis=1)
        apertures = np.where(meets & (tips.inner_radius == 0), np.minimum(_MARGIN * tips.aperture * ratios, 1), 1)
        radii = np.where(meets & (tips.inner_radius == 0), _MARGIN * tips.radius, np.inf)
        self._window, self._normal, self._inner_axis, self._image = (
            Column(mi.Vector3f, part)
            for part in (self.windows, normals, axes, self.windows + axes * (gaps / ratios)[:, None])
        )
        optical_radius = tips.radius * problem.boundary.sigma_t.max()
        self.is_small = bool((np.isfinite(radii) & ((optical_radius < 1) | (apertures < 0.5) | (gaps > radii))).any())
        self._cone = Column(mi.Vector2f, np.column_stack([radii, apertures]))
