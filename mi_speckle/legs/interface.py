"""The interface that every kind of leg implements."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Array, upload_vectors
from mi_speckle.geometry.casting import Caster
from mi_speckle.paths.flight import Flight


@dataclass
class Leg:
    """One unscattered path from a vertex to an endpoint, in each lane. Lengths are in scene units.

    Attributes:
        found: Whether the lane has this leg. Only then do the other values count.
        value: The complex factor on the field: spreading, Fresnel factors, attenuation and phase.
        direction: The unit direction in which the leg leaves the vertex.
        optical_depth: The real optical depth along the leg.
        spread: The irradiance that a unit source at the endpoint would bring along the leg through clear media.
        exit: The point where the leg's last straight stretch begins.
        path: The optical length.
        retrace: Gives the leg's optical depth as another ``Flight`` measures it.
        uncapped: The share of the leg's power that the cap on caustics leaves.
    """

    found: mi.Bool
    value: mi.Complex2f
    direction: mi.Vector3f
    optical_depth: mi.Float
    spread: mi.Float
    exit: mi.Vector3d
    path: mi.Float64
    retrace: Callable[[Flight], mi.Complex2f]
    uncapped: mi.Float = 1.0


@dataclass
class Sites:
    """The points at which legs begin."""

    position: mi.Vector3d
    region: mi.UInt32

    @cached_property
    def memory(self) -> dict[Any, Any]:
        """A cache in which solvers keep what they have computed for these sites."""
        return {}

    @staticmethod
    def at(points: Array, caster: Caster) -> Sites:
        position = upload_vectors(points)
        sites = Sites(position, caster.region_at(position, mi.Bool(True)))
        dr.eval(sites)
        return sites


Visit = Callable[[Any, Leg], Any]


def only_where(condition: mi.Bool, visit: Visit) -> Visit:
    """A version of ``visit`` for which legs count as not found in the lanes where ``condition`` is false."""
    return lambda state, leg: visit(state, replace(leg, found=leg.found & condition))


class Legs(Protocol):
    """The legs to one list of endpoints. A site may have any number of legs to each endpoint.

    Attributes:
        size: The number of endpoints.
        load: The memory for one site and one endpoint, in units of the memory of a straight leg.
        most_legs: An upper bound on the number of legs seen so far from one site to one endpoint.
    """

    size: int
    load: float
    most_legs: int

    def subset(self, rows: Array) -> Legs:
        """The legs to the endpoints ``rows``, which are numbered from 0 in that order."""

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        """In each lane, applies ``state = visit(state, leg)`` to every leg from site ``row`` to ``endpoint``."""


@runtime_checkable
class Sparse(Protocol):
    """Legs that most sites lack. Idle lanes take as long as busy ones, so it pays to leave them out of a kernel."""

    def reaching_lanes(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32) -> mi.UInt32 | None:
        """The lanes that may have a leg; None if selecting them would not save time."""


def reaching_lanes(legs: Legs, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32) -> mi.UInt32 | None:
    return legs.reaching_lanes(sites, row, endpoint) if isinstance(legs, Sparse) else None


@runtime_checkable
class Divisible(Protocol):
    """Legs of which a site has very many to each endpoint."""

    def divided(self) -> Legs:
        """The legs, with those of each endpoint shared out among a fixed number of consecutive new endpoints."""


class Wrapper:
    """The base of legs that wrap other legs."""

    def __init__(self, legs: Legs):
        self._legs, self.size, self.load = legs, legs.size, legs.load

    def reaching_lanes(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32) -> mi.UInt32 | None:
        return reaching_lanes(self._legs, sites, row, endpoint)

    @property
    def most_legs(self) -> int:
        return self._legs.most_legs

    @most_legs.setter
    def most_legs(self, count: int) -> None:
        self._legs.most_legs = count


class AlteredLegs(Wrapper):
    """A wrapper that changes each leg separately."""

    def altered(self, leg: Leg, row: mi.UInt32, endpoint: mi.UInt32) -> Leg:
        raise NotImplementedError

    def subset(self, rows: Array) -> Legs:
        other = copy(self)
        Wrapper.__init__(other, self._legs.subset(rows))
        return other

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        return self._legs.fold(sites, row, endpoint, lambda s, leg: visit(s, self.altered(leg, row, endpoint)), state)
