"""How many plane waves stand for a beam at each vertex: as few as keep its error small, on a pilot's vertices."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from ..arrays import Array, download_matrix, power
from ..errors import SpeckleError
from .connections import Connector
from .legs.beam import BeamLegs
from .legs.beam_rules import ORDERS

_GOOD, _UNUSABLE = 0.005, 0.02  # relative L2 errors of the amplitude that the particles scatter


def refined(legs: BeamLegs, starts: Connector, weights: Array) -> BeamLegs:
    """``starts`` holds first vertices, and ``weights`` their weights in an integral over the medium."""

    @cache
    def amplitudes(order: int) -> Array:
        return download_matrix(starts.connect(replace(legs, order=order)).amplitudes, starts.size, legs.size)

    for order, finer in pairwise(ORDERS[_damps_unevenly(legs) :]):
        light = np.maximum(weights @ power(amplitudes(finer)), 1e-300)
        errors = np.sqrt(weights @ power(amplitudes(order) - amplitudes(finer)) / light)
        if errors.max() <= _GOOD:
            return replace(legs, order=order)
    if not errors.max() <= _UNUSABLE:
        raise SpeckleError(
            f"gaussianbeam: source {np.argmax(errors)} could be off by {errors.max():.1%}, and {_UNUSABLE:.0%} is the "
            "limit. Its cone is too wide for the particles' forward lobe, or for the aberration of the interfaces "
            "before its focus. Give a wider waist."
        )
    return replace(legs, order=ORDERS[-1])


def _damps_unevenly(legs: BeamLegs) -> bool:
    """Whether particles diffuse so far that, in a covariance, the beam's waves fade at rates of their own."""
    problem, waists = legs.routes.problem, legs.endpoints.waist
    assert waists is not None
    if problem.settings.is_field:
        return False
    diffusion = max(kind.motion.diffusion for medium in problem.boundary.media for kind in medium.types)
    return bool(4 * diffusion * problem.settings.duration > _GOOD * waists[waists > 0].min() ** 2)
