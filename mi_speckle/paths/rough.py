"""Rough interfaces, as microfacets that each follow Snell and Fresnel. The model is Mitsuba's ``roughdielectric``."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Column, tangents
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.casting import Hit
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.interfaces import Interface

_LEVEL = 1e-4  # the least roughness that Mitsuba accepts; in 2D, the roughness along y


class RoughFaces:
    def __init__(self, boundary: Boundary, flight: Flight):
        self._caster, self._dimension = flight.caster, boundary.dimension
        self._finish = Column(mi.UInt32, boundary.faces.finish)
        self._distributions = [
            mi.MicrofacetDistribution(
                mi.MicrofacetType.GGX if rough.distribution == "ggx" else mi.MicrofacetType.Beckmann,
                mi.Float(rough.alpha),
                mi.Float(rough.alpha if boundary.dimension == 3 else _LEVEL),
                True,
            )
            for rough in boundary.finishes
        ]

    def includes(self, face: mi.UInt32) -> mi.Bool:
        return self._finish[face] > 0

    def cross(
        self, hit: Hit, point: mi.Vector3d, direction: mi.Vector3d, sample1: mi.Float, rng: mi.PCG32
    ) -> tuple[mi.Vector3d, mi.Bool, mi.Float]:
        """Draws the new direction. Also returns whether it is a reflection, and the share that no facet shadows."""
        normal = self._caster.smooth_normal(hit, point)
        normal = dr.select(dr.dot(normal, direction) > 0, normal, hit.normal)
        frame = (*tangents(normal, self._dimension), normal)
        sample, ratio = mi.Point2f(rng.next_float32(), rng.next_float32()), self._caster.index_ratio(hit)

        def local(vector: mi.Vector3d) -> mi.Vector3f:
            return mi.Vector3f(mi.Vector3d(*(dr.dot(vector, axis) for axis in frame)))

        result = None
        for number, distribution in enumerate(self._distributions, 1):
            # Mitsuba has wi and the facets point back along the ray; here all three axes are reversed.
            facet = distribution.sample(local(direction), sample)[0] * mi.Vector3f(1, self._dimension - 2, 1)
            facing = dr.normalize(sum(axis * mi.Float64(part) for axis, part in zip(frame, facet, strict=True)))
            interface = Interface.of(direction, facing, ratio)
            reflected = sample1 < interface.reflectance
            onward = interface.onward(reflected)
            is_on_its_side = (dr.dot(onward, hit.normal) < 0) == reflected
            share = dr.select(is_on_its_side, distribution.smith_g1(local(onward), local(facing)), 0)
            found = (onward, reflected, share)
            result = found if result is None else dr.select(self._finish[hit.face] == number, found, result)
        assert result is not None
        return result
