"""Finds bodies that cut into each other, or into themselves."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Column
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.casting import Caster
from mi_speckle.geometry.labelling import overlap_error
from mi_speckle.geometry.surface_points import SurfacePoints, random_direction

_PROBES = 2**16
_ROUNDING_FAILURES = 16  # rays that start within rounding of an edge


def refuse_overlaps(boundary: Boundary, caster: Caster) -> None:
    """A ray from a face into a region must next meet a face of that same region."""
    if caster.convex is not None:
        return
    faces = boundary.faces
    owner = faces.sides[:, 0]
    # Each body gets an equal share of the probes, however small it is.
    points = SurfacePoints(boundary, boundary.measures / np.bincount(owner, boundary.measures)[owner])
    rng = mi.PCG32(_PROBES)
    face, point = points.draw(rng)
    direction = random_direction(rng, 3)
    normal, _ = caster.tangent_plane(face, point)
    outwards = dr.dot(direction, normal) > 0
    behind, ahead = (Column(mi.UInt32, side)[face] for side in faces.sides.T)
    ray_offset = mi.Vector3f(dr.select(outwards, normal, -normal)) * caster.clearance[face]
    hit = caster.cast(point, direction, ray_offset, mi.Bool(True))
    wrong = hit.before != dr.select(outwards, ahead, behind)
    dr.eval(wrong, face, hit.face, hit.found)
    culprits = np.array(wrong)
    if culprits.sum() > _ROUNDING_FAILURES:
        met = np.where(np.array(hit.found), np.array(hit.face), np.array(face))
        pairs = np.sort(owner[np.stack([np.array(face), met], axis=1)[culprits]], axis=1)
        distinct = pairs[pairs[:, 0] != pairs[:, 1]]
        pairs, counts = np.unique(distinct if len(distinct) else pairs, axis=0, return_counts=True)
        first, second = (boundary.regions[region] for region in pairs[np.argmax(counts)])
        places = faces.corners[np.array(face)[culprits]].mean(axis=1)
        raise overlap_error(
            first, second, places[np.argmin(np.linalg.norm(places - np.median(places, axis=0), axis=1))]
        )
