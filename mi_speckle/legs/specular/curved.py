"""Legs through curved interfaces. One vertex can have several such legs to one endpoint.

1. A fan of ray tubes from each vertex is traced through the interfaces. Every hit on an interface is a seed.
2. For each cluster of endpoints, Newton's method starts from the seeds that are close to a solution. Repeated solutions
are dropped.
3. Each endpoint refines the solutions of its cluster, so neighbouring endpoints have corresponding legs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, download, take, upload
from mi_speckle.geometry.casting import Hit
from mi_speckle.legs.clusters import cluster, leaders
from mi_speckle.legs.following import Focus, Follower
from mi_speckle.legs.interface import Leg, Sites, Visit
from mi_speckle.legs.specular.newton import Trial, solve
from mi_speckle.legs.specular.seeds import fan_size, trace_seeds
from mi_speckle.legs.specular.tubes import Tube
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.free_waves import Target, Targets
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem

_CLUSTER_ANGLE = 0.004
_SAME_LEG = 1e-4  # radians


class BitProgram:
    """A leg's events as bits, from the lowest bit up: 1 reflects and 0 refracts. A leading 1 ends the code."""

    def is_over(self, code: mi.UInt32) -> mi.Bool:
        return code <= 1

    def step(self, code: mi.UInt32, hit: Hit) -> tuple[mi.Bool, mi.Bool, mi.UInt32]:
        return mi.Bool(True), (code & 1) == 1, code >> 1


@dataclass
class _Solutions:
    """The legs that were found. A key is site x number of clusters + cluster.

    Attributes:
        searched: All keys that were searched.
        keys: The key of each of the n solutions, in rising order.
        codes: Each solution's events before the last one, as a ``BitProgram`` code.
        directions: n x 3 directions in which the solutions leave their sites.
    """

    searched: Array
    keys: Array
    codes: Array
    directions: Array


class CurvedLegs:
    """The ``Legs`` of a scene with curved interfaces. Each step of ``effort`` gives four times as many seeds."""

    def __init__(self, endpoints: Endpoints, problem: Problem, flight: Flight, effort: int):
        self.size = len(endpoints)
        self._flight, self._settings = flight, problem.settings
        self._endpoints, self._problem, self._effort = endpoints, problem, effort
        self.most_legs = 8
        self.load = 8 + 6 * fan_size(problem.settings.dimension, effort) / self.size
        self._targets = Targets(endpoints, problem)
        self._clusters = cluster(endpoints, self._targets.indices, problem.boundary, _CLUSTER_ANGLE / 4**effort)
        self._leaders = leaders(endpoints, self._clusters)
        self._follower = Follower(flight, BitProgram(), problem.settings)

    def subset(self, rows: Array) -> CurvedLegs:
        return CurvedLegs(self._endpoints.take(rows), self._problem, self._flight, self._effort)

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        lanes, clusters = dr.width((row, endpoint)), len(self._leaders)
        keys = download(row, lanes).astype(np.int64) * clusters + self._clusters[download(endpoint, lanes)]
        if self not in sites.memory or not np.isin(keys, sites.memory[self].searched).all():
            sites.memory[self] = self._search(sites, np.unique(keys))
        found = sites.memory[self]
        begin, end = (upload(mi.UInt32, np.searchsorted(found.keys, keys, side)) for side in ("left", "right"))
        code = Column(mi.UInt32, np.append(found.codes, 1))
        guess = Column(mi.Vector3d, np.vstack([found.directions, (0, 0, 1)]))
        site, target = take(sites, row), self._targets[endpoint]

        def visit_solution(entry: mi.UInt32, state: Any) -> tuple[mi.UInt32, Any]:
            return entry + 1, visit(state, self._leg(site, target, code[entry], guess[entry]))

        start = (begin, visit(state, self._straight_leg(site, target)))
        return dr.while_loop(start, lambda entry, _: entry < end, visit_solution, label="solutions")[1]

    def _straight_leg(self, site: Sites, target: Target) -> Leg:
        direction, distance = target.seen_from(site.position)
        possible = self._flight.caster.index[site.region] == target.index
        trace = self._follower.follow(site.position, site.region, direction, mi.UInt32(1), target, possible)
        spread = dr.select(target.is_point, dr.rcp(mi.Float(distance)) ** (self._settings.dimension - 1), 1)
        return self._follower.leg(trace, direction, Focus(spread, spread, mi.UInt32(0)))

    def _leg(self, site: Sites, target: Target, code: mi.UInt32, guess: mi.Vector3d) -> Leg:
        """The leg that Newton's method finds from a cluster's solution, with its last event added to the code."""
        solved, direction, focus, reflects = self._solve(site, target, code, guess)
        end = mi.UInt32(1) << dr.log2i(code)
        whole = (code ^ dr.select(reflects, 0, end)) | (end << 1)
        trace = self._follower.follow(site.position, site.region, direction, whole, target, solved)
        return self._follower.leg(trace, direction, focus)

    def _solve(
        self, site: Sites, target: Target, code: mi.UInt32, guess: mi.Vector3d, fallback: mi.Vector3d | None = None
    ) -> tuple[mi.Bool, mi.Vector3d, Focus, mi.Bool]:
        dimension, index = self._settings.dimension, self._flight.caster.index[site.region]

        def trace(direction: mi.Vector3d) -> Trial:
            return self._trace(Tube.from_point(site.position, direction, dimension), code, target)

        return solve(trace, target, guess, guess if fallback is None else fallback, index, dimension, 3, mi.Bool(True))

    @dr.syntax
    def _trace(self, tube: Tube, events: mi.UInt32, target: Target) -> Trial:
        """Traces a tube through the events of a ``BitProgram`` code, and then on to the next interface."""
        flight, index = self._flight, self._flight.caster.index
        normals = [mi.Vector3d(0) for _ in range(3)]
        trial = Trial(mi.Bool(False), tube, normals, mi.Float64(1), mi.Float64(0), mi.UInt32(0))
        active, code, ray_offset = mi.Bool(True), mi.UInt32(events), mi.Vector3f(0)
        while dr.hint(active, label="trial", exclude=[flight, index, target]):
            origin, direction = trial.tube.origins[0], trial.tube.directions[0]
            hit = flight.stretch(origin, direction, mi.Float64(dr.inf), ray_offset, active).hit
            arrived = trial.tube.moved_to(origin + direction * hit.distance, hit.normal)
            interfaces = arrived.interfaces(partial(flight.interface, hit))
            last, reflects = code == 1, (code & 1) == 1
            borders_target = (index[hit.before] == target.index) | (index[hit.beyond] == target.index)
            trial = Trial(
                valid=hit.found & dr.select(last, borders_target, reflects | ~interfaces[0].total),
                tube=dr.select(last, arrived, arrived.bent(interfaces, reflects)),
                normals=[interface.normal for interface in interfaces],
                index=index[hit.before],
                length=trial.length + hit.distance,
                caustics=trial.caustics + trial.tube.caustics(hit.distance),
            )
            active, code = trial.valid & ~last, code >> 1
            ray_offset = dr.select(reflects, -hit.ray_offset, hit.ray_offset)
        return trial

    def _search(self, sites: Sites, keys: Array) -> _Solutions:
        """Finds the legs from each site to the leading endpoint of each cluster, for the given keys."""
        rows, clusters = np.divmod(keys, len(self._leaders))
        ends = self._leaders[clusters]
        if self._effort not in sites.memory:
            sites.memory[self._effort] = trace_seeds(self._flight, sites, self._settings.leg_threshold, self._effort)
        seeds = sites.memory[self._effort]
        job, seed = seeds.close_to_solutions(rows, self._targets[upload(mi.UInt32, ends)])
        if not len(job):
            return _Solutions(keys, job, job, np.empty((0, 3)))

        site, target = take(sites, upload(mi.UInt32, rows[job])), self._targets[upload(mi.UInt32, ends[job])]
        codes, guess, start = seeds.first_guess(upload(mi.UInt32, seed), target)
        solved, directions, _, _ = self._solve(site, target, codes, guess, start)
        dr.eval(solved, codes, directions)
        kept = download(solved, len(job))
        job, code, direction = job[kept], download(codes, len(kept))[kept], download(directions, len(kept))[kept]

        order = np.lexsort((direction @ (0.61, 0.53, 0.59), code, job))
        job, code, direction = job[order], code[order], direction[order]
        is_new = np.ones(len(job), bool)
        is_new[1:] = (
            (np.diff(job) != 0) | (np.diff(code) != 0) | (np.abs(np.diff(direction, axis=0)) > _SAME_LEG).any(1)
        )
        return _Solutions(keys, keys[job[is_new]], code[is_new], direction[is_new])
