"""The sensor ``fiber``, whose tips each give the scattered power that they take in, and the emitter ``fibersource``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column
from mi_speckle.endpoints.fibre.intake import TipIntake
from mi_speckle.endpoints.fibre.tips import Tips, read_tips
from mi_speckle.endpoints.layouts import FilmSize
from mi_speckle.errors import SpeckleError
from mi_speckle.estimators.many_modes import MANY_MODES, intake_of
from mi_speckle.estimators.photons.cone_legs import ConeLegs, TurnSites, cone_legs
from mi_speckle.geometry.boundary import FEW_INTERFACES, Boundary
from mi_speckle.inputs.properties import Reader
from mi_speckle.io.former_releases import former_fault
from mi_speckle.paths.free_waves import Wave
from mi_speckle.problem.endpoints import LEGS, MEAN
from mi_speckle.problem.problem import Problem, check_endpoints
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source

_WIDE_TIP = 0.1  # of the bodies' radius


@dataclass(frozen=True, kw_only=True)
class Fibres(Tips, Sensor):
    name = "fiber"

    def suited(self, settings: Settings) -> tuple[Sensor, Settings]:
        if settings.is_field:
            raise SpeckleError("fiber takes in many modes, so it has no single field. Use speckle_cov, or nearfield.")
        if settings.method == "legs":
            raise SpeckleError("method is legs, but none leads into a fiber. Set method to auto.")
        return self, replace(settings, entries="diagonal")  # different fibres are not correlated

    def obstacles(self, boundary: Boundary) -> dict[str, str]:
        return MANY_MODES

    @property
    def terms_wanted(self) -> int:
        """None are asked for, so the number of walks is the default."""
        return 0

    def describe(self, sources: Source, boundary: Boundary, settings: Settings) -> str:
        line, centres = f"views: {len(self):,} fibres", sources.centres
        if centres is None or not np.isfinite(centres[0]).all():
            return line
        distances = np.linalg.norm(self.places - centres[0], axis=1)
        return f"{line}, {distances.min():.4g} to {distances.max():.4g} from the first source"


def read_fibres(props: mi.Properties, film: FilmSize) -> Fibres:
    return read_tips(Fibres, Reader(props))


check_endpoints.register(Fibres, Tips.check_places)
intake_of.register(Fibres, TipIntake)


@former_fault.register(Fibres)
def _former_fault(fibres: Fibres, problem: Problem) -> str | None:
    boundary = problem.boundary
    is_wide = fibres.inner_radius.any() or fibres.radius.max() > _WIDE_TIP * boundary.bounding_sphere[1]
    is_bent = boundary.faces.is_curved.any() or len(np.unique(boundary.faces.surface)) > FEW_INTERFACES
    return (
        "gave a ring or a wide tip on a curved surface too little light"
        if fibres.snaps and is_wide and is_bent
        else None
    )


@dataclass(frozen=True, kw_only=True)
class FibreSources(Tips, Source):
    @property
    def family(self) -> str:
        return "fibres on the surface" if self.snaps else "fibres with a direction"

    def obstacles(self, boundary: Boundary) -> dict[str, str]:
        return {LEGS: "a fibersource has many modes", MEAN: "a fibersource sends many modes, which have no one field"}

    def divergences(self, wavelength: float) -> Array:
        return self.aperture

    def joined(self, parts: Sequence[Source]) -> Source:
        lists = [field.name for field in fields(self) if isinstance(getattr(self, field.name), np.ndarray)]
        joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in lists}
        return FibreSources(**joined, snaps=self.snaps)

    def describe(self, settings: Settings, order: int | None) -> str:
        return f"sources: {len(self):,} fibres"


def read_fibre_sources(props: mi.Properties) -> FibreSources:
    reader = Reader(props)
    return read_tips(FibreSources, reader, reader.number("power", 1.0, above=0) ** 0.5)


check_endpoints.register(FibreSources, Tips.check_places)


@cone_legs.register(FibreSources)
class _TipLegs(ConeLegs):
    """A photon's own ray is its leg to a fibre. Its power is the fibre's radiance, if the ray has come from there."""

    def __init__(self, tips: FibreSources, problem: Problem, width: float):
        super().__init__(tips, problem, width)
        self._place = Column(mi.Vector3d, tips.places)
        etendue = np.pi**2 * (tips.radius**2 - tips.inner_radius**2) * tips.aperture**2
        sizes = tips.inner_radius, tips.radius, np.sqrt(1 - tips.aperture**2), etendue**-0.5
        self._sizes = Column(mi.Vector4d, np.column_stack(sizes))

    def wave_at(self, tip: mi.UInt32, site: TurnSites) -> Wave:
        plane, (inner, outer, least_cosine, amplitude) = super().wave_at(tip, site), self._sizes[tip]
        back, offset = dr.normalize(plane.direction + mi.Vector3d(site.stray)), site.position - self._place[tip]
        cosine = dr.dot(back, plane.direction)
        distance = -dr.dot(offset, plane.direction) / cosine
        miss = dr.norm(offset + back * distance)
        amplitude = dr.select((cosine > least_cosine) & (miss >= inner) & (miss <= outer), mi.Float(amplitude), 0)
        return replace(plane, amplitude=amplitude, path=distance, distance=dr.maximum(distance, 0))
