"""The diffraction pattern of the bodies' shadow under a plane wave.

In an index-matched medium the coherent wave is e^(ik i.x - tau_i(x) / 2). With q = k (i - v) and
dk = i sigma_t / 2 + delay, it radiates

    m = c dk (s(i.v) / s(1)) integral of f dV,    f = e^(i q.x - tau_i / 2).

Along i, f is an exponential with rate i (q.i + dk), so the volume integral is one over the medium's faces.
Where sigma_t varies that fails, and the medium is taken as a thin screen, which is right near forward.
Masks and interfaces stop the wave altogether, and add i c times the integral of f over their lit side.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, along, download, download_matrix, plane_basis, unit, upload, upload_vectors
from mi_speckle.geometry import facets
from mi_speckle.geometry.boundary import Boundary, Faces
from mi_speckle.geometry.section import walls_between
from mi_speckle.geometry.triangles import area_vectors, groups, onto_plane, outline, overlay, triangulate
from mi_speckle.mean.fourier import aperture_sum, fourier_sum, kirchhoff_factor
from mi_speckle.mean.refinement import finest_shadow, refine
from mi_speckle.media.medium import Medium
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.scattering import Scattering
from mi_speckle.problem.problem import Problem

_MOST_SURFACES_TO_OVERLAY = 100


def shadow_mean(problem: Problem, flight: Flight, source: Array, views: Array, k: Array) -> Array:
    """The mean field that the shadow diffracts into each view. ``k`` has a wavenumber for each view, or one for all."""
    boundary = problem.boundary
    faces = boundary.faces if boundary.masks is None else Faces.join([boundary.faces, _mask_faces(boundary)])
    probe = partial(_optical_depths, flight, faces, source)
    corners, face, depths = refine(*_triangles(boundary, faces, source), source, probe, finest_shadow(boundary))
    areas = area_vectors(corners) / boundary.wall_height

    stops = np.append(boundary.refracts, np.zeros(len(faces) - len(boundary.faces), bool))[face]
    is_mask = face >= len(boundary.faces)
    if is_mask.any():
        # A mask within a medium is counted with it: the wave there ends, as if absorbed.
        above = _lifted(flight, faces, source, corners[is_mask].mean(axis=1), face[is_mask])
        regions = flight.caster.region_at(upload_vectors(above[0] + above[1]), mi.Bool(True))
        stops[is_mask] = boundary.sigma_t[download(regions, is_mask.sum())] == 0
    mean, factor = np.zeros(len(views), complex), kirchhoff_factor(k, boundary.dimension)
    if stops.any():
        mean += 1j * factor * aperture_sum(corners, depths, areas * stops[:, None], source, views, k)

    scattering, q = Scattering(boundary), source - views
    q *= k[:, None]
    forward = upload(mi.Float64, along(q, source))
    cosines = 1 - forward / upload(mi.Float64, k)
    for medium in boundary.media:
        holds = np.array([region.medium is medium and region.index == 1 for region in boundary.regions], int)
        outwards = holds[faces.sides[face]] @ (1, -1)
        if medium.typical_sigma_t == 0 or not outwards.any():
            continue
        dk, flux = medium.typical_sigma_t * (1j + medium.delay) / 2, areas @ source * outwards
        if medium.is_uniform:
            triangles, slant = corners, 1 / (forward * _number(1 / dk) + 1)
        else:
            triangles = onto_plane(corners, source, source, float(boundary.bounding_sphere[0] @ source))
            slant = (1 + cosines) / 2
        lobe = _lobe(scattering, medium, mi.Float(cosines)) * slant
        part = fourier_sum(triangles, depths, flux, q)
        part *= download_matrix(lobe, len(views), 1)[:, 0]
        mean -= part * (1j * factor)
    return mean


def _lobe(scattering: Scattering, medium: Medium, cosines: mi.Float) -> mi.Complex2d:
    """s(cosine) / s(1), averaged over the particle types with their shares of dk as weights."""
    lobe = dr.zeros(mi.Complex2d)
    for kind in medium.types:
        number = mi.UInt32(scattering.types.index(kind))
        forward = download(scattering.amplitude(number, dr.opaque(mi.Float, 1)), 1).item()
        share = kind.mean_share * (1j + medium.delay_of(kind)) / (1j + medium.delay)
        amplitude = mi.Complex2d(mi.Complex2f(scattering.amplitude(number, cosines)))
        lobe += amplitude * _number(share / forward) if forward else _number(share)
    return lobe


def _number(value: complex) -> mi.Complex2d:
    return mi.Complex2d(dr.opaque(mi.Float64, value.real), dr.opaque(mi.Float64, value.imag))


def _mask_faces(boundary: Boundary) -> Faces:
    """The masks as faces. Triangles in one plane form one surface, so masks that overlap there count once."""
    assert boundary.masks is not None
    corners = np.concatenate(boundary.masks.triangles)
    corners = corners[area_vectors(corners).any(axis=1)]
    upwards = area_vectors(corners) @ (0.31, 0.57, 0.76) > 0
    corners = np.where(upwards[:, None, None], corners, corners[:, ::-1])
    normal = unit(area_vectors(corners))
    planes = np.column_stack([normal, np.einsum("nx,nx->n", normal, corners[:, 0]) / boundary.bounding_sphere[1]])
    plane = np.unique(planes.round(4) + 0.0, axis=0, return_inverse=True)[1].ravel()
    return replace(Faces.unlabelled(corners), surface=plane + boundary.faces.surface.max() + 1)


def _triangles(boundary: Boundary, faces: Faces, direction: Array) -> tuple[Array, Array]:
    parts = [_cut_by_edges(faces, np.flatnonzero(faces.radius == 0), direction)]
    for face in np.flatnonzero(faces.radius):
        centre, radius = faces.corners[face, 0], faces.radius[face]
        if boundary.dimension == 3:
            corners = centre + radius * facets.sphere()
        else:
            ring = centre + radius * np.insert(facets.circle(), 1, 0, axis=1)
            corners = np.concatenate(walls_between(ring, np.roll(ring, -1, axis=0), boundary.wall_height))
        parts.append((corners, np.full(len(corners), face)))
    corners, owner = (np.concatenate(column) for column in zip(*parts, strict=True))
    return corners, owner


def _cut_by_edges(faces: Faces, rows: Array, direction: Array) -> tuple[Array, Array]:
    """Cuts flat faces along the shadows of all their edges. Between the cuts, the optical depth is exactly linear."""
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
            lifted = onto_plane(flat, direction, normal[face], offset[face])
            corners.append(lifted if normal[face] @ direction > 0 else lifted[:, ::-1])
            owners.append(np.full(len(flat), face))
    return np.concatenate(corners), np.concatenate(owners)


def _lifted(flight: Flight, faces: Faces, direction: Array, points: Array, face: Array) -> tuple[Array, Array]:
    """The points, moved onto their true surface; and for each a small step off the surface towards the source."""
    boundary = flight.boundary
    points, normal = points * (1, boundary.dimension - 2, 1), faces.planes[0][face]
    round_ = faces.radius[face] > 0
    centres = faces.corners[face[round_], 0]
    normal[round_] = unit(points[round_] - centres)
    points[round_] = centres + faces.radius[face[round_], None] * normal[round_]
    clearance = faces.clearances[face]
    if boundary.masks is not None:
        clearance = np.where(face < len(boundary.faces), clearance, 2 * clearance + boundary.masks.sag)
    return points, normal * np.copysign(clearance, -normal @ direction)[:, None]


def _optical_depths(flight: Flight, faces: Faces, direction: Array, points: Array, face: Array) -> Array:
    point, ray_offset = (upload_vectors(part) for part in _lifted(flight, faces, direction, points, face))
    back, endless = upload_vectors(-direction[None]), mi.Float64(dr.inf)
    depths = flight.optical_depth(point, back, endless, mi.Vector3f(ray_offset))
    if flight.boundary.masks is not None:
        # A mask that lies on a face hides it.
        is_on_body = upload(mi.Bool, face < len(flight.boundary.faces))
        covered = flight.caster.meets_mask(point - ray_offset, back, endless, is_on_body)
        depths = dr.select(covered, mi.Complex2f(dr.inf, 0), depths)
    return download(depths, len(points)).astype(complex)
