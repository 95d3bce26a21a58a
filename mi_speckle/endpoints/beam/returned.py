"""The echoes of beams in their own modes, as confocal views take them in."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, download, upload
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.endpoints.beam.passing import PassingBeams, ray_point
from mi_speckle.endpoints.beam.saddle import STENCIL
from mi_speckle.problem.problem import Problem


def returned_echoes(beams: BeamAxes, problem: Problem) -> Array:
    """Wavelengths x beams: the overlap of each with what comes back, as the far field that its waves would add up.

    A route's direction is taken as linear in the beam's, and its phase as quadratic, so the integral is Gaussian.
    """
    passing, settings, sides = PassingBeams(beams, problem), problem.settings, problem.settings.dimension - 1
    rows, routes = passing.ways()
    beam, route, size = passing.at(rows, settings.wavelength), upload(mi.UInt32, routes), len(rows)
    wave, slopes = passing.with_slopes(route, beam, mi.Vector2d(0))
    comes_back = dr.dot(wave.vector, beam.axis) < 0
    trace = passing.routes.trace(
        passing.routes.beyond_bodies(ray_point(wave, slopes), wave), route, wave, beam.axis, comes_back
    )
    strength = download(dr.select(trace.valid, passing.routes.transmission(trace) * dr.rcp(trace.narrowing), 0), size)
    kept, excess = np.flatnonzero(strength), download(passing.routes.flight.group_excess(trace.retrace), size)
    step = 1e-4  # of the direction's cosines
    waves = passing.routes.wavefronts.along(
        route, replace(beam, divergence=mi.Float64(step)), [mi.Vector2d(t) for t in STENCIL]
    )
    paths = np.array([download(wave.path(beam.focus), size)[kept] for wave in waves])
    tilts = np.array([[download(-dr.dot(w.vector, way), size)[kept] for way in beam.across[:sides]] for w in waves]).T
    ahead, behind = slice(1, 2 * sides, 2), slice(2, 2 * sides + 1, 2)
    turning, slope = (
        (tilts[..., ahead] - tilts[..., behind]) / (2 * step),
        (paths[ahead] - paths[behind]).T / (2 * step),
    )
    xx, yy, diagonal = (paths[1::2] + paths[2::2] - 2 * paths[0]) / step**2
    bend = np.array([[xx, (diagonal - xx - yy) / 2], [(diagonal - xx - yy) / 2, yy]]).T[:, :sides, :sides]

    wavelengths = np.array(settings.all_wavelengths)[:, None]
    k, spread = 2 * np.pi / wavelengths, wavelengths / (np.pi * beams.waist[rows[kept]])
    square = np.eye(sides) + turning.mT @ turning - 0.5j * (k * spread**2)[..., None, None] * bend
    linear = (
        1j * (k * spread)[..., None] * slope - 2 * np.einsum("nij,ni->nj", turning, tilts[..., 0]) / spread[..., None]
    )
    exponent = np.einsum("wni,wni->wn", linear, np.linalg.solve(square, linear[..., None])[..., 0]) / 4
    exponent += 1j * (k * paths[0] + (k - k[0]) * excess[kept]) - np.square(tilts[..., 0]).sum(axis=1) / spread**2
    echoes = passing.peak(rows[kept], wavelengths) * strength[kept] * np.exp(exponent) / np.sqrt(np.linalg.det(square))
    return echoes @ csr_array((np.ones(len(kept)), (np.arange(len(kept)), rows[kept])), (len(kept), len(beams)))
