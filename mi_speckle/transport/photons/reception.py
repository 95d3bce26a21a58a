"""The chance that a photon's turn is kept as a term. It is 0 only where the term is."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from ...arrays import Column, upload_vectors
from ...model.endpoints import Endpoints
from ...model.problem import Problem
from ..legs.stop import FocalPlane
from .cone_legs import CUTOFF
from .layout import Layout, launchers
from .neighbours import Neighbours

_SURE_SHARE = 1 / 6  # of the cone's peak, above which every turn is kept
_LEAST_CHANCE_IN_STOP = 0.03


class Reception:
    def __init__(self, problem: Problem, layout: Layout):
        boundary = problem.boundary
        ends = [problem.sources.reversed() if layout.from_views else problem.views]
        if layout.reverses:
            # The two-sided weight counts on a path being found from either end.
            ends.append(launchers(problem, layout.width, layout.from_views))
        receivers = Endpoints.join(ends)
        self._near = Neighbours.groups_of(receivers, CUTOFF * layout.width, boundary.bounding_sphere[1])
        self._rate = dr.opaque(mi.Float, 1 / (2 * layout.width**2))
        self._has_straight_legs = Column(mi.Bool, np.isin(boundary.indices, problem.indices_at(receivers)))
        self._pupil = None if layout.from_views or layout.reverses else problem.views.pupil
        if self._pupil is not None:
            self._plane = FocalPlane(self._pupil.camera)
            self._axis = upload_vectors(self._pupil.camera.grid.axes.T[2:])

    def chance(
        self, point: mi.Vector3d, direction: mi.Vector3f, region: mi.UInt32, depth: mi.Float, active: mi.Bool
    ) -> mi.Float:
        """``depth`` is the apparent one of the last particle."""
        miss = self._near.least_miss(point, direction, active & self._has_straight_legs[region])
        chance = dr.minimum(dr.exp(-miss * miss * self._rate) / _SURE_SHARE, 1)
        if self._pupil is None:
            return chance
        image = point - mi.Vector3d(direction * depth)
        # Rays through the pupil fan out from the image, by the tangent of the aperture.
        blur = 1.2 * self._pupil.camera.numerical_aperture * self._plane.distance(image)
        seen, passed = (
            self._plane.passed(stop, image, self._axis, blur) for stop in (self._pupil.reach, self._pupil.stop)
        )
        return chance * dr.maximum(seen, dr.select(passed > 0, mi.Float(_LEAST_CHANCE_IN_STOP), 0))
