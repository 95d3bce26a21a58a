"""The faces of the bodies, cut into triangles over which a plane wave's optical depth is linear."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.spatial import ConvexHull

from ..arrays import Array, Column, count_up, plane_basis, unit
from ..geometry.boundary import Boundary, Faces
from ..geometry.section import walls_between
from ..geometry.triangles import area_vectors, groups, outline, overlay, triangulate
from ..transport.flight import Flight

_MOST_SURFACES_TO_OVERLAY = 100
_REFINEMENTS = 6
_TOLERANCE = 1e-5  # of one triangle's error in amplitude x area, relative to the whole shadow
_SPHERE_POINTS, _CIRCLE_POINTS = 1500, 512
_FIT_POINTS = np.full((3, 3), 1 / 6) + np.eye(3) / 2
_CHECK_POINTS = np.full((3, 3), 0.02) + np.eye(3) * 0.94


def shadow_triangles(boundary: Boundary, flight: Flight, direction: Array) -> tuple[Array, Array, Array]:
    """Triangles, the face that each lies on, and the optical depth from the source at each corner."""
    faces = boundary.faces
    flat = np.flatnonzero(faces.radius == 0)
    parts = [_cut_by_edges(faces, flat, direction)]
    for face in np.flatnonzero(faces.radius):
        corners = _facets_of_sphere(faces.take(np.array([face])), boundary)
        parts.append((corners, np.full(len(corners), face)))
    corners, owner = (np.concatenate(column) for column in zip(*parts, strict=True))
    shadow_area = np.abs(area_vectors(corners) @ direction).sum() / 2

    finished = []
    for refinements_left in range(_REFINEMENTS, -1, -1):
        probes = np.concatenate([_FIT_POINTS, _CHECK_POINTS]) @ corners
        measured = _optical_depths(boundary, flight, probes, owner, direction)
        depths = np.maximum(measured[:, :3] @ np.linalg.inv(_FIT_POINTS), 0)
        misfit = np.abs(np.exp(-depths @ _CHECK_POINTS / 2) - np.exp(-measured[:, 3:] / 2)).max(axis=1)
        error = misfit * np.abs(area_vectors(corners) @ direction)
        coarse = (error > _TOLERANCE * shadow_area * -np.expm1(-measured.max() / 2)) & (refinements_left > 0)
        finished.append((corners[~coarse], owner[~coarse], depths[~coarse]))
        if not coarse.any():
            break
        corners, owner = _quarter(corners[coarse]), np.repeat(owner[coarse], 4)
    corners, owner, depths = (np.concatenate(column) for column in zip(*finished, strict=True))
    return corners, owner, depths


def _cut_by_edges(faces: Faces, rows: Array, direction: Array) -> tuple[Array, Array]:
    """Cut flat faces along the shadows of all their edges. Between those, optical depth is exactly linear."""
    normal, offset = faces.planes
    rows = rows[np.abs(normal[rows] @ direction) > 1e-9]
    if not 0 < len(np.unique(faces.surface[rows])) <= _MOST_SURFACES_TO_OVERLAY:
        return faces.corners[rows], rows
    surfaces = [rows[group] for group in groups(faces.surface[rows])]
    basis = plane_basis(direction)
    corners, owners = [], []
    for cell, covered in zip(*overlay([outline(faces.corners[s] @ basis.T) for s in surfaces]), strict=True):
        flat = triangulate(cell) @ basis
        for face in (surfaces[n][0] for n in np.flatnonzero(covered)):
            cosine = normal[face] @ direction
            lifted = flat + ((offset[face] - flat @ normal[face]) / cosine)[..., None] * direction
            corners.append(lifted if cosine > 0 else lifted[:, ::-1])
            owners.append(np.full(len(flat), face))
    return np.concatenate(corners), np.concatenate(owners)


def _facets_of_sphere(sphere: Faces, boundary: Boundary) -> Array:
    """A polyhedron, or in 2D a polygon, that encloses as much as the sphere does."""
    if boundary.dimension == 2:
        step = 2 * np.pi / _CIRCLE_POINTS
        angles = step * np.arange(_CIRCLE_POINTS)
        ring = np.stack([np.sin(angles), 0 * angles, np.cos(angles)], axis=1) * np.sqrt(step / np.sin(step))
        points = sphere.corners[0, 0] + sphere.radius[0] * ring
        return np.concatenate(walls_between(points, np.roll(points, -1, axis=0), boundary.wall_height))
    index = np.arange(_SPHERE_POINTS) + 0.5
    z, turn = 1 - 2 * index / _SPHERE_POINTS, np.pi * (1 + 5**0.5) * index
    hull = ConvexHull(np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], axis=1))
    corners = hull.points[hull.simplices]
    corners = np.where(np.linalg.det(corners)[:, None, None] > 0, corners, corners[:, ::-1])
    return sphere.corners[0, 0] + sphere.radius[0] * np.cbrt(4 / 3 * np.pi / hull.volume) * corners


def _optical_depths(boundary: Boundary, flight: Flight, probes: Array, owner: Array, direction: Array) -> Array:
    faces = boundary.faces.take(owner)
    probes = boundary.points_of(replace(faces, corners=probes))
    round_ = faces.radius > 0
    centres = faces.corners[round_, :1]
    probes[round_] = centres + faces.radius[round_, None, None] * unit(probes[round_] - centres)
    lane = count_up(probes.size // 3)
    point = Column(mi.Vector3d, probes.reshape(-1, 3))[lane]
    face = Column(mi.UInt32, np.repeat(owner, probes.shape[1]))[lane]
    back = Column(mi.Vector3d, -direction[None])[mi.UInt32(0)]
    normal = flight.caster.tangent_plane(face, point)[0]
    lift = mi.Vector3f(normal * dr.sign(dr.dot(normal, back))) * flight.caster.clearance[face]
    depths = flight.optical_depth(point, back, mi.Float64(dr.inf), lift)
    return np.array(depths, float).reshape(probes.shape[:2])


def _quarter(corners: Array) -> Array:
    points = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
    return points[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3, 3)
