"""What walks will cost, roughly, and so how many a pilot may take.

The times are seconds on two cores, as measured on boxes, spheres and heads. They come from the scene and not from a
clock, so that a seed fixes the result.
"""

from __future__ import annotations

import numpy as np

from mi_speckle import tuning
from mi_speckle.estimators.next_event import LegTuning
from mi_speckle.problem.problem import Problem

FLAT_LEG, CURVED_LEG, CURVED_SEARCH = 1.4e-6, 1e-5, 1e-4
PHOTON_STEP = 2e-7
_MESH_SLOWNESS = 2.5
_DIFFUSIVE = 5  # transport lengths along a mean chord
_LEGS_A_VERTEX = 3  # at the least: to a source, to a view, and to the launcher
_FACES_OF_A_BOX, _MOST_BOXES = 6, 4
_LEAST_PILOT = 1 / 32


def slowness(problem: Problem) -> float:
    """Of a ray cast, against that in a single convex body."""
    return 1 if problem.caster.convex is not None else _MESH_SLOWNESS


def seconds_a_photon(problem: Problem) -> float:
    return (2 + problem.built(_vertices)) * PHOTON_STEP * slowness(problem)


def seconds_a_walk(problem: Problem, tuned: LegTuning) -> float:
    """With few legs from each vertex. Few vertices of a guided walk or a scan get legs."""
    boundary, legs = problem.boundary, 0.0
    if boundary.has_curved_interfaces and tuned.finds_roots:
        legs = CURVED_SEARCH + _LEGS_A_VERTEX * CURVED_LEG
    elif not (tuned.is_guided or tuned.is_scan):
        legs = _LEGS_A_VERTEX * FLAT_LEG * min(boundary.interface_count / _FACES_OF_A_BOX, _MOST_BOXES)
    return (
        seconds_a_photon(problem)
        + tuned.launches.tries * PHOTON_STEP * _MESH_SLOWNESS
        + problem.built(_vertices) * legs
    )


def pilot_size(problem: Problem, wanted: int, seconds_each: float) -> int:
    """As many of the ``wanted`` walks or photons as one pilot's time allows, and in any case a few."""
    seconds = min(tuning.LONGEST_PILOT, tuning.PILOT_SHARE * (problem.settings.time_limit or np.inf))
    return int(np.clip(seconds / seconds_each, max(1, _LEAST_PILOT * wanted), wanted))


def _vertices(problem: Problem) -> float:
    """Of a walk. Diffuse light stays longer than a chord: refraction holds it in, and a beam enters deeply."""
    boundary, settings = problem.boundary, problem.settings
    chord = boundary.mean_optical_chord
    forward = max((medium.mean_cosine(settings.dimension) for medium in boundary.media), default=0)
    if chord * (1 - forward) > _DIFFUSIVE:
        chord *= 2 * boundary.indices[boundary.sigma_t > 0].max() ** 2
    deepest = settings.max_depth if settings.max_depth > 0 else np.inf
    return float(min(1 + chord, 1 / max(1 - boundary.albedo.max(), 1e-9), deepest))
