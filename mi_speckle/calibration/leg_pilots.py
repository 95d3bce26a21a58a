"""The pilots of next-event estimation: its launches, its search for legs, their order, and its roulette."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch

import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.calibration.costs import pilot_size, seconds_a_walk
from mi_speckle.errors import NoLegs, warn
from mi_speckle.estimators.next_event import LegTuning, NextEventEstimator
from mi_speckle.estimators.roulette import Thresholds
from mi_speckle.legs.audit import Audit, audit
from mi_speckle.legs.choice import legs_to_launchers, legs_to_sources, legs_to_views
from mi_speckle.legs.clusters import cluster, leaders
from mi_speckle.legs.interface import Legs
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.guiding.walker import guide_for_legs
from mi_speckle.paths.probe import probe
from mi_speckle.paths.starts import Launches, launcher_of
from mi_speckle.problem.endpoints import PHOTONS, Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.source import Source
from mi_speckle.progress import stage
from mi_speckle.terms.connections import Connector
from mi_speckle.terms.estimator import PILOT_SEED

_EFFORTS = 3
_FEWEST_CHECKS = 3
# Shares of the legs' power. A result loses about twice as much, once at each end.
_GOOD, _NOTABLE, _UNUSABLE = 0.005, 0.01, 0.08


def tune_legs(problem: Problem, may_guide: bool = False) -> LegTuning:
    """``problem`` is the one before any optics. Each pilot runs with what the earlier ones found."""
    stage("searching for legs")
    tuned = LegTuning(_launches(problem), *_efforts(problem), is_guided=may_guide and needs_guiding(problem))
    if tuned.is_guided:
        tuned = replace(tuned, launches=replace(tuned.launches, evenness=tuning.GUIDED_EVENNESS))
    elif looks_back(problem.views, problem):
        cosine = max(medium.mean_cosine(problem.settings.dimension) for medium in problem.boundary.media)
        share = tuning.AIMED_BACK * (cosine > tuning.LEAST_AIMED_COSINE)
        tuned = replace(tuned, launches=replace(tuned.launches, aimed_share=float(share)))
    probes = (
        None if problem.boundary.has_curved_interfaces and tuned.finds_roots else choose_probes(problem.views, problem)
    )
    if probes is not None:
        tuned = replace(tuned, roulette=Thresholds(tuple(probes[0].tolist()), tuple(probes[1].tolist())))
    elif not problem.sources.is_confined:
        return tuned
    stage("a pilot for the legs")
    estimator, cost = NextEventEstimator(problem, tuned), seconds_a_walk(problem, tuned)
    pilot = list(estimator.walker.walks(range(pilot_size(problem, tuning.LEG_PILOT_WALKS, cost)), PILOT_SEED))
    if problem.sources.is_confined and pilot:
        order = choose_order(problem.sources, estimator.shaped, *estimator.first_vertices(pilot[0]))
        tuned = replace(tuned, order=order)
    return tuned if estimator.roulette is None else replace(tuned, roulette=estimator.roulette.measure(pilot))


def needs_guiding(problem: Problem) -> bool:
    boundary, settings = problem.boundary, problem.settings
    if settings.dimension == 2 or settings.max_depth > 0 or settings.min_depth > 2:
        return False
    if boundary.mean_optical_chord < tuning.LEAST_GUIDED_DEPTH:
        return False
    forward = max(medium.mean_cosine(3) * medium.typical_albedo for medium in boundary.media)
    if boundary.mean_optical_chord * (1 - forward) < tuning.LEAST_GUIDED_DEPTH:
        return False
    guide = problem.built(guide_for_legs)
    return guide is not None and guide.gain > tuning.LEAST_GUIDED_GAIN


def _launches(problem: Problem) -> Launches:
    launcher = problem.built(launcher_of)
    sources = np.arange(tuning.PILOT_LAUNCHES) % len(launcher.apertures)
    found = probe(problem.built(flight_of), launcher.emit, sources, mi.PCG32(sources.size)).found
    share = max(int(found.sum()), 1) / found.size
    return Launches() if share > 0.25 else Launches(min(round(4 / share), tuning.MOST_LAUNCH_TRIES), share)


def _efforts(problem: Problem) -> tuple[tuple[int, int], Audit]:
    source_effort, first = search_effort(problem.sources, problem)
    view_effort, second = search_effort(problem.views, problem)
    total = Audit(first.checked + second.checked, first.missed + second.missed)
    if total.share > _NOTABLE:
        finding = (
            f"{total.missed} of {total.checked} test legs through {problem.boundary.refracting_bodies} were not found"
        )
        by_photons = "" if PHOTONS in problem.obstacles else " set method to photons,"
        mend = f"Lower leg_threshold,{by_photons} or make the interfaces fewer and smoother."
        if total.share > _UNUSABLE:
            raise NoLegs(finding, f"The result would be wrong. {mend}")
        warn(f"{finding}, so the result may be {first.share + second.share:.0%} too low. {mend}")
    return (source_effort, view_effort), total


@singledispatch
def looks_back(views: Sensor, problem: Problem) -> bool:
    """Hook: whether the views take in little but the light that returns along the sources' own rays."""
    return False


@singledispatch
def choose_order(sources: Source, legs: Legs, starts: Connector, weights: Array) -> int:
    """Hook: the ``order`` that the sources' legs need at a pilot's first vertices, which have ``weights``."""
    return 1


@singledispatch
def search_effort(endpoints: Endpoints, problem: Problem) -> tuple[int, Audit]:
    """Hook: the effort with which legs to the sources or views are searched for, and how many are then missed."""
    if endpoints is problem.views:
        return _audited_effort(problem, endpoints, legs_to_views)
    if endpoints.is_confined:  # beams have routes of their own, and need plain legs only to their launchers
        return _audited_effort(problem, problem.launchers.ends.reversed(), legs_to_launchers)
    return _audited_effort(problem, endpoints.reversed(), legs_to_sources)


def _audited_effort(problem: Problem, endpoints: Endpoints, legs: Callable[[Problem, int], Legs]) -> tuple[int, Audit]:
    """Raises the effort until few legs are missed, or until that stops helping."""
    flight, effort = problem.built(flight_of), 0
    if not flight.refracts:
        return effort, Audit()
    found = audit(problem.built(legs, effort), endpoints, flight)
    while effort + 1 < _EFFORTS and found.share > _GOOD:
        improved = audit(problem.built(legs, effort + 1), endpoints, flight)
        if improved.share > 0.7 * found.share:
            break
        effort, found = effort + 1, improved
    if found.checked < _FEWEST_CHECKS and endpoints.is_point.any() and not problem.boundary.has_curved_interfaces:
        warn(
            f"Only {found.checked} test rays from the point at {endpoints.vectors[endpoints.is_point][0]} met a "
            f"medium, so ways through {problem.boundary.refracting_bodies} may be missed and the result too low. "
            "Make clear bodies no wider than the light needs."
        )
    return effort, found


@singledispatch
def choose_probes(views: Sensor, problem: Problem) -> tuple[Array, Array] | None:
    """Hook: the launchers and views that stand for all in Russian roulette, if they are so few that it pays."""
    near, sources = len(views.launching_rows(problem.boundary)), problem.sources
    if problem.settings.max_depth == 1 or (near and (views.grid is None or near > tuning.MOST_PROBES)):
        return None
    legs = (sources.leg_count + len(views)) * problem.settings.frame_count
    is_dear = problem.settings.is_field or sources.leg_count > len(sources)
    for most in (min(tuning.MOST_PROBES, legs / 4), legs / tuning.LEGS_A_PROBE * is_dear):
        for resolution in (0.05, 0.2):
            first, second = (representatives(ends, problem, resolution) for ends in (problem.launchers.ends, views))
            if len(first) + len(second) <= most:
                return first, second
    return None


def representatives(endpoints: Endpoints, problem: Problem, resolution: float) -> Array:
    """One row from each cluster of endpoints. ``resolution`` is a cluster's angle, as seen from the bodies."""
    some = np.unique(np.linspace(0, len(endpoints) - 1, 4001).astype(int))
    sample = endpoints.take(some)
    return some[leaders(sample, cluster(sample, problem.indices_at(sample), problem.boundary, resolution))]
