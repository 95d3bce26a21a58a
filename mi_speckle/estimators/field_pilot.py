"""What a short run tells about a field before it is rendered: the walks that it needs, and its grain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, download
from ..model.problem import Problem
from ..transport.term_source import PILOT_SEED, TermSource
from .term_count import TermCounter, effective_terms, empty_moments

_WALKS = 2048
# Effective terms to aim for. An image has so many grains that chance correlations between them would show.
_TERMS_FOR_AN_IMAGE, _TERMS_FOR_A_LIST = 10_000, 2500
_TERMS_FOR_A_PIXEL = 150  # of a camera, each of whose grains has terms of its own
_FEWEST_WALKS, _MOST_WALKS = 1000, 10_000_000


@dataclass(frozen=True)
class FieldPilot:
    samples: int  # enough for Gaussian speckle
    pixels_a_grain: float  # along the grid's worse axis; infinite without a grid
    effective_share: float = 1.0  # effective walks over walks


def run_pilot(transport: TermSource) -> FieldPilot:
    problem, counter = transport.problem, TermCounter(transport)
    moments, scatter, by_walk = empty_moments(problem), np.zeros((4, 4)), np.zeros(_WALKS)
    for terms in transport.terms(range(_WALKS), PILOT_SEED, views=None if problem.settings.paired else 1):
        probe = counter.probe(terms)
        powers = probe.terms.powers()
        moments += probe.moments()
        by_walk += np.bincount(terms.rows.walk, powers.sum(axis=1), _WALKS)
        places = np.column_stack([download(terms.connector.vertices.position, len(powers)), np.ones(len(powers))])
        scatter += (places.T * powers.sum(axis=1)) @ places
    lit = moments[1] > 0
    if not lit.any():
        return FieldPilot(100 * _WALKS, np.inf)
    terms_a_walk = effective_terms(moments)[lit].min() / _WALKS
    is_image = problem.views.grid is not None and not problem.views.is_point[0]
    terms_wanted = _TERMS_FOR_A_PIXEL if problem.views.pupil else _TERMS_FOR_AN_IMAGE if is_image else _TERMS_FOR_A_LIST
    needed = np.clip(terms_wanted / terms_a_walk, _FEWEST_WALKS, _MOST_WALKS)
    share = by_walk.sum() ** 2 / np.square(by_walk).sum() / _WALKS
    return FieldPilot(int(float(f"{needed:.2g}")), _pixels_a_grain(problem, scatter / scatter[3, 3]), float(share))


def _pixels_a_grain(problem: Problem, scatter: Array) -> float:
    """A grain is the wavelength over the width of the glowing part of the medium, as the view sees that.

    A camera's is set by its aperture.
    """
    grid, wavelength = problem.views.grid, problem.settings.wavelength
    if grid is None:
        return np.inf
    if problem.views.pupil is not None:
        camera = problem.views.pupil.camera
        steps = [pixels[1] - pixels[0] for pixels in (camera.grid.x, camera.grid.y) if len(pixels) > 1]
        return wavelength / (2 * camera.numerical_aperture * max(steps)) if steps else np.inf
    centre = scatter[3, :3]
    spread = grid.axes.T @ (scatter[:3, :3] - np.outer(centre, centre)) @ grid.axes
    counts = []
    for pixels, variance in zip((grid.x, grid.y), spread.diagonal(), strict=False):
        if len(pixels) > 1 and variance > 0:
            grain, step = wavelength / np.sqrt(12 * variance), np.diff(pixels).min()
            if problem.views.is_point[0]:
                counts.append(
                    max(grain * np.linalg.norm(problem.views.vectors[problem.views.middle] - centre), wavelength / 2)
                    / step
                )
            else:
                counts.append(grain / np.radians(step))
    return float(min(counts, default=np.inf))
