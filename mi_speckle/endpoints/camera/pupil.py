"""A camera as the plane waves that pass its pupil.

Each pixel is a coherent sum of far views. A grid of those repeats the image with the period wavelength / spacing, so
a field stop, well clear of the pixels, takes out the rays that would come round again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, count_up, download, power, upload_vectors
from mi_speckle.calibration.leg_pilots import choose_probes, representatives
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.endpoints.camera.stopped_legs import FocalPlane, StoppedLegs
from mi_speckle.endpoints.camera.stops import Camera, Pupil, Stop
from mi_speckle.errors import SpeckleError
from mi_speckle.estimators.photons.layout import view_launchers
from mi_speckle.estimators.photons.reception import chance_in_sight
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.legs.choice import through_stop
from mi_speckle.legs.interface import Leg, Legs
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import Footprint, defocus_range, drift_of
from mi_speckle.problem.pixels import Grid
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.terms.connections import Connector
from mi_speckle.terms.imaging import blurs_of

_MOST_DIRECTIONS = 2**24
# In wavelength / aperture. Beyond the margin lies 0.6% of the light of a point in focus.
_MARGIN, _TAPER = 16, 4
_CORE = 0.5  # about the radius of its central footprint
# (integral of I)^2 / (integral of I^2) for the image I of a point, in wavelength / aperture along each side.
_GRAIN = {2: 0.75, 3: 0.832}


def pupil_directions(camera: Camera, boundary: Boundary, settings: Settings) -> PupilViews:
    aperture, axes, sides = camera.numerical_aperture, camera.grid.axes, settings.dimension - 1
    shortest, longest = min(settings.all_wavelengths), max(settings.all_wavelengths)
    corners = np.array(list(product((0, -1, 1), repeat=2))) * camera.half_size @ axes[:, :2].T + camera.centre
    near, far = defocus_range(boundary, corners, axes[:, 2])
    # A leg that is reflected twice in a slab seems to come from three times as deep.
    fresnel = np.sqrt(longest * far * (3 if boundary.refracts.any() else 1))
    drift = drift_of(boundary, settings)
    unit = longest / aperture
    stop = Stop(camera, camera.half_size + _MARGIN * unit + fresnel + drift, max(_TAPER * unit, 2 * fresnel))
    reach = Stop(camera, camera.half_size + _CORE * unit + drift, _CORE * unit, aperture)

    counts = (2 * np.ceil(aperture * (2 * stop.half_size + stop.taper) / shortest) + 1).astype(int)
    counts[sides:] = 1
    if counts.prod(dtype=float) > _MOST_DIRECTIONS:
        raise SpeckleError(
            f"camera: its field of view and blur span {counts.max():,} grains, and 4,096 is the limit. Lower "
            "numerical_aperture, or scale to_world down; check that it lies near the medium, in scene units."
        )
    x, y = ((2 * np.arange(count) + 1 - count) / count for count in counts)
    inside = np.hypot(x, y[:, None]) < 1
    # Stretched a little, so that the cells inside have the aperture's area.
    area = np.pi * aperture**2 if sides == 2 else 2 * aperture
    scale = (area / inside.mean()) ** (1 / sides) / 2
    x, y = x * scale, y * scale
    local = np.stack(np.broadcast_arrays(x, y[:, None], np.sqrt(1 - x**2 - y[:, None] ** 2)), axis=-1)
    pupil = Pupil(camera, (x, y), inside * (area / inside.sum()) / local[..., 2], stop, reach, float(far))
    # Launches must reach the stop's edge, or the faint rings of a point's image would come as rare, heavy terms.
    radii = 1.3 * aperture * np.array([near, far]) + unit * np.array([2, _MARGIN + _TAPER])
    size = counts.prod()
    return PupilViews(
        local.reshape(-1, 3) @ axes.T,
        np.zeros(size, bool),
        np.ones(size),
        grid=Grid(np.degrees(np.arcsin(x)), np.degrees(np.arcsin(y)), "degrees", axes),
        footprint=np.full(size, Footprint(camera.centre, axes.T[:2], camera.half_size + drift, tuple(radii))),
        pupil=pupil,
    )


@dataclass(frozen=True, kw_only=True)
class PupilViews(Sensor):
    pupil: Pupil

    name, harshness = "camera", tuning.IMAGE_HARSHNESS

    @property
    def guiding_rows(self) -> Array:
        return np.array([self.middle])

    def defocus_phase(self, wavelength: float) -> float:
        return np.pi * self.pupil.camera.numerical_aperture**2 * self.pupil.defocus / wavelength

    def probe(self, rows: Array) -> PupilViews:
        """They take in only what lights the pixels."""
        return replace(self.take(rows), pupil=replace(self.pupil, stop=self.pupil.reach))

    def launching_rows(self, boundary: Boundary) -> Array:
        """The axis, through the field of view."""
        return np.array([self.middle])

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


@through_stop.register(PupilViews)
def _through_stop(views: PupilViews, problem: Problem, legs: Legs, keeps_dark: bool = False) -> Legs:
    return StoppedLegs(legs, views.vectors, views.pupil.stop, problem.caster, keeps_dark)


@choose_probes.register(PupilViews)
def _probes(views: PupilViews, problem: Problem) -> tuple[Array, Array]:
    """A pupil has so many directions that probing always pays."""
    return representatives(problem.launchers.ends, problem, 0.2), representatives(views, problem, 0.3)


@view_launchers.register(PupilViews)
def _view_launchers(views: PupilViews, problem: Problem, width: float) -> Endpoints | None:
    """Wide beams that fill the pupil: some fit the field of view, and some reach far beyond."""
    camera, sides = views.pupil.camera, problem.settings.dimension - 1
    count = max(1, round(2 * camera.numerical_aperture / width))
    line = (2 * np.arange(count) + 1 - count) / count * camera.numerical_aperture
    x, y = (part.ravel() for part in np.meshgrid(line, line if sides == 2 else [0.0]))
    inside = np.hypot(x, y) <= camera.numerical_aperture
    directions = np.column_stack([x, y, np.sqrt(1 - x**2 - y**2)])[inside] @ camera.grid.axes.T
    stops = (views.pupil.reach, views.pupil.stop)
    snug, whole = (1.3 * float(np.linalg.norm(stop.half_size[:sides] + stop.taper)) for stop in stops)
    waists = [snug, *np.geomspace(snug, whole + 2 * width * problem.boundary.bounding_sphere[1], 4)]
    axes = np.tile(directions * (1, sides - 1, 1), (len(waists), 1))
    return BeamAxes.of(axes, points=False, waist=np.repeat(waists, len(directions)), focus=camera.centre + 0 * axes)


@chance_in_sight.register(PupilViews)
def _chance_in_sight(views: PupilViews) -> Callable[[mi.Vector3d], mi.Float]:
    camera = views.pupil.camera
    plane, axis = FocalPlane(camera), upload_vectors(camera.grid.axes.T[2:])

    def chance(image: mi.Vector3d) -> mi.Float:
        # Rays through the pupil fan out from the image, by the tangent of the aperture.
        blur = 1.2 * camera.numerical_aperture * plane.distance(image)
        seen, passed = (plane.passed(stop, image, axis, blur) for stop in (views.pupil.reach, views.pupil.stop))
        return dr.maximum(seen, dr.select(passed > 0, mi.Float(tuning.LEAST_CHANCE_IN_STOP), 0))

    return chance


@blurs_of.register(PupilViews)
class _Blurs:
    """On the focal plane, by each vertex's strongest leg."""

    def __init__(self, views: PupilViews, problem: Problem):
        self._problem, self._camera, self.sides = problem, views.pupil.camera, problem.settings.dimension - 1

    def of(self, connector: Connector, legs: Legs) -> Array:
        problem, camera = self._problem, self._camera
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
