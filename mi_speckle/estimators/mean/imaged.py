"""The mean in a camera: the unscattered light that enters its pupil."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array, download, upload_vectors
from ...model.endpoints import Endpoints
from ...model.problem import Problem
from ...transport.flight import Flight
from ...transport.legs.stop import FocalPlane, StoppedLegs
from ..lens import Lens
from .gaussian import PassingBeam
from .unscattered import legs_for, unscattered

# A beam whose cone is less than this share of the aperture passes the pupil whole, or not at all.
_NARROW = 0.05


def imaged(problem: Problem, flight: Flight, source: Endpoints) -> Array:
    directions, wavelength = problem.before_lens.views, problem.settings.wavelength
    assert directions.pupil is not None
    stop, camera = directions.pupil.stop, directions.pupil.camera
    if source.is_point[0]:
        legs = StoppedLegs(legs_for(source, directions, problem, flight), directions.vectors, stop, problem.caster)
        return Lens(problem).image(unscattered(problem, source, legs), wavelength)
    if not source.has_beams:
        # A plane wave is a beam far wider than the scene.
        size = np.abs(problem.views.vectors).max() + problem.boundary.clear_radius + wavelength
        source = replace(source, waist=np.array([1e4 * size]), focus=np.zeros((1, 3)))
    beam = PassingBeam(source, problem, flight)
    if beam.divergence < _NARROW * camera.numerical_aperture:
        return beam.carried_back(problem.views.vectors, camera.grid.axes[:, 2], camera.numerical_aperture)
    total, plane = np.zeros(len(directions), complex), FocalPlane(camera)
    for field, points in beam.far_fields(directions.vectors):
        total += field * download(
            plane.passed(stop, upload_vectors(points), upload_vectors(directions.vectors)), len(total)
        )
    return Lens(problem).image(total, wavelength)
