"""How many plane waves stand for a beam at each vertex: as few as keep its error small, on a pilot's vertices."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, download, download_matrix, power, upload_vectors
from mi_speckle.endpoints.beam.legs import BeamLegs
from mi_speckle.endpoints.beam.rules import ORDERS
from mi_speckle.endpoints.beam.traced import traced_legs, traced_order
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.legs.beamlets.legs import TracedLegs
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.connections import Connector

_GOOD, _UNUSABLE = 0.005, 0.02  # relative L2 errors of the amplitude that the particles scatter
_GOOD_FOR_BEAMLETS = 0.01  # of which each vertex has hundreds
_ORDER_FOR_DIFFUSION = 4  # of a split, whose beamlets then have a tenth of the beam's error
_MOST_ABERRATION = 5  # radians


def least_order(legs: Any, starts: Connector, weights: Array, of_beamlets: bool = False) -> int:
    """``legs`` are a beam's or a mixture's. ``starts`` holds first vertices, with ``weights`` in an integral."""
    if isinstance(legs, TracedLegs):
        order = traced_order(legs, starts, weights)
        return (
            max(order, _ORDER_FOR_DIFFUSION)
            if order >= -1 and _damps_unevenly(legs.problem, legs.sums.waist)
            else order
        )
    name, mend = (
        ("wavefront", "Give more pixels in a pupil, or larger ones on a plane.")
        if of_beamlets
        else ("gaussianbeam", "Give a wider waist.")
    )

    @cache
    def amplitudes(order: int) -> Array:
        own = replace(legs, order=order) if order > 0 else traced_legs(legs.routes.problem, order)
        return download_matrix(starts.connect(own).amplitudes, starts.size, legs.size)

    steps = list(pairwise(ORDERS[_damps_unevenly(legs.routes.problem, legs.endpoints.waist) :]))
    # Traced beamlets are quicker than the rule of plane waves that has as many legs.
    if steps[0][0] == 1 and legs.endpoints.waist.all():
        steps = [(0, 3), steps[0], (-1, 5), *steps[1:]]
    for order, finer in steps:
        light, misses = (weights @ power(part) for part in (amplitudes(finer), amplitudes(order) - amplitudes(finer)))
        if len(light) > tuning.MOST_LAUNCHING_SOURCES:  # each lights too few of the vertices to be judged alone
            light, misses = light.sum(keepdims=True), misses.sum(keepdims=True)
        errors = np.sqrt(misses / np.maximum(light, 1e-300))
        good = _GOOD_FOR_BEAMLETS if of_beamlets else _GOOD
        if errors.max() <= (legs.routes.problem.settings.tolerance if order <= 0 else good):
            _warn_of_aberration(legs, starts, weights, order)
            return order
    if not errors.max() <= _UNUSABLE:
        raise SpeckleError(
            f"{name}: source {np.argmax(errors)} could be off by {errors.max():.1%}, and {_UNUSABLE:.0%} is the "
            "limit. Its cone is too wide for the particles' forward lobe, or for the aberration of the interfaces "
            f"before its focus. {mend}"
        )
    warn(
        f"{name}: the amplitude of source {np.argmax(errors)} may be off by {errors.max():.1%} or somewhat "
        f"more. Its cone is too wide for the particles' forward lobe, or for the interfaces' aberration. {mend}"
    )
    _warn_of_aberration(legs, starts, weights, ORDERS[-1])
    return ORDERS[-1]


def _warn_of_aberration(legs: BeamLegs, starts: Connector, weights: Array, order: int) -> None:
    """Every rule keeps to the rays about one saddle, so comparing them cannot show a fringe that has others."""
    problem, beams = legs.routes.problem, legs.endpoints
    if not problem.boundary.refracts.any() or order <= 1 or not weights.any():
        return
    caster, rows = problem.caster, np.flatnonzero(beams.waist)
    row = rows[np.argmin(beams.waist[rows])]
    back = upload_vectors(beams.vectors[row : row + 1])
    hit = legs.routes.flight.stretch(starts.sites.position, back, mi.Float64(dr.inf), mi.Vector3f(0), mi.Bool(True)).hit
    cosine, index = dr.dot(hit.normal, back), caster.index[starts.sites.region]
    divergence = problem.settings.wavelength / (np.pi * beams.waist[row])
    # Coma and spherical aberration at the edge of the cone, from the depth beneath one flat face.
    lag = (
        hit.distance * cosine * (1 - index**-3) * (dr.safe_sqrt(1 - cosine**2) * divergence**3 / 2 + divergence**4 / 8)
    )
    radians = download(dr.select(hit.found, dr.abs(lag), 0), starts.size) * 2 * np.pi / problem.settings.wavelength
    if (typical := np.average(radians, weights=weights)) > _MOST_ABERRATION:
        warn(
            f"gaussianbeam: interfaces aberrate source {row} by about {typical:.0f} radians, and the faint fringe "
            "beyond its caustic is left out: up to 10% of the amplitude, and 1% of the power. Give a wider waist."
        )


def _damps_unevenly(problem: Problem, waists: Array) -> bool:
    """Whether particles diffuse so far that, in a covariance, the beam's waves fade at rates of their own."""
    if problem.settings.is_field:
        return False
    duration = problem.settings.duration
    spread = max(kind.motion.spread(duration) for medium in problem.boundary.media for kind in medium.types)
    return bool(2 * spread > _GOOD * waists[waists > 0].min() ** 2)
