"""Makes bumpy.ply, a potato about 10 across that is not convex: python -m mi_speckle.scenes.bumpy FILE [TRIANGLES]"""

import sys

import numpy as np
import trimesh
from scipy.spatial import ConvexHull

from mi_speckle.geometry.facets import fibonacci_directions


def bumpy_body(triangles: int = 5000) -> trimesh.Trimesh:
    hull = ConvexHull(fibonacci_directions(triangles // 2 + 2))
    faces = np.where(np.linalg.det(hull.points[hull.simplices])[:, None] > 0, hull.simplices, hull.simplices[:, ::-1])
    x, y, z = hull.points.T
    radius = 5 + 0.6 * np.sin(5 * x + 1) * np.cos(4 * y) + 0.4 * np.sin(7 * z + 3 * y) + 0.2 * np.cos(11 * x - 6 * z)
    return trimesh.Trimesh(hull.points * radius[:, None], faces, process=False)


if __name__ == "__main__":
    bumpy_body(*map(int, sys.argv[2:])).export(sys.argv[1])
