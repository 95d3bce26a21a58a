"""Legs through flat interfaces.

Each route has at most one leg. Snell's law gives the leg to a distant endpoint, and Newton's method the leg to a point.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, take
from mi_speckle.errors import NoLegs
from mi_speckle.geometry.triangles import groups
from mi_speckle.legs.clusters import cluster
from mi_speckle.legs.following import Focus, Follower
from mi_speckle.legs.interface import Leg, Sites, Visit
from mi_speckle.legs.specular.newton import Trial, solve
from mi_speckle.legs.specular.routes import RouteProgram, Survey, route_bounds, survey
from mi_speckle.legs.specular.tubes import Tube
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.free_waves import Target, Targets
from mi_speckle.paths.interfaces import Interface
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem

_CLUSTER_ANGLE = 0.1
_SURVEY_RAYS = 2**19
_MOST_ROUTES = 2000


def planar_legs(endpoints: Endpoints, problem: Problem, flight: Flight, effort: int, to_scatterers: bool) -> PlanarLegs:
    """The legs to the given endpoints. With ``to_scatterers``, only routes that reach a medium are kept."""
    clusters = cluster(endpoints, problem.indices_at(endpoints), problem.boundary, _CLUSTER_ANGLE)
    found = find_routes(endpoints, clusters, problem, flight, effort, to_scatterers)
    return PlanarLegs(endpoints, problem, flight, found, clusters)


def find_routes(
    endpoints: Endpoints, clusters: Array, problem: Problem, flight: Flight, effort: int, to_scatterers: bool
) -> Survey:
    """The routes of each cluster of endpoints. Raises ``NoLegs`` if there are too many."""
    boundary = problem.boundary
    rays_each = int(np.clip(_SURVEY_RAYS // (clusters.max() + 1), 2048, 16384)) * 4**effort
    found = survey(endpoints.reversed(), clusters, flight, problem.settings.leg_threshold, rays_each, to_scatterers)
    most = max(len(routes) for routes in found.routes)
    if most > _MOST_ROUTES:
        raise NoLegs(
            f"Light takes {most} routes through the flat faces of {boundary.refracting_bodies}, and {_MOST_ROUTES} is "
            "the limit",
            "Set method to photons, or raise leg_threshold.",
        )
    if to_scatterers:
        # A straight leg cannot begin in one index and end in another.
        first = np.unique(clusters, return_index=True)[1]
        straight = np.isin(problem.indices_at(endpoints.take(first)), boundary.indices[boundary.sigma_t > 0])
        found.routes = [routes if keeps else routes[1:] for routes, keeps in zip(found.routes, straight, strict=True)]
    return found


@dataclass
class _Entries:
    """The ``RouteBounds`` in kernels, with an entry for each endpoint and each route that Snell's law allows."""

    first: Column  # each endpoint's first entry
    route: Column
    direction: Column
    gradients: list[Column]
    low: Column
    high: Column


class PlanarLegs:
    """The ``Legs`` of a scene whose interfaces are all flat."""

    def __init__(self, endpoints: Endpoints, problem: Problem, flight: Flight, found: Survey, clusters: Array):
        self.size, self.most_legs = len(endpoints), 1
        self.load = max(1.0, max(len(routes) for routes in found.routes) / 4)
        self._endpoints, self._problem, self._found, self._clusters = endpoints, problem, found, clusters
        self._flight, self._dimension = flight, problem.settings.dimension
        self._any_point = bool(endpoints.is_point.any())
        self._program = RouteProgram(found.tree, flight)
        self._follower = Follower(flight, self._program, problem.settings)

    def subset(self, rows: Array) -> PlanarLegs:
        return PlanarLegs(self._endpoints.take(rows), self._problem, self._flight, self._found, self._clusters[rows])

    @cached_property
    def _targets(self) -> Targets:
        return Targets(self._endpoints, self._problem)

    @cached_property
    def _entries(self) -> _Entries:
        members = [(rows, self._found.routes[self._clusters[rows[0]]]) for rows in groups(self._clusters)]
        # A spare entry at the end keeps the tables from being empty.
        owner = np.concatenate([*(np.repeat(rows, len(routes)) for rows, routes in members), [0]])
        route = np.concatenate([*(np.tile(routes, len(rows)) for rows, routes in members), [0]])
        far_route, faces = np.where(self._endpoints.is_point[owner], 0, route), self._problem.boundary.faces
        bounds = route_bounds(self._found.tree, faces, far_route, self._endpoints.vectors[owner])
        kept = np.flatnonzero(bounds.possible[:-1])
        kept = np.append(kept[np.argsort(owner[kept], kind="stable")], -1)
        return _Entries(
            first=Column(mi.UInt32, np.searchsorted(owner[kept[:-1]], np.arange(self.size + 1))),
            route=Column(mi.UInt32, route[kept]),
            direction=Column(mi.Vector3d, bounds.direction[kept]),
            gradients=[Column(mi.Vector3f, bounds.gradients[kept, n]) for n in range(2)],
            low=Column(mi.Vector2f, bounds.low[kept]),
            high=Column(mi.Vector2f, bounds.high[kept]),
        )

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        site, target, end = take(sites, row), self._targets[endpoint], self._entries.first[endpoint + 1]
        point = mi.Vector3f(site.position)

        def out_of_reach(entry: mi.UInt32) -> mi.Bool:
            place = mi.Vector2f(*(dr.dot(gradient[entry], point) for gradient in self._entries.gradients))
            return (entry < end) & dr.any((place < self._entries.low[entry]) | (place > self._entries.high[entry]))

        def next_in_reach(entry: mi.UInt32) -> mi.UInt32:
            return dr.while_loop((entry,), out_of_reach, lambda entry: (entry + 1,), label="skip")[0]

        def visit_entry(entry: mi.UInt32, state: Any) -> tuple[mi.UInt32, Any]:
            return next_in_reach(entry + 1), visit(state, self._leg(site, target, entry))

        start = (next_in_reach(self._entries.first[endpoint]), state)
        return dr.while_loop(start, lambda entry, _: entry < end, visit_entry, label="routes")[1]

    def _leg(self, site: Sites, target: Target, entry: mi.UInt32) -> Leg:
        route, direction, possible = self._entries.route[entry], self._entries.direction[entry], mi.Bool(True)
        if self._any_point:
            solved, aimed, spread = self._aim_at_point(site, target, route)
            direction, possible = dr.select(target.is_point, aimed, direction), solved | ~target.is_point
        trace = self._follower.follow(site.position, site.region, direction, route, target, possible)
        spread = dr.select(target.is_point, spread, trace.narrowing) if self._any_point else trace.narrowing
        return self._follower.leg(trace, direction, Focus(spread, spread, mi.UInt32(0)))

    def _aim_at_point(self, site: Sites, target: Target, route: mi.UInt32) -> tuple[mi.Bool, mi.Vector3d, mi.Float]:
        """Solves for the leg along a route to a point. Returns whether it exists, its direction and its spread."""
        program, dimension = self._program, self._dimension
        site_index, bends = self._flight.caster.index[site.region], route != 0
        normal = program.normal[route]
        before_plane = (dr.dot(normal, site.position) < program.offset[route]) != program.reflects[route]
        active = target.is_point & bends & before_plane & (program.index[route] == site_index)
        guess, fallback = self._towards_image(site.position, target, route), -program.direction[route]

        def trace(direction: mi.Vector3d) -> Trial:
            return self._trace_planes(Tube.from_point(site.position, direction, dimension), route)

        solved, direction, focus, _ = solve(trace, target, guess, fallback, site_index, dimension, 10, active)
        straight, distance = target.seen_from(site.position)
        spread = dr.select(bends, focus.spread, dr.rcp(mi.Float(distance)) ** (dimension - 1))
        return solved | ~bends, dr.select(bends, direction, straight), spread

    @dr.syntax
    def _towards_image(self, point: mi.Vector3d, target: Target, route: mi.UInt32) -> mi.Vector3d:
        """The direction that the leg would have if the route's planes only reflected, and did not refract."""
        program = self._program
        event, image, axes = mi.UInt32(route), mi.Vector3d(point), [mi.Vector3d(axis) for axis in np.eye(3).tolist()]
        while dr.hint(event != 0, label="image", exclude=[program]):
            normal = dr.select(program.reflects[event], program.normal[event], 0)
            image = image - normal * (2 * (dr.dot(normal, image) - program.offset[event]))
            axes = [axis - normal * (2 * dr.dot(normal, axis)) for axis in axes]
            event = program.parent[event]
        return dr.normalize(mi.Vector3d(*(dr.dot(axis, target.vector - image) for axis in axes)))

    @dr.syntax
    def _trace_planes(self, tube: Tube, route: mi.UInt32) -> Trial:
        """Traces a tube to the route's last plane. The planes are unbounded, so Newton's method cannot miss them."""
        program, valid, event = self._program, mi.Bool(True), mi.UInt32(route)
        while dr.hint(valid & (program.parent[event] != 0), exclude=[program]):
            approaches, tube, normal = self._to_plane(tube, event)
            parent, reflects = program.parent[event], program.reflects[event]
            ratio = program.index[event] / program.index[parent]
            interfaces = [Interface.of(direction, normal, ratio) for direction in tube.directions]
            valid = approaches & (reflects | ~interfaces[0].total)
            tube, event = tube.bent(interfaces, reflects), parent
        approaches, tube, last_normal = self._to_plane(tube, event)
        return Trial(valid & approaches, tube, [last_normal] * 3, program.index[event], mi.Float64(0), mi.UInt32(0))

    def _to_plane(self, tube: Tube, event: mi.UInt32) -> tuple[mi.Bool, Tube, mi.Vector3d]:
        """Whether a tube approaches an event's plane from the right side, the tube there, and the forward normal."""
        program = self._program
        facing, sign = program.normal[event], dr.select(program.reflects[event], mi.Float64(-1), 1)
        moved = tube.moved_to(facing * program.offset[event], facing)
        return dr.dot(tube.directions[0], facing) * sign > 0, moved, facing * sign
