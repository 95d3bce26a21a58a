"""Repairs of meshes that leave their shape unchanged: closing seams, orienting faces and restoring sharp edges."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from mi_speckle.arrays import Array, plane_basis, sums_by_label, unit
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.geometry.triangles import area_vectors, components, distinct_points, groups, shared_edges, triangulate

# Mitsuba holds vertices in single precision, and files often in six digits.
COORDINATE_NOISE = 1e-6
_ON_EDGE = 8  # in units of the coordinate noise: how far the vertex of a T-junction may lie from its edge
_COPLANAR = 1e-6  # the largest 1 - cos(angle) between the normals of coplanar triangles
CREASE_DEGREES = 35


@dataclass(frozen=True, eq=False)
class Mesh:
    """An indexed triangle mesh.

    Attributes:
        vertices: m x 3 points, in scene units.
        faces: n x 3 numbers of vertices.
        normals: n x 3 x 3 shading normals, one at each corner; None for flat faces.
    """

    vertices: Array
    faces: Array
    normals: Array | None = None

    def take(self, rows: Array) -> Mesh:
        return Mesh(self.vertices, self.faces[rows], None if self.normals is None else self.normals[rows])

    def flipped(self, chosen: Array) -> Mesh:
        """The mesh with the order of the corners reversed in each face for which ``chosen`` is true."""
        faces, normals = np.where(chosen[:, None], self.faces[:, ::-1], self.faces), self.normals
        if normals is not None:
            normals = np.where(chosen[:, None, None], normals[:, ::-1], normals)
        return Mesh(self.vertices, faces, normals)

    def replacing(self, rows: Array, faces: Array, normals: Array) -> Mesh:
        """The mesh with new faces in the positions of ``rows``, so that the parts of a merged mesh stay in order."""
        kept = np.setdiff1d(np.arange(len(self.faces)), rows)
        order = np.argsort(np.concatenate([kept, rows[: len(faces)]]), kind="stable")
        joined = None if self.normals is None else np.concatenate([self.normals[kept], normals])[order]
        return Mesh(self.vertices, np.concatenate([self.faces[kept], faces])[order], joined)


def close_mesh(name: str, mesh: Mesh) -> Mesh:
    """The mesh without gaps, and with a consistent orientation. Raises an error if it has a true hole.

    Each repair is tried only while gaps remain, so a closed mesh keeps its faces.
    """
    vertices, merged = distinct_points(mesh.vertices)
    mesh = replace(mesh, vertices=vertices, faces=merged[mesh.faces])
    for repair in (_welded, _without_repeats, _without_t_junctions):
        if not len(_unmatched_corners(mesh.faces)):
            return mesh
        mesh = repair(mesh)
    if len(_unmatched_corners(mesh.faces)):
        mesh = _oriented(name, mesh)
    return mesh


def retriangulate_folds(mesh: Mesh) -> Mesh:
    """The mesh with its concave polygons triangulated correctly.

    Loaders cut a polygon into a fan of triangles, which folds over itself where the polygon is concave.
    """
    faces, vectors = mesh.faces, area_vectors(mesh.vertices[mesh.faces])
    sizes = np.linalg.norm(vectors, axis=1)
    is_fan = np.append(False, (faces[1:, 0] == faces[:-1, 0]) & (faces[1:, 1] == faces[:-1, 2]))
    # A triangle without area lies in the plane of the one before it in its fan.
    is_sliver = is_fan & (sizes <= COORDINATE_NOISE * np.roll(sizes, 1))
    normal = unit(vectors + 1e-300)[np.maximum.accumulate(np.where(is_sliver, 0, np.arange(len(faces))))]
    cosine = np.einsum("nx,nx->n", normal, np.roll(normal, 1, axis=0))
    polygon = np.cumsum(~(is_fan & (np.abs(cosine) > 1 - _COPLANAR)))
    folded = np.flatnonzero(np.isin(polygon, polygon[is_fan & (cosine < _COPLANAR - 1)]))
    if not len(folded):
        return mesh
    rows, cuts, normals = [], [], []
    for fan in (folded[part] for part in groups(polygon[folded])):
        ring, facing = np.append(faces[fan[0], :2], faces[fan, 2]), vectors[fan].sum(axis=0)
        basis = plane_basis(unit(facing + 1e-300))
        places = mesh.vertices[ring] @ basis.T
        outline = shapely.Polygon(places)
        if outline.is_valid and len(cut := ring[KDTree(places).query(triangulate(outline))[1]]) == len(fan):
            rows.append(fan)
            cuts.append(cut)
            normals.append(np.broadcast_to(unit(facing), (len(cut), 3, 3)))
    return mesh.replacing(*map(np.concatenate, (rows, cuts, normals))) if rows else mesh


def closed_runs(faces: Array) -> list[Array]:
    """Splits the faces into consecutive runs that are each closed, such as the shapes of a merged mesh."""
    keys = np.random.default_rng(0).integers(2**63, size=(2, faces.max() + 1), dtype=np.uint64)
    ends = np.roll(faces, -1, axis=1)
    # Each directed edge has a random hash, which only the reversed edge cancels.
    balance = np.cumsum((keys[0, faces] * keys[1, ends] - keys[0, ends] * keys[1, faces]).sum(axis=1))
    return np.split(np.arange(len(faces)), np.flatnonzero(balance[:-1] == 0) + 1)


def _welded(mesh: Mesh) -> Mesh:
    """The mesh with vertices merged that are equal within the coordinate noise."""
    near = KDTree(mesh.vertices).query_pairs(_noise(mesh), output_type="ndarray")
    labels = components(len(mesh.vertices), near[:, 0], near[:, 1])
    return replace(mesh, vertices=mesh.vertices[np.unique(labels, return_index=True)[1]], faces=labels[mesh.faces])


def _without_repeats(mesh: Mesh) -> Mesh:
    """The mesh without repeated faces, and without faces that use a vertex twice."""
    faces = mesh.faces
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(3)) % 3, axis=1)
    rows = np.sort(np.unique(turned, axis=0, return_index=True)[1])
    return mesh.take(rows[(faces[rows] != np.roll(faces[rows], 1, axis=1)).all(axis=1)])


def _without_t_junctions(mesh: Mesh) -> Mesh:
    """The mesh with each open edge split where it passes through a vertex of other open edges."""
    for _ in range(64):  # each round halves the runs of vertices along an edge, or goes on to a face's next edge
        corners = _unmatched_corners(mesh.faces)
        if not len(corners):
            break
        face, side = np.divmod(corners, 3)
        start, end = mesh.faces[face, side], mesh.faces[face, (side + 1) % 3]
        loose, a, edge = np.union1d(start, end), mesh.vertices[start], mesh.vertices[end] - mesh.vertices[start]
        length = np.linalg.norm(edge, axis=1)
        near = KDTree(mesh.vertices[loose]).query_ball_point(a + edge / 2, length / 2)
        row, vertex = np.repeat(np.arange(len(near)), list(map(len, near))), loose[np.concatenate(near).astype(int)]
        share = np.einsum("nx,nx->n", mesh.vertices[vertex] - a[row], edge[row]) / length[row] ** 2
        distance = np.linalg.norm(mesh.vertices[vertex] - a[row] - share[:, None] * edge[row], axis=1)
        found = np.flatnonzero(
            (distance < _ON_EDGE * _noise(mesh)) & (vertex[:, None] != mesh.faces[face[row]]).all(axis=1)
        )
        if not len(found):
            break
        found = found[np.argsort(np.abs(share[found] - 0.5), kind="stable")]
        found = found[np.unique(face[row[found]], return_index=True)[1]]
        mesh = _split(mesh, face[row[found]], side[row[found]], vertex[found], share[found])
    return mesh


def _split(mesh: Mesh, face: Array, side: Array, vertex: Array, share: Array) -> Mesh:
    """Splits each given face in two, at a vertex that lies at the fraction ``share`` along one of its sides."""
    halves = mesh.take(np.repeat(np.arange(len(mesh.faces)), 1 + np.bincount(face, minlength=len(mesh.faces))))
    first, following = face + np.arange(len(face)), (side + 1) % 3
    halves.faces[first, following] = halves.faces[first + 1, side] = vertex
    if mesh.normals is not None and halves.normals is not None:
        between = mesh.normals[face, side] * (1 - share[:, None]) + mesh.normals[face, following] * share[:, None]
        halves.normals[first, following] = halves.normals[first + 1, side] = between
    return halves


def _oriented(name: str, mesh: Mesh) -> Mesh:
    """The mesh with its faces flipped to agree with the larger part of their connected surface."""
    faces, size = mesh.faces, len(mesh.faces)
    _, edge, uses = np.unique(_edge_keys(faces), return_inverse=True, return_counts=True)
    rims = np.flatnonzero(uses[edge] % 2)
    if len(rims):
        raise SpeckleError(
            f"{name} is open: {len(rims)} edges border a hole or a loose sheet, one at "
            f"{mesh.vertices[faces.ravel()[rims[0]]]}. Close the mesh, as with MeshLab's Close Holes or Blender's Fill."
        )
    a, b = shared_edges(faces)
    a, b = a[uses[edge[a]] == 2], b[uses[edge[a]] == 2]
    # Each face is two nodes of a graph: as given, and flipped. Neighbours agree if they run along their common edge in
    # opposite directions.
    clash = size * (faces.ravel()[a] == faces.ravel()[b])
    label = components(2 * size, np.append(a // 3, a // 3 + size), np.append(b // 3 + clash, b // 3 + size - clash))
    votes = np.bincount(label[:size], np.linalg.norm(area_vectors(mesh.vertices[faces]), axis=1), 2 * size)
    own, other = votes[label[:size]], votes[label[size:]]
    turned = (own < other) | ((own == other) & (label[:size] > label[size:]))
    mesh = mesh.flipped(turned)
    if len(left := _unmatched_corners(mesh.faces)):
        raise SpeckleError(
            f"{name} has faces that disagree on which side is out, and no way to turn them agrees; see "
            f"{mesh.vertices[mesh.faces.ravel()[left[0]]]}. Remove inner walls, and orient the mesh consistently."
        )
    warn(
        f"{name} had {turned.sum()} faces the wrong way round, one at {mesh.vertices[faces[turned][0]].mean(axis=0)}. "
        "They are turned to agree with the rest. Orient the mesh consistently to use it with other integrators."
    )
    return mesh


def _noise(mesh: Mesh) -> float:
    return COORDINATE_NOISE * np.abs(mesh.vertices).max()


def _edge_keys(faces: Array) -> Array:
    """For each corner, a number that identifies the edge to the next corner, whatever the edge's direction."""
    start, end = faces.ravel().astype(np.int64), np.roll(faces, -1, axis=1).ravel().astype(np.int64)
    return np.minimum(start, end) * (faces.max() + 1) + np.maximum(start, end)


def _unmatched_corners(faces: Array) -> Array:
    """The corners, numbered 3 face + corner, whose edge is not used equally often in both directions."""
    edge = np.unique(_edge_keys(faces), return_inverse=True)[1]
    return np.flatnonzero(np.bincount(edge, np.sign(np.roll(faces, -1, axis=1) - faces).ravel())[edge])


def corner_normals(name: str | None, vertices: Array, faces: Array, given: Array) -> Array:
    """The given shading normals (n x 3 x 3), corrected where they are smoothed across a sharp edge.

    Mitsuba smooths any mesh that comes without normals, even a box. Refraction by such normals would turn each corner
    into a lens. A correction gives a warning, unless ``name`` is None.
    """
    triangles = vertices[faces]
    flat = unit(area_vectors(triangles) + 1e-300)
    given = np.where(np.linalg.norm(given, axis=2, keepdims=True) > 0, given, flat[:, None])  # also replaces NaN
    given = unit(given) * np.where(np.einsum("ncx,nx->nc", given, flat) < 0, -1, 1)[..., None]

    # Each corner stands for the edge to the following corner. The neighbouring face has that edge reversed.
    corner = np.arange(faces.size)
    following = corner - corner % 3 + (corner + 1) % 3
    a, b = shared_edges(faces)
    is_smooth_edge = np.einsum("nx,nx->n", flat[a // 3], flat[b // 3]) > np.cos(np.radians(CREASE_DEGREES))
    normals = given.reshape(-1, 3).copy()
    here, there = np.concatenate([a, following[a]]), np.concatenate([following[b], b])
    continuous, is_smooth_edge = (
        np.linalg.norm(normals[here] - normals[there], axis=1) < 1e-3,
        np.tile(is_smooth_edge, 2),
    )
    rounded = np.isin(faces.ravel(), faces.ravel()[here[continuous & ~is_smooth_edge]])
    if not rounded.any():
        return given

    if name is not None:
        warn(
            f"{name} has normals smoothed across edges sharper than {CREASE_DEGREES} degrees; those edges are "
            "treated as sharp. Set face_normals to true for a flat-faced body, or export it with split normals."
        )
    fan = components(faces.size, here[is_smooth_edge], there[is_smooth_edge])
    sides = unit(np.roll(triangles, -1, axis=1) - triangles + 1e-300)
    angles = np.arccos(np.clip(-np.einsum("ncx,ncx->nc", sides, np.roll(sides, 1, axis=1)), -1, 1))
    weighted = (angles[..., None] * flat[:, None]).reshape(-1, 3)
    averaged = sums_by_label(fan, weighted)[fan]
    normals[rounded] = unit(averaged[rounded] + 1e-300)
    return normals.reshape(-1, 3, 3)
