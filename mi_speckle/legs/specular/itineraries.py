"""For each endpoint and each of its routes, what can be worked out before any vertex is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

from mi_speckle.arrays import Array, plane_basis
from mi_speckle.geometry.boundary import Faces
from mi_speckle.legs.specular.routes import RouteTree

_MARGIN = 1e-4


@dataclass
class Itineraries:
    """A plane wave from the endpoint, sent along the route.

    Two coordinates, ``gradients @ x``, are constant along its rays. A ray can meet all of the route's
    surfaces only if they lie between ``low`` and ``high``; that cheap test spares most ray casts.
    """

    possible: Array
    direction: Array  # at the route's inner end, towards the endpoint
    gradients: Array
    low: Array
    high: Array


def plan_itineraries(tree: RouteTree, faces: Faces, routes: Array, views: Array) -> Itineraries:
    size = len(routes)
    chains = [tree.chain(route) for route in range(len(tree.parent))]
    events = np.zeros((len(chains), max(map(len, chains))), int)
    for route, chain in enumerate(chains):
        events[route, : len(chain)] = chain
    normals, offsets, indices = np.array(tree.normal), np.array(tree.offset), np.array(tree.index)
    reflects, parents = np.array(tree.reflects), np.array(tree.parent)
    rectangles = _rectangles(tree, faces)

    direction, possible = -views, np.ones(size, bool)
    gradients, shift = np.zeros((size, 2, 3)), np.zeros((size, 2))
    low, high = np.full((size, 2), -np.inf), np.full((size, 2), np.inf)

    def carry_along(rows: Array, event: Array) -> None:
        """Keep the coordinates' values on the event's plane, and make them constant along the present rays."""
        cosine = np.einsum("nx,nx->n", normals[event], direction[rows])
        slope = np.einsum("ncx,nx->nc", gradients[rows], direction[rows]) / np.where(cosine == 0, 1, cosine)[:, None]
        gradients[rows] -= slope[..., None] * normals[event, None]
        shift[rows] += slope * offsets[event, None]

    for stage, column in enumerate(events.T):
        rows = np.flatnonzero(column[routes] * possible)
        event = column[routes[rows]]
        centre, edges = rectangles[event, 0], rectangles[event, 1:]
        if stage == 0:
            gradients[rows] = edges / np.linalg.norm(edges, axis=2, keepdims=True)
        middle = np.einsum("ncx,nx->nc", gradients[rows], centre) + shift[rows]
        reach = np.abs(np.einsum("ncx,nex->nce", gradients[rows], edges)).sum(axis=2) * (1 + _MARGIN)
        low[rows], high[rows] = np.maximum(low[rows], middle - reach), np.minimum(high[rows], middle + reach)

        ratio = indices[parents[event]] / indices[event]
        cosine = -np.einsum("nx,nx->n", direction[rows], normals[event])
        square = 1 - ratio**2 * (1 - cosine**2)
        possible[rows] = (cosine > 0) & (square > 0) & (low[rows] < high[rows]).all(axis=1)
        along = np.where(reflects[event], -2 * cosine, np.sqrt(np.abs(square)) - ratio * cosine)
        direction[rows] = ratio[:, None] * direction[rows] - along[:, None] * normals[event]
        carry_along(rows, event)
    return Itineraries(possible, -direction, gradients, low - shift, high - shift)


def _rectangles(tree: RouteTree, faces: Faces) -> Array:
    """For each event, the least rectangle about its surface: the centre and two half edges."""
    rectangles = np.zeros((len(tree.surface), 3, 3))
    surfaces = np.array(tree.surface)
    for surface in np.unique(surfaces[1:]):
        rows = np.flatnonzero(faces.surface == surface)
        normal, offset = (part[rows[0]] for part in faces.planes)
        basis = plane_basis(normal)
        envelope = shapely.oriented_envelope(shapely.multipoints(faces.corners[rows].reshape(-1, 3) @ basis.T))
        a, b, c = shapely.get_coordinates(envelope)[:3] @ basis
        rectangles[surfaces == surface] = (a + c) / 2 + offset * normal, (b - a) / 2, (c - b) / 2
    return rectangles
