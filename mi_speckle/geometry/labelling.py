"""Labels each face with the regions on its two sides, and refuses overlapping bodies, which have no such labels."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import drjit as dr
import mitsuba as mi
import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mi_speckle.arrays import Array, Column, plane_basis
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary, Faces, Region
from mi_speckle.geometry.casting import Caster
from mi_speckle.geometry.sampling import SurfacePoints, random_direction
from mi_speckle.geometry.shells import Shell
from mi_speckle.geometry.triangles import (
    area_vectors,
    areas,
    components,
    groups,
    outline,
    overlay,
    shared_edges,
    triangulate,
)

_TEST_RAYS = 2**16
_ROUNDING_FAILURES = 16  # test rays that may fail because they start within rounding of an edge


def label_faces(shells: list[Shell], parents: list[int], regions: list[Region]) -> Boundary:
    """The boundary of nested shells, where shell n bounds region n + 1. Faces that touch are merged.

    ``parents`` gives the region around each region.
    """
    parts: list[Faces] = []
    surfaces = 0
    for region, shell in enumerate(shells, 1):
        part = _faces_of(shell, region, parents[region])
        parts.append(replace(part, surface=part.surface + surfaces))
        surfaces += part.surface.max() + 1
    faces = _join_contacts(Faces.join(parts), min(shell.tolerance for shell in shells), parents, regions)
    return Boundary(faces.take(np.argsort(faces.radius > 0, kind="stable")), regions)


def overlap_error(first: Region, second: Region, place: Array | None = None) -> SpeckleError:
    subject = f"{first.name} overlaps {'itself' if first.name == second.name else second.name}"
    return SpeckleError(
        f"{subject}{'' if place is None else f' near {place}'}, so some points lie in two media at once. "
        "Bodies may touch or lie wholly inside each other; move them apart, or join them into one surface by a "
        "Boolean union."
    )


def _faces_of(shell: Shell, region: int, parent: int) -> Faces:
    """The faces of one shell, with ``region`` inside and ``parent`` outside."""
    if shell.radius:
        corners = np.tile(shell.vertices, (1, 3, 1))
        sides, finish = np.array([[region, parent]]), np.array([shell.finish])
        return Faces(corners, np.array([shell.radius]), sides, np.zeros(1, int), 0 * corners, finish)
    indices = shell.faces[areas(shell.triangles) > 0]
    size = len(indices)
    faces = Faces(
        shell.vertices[indices],
        np.zeros(size),
        np.tile([region, parent], (size, 1)),
        _flat_patches(shell.vertices, indices, shell.tolerance),
        np.zeros((size, 3, 3)),
        np.full(size, shell.finish),
    )
    # Small bends can add up to a curve. Each triangle of such a patch becomes a separate surface.
    bent = np.isin(faces.surface, faces.surface[faces.plane_deviations > 2 * shell.tolerance])
    faces = replace(faces, surface=np.where(bent, size + np.arange(size), faces.surface))
    if shell.normals is None:
        return faces
    # Files round their normals to four digits or so.
    is_flat = np.linalg.norm(shell.normals - faces.planes[0][:, None], axis=2).max(axis=1) < 1e-3
    return replace(faces, normals=np.where(is_flat[:, None, None], 0, shell.normals))


def _flat_patches(vertices: Array, faces: Array, tolerance: float) -> Array:
    """A label for each face. Neighbours share a label if their normals are equal within the vertices' noise."""
    triangles = vertices[faces]
    vectors = area_vectors(triangles)
    area = np.linalg.norm(vectors, axis=1)
    longest = np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2).max(axis=1)
    angle_tolerance = np.minimum(tolerance * longest / area, 5e-3)
    a, b = (corners // 3 for corners in shared_edges(faces))
    normal = vectors / area[:, None]
    flat = np.linalg.norm(normal[a] - normal[b], axis=1) <= angle_tolerance[a] + angle_tolerance[b]
    return components(len(faces), a[flat], b[flat])


def _join_contacts(faces: Faces, tolerance: float, parents: list[int], regions: list[Region]) -> Faces:
    """Replaces coincident faces by a single face, since a ray cast would hit either of them at random."""
    surfaces = [rows for rows in groups(faces.surface) if faces.radius[rows[0]] == 0]
    pairs = _coincident(faces, surfaces, tolerance)
    if not len(pairs):
        return faces
    keep = np.ones(len(faces), bool)
    parts: list[Faces] = []
    next_surface = faces.surface.max() + 1
    for cluster in groups(components(len(surfaces), *pairs.T)):
        if len(cluster) > 1:
            members = [surfaces[n] for n in cluster]
            rows = np.concatenate(members)
            if faces.is_curved[rows].any():
                names = " and ".join({regions[region].name: None for region in faces.sides[rows, 0]})
                raise SpeckleError(f"{names} touch along a curved interface. Put one wholly inside the other.")
            keep[rows] = False
            for corners, (*sides, finish) in _cut_contact(faces, members, tolerance, parents, regions):
                size = len(corners)
                surface = np.full(size, next_surface + len(parts))
                labels = {"sides": np.tile(sides, (size, 1)), "surface": surface, "finish": np.full(size, finish)}
                parts.append(replace(Faces.unlabelled(corners), **labels))
    return Faces.join([faces.take(keep), *parts])


def _coincident(faces: Faces, surfaces: list[Array], tolerance: float) -> Array:
    """The pairs of flat surfaces that lie in one plane and overlap, as m x 2 indices into ``surfaces``."""
    if not surfaces:
        return np.empty((0, 2), int)
    first_faces = np.array([rows[0] for rows in surfaces])
    normal, offset = (part[first_faces] for part in faces.planes)
    planes = np.column_stack([normal, offset / np.abs(faces.corners).max()])
    region, every = faces.sides[first_faces, 0], np.arange(len(first_faces))

    def close(first: Array, second: Array, sign: int) -> Array:
        """The pairs from ``first`` and ``second`` whose planes are nearly equal, or opposite for sign -1.

        Equal planes are merged first: a flat side of a scan has thousands, which would make the KD-tree slow.
        """
        if not (len(first) and len(second)):
            return np.empty((0, 2), int)
        (one, of_one), (other, of_other) = (
            np.unique(part.round(5), axis=0, return_inverse=True) for part in (planes[first], sign * planes[second])
        )
        found = KDTree(one).sparse_distance_matrix(KDTree(other), 1e-3, output_type="ndarray")
        links = csr_array((np.ones(len(found)), (found["i"], found["j"])), (len(one), len(other)))
        rows, columns = links[of_one][:, of_other].nonzero()
        return np.column_stack([first[rows], second[columns]])

    # Only surfaces that are back to back, or that belong to different regions, can touch. Two regions differ in some
    # bit of their numbers. One scan can have millions of other coplanar pairs.
    bits = [region >> bit & 1 > 0 for bit in range(int(region.max()).bit_length())]
    near = np.concatenate([close(every, every, -1), *(close(every[bit], every[~bit], 1) for bit in bits)])
    near = np.unique(np.sort(near, axis=1), axis=0)

    def share_area(first: int, second: int) -> bool:
        small, large = sorted((first, second), key=lambda n: areas(faces.corners[surfaces[n]]).sum())
        if np.abs(faces.corners[surfaces[small]] @ normal[large] - offset[large]).max() > 4 * tolerance:
            return False
        basis = plane_basis(normal[large])
        common = shapely.intersection(*(outline(faces.corners[surfaces[n]] @ basis.T) for n in (small, large)))
        return common.area > 2 * tolerance * common.length

    return near[np.array([share_area(*pair) for pair in near], bool)]


def _cut_contact(
    faces: Faces, members: list[Array], tolerance: float, parents: list[int], regions: list[Region]
) -> list[tuple[Array, tuple[int, int, int]]]:
    """Cuts overlapping coplanar surfaces into pieces that each have one region on either side.

    Returns each piece's triangles, and its (region behind, region ahead, finish). A piece is rough if any of the
    surfaces that cover it is rough.
    """
    first_faces = np.array([rows[0] for rows in members])
    largest = first_faces[np.argmax([areas(faces.corners[rows]).sum() for rows in members])]
    normal, offset = (part[largest] for part in faces.planes)
    basis = plane_basis(normal)
    owners, is_aligned = faces.sides[first_faces, 0], faces.planes[0][first_faces] @ normal > 0
    pieces: dict[tuple[int, int, int], list[Array]] = {}
    for cell, covered in zip(*overlay([outline(faces.corners[r] @ basis.T) for r in members]), strict=True):
        if not covered.any() or cell.area < tolerance * cell.length:
            continue
        behind, ahead = (_nested(owners[covered & side], parents, regions) for side in (is_aligned, ~is_aligned))
        sides = (behind[0] if behind else parents[ahead[-1]], ahead[0] if ahead else parents[behind[-1]])
        if sides[0] != sides[1]:
            finish = int(faces.finish[first_faces[covered]].max())
            pieces.setdefault((*sides, finish), []).append(triangulate(cell) @ basis + offset * normal)
    return [(np.concatenate(corners), sides) for sides, corners in pieces.items()]


def _nested(owners: Array, parents: list[int], regions: list[Region]) -> list[int]:
    """Sorts the regions on one side of a face from the innermost outwards. Each must lie inside the next."""

    def depth(region: int) -> int:
        return 1 + depth(parents[region]) if region else 0

    chain = sorted(owners.tolist(), key=depth, reverse=True)
    for inner, outer in pairwise(chain):
        if parents[inner] != outer:
            raise overlap_error(regions[inner], regions[outer])
    return chain


def refuse_overlaps(boundary: Boundary, caster: Caster) -> None:
    """Raises an error if bodies cut into each other or into themselves.

    Random rays start on the faces. A ray that enters a region must next hit a face of that region.
    """
    if caster.convex is not None:
        return
    faces = boundary.faces
    owner = faces.sides[:, 0]
    # Each body gets an equal share of the rays, however small it is.
    points = SurfacePoints(boundary, boundary.measures / np.bincount(owner, boundary.measures)[owner])
    rng = mi.PCG32(_TEST_RAYS)
    face, point = points.sample(rng)
    direction = random_direction(rng, 3)
    normal, _ = caster.tangent_plane(face, point)
    outwards = dr.dot(direction, normal) > 0
    behind, ahead = (Column(mi.UInt32, side)[face] for side in faces.sides.T)
    ray_offset = mi.Vector3f(dr.select(outwards, normal, -normal)) * caster.clearance[face]
    hit = caster.cast(point, direction, ray_offset, mi.Bool(True))
    wrong = hit.before != dr.select(outwards, ahead, behind)
    dr.eval(wrong, face, hit.face, hit.found)
    is_wrong = np.array(wrong)
    if is_wrong.sum() > _ROUNDING_FAILURES:
        met = np.where(np.array(hit.found), np.array(hit.face), np.array(face))
        pairs = np.sort(owner[np.stack([np.array(face), met], axis=1)[is_wrong]], axis=1)
        distinct = pairs[pairs[:, 0] != pairs[:, 1]]
        pairs, counts = np.unique(distinct if len(distinct) else pairs, axis=0, return_counts=True)
        first, second = (boundary.regions[region] for region in pairs[np.argmax(counts)])
        places = faces.corners[np.array(face)[is_wrong]].mean(axis=1)
        raise overlap_error(
            first, second, places[np.argmin(np.linalg.norm(places - np.median(places, axis=0), axis=1))]
        )
