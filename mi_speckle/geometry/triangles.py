"""NumPy functions on triangles. An array of triangles is n x 3 x 3, by triangle, corner and coordinate."""

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mi_speckle.arrays import Array


def area_vectors(triangles: Array) -> Array:
    """Each triangle's normal, scaled so that its length is the triangle's area."""
    return np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]) / 2


def areas(triangles: Array) -> Array:
    return np.linalg.norm(area_vectors(triangles), axis=1)


def components(size: int, first: Array, second: Array) -> Array:
    """The connected component of each of ``size`` nodes, in the graph with the edges first[i] - second[i]."""
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def shared_edges(faces: Array) -> tuple[Array, Array]:
    """The pairs of corners, numbered 3 face + corner, whose edges to the following corner coincide."""
    edges = np.sort(np.stack([faces, np.roll(faces, -1, axis=1)], axis=-1).reshape(-1, 2), axis=1)
    order = np.lexsort(edges.T)
    shared = (edges[order[1:]] == edges[order[:-1]]).all(axis=1)
    return order[1:][shared], order[:-1][shared]


def groups(labels: Array) -> list[Array]:
    """The rows that carry each distinct label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def onto_plane(points: Array, direction: Array, normal: Array, offset: float) -> Array:
    """The points, moved along a direction into the plane normal . x = offset."""
    return points + ((offset - points @ normal) / (normal @ direction))[..., None] * direction


def outline(flat_triangles: Array) -> shapely.Geometry:
    """The union of triangles in two coordinates."""
    polygons = shapely.polygons(flat_triangles)
    return shapely.union_all(polygons[shapely.is_valid(polygons)])


def overlay(outlines: list[shapely.Geometry]) -> tuple[Array, Array]:
    """Cuts the plane along all outlines. Returns the cells, and a cells x outlines table of which covers which."""
    edges = shapely.union_all(shapely.boundary(outlines))
    cells = shapely.get_parts(shapely.polygonize(shapely.get_parts(edges)))
    covered = shapely.contains(np.array(outlines)[None], shapely.point_on_surface(cells)[:, None])
    return cells, covered


def triangulate(polygon: shapely.Geometry) -> Array:
    """A polygon as anticlockwise triangles, n x 3 x 2."""
    parts = shapely.get_parts(shapely.constrained_delaunay_triangles(polygon))
    corners = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]
    clockwise = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    return np.where(clockwise[:, None, None], corners[:, ::-1], corners)


def distinct_points(points: Array) -> tuple[Array, Array]:
    """The distinct points, sorted, and the row of each given point among them. The last axis holds x, y and z."""
    distinct, rows = np.unique(points.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)  # + 0.0 turns -0.0 into 0.0
    return distinct, rows.reshape(points.shape[:-1])
