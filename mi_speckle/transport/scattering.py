"""What happens at a vertex: the amplitude s between two directions, and the turn of the walk."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import drjit as dr
import mitsuba as mi

from ..arrays import Column
from ..geometry.boundary import Boundary
from ..model.media import Medium


class Scatterer(Protocol):
    def density(self, cosine: mi.Float) -> mi.Float:
        """|s|^2, which integrates to 1 over the sphere or circle."""

    def turn(self, direction: mi.Vector3f, sample: mi.Point2f) -> mi.Vector3f:
        """A new direction of travel, drawn from the density."""


class StockPhase:
    """One of Mitsuba's phase functions, in 3D."""

    def __init__(self, phase: mi.PhaseFunction):
        self._phase = phase
        self._context = mi.PhaseFunctionContext(None)

    def density(self, cosine: mi.Float) -> mi.Float:
        outgoing = mi.Vector3f(dr.safe_sqrt(1 - cosine * cosine), 0, cosine)
        return self._phase.eval_pdf(self._context, _arriving(mi.Vector3f(0, 0, 1)), outgoing)[1]

    def turn(self, direction: mi.Vector3f, sample: mi.Point2f) -> mi.Vector3f:
        return dr.normalize(self._phase.sample(self._context, _arriving(direction), 0.0, sample)[0])


class FlatHenyeyGreenstein:
    """Henyey-Greenstein on the circle, which is the wrapped Cauchy distribution."""

    def __init__(self, g: float):
        self._g = g

    def density(self, cosine: mi.Float) -> mi.Float:
        g = self._g
        return (1 - g * g) / dr.two_pi / ((1 - g) ** 2 + 2 * g * (1 - cosine))

    def turn(self, direction: mi.Vector3f, sample: mi.Point2f) -> mi.Vector3f:
        half_tangent = (1 - self._g) / (1 + self._g) * dr.tan(dr.pi * (sample.x - 0.5))
        return rotate_in_plane(direction, 2 * dr.atan(half_tangent))


def rotate_in_plane(direction: Any, angle: Any) -> Any:
    sin, cos = dr.sincos(angle)
    x, z = direction.x, direction.z
    return dr.normalize(type(direction)(cos * x + sin * z, 0, cos * z - sin * x))


def scatterer_of(medium: Medium, dimension: int) -> Scatterer:
    return StockPhase(medium.phase) if dimension == 3 else FlatHenyeyGreenstein(medium.g)


class Scattering:
    """The scatterers of all regions, chosen lane by lane."""

    def __init__(self, boundary: Boundary):
        media = boundary.media
        self._scatterers = [scatterer_of(medium, boundary.dimension) for medium in media]
        kinds = [media.index(region.medium) if region.medium else 0 for region in boundary.regions]
        self._kind = Column(mi.UInt32, kinds)

    def density(self, region: mi.UInt32, cosine: mi.Float) -> mi.Float:
        cosine = dr.clip(cosine, -1, 1)
        return self._choose(region, lambda scatterer: scatterer.density(cosine))

    def amplitude(self, region: mi.UInt32, cosine: mi.Float) -> mi.Float:
        return dr.sqrt(self.density(region, cosine))

    def turn(self, region: mi.UInt32, direction: mi.Vector3f, rng: mi.PCG32) -> mi.Vector3f:
        sample = mi.Point2f(rng.next_float32(), rng.next_float32())
        return self._choose(region, lambda scatterer: scatterer.turn(direction, sample))

    def _choose(self, region: mi.UInt32, evaluate: Callable[[Scatterer], Any]) -> Any:
        result = evaluate(self._scatterers[0])
        for kind, scatterer in enumerate(self._scatterers[1:], 1):
            result = dr.select(self._kind[region] == kind, evaluate(scatterer), result)
        return result


def _arriving(direction: mi.Vector3f) -> mi.MediumInteraction3f:
    interaction = dr.zeros(mi.MediumInteraction3f)
    interaction.wi = -direction  # Mitsuba's wi points back along the ray
    interaction.sh_frame = mi.Frame3f(interaction.wi)
    return interaction
