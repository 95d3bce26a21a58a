"""Where a point within or behind the bodies seems to lie, as seen from outside along a given direction.

A tube of rays leaves the point, and Newton's method turns it until it comes out against that direction. Its straight
continuation is narrowest at the apparent point. Light that converges on that point has its paraxial focus on the true
one: midway between the two focal lines, exactly so for flat faces and otherwise to first order in their distance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download, unit, upload_vectors
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.casting import Caster
from mi_speckle.legs.specular.tubes import OPENING, BranchedRays, Generation, Tube, branch
from mi_speckle.paths.flight import Flight

_MOST_STARTS, _STEPS_A_START, _MOST_EVENTS = 12, 12, 256
_LONGEST_STEP, _TOLERANCE = 0.3, 1e-7  # radians
_LEAST_SPREAD = 1e-5  # of a tube outside, against its opening. Below this it is collimated.


def apparent_shifts(boundary: Boundary, points: Array, directions: Array, name: str) -> Array:
    """From each true focus to the one that the light would have without refraction.

    ``directions`` are those in which the light comes from outside. ``name`` is the plugin's, for errors.
    """
    if not (len(points) and boundary.refracts.any()):
        return np.zeros_like(points)
    # A mask on the chief ray, such as a central stop, does not move the focus.
    boundary, sides = replace(boundary, masks=None), boundary.dimension - 1
    flight, given = Flight(boundary, Caster(boundary)), points
    in_plane = np.array([1, sides - 1, 1])
    points, directions = points * in_plane, directions * in_plane
    # A point on a face counts as just before it, on whichever side rounding has put it.
    nudges = -directions * (2e-6 * np.abs(points).max(axis=1, keepdims=True) + 4 * boundary.faces.clearances.min())
    launch, step = -_nearest_directions(flight, points + nudges, directions), np.zeros_like(points)
    error, shifts, is_rough = np.full(len(points), np.inf), np.full_like(points, np.nan), np.zeros(len(points), bool)
    rng = np.random.default_rng(0)
    for number in range(_MOST_STARTS * _STEPS_A_START):
        if number and number % _STEPS_A_START == 0:  # a fold of a bumpy surface can hold Newton's method
            is_stuck = error >= _TOLERANCE
            error[is_stuck], step[is_stuck] = np.inf, rng.normal(0, _LONGEST_STEP, (is_stuck.sum(), 3)) * in_plane
        trial = unit(launch + step)
        turns, origins, leaving, meets_rough = _traced_out(flight, points, trial, nudges)
        offsets, spreads = (part[:, 1 : 1 + sides] - part[:, :1] for part in (origins, leaving))
        miss = -directions - leaving[:, 0]
        rows = np.linalg.norm(miss, axis=1) < error
        launch[rows], error[rows], is_rough[rows] = trial[rows], np.linalg.norm(miss[rows], axis=1), meets_rough[rows]
        widening = np.square(spreads).sum(axis=(1, 2))
        widening[widening < (_LEAST_SPREAD * OPENING) ** 2] = np.nan
        distance = (offsets * spreads).sum(axis=(1, 2)) / widening
        shifts[rows] = (origins[:, 0] - leaving[:, 0] * distance[:, None] - points)[rows]
        if (error < _TOLERANCE).all():
            break
        step /= 2  # where the trial was no better
        step[rows] = (miss[rows, None] @ np.linalg.pinv(spreads[rows]) @ turns[rows, :sides])[:, 0]
        step *= _LONGEST_STEP / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), _LONGEST_STEP)
    for fails, cause, remedy in (
        (is_rough, "lies behind a rough face, which leaves no focus", "Make that face smooth"),
        (error >= _TOLERANCE, "is reached by no refracted ray along its direction", "Move it or turn the direction"),
        (np.isnan(shifts[:, 0]), "is where the bodies focus parallel light", "Move it"),
    ):
        if fails.any():
            place = ", ".join(f"{part:g}" for part in given[fails.argmax()])
            raise SpeckleError(
                f"{name}: in_sample is true, but the point ({place}) {cause}. {remedy}; or set in_sample to false, "
                "and give the point as if no body refracted."
            )
    return shifts


def _refracted(flight: Flight, tube: Tube, nudges: Array) -> Iterator[Generation]:
    rays = BranchedRays.starting(tube, mi.Vector3f(upload_vectors(nudges)))
    return branch(flight, rays, len(nudges), np.inf, _MOST_EVENTS, 0)


def _nearest_directions(flight: Flight, points: Array, directions: Array) -> Array:
    """The first guess: the direction of a ray aimed at each point, where it comes nearest within the point's index."""
    boundary, found, least = flight.boundary, directions.copy(), np.full(len(points), np.inf)
    run_up = np.linalg.norm(points - boundary.bounding_sphere[0], axis=1, keepdims=True) + boundary.clear_radius
    tube = Tube([upload_vectors(points - directions * run_up)], [upload_vectors(directions)])
    indices = boundary.indices[download(flight.caster.region_at(upload_vectors(points), mi.Bool(True)), len(points))]
    for rays in _refracted(flight, tube, 0 * points):
        origin, direction = rays.download(rays.rays.tube.origins[0]), rays.download(rays.rays.tube.directions[0])
        offset = points[rays.root] - origin
        along = np.clip((offset * direction).sum(axis=1), 0, rays.download(rays.stretch.hit.distance))
        gap = np.linalg.norm(offset - direction * along[:, None], axis=1)
        is_alike = boundary.indices[rays.download(rays.stretch.hit.before)] == indices[rays.root]
        is_nearer = is_alike & (gap < least[rays.root])
        least[rays.root[is_nearer]], found[rays.root[is_nearer]] = gap[is_nearer], direction[is_nearer]
    return found


def _traced_out(flight: Flight, points: Array, directions: Array, nudges: Array) -> tuple[Array, Array, Array, Array]:
    """Tubes from the points, with the axes point, ray and coordinate.

    Returns:
        By how much the neighbouring rays are turned at the start; the origins and the directions of the three rays
        outside, which are NaN if they do not get there; and whether each tube meets a rough face.
    """
    size, boundary = len(points), flight.boundary
    tube = Tube.from_point(upload_vectors(points), upload_vectors(directions), boundary.dimension)
    turns = np.stack([download(ray, size) - directions for ray in tube.directions[1:]], axis=1)
    outside, is_rough = np.full((size, 6, 3), np.nan), np.zeros(size, bool)
    for rays in _refracted(flight, tube, nudges):
        hit, own = rays.stretch.hit, rays.rays.tube
        is_inside = rays.download(hit.found)
        is_rough[rays.root] |= is_inside & (boundary.faces.finish[rays.download(hit.face)] > 0)
        parts = np.stack([rays.download(part) for part in own.origins + own.directions], axis=1)
        outside[rays.root[~is_inside]] = parts[~is_inside]
    return turns, outside[:, :3], outside[:, 3:], is_rough
