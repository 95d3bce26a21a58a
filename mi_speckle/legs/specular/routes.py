"""Routes: the sequences of reflections and refractions at flat surfaces that the light of an endpoint can take.

They are found by tracing rays from the endpoints. So their number depends on the surfaces that the light hits, and not
on the number of triangles or of all combinations of surfaces.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import shapely

from mi_speckle.arrays import Array, Column, download, plane_basis, take, upload
from mi_speckle.geometry.boundary import Faces
from mi_speckle.geometry.casting import Hit
from mi_speckle.geometry.triangles import groups
from mi_speckle.legs.specular.tubes import BranchedRays, Generation, Tube, branch, echo_threshold
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.launcher import Launcher
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import aimed_at_media

_MOST_EVENTS = 32
_RAYS_IN_MEMORY = 2**18
_MEMBERS_TRIED = 16
_MARGIN = 1e-4


class RouteTree:
    """All routes, as lists indexed by the route's number.

    Route 0 is the straight line. Any other route is its parent followed by one event, counted from the endpoint.

    Attributes:
        parent: The route without its last event.
        surface: The label of the surface at which the last event happens.
        reflects: Whether the last event is a reflection.
        normal: The unit normal of that surface, on the side from which the endpoint's light arrives.
        offset: normal . x for the points x of that surface.
        index: The refractive index after the last event.
        direction: The direction of one example ray after the last event.
    """

    def __init__(self) -> None:
        self._numbers: dict[tuple[int, int, bool, int], int] = {}
        self.parent, self.surface, self.reflects = [0], [0], [False]
        self.normal, self.offset, self.index, self.direction = [np.zeros(3)], [0.0], [1.0], [np.zeros(3)]

    def add(self, key: tuple[int, int, bool, int], normal: Array, offset: float, index: float, direction: Array) -> int:
        """The number of a route, which is added if it is new.

        ``key`` is the parent, the surface, whether the light reflects, and the region from which it arrives.
        """
        if key not in self._numbers:
            self._numbers[key] = len(self.parent)
            self.parent.append(key[0])
            self.surface.append(key[1])
            self.reflects.append(key[2])
            self.normal.append(normal)
            self.offset.append(offset)
            self.index.append(index)
            self.direction.append(direction)
        return self._numbers[key]

    def chain(self, route: int) -> list[int]:
        """The numbers of a route's ancestors and of the route, from the endpoint onwards, without route 0."""
        return [*self.chain(self.parent[route]), route] if route else []


class RouteProgram:
    """A route tree for kernels, which read it from the vertex outwards."""

    def __init__(self, tree: RouteTree, flight: Flight):
        self._caster = flight.caster
        self.parent, self._surface = Column(mi.UInt32, tree.parent), Column(mi.UInt32, tree.surface)
        self.reflects = Column(mi.Bool, tree.reflects)
        self.normal, self.offset = Column(mi.Vector3d, tree.normal), Column(mi.Float64, tree.offset)
        self.index, self.direction = Column(mi.Float64, tree.index), Column(mi.Vector3d, tree.direction)

    def is_over(self, route: mi.UInt32) -> mi.Bool:
        return route == 0

    def step(self, route: mi.UInt32, hit: Hit) -> tuple[mi.Bool, mi.Bool, mi.UInt32]:
        return self._caster.surface[hit.face] == self._surface[route], self.reflects[route], self.parent[route]


@dataclass
class Survey:
    """The tree of all routes, and the numbers of the routes of each cluster of endpoints."""

    tree: RouteTree
    routes: list[Array]


def survey(
    sources: Endpoints, clusters: Array, flight: Flight, threshold: float, rays_each: int, to_scatterers: bool
) -> Survey:
    """Finds the routes that carry a significant part of each cluster's light.

    ``threshold`` is the least relative amplitude. With ``to_scatterers``, only light that collides in a medium counts.
    """
    members = [rows[np.linspace(0, len(rows) - 1, _MEMBERS_TRIED).astype(int)] for rows in groups(clusters)]
    tried = sources.take(np.concatenate(members))
    launcher = Launcher(aimed_at_media(tried, flight.boundary) if to_scatterers else tried, flight)
    tree, routes = RouteTree(), []
    step = max(1, _RAYS_IN_MEMORY // rays_each)
    for start in range(0, len(members), step):
        count = min(step, len(members) - start)
        lane = np.arange(count * rays_each)
        source = upload(mi.UInt32, (start + lane // rays_each) * _MEMBERS_TRIED + lane % _MEMBERS_TRIED)
        origin, direction, ray_offset, lit = launcher.ray(source, mi.PCG32(len(lane)))
        dr.eval(origin, direction, ray_offset, lit)
        lane = lane[download(lit, len(lane))]
        power: dict[int, Array] = {0: np.zeros(count)}
        if len(lane):
            rays = take(BranchedRays.starting(Tube([origin], [direction]), ray_offset), upload(mi.UInt32, lane))
            route, previous = np.zeros(len(lane), int), None
            for generation in branch(flight, rays, len(lane), threshold, _MOST_EVENTS, for_mean=not to_scatterers):
                if previous is not None:
                    route = _extend(tree, flight, previous, generation, route)
                carried = generation.rays.power
                if to_scatterers:
                    carried *= 1 - dr.exp(-mi.Float64(generation.stretch.optical_depth.real))
                owner, carried = lane[generation.root] // rays_each, generation.download(carried)
                for rows in groups(route):
                    power[int(route[rows[0]])] = np.bincount(owner[rows], carried[rows], count)
                previous = generation
        numbers, table = np.array(list(power)), np.array(list(power.values()))
        is_echo = [not to_scatterers and sum(tree.reflects[event] for event in tree.chain(n)) == 1 for n in power]
        least = np.where(is_echo, echo_threshold(threshold), threshold)[:, None]
        strong = table > 0.1 * least**2 * (table.sum(axis=0) if to_scatterers else table[0])
        strong[0] = True
        routes += [np.sort(numbers[column]) for column in strong.T]
    return Survey(tree, routes)


def _extend(tree: RouteTree, flight: Flight, previous: Generation, generation: Generation, route: Array) -> Array:
    """Adds one generation's events to the tree. Takes the previous rays' routes, and returns the new rays' routes."""
    surfaces = int(flight.boundary.faces.surface.max()) + 1
    # Endpoints on the two sides of a surface meet it in different events.
    side = previous.download(previous.stretch.hit.before)[generation.parent]
    keys = (route[generation.parent] * surfaces + generation.surface) * 2 + generation.reflected
    keys = keys * len(flight.boundary.regions) + side
    _, examples, which = np.unique(keys, return_index=True, return_inverse=True)
    parents = generation.parent[examples]
    hit = take(previous.stretch.hit, upload(mi.UInt32, parents))
    tube = take(generation.rays.tube, upload(mi.UInt32, examples))
    facing = -hit.normal
    regions = dr.select(upload(mi.Bool, generation.reflected[examples]), hit.before, hit.beyond)
    details = (facing, dr.dot(facing, tube.origins[0]), flight.caster.index[regions], tube.directions[0])
    dr.eval(details)
    columns = [download(detail, len(examples)) for detail in details]
    events = zip(
        route[parents].tolist(),
        generation.surface[examples].tolist(),
        generation.reflected[examples].tolist(),
        side[examples].tolist(),
        strict=True,
    )
    return np.array([tree.add(*row) for row in zip(events, *columns, strict=True)])[which]


@dataclass
class RouteBounds:
    """The part of space that the plane wave of a distant endpoint can reach along a route, for n such routes.

    The two coordinates ``gradients @ x`` are constant along the wave's rays. A ray can hit all surfaces of the route
    only if these coordinates lie between ``low`` and ``high``. This cheap test saves most ray casts.

    Attributes:
        possible: n flags, false where no ray can take the route.
        direction: n x 3 directions of the leg where it leaves a vertex.
        gradients: n x 2 x 3.
        low: n x 2, in scene units.
        high: n x 2, in scene units.
    """

    possible: Array
    direction: Array
    gradients: Array
    low: Array
    high: Array


def route_bounds(tree: RouteTree, faces: Faces, routes: Array, views: Array) -> RouteBounds:
    """The bounds of n routes, each for the distant endpoint in the corresponding direction of ``views`` (n x 3)."""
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
        """Makes the coordinates constant along the new rays, and keeps their values on the event's plane."""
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
    return RouteBounds(possible, -direction, gradients, low - shift, high - shift)


def _rectangles(tree: RouteTree, faces: Faces) -> Array:
    """For each event, the smallest rectangle around its surface, as 3 x 3: the centre and two half edges."""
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
