"""Picks the kind of leg that a scene needs."""

from __future__ import annotations

from functools import singledispatch

from mi_speckle.legs.interface import Legs
from mi_speckle.legs.specular.curved import CurvedLegs
from mi_speckle.legs.specular.planar import planar_legs
from mi_speckle.legs.straight import StraightLegs
from mi_speckle.paths.flight import Flight, flight_of
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.source import Source


def legs_to(endpoints: Endpoints, problem: Problem, flight: Flight, effort: int, to_scatterers: bool = True) -> Legs:
    if problem.boundary.has_curved_interfaces:
        return CurvedLegs(endpoints, problem, flight, effort)
    if flight.refracts:
        return planar_legs(endpoints, problem, flight, effort, to_scatterers)
    return StraightLegs(endpoints, problem, flight)


def legs_to_sources(problem: Problem, effort: int) -> Legs:
    """The legs to the plain sources. Call each ``legs_to_...`` function through ``problem.built``."""
    return legs_to(problem.sources.reversed(), problem, problem.built(flight_of), effort)


def legs_to_launchers(problem: Problem, effort: int) -> Legs:
    ends = problem.launchers.ends
    if ends is problem.sources:
        return problem.built(legs_to_sources, effort)
    return legs_to(ends.reversed(), problem, problem.built(flight_of), effort)


def legs_to_views(problem: Problem, effort: int) -> Legs:
    return legs_to(problem.views, problem, problem.built(flight_of), effort)


@singledispatch
def source_legs(sources: Source, problem: Problem, effort: int, order: int) -> Legs:
    """Hook: the legs to the problem's sources. ``order`` sets the accuracy of a beam's legs."""
    return problem.built(legs_to_sources, effort)


@singledispatch
def view_legs(views: Sensor, problem: Problem, to_sources: Legs, open_views: Legs) -> Legs:
    """Hook: the legs to the problem's views, given the legs to the sources and to the views' directions or points."""
    return through_stop(views, problem, open_views)


@singledispatch
def through_stop(views: Sensor, problem: Problem, legs: Legs, keeps_dark: bool = False) -> Legs:
    """Hook: the legs to some views, less the light that the sensor's field stop keeps out.

    With ``keeps_dark``, a leg that is kept out is still listed, with the value 0.
    """
    return legs
