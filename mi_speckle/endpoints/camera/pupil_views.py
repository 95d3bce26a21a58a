"""The far views in a camera's pupil, as the sensor that walks and legs serve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, count_up, download, power, upload_vectors
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.endpoints.camera.stopped_legs import FocalPlane, StoppedLegs
from mi_speckle.endpoints.camera.stops import Pupil
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.legs.interface import Leg, Legs
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Chance, Sensor
from mi_speckle.terms.connections import Connector

# (integral of I)^2 / (integral of I^2) for the image I of a point, in wavelength / aperture along each side.
_GRAIN = {2: 0.75, 3: 0.832}


@dataclass(frozen=True, kw_only=True)
class PupilViews(Sensor):
    pupil: Pupil

    name = "camera"

    @property
    def is_confined(self) -> bool:
        return True

    def filtered(self, legs: Legs, problem: Problem, rows: Array | slice = slice(None)) -> Legs:
        return StoppedLegs(legs, self.vectors[rows], self.pupil.stop, problem.caster)

    def dimmed(self, legs: Legs, problem: Problem, rows: Array) -> Legs:
        return StoppedLegs(legs, self.vectors[rows], self.pupil.stop, problem.caster, keeps_dark=True)

    def defocus_phase(self, wavelength: float) -> float:
        return np.pi * self.pupil.camera.numerical_aperture**2 * self.pupil.defocus / wavelength

    def probe(self, rows: Array) -> PupilViews:
        """They take in only what lights the pixels."""
        return replace(self.take(rows), pupil=replace(self.pupil, stop=self.pupil.reach))

    def launching_rows(self, boundary: Boundary) -> Array:
        """The axis, through the field of view."""
        return np.array([self.middle])

    def photon_launchers(self, problem: Problem, width: float) -> Endpoints | None:
        """Wide beams that fill the pupil: some fit the field of view, and some reach far beyond."""
        camera, sides = self.pupil.camera, problem.settings.dimension - 1
        count = max(1, round(2 * camera.numerical_aperture / width))
        line = (2 * np.arange(count) + 1 - count) / count * camera.numerical_aperture
        x, y = (part.ravel() for part in np.meshgrid(line, line if sides == 2 else [0.0]))
        inside = np.hypot(x, y) <= camera.numerical_aperture
        directions = np.column_stack([x, y, np.sqrt(1 - x**2 - y**2)])[inside] @ camera.grid.axes.T
        stops = (self.pupil.reach, self.pupil.stop)
        snug, whole = (1.3 * float(np.linalg.norm(stop.half_size[:sides] + stop.taper)) for stop in stops)
        waists = [snug, *np.geomspace(snug, whole + 2 * width * problem.boundary.bounding_sphere[1], 4)]
        axes = np.tile(directions * (1, sides - 1, 1), (len(waists), 1))
        return BeamAxes.of(axes, points=False, waist=np.repeat(waists, len(directions)), focus=camera.centre + 0 * axes)

    def reception(self, problem: Problem) -> Chance | None:
        camera = self.pupil.camera
        plane, axis = FocalPlane(camera), upload_vectors(camera.grid.axes.T[2:])

        def chance(image: mi.Vector3d) -> mi.Float:
            # Rays through the pupil fan out from the image, by the tangent of the aperture.
            blur = 1.2 * camera.numerical_aperture * plane.distance(image)
            seen, passed = (plane.passed(stop, image, axis, blur) for stop in (self.pupil.reach, self.pupil.stop))
            return dr.maximum(seen, dr.select(passed > 0, mi.Float(tuning.LEAST_CHANCE_IN_STOP), 0))

        return chance

    @property
    def terms_wanted(self) -> int:
        return tuning.TERMS_FOR_A_PIXEL

    @property
    def used_rows(self) -> Array | int:
        return np.flatnonzero(self.pupil.areas)

    def phase_centre(self, boundary: Boundary) -> Array:
        return self.pupil.camera.centre

    def pixels_a_grain(self, wavelength: float, light_moments: Array) -> float:
        """The aperture sets the grain."""
        camera = self.pupil.camera
        steps = [pixels[1] - pixels[0] for pixels in (camera.grid.x, camera.grid.y) if len(pixels) > 1]
        return float(wavelength / (2 * camera.numerical_aperture * max(steps))) if steps else np.inf

    def blurs(self, problem: Problem, connector: Connector, legs: Legs) -> Array | None:
        """On the focal plane, by each vertex's strongest leg."""
        camera = self.pupil.camera
        plane, axis = FocalPlane(camera), upload_vectors(camera.grid.axes.T[2:])
        index = problem.caster.index[connector.vertices.region]

        def keep(best: tuple[mi.Float, mi.Vector3d], leg: Leg) -> tuple[mi.Float, mi.Vector3d]:
            blur = mi.Vector3d(
                *plane.crossing(leg.exit, axis), plane.defocus(leg, axis, index) * camera.numerical_aperture
            )
            return dr.select(leg.found & (power(leg.value) > best[0]), (power(leg.value), blur), best)

        row, nothing = count_up(connector.size), (mi.Float(0), mi.Vector3d(0))
        blurs = legs.fold(connector.sites, row, dr.zeros(mi.UInt32, connector.size), keep, nothing)[1]
        grain = _GRAIN[problem.settings.dimension] * problem.settings.wavelength / camera.numerical_aperture
        return download(blurs, connector.size)[:, [0, 1, 2] if problem.settings.dimension == 3 else [0, 2]] / grain
