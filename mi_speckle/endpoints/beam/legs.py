"""Legs to Gaussian beams: on each route, a few of the beam's plane waves, weighted so that they sum to all of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, phasor, plane_basis, spaced_indices, take, unit
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.endpoints.beam.rules import GridRule, HermiteRule, rule_of
from mi_speckle.endpoints.beam.saddle import find_saddle
from mi_speckle.endpoints.beam.wavefronts import Beams, Wavefront, Wavefronts
from mi_speckle.legs.beamlets.legs import MANY_BEAMS
from mi_speckle.legs.following import Followed, Follower, Trace
from mi_speckle.legs.interface import Leg, Legs, Sites, Visit, only_where
from mi_speckle.legs.perturbation import Perturbation, PerturbedLegs
from mi_speckle.legs.specular.planar import find_routes
from mi_speckle.legs.specular.routes import RouteProgram, RouteTree
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.free_waves import Target
from mi_speckle.problem.problem import Problem

_TILTS = 16  # of a beam, by which its routes are surveyed
_MOST_SURVEYS = 32  # with more beams, those that are alike share one


class BeamRoutes:
    """The routes that a list of beams takes, and the way of single waves along them."""

    def __init__(self, endpoints: BeamAxes, problem: Problem, flight: Flight, to_scatterers: bool):
        self.problem, self.flight = problem, flight
        beams = np.flatnonzero(endpoints.waist)
        self.tree, found = RouteTree(), [np.zeros(1, int)] * len(beams)
        if flight.refracts:
            own = endpoints.take(beams)
            tilted, group = _tilted(own, problem), own.nearest_among(spaced_indices(len(own), _MOST_SURVEYS))
            survey = find_routes(
                tilted, np.repeat(group, _TILTS), problem, flight, int(len(own) <= _MOST_SURVEYS), to_scatterers
            )
            self.tree, found = survey.tree, [survey.routes[number] for number in group]
        by_row = dict(zip(beams.tolist(), found, strict=True))
        self.of_endpoint = [by_row.get(row, np.zeros(0, int)) for row in range(len(endpoints))]
        program = RouteProgram(self.tree, flight)
        self.wavefronts, self._follower = Wavefronts(self.tree, program), Follower(flight, program, problem.settings)

    def trace(self, site: Sites, route: mi.UInt32, wave: Wavefront, outer: mi.Vector3d, active: mi.Bool) -> Followed:
        """The ray of a wave from a site back to the source, which it reaches in the direction ``outer``."""
        target, active = Target(outer, mi.Bool(False), mi.Float64(1)), active & dr.isfinite(wave.offset)
        direction = dr.select(active, dr.normalize(wave.vector), mi.Vector3d(0, 0, 1))
        return self._follower.follow(site.position, site.region, direction, route, target, active)

    def beyond_bodies(self, point: mi.Vector3d, wave: Wavefront) -> Sites:
        """Where the ray through a point has left everything behind."""
        boundary, back = self.problem.boundary, dr.normalize(wave.vector)
        ahead = dr.dot(point - mi.Vector3d(boundary.bounding_sphere[0].tolist()), back) + boundary.clear_radius
        return Sites(point - back * ahead, mi.UInt32(0))

    def transmission(self, trace: Trace) -> mi.Complex2f:
        return self.flight.media.attenuate(trace.fresnel * dr.sqrt(trace.narrowing), trace.optical_depth)


@dataclass(eq=False)
class BeamLegs:
    """``others`` serves the endpoints that are no beams."""

    endpoints: BeamAxes
    routes: BeamRoutes
    chosen: list[Array]  # routes, by endpoint
    others: Legs | None
    order: int = 1
    perturbation: Perturbation | None = None
    # For the mean: each site gets the wave that has passed all bodies, carried back to it as if there were none.
    is_virtual: bool = False

    def __post_init__(self) -> None:
        nodes = self.order ** (self.routes.problem.settings.dimension - 1)
        self.size, self.most_legs = len(self.endpoints), nodes + 1
        self.load = max(1.0, nodes * max(map(len, self.chosen)) / 2, self.others.load if self.others else 0)

    def subset(self, rows: Array) -> BeamLegs:
        others = self.others and self.others.subset(rows)
        return replace(
            self, endpoints=self.endpoints.take(rows), chosen=[self.chosen[row] for row in rows], others=others
        )

    def perturbed(self, perturbation: Perturbation) -> BeamLegs:
        """A beam's profile depends on the wavelength and on the site, so no factor on its legs would do."""
        return replace(self, perturbation=perturbation, others=self.others and PerturbedLegs(self.others, perturbation))

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        return self.folder()(sites, row, endpoint, visit, state)

    def reaching_lanes(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32) -> mi.UInt32 | None:
        beams = self.endpoints
        if (
            self.size < MANY_BEAMS
            or self.others is not None
            or np.ptp(beams.focus, axis=0).max() < 4 * beams.waist.max()
        ):
            return None
        reached = self.folder()(sites, row, endpoint, None, dr.zeros(mi.Bool, dr.width(endpoint)))
        return dr.compress(reached | (dr.arange(mi.UInt32, len(reached)) < 2))  # so that no kernel is empty

    def folder(self) -> Callable[..., Any]:
        """``fold``, with its tables made, as they cannot be within a kernel's loop.

        Without a visit, it tells whether the beam reaches the site.
        """
        settings, change = self.routes.problem.settings, self.perturbation
        first, routes = (
            Column(mi.UInt32, part)
            for part in (np.cumsum([0, *map(len, self.chosen)]), np.concatenate([*self.chosen, [0]]))
        )
        inverse_wavelength = change.inverse_wavelength if change else dr.opaque(mi.Float64, 1 / settings.wavelength)
        beams, rule = Beams(self.endpoints, settings.dimension), rule_of(self.order, settings.dimension)
        return partial(self._fold, beams, rule, first, routes, inverse_wavelength)

    def _fold(
        self,
        beams: Beams,
        rule: HermiteRule | GridRule,
        first: Column,
        routes: Column,
        inverse_wavelength: mi.Float64,
        sites: Sites,
        row: mi.UInt32,
        endpoint: mi.UInt32,
        visit: Visit | None,
        state: Any,
    ) -> Any:
        settings = self.routes.problem.settings
        if self.others is not None and visit is not None and not np.all(self.endpoints.waist):
            state = self.others.fold(sites, row, endpoint, only_where(beams.waist[endpoint] == 0, visit), state)
        site, beam, end = take(sites, row), beams.at(endpoint, inverse_wavelength), first[endpoint + 1]
        moved = site.position + take(self.perturbation.shift, row) if self.perturbation else site.position

        def visit_route(entry: mi.UInt32, state: Any) -> tuple[mi.UInt32, Any]:
            def phases(places: list[mi.Vector2d]) -> list[mi.Float64]:
                waves = self.routes.wavefronts.along(routes[entry], beam, places)
                return [wave.path(moved) * (dr.two_pi * inverse_wavelength) for wave in waves]

            saddle = find_saddle(phases, settings.dimension, size)
            if visit is None:
                return entry + 1, state | saddle.is_lit
            reached, nodes = rule.about(saddle, phases)
            # The waves add up to one pulse, which takes as long as the ray through the site.
            path = saddle.phase / (dr.two_pi * inverse_wavelength)

            def visit_node(number: mi.UInt32, central: mi.Complex2f, state: Any) -> tuple[mi.UInt32, mi.Complex2f, Any]:
                t, weight = nodes(number)
                (wave,) = self.routes.wavefronts.along(routes[entry], beam, [t])
                start = self.routes.beyond_bodies(site.position, wave) if self.is_virtual else site
                trace = self.routes.trace(start, routes[entry], wave, beam.direction(t), mi.Bool(True))
                # The middle ray decides what is in shadow. A polynomial through a step would be wild.
                lit = trace.valid & dr.isfinite(trace.optical_depth.real)
                smooth = dr.select(lit, self.routes.transmission(trace), central)
                found = (lit | (number > 0)) & dr.isfinite(wave.offset)
                value = weight * smooth * phasor(wave.path(moved) * inverse_wavelength)
                direction, way = mi.Vector3f(dr.normalize(wave.vector)), (trace.position, path, trace.retrace)
                leg = Leg(found, value, direction, trace.optical_depth.real, mi.Float(0), *way)
                following = dr.select(lit | (number > 0), number + 1, rule.count)
                return following, dr.select(number == 0, smooth, central), visit(state, leg)

            start = (dr.select(reached, mi.UInt32(0), rule.count), mi.Complex2f(0, 0), state)
            return entry + 1, dr.while_loop(start, lambda number, *_: number < rule.count, visit_node, label="nodes")[2]

        size = max(dr.width(row), dr.width(endpoint))
        start = (first[endpoint] + dr.zeros(mi.UInt32, size), state)
        return dr.while_loop(start, lambda entry, _: entry < end, visit_route, label="beam routes")[1]


def _tilted(beams: BeamAxes, problem: Problem) -> BeamAxes:
    """Plane waves over each beam's cone, about as dense as its power."""
    dimension, number = problem.settings.dimension, np.arange(_TILTS)
    radius, bearing = np.sqrt(-np.log(1 - (number + 0.5) / _TILTS)), number * (2.4 if dimension == 3 else np.pi)
    places = radius[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing) * (dimension - 2)])
    divergences = max(problem.settings.all_wavelengths) / (np.pi * beams.waist)
    vectors = [
        unit(axis + divergence * places @ plane_basis(axis, dimension))
        for axis, divergence in zip(beams.vectors, divergences, strict=True)
    ]
    return replace(beams.take(np.repeat(np.arange(len(beams)), _TILTS)), vectors=np.concatenate(vectors))
