"""Picks the kind of leg that a scene needs, and searches harder until few are missed."""

from __future__ import annotations

from ...errors import NoLegs, warn
from ...model.endpoints import Endpoints
from ...model.problem import Problem
from ..flight import Flight
from .audit import Audit, audit
from .curved import CurvedLegs
from .interface import Legs
from .planar import planar_legs
from .straight import StraightLegs

_EFFORTS = 3
_FEWEST_CHECKS = 3
# Shares of the legs' power. A result loses about twice as much, once at each end.
_GOOD, _NOTABLE, _UNUSABLE = 0.005, 0.01, 0.08


def legs_to(endpoints: Endpoints, problem: Problem, flight: Flight, effort: int, to_scatterers: bool = True) -> Legs:
    if problem.boundary.has_curved_interfaces:
        return CurvedLegs(endpoints, problem, flight, effort)
    if flight.refracts:
        return planar_legs(endpoints, problem, flight, effort, to_scatterers)
    return StraightLegs(endpoints, problem, flight)


def checked_legs(problem: Problem, flight: Flight) -> tuple[Legs, Legs, Audit]:
    """The legs to the sources and to the views."""
    (sources, first), (views, second) = (
        _search(endpoints, problem, flight) for endpoints in (problem.sources.reversed(), problem.views)
    )
    total = Audit(first.checked + second.checked, first.missed + second.missed)
    if total.share > _NOTABLE:
        finding = (
            f"{total.missed} of {total.checked} test legs through {problem.boundary.refracting_bodies} were not found"
        )
        mend = "Lower leg_threshold, set method to photons, or make the interfaces fewer and smoother."
        if total.share > _UNUSABLE:
            raise NoLegs(finding, f"The result would be wrong. {mend}")
        warn(f"{finding}, so the result may be {first.share + second.share:.0%} too low. {mend}")
    return sources, views, total


def _search(endpoints: Endpoints, problem: Problem, flight: Flight) -> tuple[Legs, Audit]:
    legs = legs_to(endpoints, problem, flight, 0)
    if not flight.refracts:
        return legs, Audit()
    found = audit(legs, endpoints, flight)
    for effort in range(1, _EFFORTS):
        if found.share <= _GOOD:
            break
        harder = legs_to(endpoints, problem, flight, effort)
        improved = audit(harder, endpoints, flight)
        if improved.share > 0.7 * found.share:
            break
        legs, found = harder, improved
    if found.checked < _FEWEST_CHECKS and endpoints.is_point.any() and not problem.boundary.has_curved_interfaces:
        warn(
            f"Only {found.checked} test rays from the point at {endpoints.vectors[endpoints.is_point][0]} met a "
            f"medium, so ways through {problem.boundary.refracting_bodies} may be missed and the result too low. "
            "Make clear bodies no wider than the light needs."
        )
    return legs, found
