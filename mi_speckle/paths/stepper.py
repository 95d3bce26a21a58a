"""One step of a path: a flight, and then a scattering or the crossing of a face. All three kinds of walk take it here.

The walks are in ``paths.walk`` (for legs), ``paths.guiding.branching`` (guided) and ``estimators.photons.tracer``. Each
draws its own random numbers in its own order, and decides when a path ends and what is recorded of it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.paths.flight import Move, Photon, flight_of
from mi_speckle.paths.rough import RoughFaces
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.problem.problem import Problem

# Maps a direction drawn from the phase function to the direction to take and a factor on the path's weight.
Resample = Callable[["mi.Vector3f"], "tuple[mi.Vector3f, mi.Float]"]


@dataclass
class History:
    """The sums along a path that give its part at every lag, gate and wavelength.

    Each is a double with one entry for each path. A sum that the render does not need is None, and so is absent from
    the kernels. A scattering's *turn* is n (w_in - w_out), which is its wave vector q over the vacuum's wavenumber.

    Attributes:
        length: The optical length, by the group index, in scene units.
        drift: The sum of turn . velocity, in scene units per unit of time.
        spreads: For each of ``Motions.clocks``, the sum of turn^2 x diffusion over the particles that keep that clock.
    """

    length: Any = None
    drift: Any = None
    spreads: list[Any] = field(default_factory=list)


@dataclass
class Crossing:
    """What a face does to a photon. A photon that has collided, or meets no step in index, keeps its direction."""

    direction: mi.Vector3f
    is_reflected: mi.Bool
    throughput: mi.Float  # the share of its power that the facets of a rough face do not shadow
    is_scattered: mi.Bool  # by a rough face


class Stepper:
    """Takes the steps of a path, and keeps the path's ``History`` up to date."""

    def __init__(self, problem: Problem):
        self.flight, self.scattering = problem.built(flight_of), problem.built(scattering_of)
        self._rough = RoughFaces(problem.boundary, self.flight) if problem.boundary.is_rough else None
        self._settings, self._motions = problem.settings, self.scattering.motions

    def new_history(self) -> History:
        """The history of a path of length 0."""
        has_lags, motions = self._settings.has_lags, self._motions
        return History(
            length=mi.Float64(0) if self._settings.needs_lengths else None,
            drift=mi.Float64(0) if has_lags and motions.has_flow else None,
            spreads=[mi.Float64(0) for _ in motions.clocks if has_lags],
        )

    def fly(self, photon: Photon, move: Move, history: History) -> History:
        """The history at the end of a photon's straight move."""
        distance = dr.norm(move.position - photon.position)
        return lengthened(history, self.flight.group_index[move.hit.before] * distance)

    def scatter(
        self, photon: Photon, kind: mi.UInt32, history: History, rng: mi.PCG32, resample: Resample | None = None
    ) -> tuple[mi.Vector3f, mi.Float, History]:
        """Scatters a photon at a particle of type ``kind``. Returns the direction, a weight factor and the history."""
        direction, factor = self.scattering.turn(kind, photon.direction, rng), mi.Float(1)
        if resample is not None:
            direction, factor = resample(direction)
        turn = (mi.Vector3d(photon.direction) - mi.Vector3d(direction)) * self.flight.caster.index[photon.region]
        if history.drift is not None:
            drift = history.drift + dr.dot(turn, self._motions.velocity(kind, photon.position))
            history = replace(history, drift=drift)
        if history.spreads:
            parts = zip(history.spreads, self._motions.diffusions(kind, photon.position), strict=True)
            spreads = [total + dr.squared_norm(turn) * diffusion for total, diffusion in parts]
            history = replace(history, spreads=spreads)
        return direction, factor, history

    def cross(self, photon: Photon, move: Move, sample: mi.Float, rng: mi.PCG32) -> Crossing:
        """Reflects or refracts a photon, as the uniform ``sample`` chooses. Only rough faces draw from ``rng``."""
        smooth = Crossing(*self.flight.refract(photon, move, sample), mi.Float(1), mi.Bool(False))
        if self._rough is None:
            return smooth
        incoming = dr.normalize(mi.Vector3d(photon.direction))
        direction, is_reflected, throughput = self._rough.cross(move.hit, move.position, incoming, sample, rng)
        is_rough = ~move.collided & self.flight.caster.refracts(move.hit) & self._rough.includes(move.hit.face)
        return dr.select(is_rough, Crossing(mi.Vector3f(direction), is_reflected, throughput, mi.Bool(True)), smooth)


def lengthened(history: History, optical_length: mi.Float64) -> History:
    return history if history.length is None else replace(history, length=history.length + optical_length)
