"""What every kind of leg offers."""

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
    found: mi.Bool
    value: mi.Complex2f
    direction: mi.Vector3f  # in which it leaves the vertex
    optical_depth: mi.Float
    spread: mi.Float  # irradiance that a unit source at the endpoint would bring this way through a clear medium
    exit: mi.Vector3d  # where its last straight stretch begins
    path: mi.Float64  # optical length
    retrace: Callable[[Flight], mi.Complex2f]  # its optical depth as another flight finds it
    uncapped: mi.Float = 1.0  # the share of its power that the cap on caustics leaves


@dataclass
class Sites:
    """The points at which legs begin."""

    position: mi.Vector3d
    region: mi.UInt32

    @cached_property
    def memory(self) -> dict[Any, Any]:
        """What solvers have worked out for these sites, kept for their next call."""
        return {}

    @staticmethod
    def at(points: Array, caster: Caster) -> Sites:
        position = upload_vectors(points)
        sites = Sites(position, caster.region_at(position, mi.Bool(True)))
        dr.eval(sites)
        return sites


Visit = Callable[[Any, Leg], Any]


def only_where(condition: mi.Bool, visit: Visit) -> Visit:
    """A visit for which the legs of the other lanes count as not found."""
    return lambda state, leg: visit(state, replace(leg, found=leg.found & condition))


class Legs(Protocol):
    """The legs to one list of endpoints. A site may have any number to each."""

    size: int  # endpoints
    load: float  # memory for one site and endpoint, in straight legs
    most_legs: int  # of one site to one endpoint, so far

    def subset(self, rows: Array) -> Legs:
        """The same legs, to some of the endpoints."""

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        """In each lane, apply ``state = visit(state, leg)`` to every leg from site ``row`` to ``endpoint``."""


@runtime_checkable
class Sparse(Protocol):
    """Legs of which a site has few. Kernels take as long over idle lanes as over busy ones."""

    def reaching_lanes(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32) -> mi.UInt32 | None:
        """Those that may have a leg; None where picking them would not pay."""


def reaching_lanes(legs: Legs, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32) -> mi.UInt32 | None:
    return legs.reaching_lanes(sites, row, endpoint) if isinstance(legs, Sparse) else None


@runtime_checkable
class Divisible(Protocol):
    """Legs of which a site has very many to each endpoint."""

    def divided(self) -> Legs:
        """The same, with each endpoint's dealt out among equally many consecutive endpoints."""


class Wrapper:
    """Legs that alter those of others."""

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
