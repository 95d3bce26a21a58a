"""The effective number of terms in a field, (sum of p)^2 / (sum of p^2) over their powers p at one view."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, count_up, download, power, upload_vectors
from ..model.problem import Problem
from ..transport.legs.interface import Leg
from ..transport.legs.stop import FocalPlane
from ..transport.term_source import TermSource
from ..transport.terms import Terms
from ..transport.traced import Traced

# (integral of I)^2 / (integral of I^2) for the image I of a point, in wavelength / aperture along each side.
_GRAIN = {2: 0.75, 3: 0.832}


@dataclass
class Probe:
    """One chunk, as ``TermCounter`` sees it. Its work needs no Dr.Jit."""

    terms: Traced
    blurs: Array | None

    def moments(self) -> Array:
        """The chunk's part of ``empty_moments``."""
        powers = self.terms.powers()
        if self.blurs is None:
            return np.array([powers.sum(axis=0), np.square(powers).sum(axis=0)])
        *places, radius = self.blurs.T
        grains = 1 + (np.pi * radius**2 if len(places) == 2 else 2 * radius)
        spread = [part @ powers for place in places for part in (place, place**2 + radius**2 / (2 + len(places)))]
        return np.array([powers.sum(axis=0), (1 / grains) @ np.square(powers), *spread])


class TermCounter:
    """Takes the powers at the middle view or, for pairs, at each source's own.

    A camera's pixel sees only the terms whose blur covers it, so there the terms' places and blurs count too.
    """

    def __init__(self, transport: TermSource):
        problem = self._problem = transport.problem
        self._legs = None if problem.settings.paired else transport.probes(np.array([problem.views.middle]))

    def probe(self, terms: Terms) -> Probe:
        return Probe(terms.traced(self._legs), self._blurs(terms))

    def _blurs(self, terms: Terms) -> Array | None:
        """Vertices x (x, y, radius) on the focal plane, in grains, by each vertex's strongest leg."""
        problem, connector = self._problem, terms.connector
        if problem.views.pupil is None or self._legs is None:
            return None
        camera = problem.views.pupil.camera
        plane, axis = FocalPlane(camera), upload_vectors(camera.grid.axes.T[2:])
        index = problem.caster.index[connector.vertices.region]

        def keep(best: tuple[mi.Float, mi.Vector3d], leg: Leg) -> tuple[mi.Float, mi.Vector3d]:
            blur = mi.Vector3d(
                *plane.crossing(leg.exit, axis), plane.defocus(leg, axis, index) * camera.numerical_aperture
            )
            return dr.select(leg.found & (power(leg.value) > best[0]), (power(leg.value), blur), best)

        row, nothing = count_up(connector.size), (mi.Float(0), mi.Vector3d(0))
        blurs = self._legs.fold(connector.sites, row, dr.zeros(mi.UInt32, connector.size), keep, nothing)[1]
        grain = _GRAIN[problem.settings.dimension] * problem.settings.wavelength / camera.numerical_aperture
        return download(blurs, connector.size)[:, [0, 1, 2] if problem.settings.dimension == 3 else [0, 2]] / grain


def empty_moments(problem: Problem) -> Array:
    """By source, the sums of p and p^2; for a camera also of p x and p x^2 along each side."""
    sides = 0 if problem.views.pupil is None else problem.settings.dimension - 1
    return np.zeros((2 + 2 * sides, len(problem.sources)))


def effective_terms(moments: Array) -> Array:
    total, squares, *spread = moments
    terms = total**2 / np.maximum(squares, 1e-300)
    for first, second in zip(spread[::2], spread[1::2], strict=True):
        mean, square = (part / np.maximum(total, 1e-300) for part in (first, second))
        terms /= np.sqrt(1 + 12 * np.maximum(square - mean**2, 0))  # grains across the glow
    return terms
