"""The mean in a camera: the unscattered light that enters its pupil."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from mi_speckle.arrays import Array, download, plane_basis, upload_vectors
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.endpoints.beam.beamlets import Beamlets
from mi_speckle.endpoints.beam.mean import PassingBeam, leaving_within
from mi_speckle.endpoints.beam.mixtures import Mixtures
from mi_speckle.endpoints.beam.passing import PassingBeams, mixed
from mi_speckle.endpoints.camera.lens import Lens
from mi_speckle.endpoints.camera.stopped_legs import FocalPlane, StoppedLegs
from mi_speckle.endpoints.camera.stops import Stop, pupil_of
from mi_speckle.mean import in_turn
from mi_speckle.mean.direct import direct_field, legs_for
from mi_speckle.mean.fourier import kirchhoff_factor
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import Footprint
from mi_speckle.problem.problem import Problem

# A beam whose cone is less than this share of the aperture is too narrow for the grid of directions.
_NARROW = 0.05
_SAMPLES = 2**21  # of the focal plane, at a time
_MOST_SAMPLES_A_GRAIN = {2: 64, 3: 8}


def imaged(problem: Problem) -> Array:
    """The mean as wavelengths x pairs."""
    if isinstance(problem.sources, Beamlets | Mixtures):
        return _image_of_beamlets(problem, problem.sources)
    return in_turn(problem, lambda coloured, source, rows: _image_of_one(coloured, source)[rows])


def _image_of_one(problem: Problem, source: Endpoints) -> Array:
    directions, wavelength = problem.before_optics.views, problem.settings.wavelength
    stop, camera = pupil_of(problem).stop, pupil_of(problem).camera
    if source.is_point[0]:
        legs = StoppedLegs(legs_for(source, directions, problem), directions.vectors, stop, problem.caster)
        return Lens(problem).image(direct_field(problem, [wavelength], source, legs).ravel(), wavelength)
    is_beam = isinstance(source, BeamAxes) and source.waist[0] > 0
    beam = PassingBeam(cast(BeamAxes, source) if is_beam else _as_beam(source, problem, stop), problem)
    if beam.divergence < _NARROW * camera.numerical_aperture:
        return Lens(problem).image(_through_focal_plane(beam, directions, problem), wavelength)
    total, plane = np.zeros(len(directions), complex), FocalPlane(camera)
    for field, points in beam.far_fields(directions.vectors):
        total += field * download(
            plane.passed(stop, upload_vectors(points), upload_vectors(directions.vectors)), len(total)
        )
    return Lens(problem).image(total, wavelength)


def _image_of_beamlets(problem: Problem, sources: Beamlets | Mixtures) -> Array:
    pupil = pupil_of(problem)
    beamlets, mixing = (sources.beamlets, sources.mixing) if isinstance(sources, Mixtures) else (sources, None)
    passing, camera, wavelengths = PassingBeams(beamlets, problem), pupil.camera, problem.settings.all_wavelengths
    if (
        passing.divergence < _NARROW * camera.numerical_aperture
        and beamlets.waist.min() > pupil.stop.half_size.max() / 3
    ):
        # The pupil takes in each whole or not at all, and the grid of directions would not resolve it.
        legs, within = (
            replace(passing.legs, chosen=passing.leaving, is_virtual=True),
            leaving_within(camera.grid.axes[:, 2], camera.numerical_aperture),
        )
        images = direct_field(problem, wavelengths, problem.views, legs, False, partial(mixed, mixing), within)
    else:
        lens, passed = Lens(problem), partial(FocalPlane(camera).passed, pupil.stop)
        fields = zip(passing.far_fields(problem.before_optics.views.vectors, mixing, passed), wavelengths, strict=True)
        step = 1 + _SAMPLES // pupil.areas.size
        images = np.array(
            [
                np.concatenate(
                    [lens.image(field[row : row + step].toarray(), wavelength) for row in range(0, len(sources), step)]
                )
                for field, wavelength in fields
            ]
        )
    return (images.diagonal(axis1=1, axis2=2) if problem.settings.paired else images).reshape(len(wavelengths), -1)


def _as_beam(wave: Endpoints, problem: Problem, stop: Stop) -> BeamAxes:
    """Far wider than the scene. Its routes are surveyed over all bodies, and again about the field of view."""
    size = np.abs(problem.views.vectors).max() + problem.boundary.clear_radius
    radii = (stop.half_size.max(), max(stop.half_size.max(), size))
    footprint = Footprint(
        stop.camera.centre, plane_basis(wave.vectors[0], problem.settings.dimension), np.zeros(2), radii
    )
    ends: dict[str, Any] = {
        "waist": np.full(2, 1e4 * radii[1]),
        "focus": np.zeros((2, 3)),
        "footprint": np.array([None, footprint]),
    }
    return BeamAxes.of(np.tile(wave.vectors, (2, 1)), points=False, **ends)


def _through_focal_plane(beam: PassingBeam, directions: Endpoints, problem: Problem) -> Array:
    """The far field of what the rays leave on the focal plane, so that the pupil blurs their sharp shadows."""
    pupil, dimension, k = pupil_of(problem), problem.settings.dimension, 2 * np.pi / problem.settings.wavelength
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
