"""Sensors that take in many modes. Their powers add, so guided photons that enter one are all that is needed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, singledispatch
from typing import Any, Protocol

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.spatial import KDTree

from mi_speckle import tuning
from mi_speckle.arrays import Array, Column, count_up, download, mapped
from mi_speckle.errors import SpeckleError
from mi_speckle.paths.flight import Photon, flight_of, launched
from mi_speckle.paths.free_waves import rays_of
from mi_speckle.paths.guiding.branching import Branching, Keep, Records, Roots, Scorer
from mi_speckle.paths.guiding.first_collisions import FirstCollisions, first_collisions
from mi_speckle.paths.guiding.guide import Guide
from mi_speckle.paths.guiding.lanes import Branch
from mi_speckle.paths.guiding.launches import GuidedLaunches
from mi_speckle.paths.launcher import tilted
from mi_speckle.paths.probe import emitter_of
from mi_speckle.paths.replay import Listener, Replay, Rerun, Sums
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.paths.stepper import Stepper, lengthened
from mi_speckle.paths.walk import PHOTON_STREAM, stream
from mi_speckle.problem.endpoints import LEGS, MEAN, PHOTONS, Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.path_sums import PathSums

# The obstacles of such a sensor.
MANY_MODES = dict.fromkeys((LEGS, PHOTONS), "the sensor has many modes") | {
    MEAN: "the sensor takes in many modes, which have no one field"
}


class Intake(Protocol):
    """How the views of many modes take in light."""

    windows: Array  # n x 3: where each view looks into a body
    area: float  # the area by which the power in a view is divided
    is_image: bool  # whether the views tile an area
    is_small: bool  # whether the views are so small that it pays to aim at them
    least_contribution: float  # weight x importance, below which an arrival faces Russian roulette

    def each_taking(
        self, photon: Photon, normal: mi.Vector3d, rng: mi.PCG32, note: Callable[[mi.UInt32, mi.Float64, mi.Bool], None]
    ) -> None:
        """Tell ``note`` of each view, its distance, and whether it takes a photon that has just left a body.

        ``normal`` is the body's outward normal there.
        """

    def aim(self, view: mi.UInt32, point: mi.Vector3f) -> tuple[mi.Vector3f, mi.Float, mi.Float]:
        """A cone that leads to a view: its axis, 1 - cos(half angle), and the distance to the surface.

        The distance is infinite if no cone leads to the view.
        """

    def importance_boost(self, photon: Photon, g: mi.Float, sigma_t: mi.Float) -> mi.Float:
        """A factor on the importance at a collision, for effects that diffusion theory leaves out."""


@singledispatch
def intake_of(views: Sensor, problem: Problem) -> Intake:
    """Hook, which every sensor with many modes registers."""
    raise NotImplementedError


def _guide(problem: Problem, intake: Intake) -> Guide:

    def collisions_of(endpoints: Endpoints) -> list[FirstCollisions | None]:
        rays = rays_of(endpoints.take(endpoints.guiding_rows), problem)
        found = first_collisions(problem, emitter_of(rays), rays)
        if not any(found):
            raise SpeckleError(
                f"No {endpoints.role} meets a medium. Check its place, and its direction, which is that of the light."
            )
        return found

    sources, views = collisions_of(problem.sources), collisions_of(problem.views)
    return Guide(problem, sources, views, boosts_views=not intake.is_image)


class _Arrivals(Scorer):
    def __init__(self, problem: Problem, guide: Guide, intake: Intake):
        self._settings, self._lattice, self._intake = problem.settings, guide.lattice, intake
        self._media, self._scattering = problem.built(flight_of).media, problem.built(scattering_of)
        self._view_count = dr.opaque(mi.UInt32, len(problem.views))
        nearest = KDTree(self._intake.windows).query(guide.lattice.points((0.5, 0.5, 0.5)))[1]
        self._nearest_view = Column(mi.UInt32, nearest)
        self._aims = self._intake.is_small

    def blank(self) -> Sums:
        return {"pair": mi.UInt32(0), "power": mi.Float(0)}

    def turn(self, branch: Branch, drawn: mi.Vector3f, rng: mi.PCG32) -> tuple[mi.Vector3f, mi.Float]:
        """Within sight of a view, some turns go into the cone that leads to it. The weight is one-sample MIS."""
        if not self._aims:
            return super().turn(branch, drawn, rng)
        photon, point = branch.photon, mi.Vector3f(branch.photon.position)
        axis, drop, distance = self._intake.aim(self._nearest_view[self._lattice.cell_at(point)], point)
        depth = self._media.sigma_t(photon.region, photon.position) * distance

        def aimed(rng: mi.PCG32) -> tuple[mi.PCG32, mi.Vector3f, mi.Float]:
            share, sample1 = dr.minimum(2 * dr.exp(-depth), tuning.AIMED_SHARE), rng.next_float32()
            within = tilted(mi.Vector3d(axis), mi.Float64(drop * rng.next_float32()), rng.next_float64())
            direction = dr.select(sample1 < share, dr.normalize(mi.Vector3f(within)), drawn)
            in_cone = (sample1 < share) | (dr.squared_norm(direction - axis) < 2 * drop)
            density = self._scattering.density(branch.kind, dr.dot(direction, photon.direction))
            mixture = (1 - share) * density + dr.select(in_cone, share / (dr.two_pi * drop), 0)
            return rng, direction, dr.select(mixture > 0, density / mixture, 0)

        is_near = depth < tuning.DEEPEST_AIM
        after, direction, factor = dr.if_stmt((rng,), is_near, aimed, lambda rng: (rng, drawn, mi.Float(1)))
        rng.state = after.state
        return direction, factor

    def importance_boost(self, photon: Photon, g: mi.Float, sigma_t: mi.Float) -> mi.Float:
        return self._intake.importance_boost(photon, g, sigma_t)

    def at_exit(
        self, branch: Branch, normal: mi.Vector3d, label: mi.UInt32, contribution: mi.Float, rng: mi.PCG32, keep: Keep
    ) -> None:
        chance = dr.minimum(contribution / self._intake.least_contribution, 1)
        counts = (rng.next_float32() < chance) & (branch.scatterings >= self._settings.min_depth)

        def note(view: mi.UInt32, distance: mi.Float64, takes: mi.Bool) -> None:
            takes = takes & counts
            if self._settings.paired:
                pair, takes = view, takes & (view == label)
            else:
                pair = label * self._view_count + view
            history = lengthened(branch.history, distance)
            keep({"pair": pair, "power": branch.weight / chance, "history": history}, takes)

        self._intake.each_taking(branch.photon, normal, rng, note)


class ManyModeEstimator(Estimator[PathSums]):
    def __init__(self, problem: Problem):
        intake, sources = intake_of(problem.views, problem), problem.sources
        guide = _guide(problem, intake)
        self.problem, self._launches, self._stepper = problem, GuidedLaunches(problem, guide), problem.built(Stepper)
        self._branching = Branching(problem, guide, _Arrivals(problem, guide, intake))
        views_a_source = problem.pair_count // len(sources)
        self._launched_power = np.repeat(self._launches.rays.powers * len(sources) / intake.area, views_a_source)

    def sample_paths(self, walks: range, seed: int, note_cut: Callable[[int], None]) -> Iterator[PathSums]:
        return map(self._sums_of, self._branching.run(self._roots(walks, seed), len(walks), note_cut))

    def replayable_paths(
        self, walks: range, seed: int, note_cut: Callable[[int], None]
    ) -> Iterator[tuple[PathSums, int, Rerun]]:
        for records in self._branching.run(self._roots(walks, seed), len(walks), note_cut, replayable=True):
            yield self._sums_of(records), len(records.walks), partial(_rerun, records)

    def _roots(self, walks: range, seed: int) -> Roots:
        rng = stream(seed, PHOTON_STREAM, walks.start, count_up(len(walks)))
        source, origin, direction, weight = self._launches.draw(rng)
        history = lengthened(self._stepper.new_history(), self._launches.rays.path_at(source, origin, direction))
        branch = Branch(launched(origin, direction, rng), weight, mi.UInt32(0), mi.UInt32(0), history)
        return Roots(branch, rng, self._launches.tables[source], source)

    def evaluate(self, paths: PathSums, seed: int, views: int | None) -> Iterator[Any]:
        """Yields ``paths`` unchanged, because a path's sums are already its term."""
        yield paths

    def _sums_of(self, records: Records) -> PathSums:
        columns = mapped(lambda column: download(column, len(records.walks)), records.columns)
        pair, clocks = columns["pair"].astype(np.int64), self._stepper.scattering.motions.clocks
        return PathSums(records.walks, pair, columns["power"] * self._launched_power[pair], columns["history"], clocks)


def _rerun(records: Records, listener: Listener) -> None:
    assert records.steps is not None and records.replay is not None
    replay = Replay(listener, records.walks, records.steps)
    records.replay(replay, replay.begin(count_up(len(replay.walks))))
