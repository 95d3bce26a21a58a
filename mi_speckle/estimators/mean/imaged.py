"""The mean in a camera: the unscattered light that enters its pupil."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array, download, plane_basis, upload_vectors
from ...model.camera import Stop
from ...model.endpoints import Endpoints
from ...model.problem import Problem
from ...model.spots import Spot
from ...transport.flight import Flight
from ...transport.legs.stop import FocalPlane, StoppedLegs
from ..lens import Lens, kirchhoff_factor
from .gaussian import PassingBeam
from .unscattered import legs_for, unscattered

# A beam whose cone is less than this share of the aperture is too narrow for the grid of directions.
_NARROW = 0.05
_SAMPLES = 2**21  # of the focal plane, at a time
_MOST_SAMPLES_A_GRAIN = {2: 64, 3: 8}


def imaged(problem: Problem, flight: Flight, source: Endpoints) -> Array:
    directions, wavelength = problem.before_lens.views, problem.settings.wavelength
    assert directions.pupil is not None
    stop, camera = directions.pupil.stop, directions.pupil.camera
    if source.is_point[0]:
        legs = StoppedLegs(legs_for(source, directions, problem, flight), directions.vectors, stop, problem.caster)
        return Lens(problem).image(unscattered(problem, source, legs), wavelength)
    beam = PassingBeam(source if source.has_beams else _as_beam(source, problem, stop), problem, flight)
    if beam.divergence < _NARROW * camera.numerical_aperture:
        return Lens(problem).image(_through_focal_plane(beam, directions, problem), wavelength)
    total, plane = np.zeros(len(directions), complex), FocalPlane(camera)
    for field, points in beam.far_fields(directions.vectors):
        total += field * download(
            plane.passed(stop, upload_vectors(points), upload_vectors(directions.vectors)), len(total)
        )
    return Lens(problem).image(total, wavelength)


def _as_beam(wave: Endpoints, problem: Problem, stop: Stop) -> Endpoints:
    """Far wider than the scene. Its routes are surveyed over all bodies, and again about the field of view."""
    size = np.abs(problem.views.vectors).max() + problem.boundary.clear_radius
    radii = (stop.half_size.max(), max(stop.half_size.max(), size))
    spot = Spot(stop.camera.centre, plane_basis(wave.vectors[0], problem.settings.dimension), np.zeros(2), radii)
    twice = wave.take(np.zeros(2, int))
    return replace(twice, waist=np.full(2, 1e4 * radii[1]), focus=np.zeros((2, 3)), spot=np.array([None, spot]))


def _through_focal_plane(beam: PassingBeam, directions: Endpoints, problem: Problem) -> Array:
    """The far field of what the rays leave on the focal plane, so that the pupil blurs their sharp shadows."""
    pupil, dimension, k = directions.pupil, problem.settings.dimension, 2 * np.pi / problem.settings.wavelength
    assert pupil is not None
    camera, plane, axes = pupil.camera, FocalPlane(pupil.camera), pupil.camera.grid.axes.T
    finer = int(np.clip((_SAMPLES / len(directions)) ** (1 / (dimension - 1)), 2, _MOST_SAMPLES_A_GRAIN[dimension]))
    counts = [finer * len(cosines) if len(cosines) > 1 else 1 for cosines in pupil.cosines]
    steps = 2 * (pupil.stop.half_size + pupil.stop.taper) / counts
    x, y = (step * (np.arange(count) - (count - 1) / 2) for step, count in zip(steps, counts, strict=True))
    along_x, along_y = (np.exp(-1j * k * np.outer(*pair)) for pair in ((x, pupil.cosines[0]), (pupil.cosines[1], y)))
    total = np.zeros(pupil.areas.shape, complex)
    for rows in np.array_split(np.arange(len(y)), 1 + (len(x) * len(y) - 1) // _SAMPLES):
        points = (camera.centre + x[:, None] * axes[0] + y[rows, None, None] * axes[1]).reshape(-1, 3)
        passed = download(plane.passed(pupil.stop, upload_vectors(points), upload_vectors(axes[2:])), len(points))
        field = passed * beam.carried_back(points, axes[2], camera.numerical_aperture)
        total += along_y[:, rows] @ (field.reshape(len(rows), -1) @ along_x)
    views, factor = directions.vectors, -1j * kirchhoff_factor(k, dimension) * steps[: dimension - 1].prod()
    return factor * (views @ axes[2]) * np.exp(-1j * k * views @ camera.centre) * total.ravel()
