"""Endpoints so close together that they have the same legs."""

import numpy as np

from mi_speckle.arrays import Array, spaced_indices
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.triangles import groups
from mi_speckle.problem.endpoints import Endpoints

_MOST_PLACES = 64


def cluster(endpoints: Endpoints, indices: Array, boundary: Boundary, resolution: float) -> Array:
    """A cluster's label for each endpoint. ``resolution`` is an angle in radians, as seen from the bodies."""
    if endpoints.centres is not None:
        # Each endpoint lights a different place. In a very long list, a neighbour can stand in for it.
        if len(endpoints) > _MOST_PLACES and not endpoints.is_point.any():
            return endpoints.nearest_among(spaced_indices(len(endpoints), _MOST_PLACES))
        return np.arange(len(endpoints))
    if not endpoints.is_point.any() and np.ptp(endpoints.vectors, axis=0).max() < resolution:
        return np.zeros(len(endpoints), int)
    centre, radius = boundary.bounding_sphere
    relative = (endpoints.vectors - centre) / radius
    distance = np.maximum(np.linalg.norm(relative, axis=1), 1)
    bearing = np.where(endpoints.is_point[:, None], relative / distance[:, None], endpoints.vectors)
    place = np.column_stack([bearing, endpoints.is_point / distance])
    # The cells are centred on the list, so that a narrow image is not cut in four.
    cells = np.round((place - (place.min(axis=0) + place.max(axis=0)) / 2) / resolution).astype(np.int64)
    kinds = np.unique(indices, return_inverse=True)[1] * 2 + endpoints.is_point
    columns = np.column_stack([cells - cells.min(axis=0), kinds]).T
    return np.unique(np.ravel_multi_index(tuple(columns), columns.max(axis=1) + 1), return_inverse=True)[1]


def leaders(endpoints: Endpoints, clusters: Array) -> Array:
    """The row of each cluster's most central member."""
    members = [(rows, endpoints.vectors[rows]) for rows in groups(clusters)]
    return np.array([rows[np.argmin(np.linalg.norm(v - v.mean(axis=0), axis=1))] for rows, v in members])
