"""Picks the kind of leg that a scene needs."""

from __future__ import annotations

from mi_speckle.legs.interface import Legs
from mi_speckle.legs.specular.curved import CurvedLegs
from mi_speckle.legs.specular.planar import planar_legs
from mi_speckle.legs.straight import StraightLegs
from mi_speckle.paths.flight import Flight, flight_of
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem


def legs_to(endpoints: Endpoints, problem: Problem, flight: Flight, effort: int, to_scatterers: bool = True) -> Legs:
    if problem.boundary.has_curved_interfaces:
        return CurvedLegs(endpoints, problem, flight, effort)
    if flight.refracts:
        return planar_legs(endpoints, problem, flight, effort, to_scatterers)
    return StraightLegs(endpoints, problem, flight)


def legs_to_sources(problem: Problem, effort: int) -> Legs:
    """For ``problem.built``, as are the next."""
    return legs_to(problem.sources.reversed(), problem, problem.built(flight_of), effort)


def legs_to_launchers(problem: Problem, effort: int) -> Legs:
    ends = problem.launchers.ends
    if ends is problem.sources:
        return problem.built(legs_to_sources, effort)
    return legs_to(ends.reversed(), problem, problem.built(flight_of), effort)


def legs_to_views(problem: Problem, effort: int) -> Legs:
    return legs_to(problem.views, problem, problem.built(flight_of), effort)
