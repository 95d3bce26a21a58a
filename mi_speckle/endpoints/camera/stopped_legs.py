"""Legs to the directions of a camera's pupil, through its field stop."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Array, Column, take, upload_vectors
from mi_speckle.endpoints.camera.stops import Camera, Stop
from mi_speckle.geometry.casting import Caster
from mi_speckle.legs.interface import Leg, Legs, Sites, Visit, Wrapper


class StoppedLegs(Wrapper):
    def __init__(self, legs: Legs, directions: Array, stop: Stop, caster: Caster, keeps_dark: bool = False):
        super().__init__(legs)
        self._directions, self._stop, self._caster = directions, stop, caster
        self._plane = FocalPlane(stop.camera)
        self._keeps_dark = keeps_dark

    def subset(self, rows: Array) -> Legs:
        return StoppedLegs(self._legs.subset(rows), self._directions[rows], self._stop, self._caster, self._keeps_dark)

    @cached_property
    def _views(self) -> Column:
        return Column(mi.Vector3d, self._directions)

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        view, index = self._views[endpoint], self._caster.index[take(sites.region, row)]

        def visit_passed(state: Any, leg: Leg) -> Any:
            widening = self._stop.slope * self._plane.defocus(leg, view, index)
            passed = self._plane.passed(self._stop, leg.exit, view, widening)
            found = leg.found if self._keeps_dark else leg.found & (passed > 0)
            return visit(state, replace(leg, found=found, value=leg.value * passed))

        return self._legs.fold(sites, row, endpoint, visit_passed, state)


class FocalPlane:
    def __init__(self, camera: Camera):
        self._centre, *self._axes = (upload_vectors(row[None]) for row in (camera.centre, *camera.grid.axes.T))

    def crossing(self, point: mi.Vector3d, direction: mi.Vector3d) -> list[mi.Float64]:
        """Where a line meets the plane, in the camera's x and y."""
        offset, normal = point - self._centre, self._axes[2]
        offset -= direction * (dr.dot(offset, normal) / dr.dot(direction, normal))
        return [dr.dot(offset, axis) for axis in self._axes[:2]]

    def distance(self, point: mi.Vector3d) -> mi.Float64:
        return dr.abs(dr.dot(point - self._centre, self._axes[2]))

    def defocus(self, leg: Leg, view: mi.Vector3d, index: mi.Float64) -> mi.Float64:
        """About how far from the plane a leg's vertex seems to lie."""
        seeming_depth = (leg.path + dr.dot(view, leg.exit)) / index**2
        return dr.abs(dr.dot(leg.exit - self._centre, self._axes[2]) - seeming_depth)

    def passed(self, stop: Stop, point: mi.Vector3d, direction: mi.Vector3d, widening: mi.Float64 = 0) -> mi.Float:
        """The amplitude that a stop leaves to a ray."""
        share = mi.Float(1)
        for place, half in zip(self.crossing(point, direction), stop.half_size.tolist(), strict=True):
            within = dr.clip(mi.Float(1 + (half + widening - dr.abs(place)) / stop.taper), 0, 1)
            share *= within * within * (3 - 2 * within)
        return share
