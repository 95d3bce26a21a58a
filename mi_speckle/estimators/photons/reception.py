"""The chance that a photon's turn is kept as a term. It is 0 only where the term is."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Column
from mi_speckle.estimators.photons.cone_legs import CUTOFF
from mi_speckle.estimators.photons.layout import Layout, launchers
from mi_speckle.estimators.photons.neighbours import Neighbours
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem


class Reception:
    def __init__(self, problem: Problem, layout: Layout):
        boundary = problem.boundary
        ends: list[Endpoints] = [problem.sources.reversed() if layout.from_views else problem.views]
        if layout.reverses:
            # The two-sided weight counts on a path being found from either end.
            ends.append(launchers(problem, layout.width, layout.from_views))
        receivers = Endpoints.join(ends)
        self._near = Neighbours.groups_of(receivers, CUTOFF * layout.width, boundary.bounding_sphere[1])
        self._rate = dr.opaque(mi.Float, 1 / (2 * layout.width**2))
        self._has_straight_legs = Column(mi.Bool, np.isin(boundary.indices, problem.indices_at(receivers)))
        self._in_sight = None if layout.from_views or layout.reverses else problem.views.reception(problem)

    def chance(
        self, point: mi.Vector3d, direction: mi.Vector3f, region: mi.UInt32, depth: mi.Float, active: mi.Bool
    ) -> mi.Float:
        """``depth`` is the apparent one of the last particle."""
        miss = self._near.least_miss(point, direction, active & self._has_straight_legs[region])
        chance = dr.minimum(dr.exp(-miss * miss * self._rate) / tuning.SURE_SHARE_OF_CONE, 1)
        return chance if self._in_sight is None else chance * self._in_sight(point - mi.Vector3d(direction * depth))
