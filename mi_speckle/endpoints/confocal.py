"""The sensor ``confocal``. Each source is its own view, as when light returns into the fibre that sent it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.endpoints.layouts import FilmSize
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.inputs.properties import Reader
from mi_speckle.legs.interface import Legs
from mi_speckle.legs.mirrored import MirroredLegs
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source


@dataclass(frozen=True)
class Confocal(Sensor):
    partners: Source | None = None  # unknown until the scene is read

    name, is_confocal = "confocal", True

    def suited(self, settings: Settings) -> tuple[Sensor, Settings]:
        return super().suited(replace(settings, paired=True))

    def facing(self, sources: Source, boundary: Boundary, settings: Settings) -> Confocal:
        """A beam's view is scaled so that its squared field is the power that enters the beam's mode."""
        areas = sources.mode_areas(settings)
        if sources.has_many_modes or np.ptp(sources.is_point + 2 * np.isfinite(areas)):
            raise SpeckleError(
                "confocal needs sources of one kind: beams, wavefronts, plane waves or points. Give such."
            )
        gains = np.where(np.isfinite(areas), np.sqrt(settings.wavelength ** (settings.dimension - 1) / areas), 1)
        return Confocal(
            sources.reversed().vectors, sources.is_point, gains, footprint=sources.footprint, partners=sources
        )

    def take(self, rows: Array | slice) -> Confocal:
        return replace(super().take(rows), partners=self._sources.take(rows))

    @property
    def fingerprint_items(self) -> tuple[Any, ...]:
        return *super().fingerprint_items, self.name

    @property
    def needs_legs(self) -> bool:
        return self._sources.is_confined

    @property
    def centres(self) -> Array | None:
        return self._sources.centres

    @property
    def place_count(self) -> int:
        return self._sources.place_count

    def describe(self, problem: Problem) -> str:
        return f"views: {len(self):,}, each confocal with its source"

    def means(self, problem: Problem) -> Array | None:
        found, ratios = (
            problem.sources.returned(problem),
            np.array(problem.settings.all_wavelengths) / problem.settings.wavelength,
        )
        return None if found is None else found * ratios[:, None] ** self._exponent(problem)

    def legs(self, to_sources: Legs, open_views: Any, problem: Problem) -> Legs:
        return MirroredLegs(to_sources, self._exponent(problem))

    def as_emitters(self, problem: Problem) -> tuple[Endpoints, Array | float]:
        return self._sources.reversed(), 1.0

    def launches_views(self, problem: Problem) -> Array:
        return np.ones(len(self), bool)

    @property
    def _sources(self) -> Source:
        assert self.partners is not None
        return self.partners

    def _exponent(self, problem: Problem) -> float:
        return (problem.settings.dimension - 1) / 2 * self._sources.is_confined


def read_confocal(props: mi.Properties, film: FilmSize) -> Confocal:
    if "to_world" in (reader := Reader(props)):
        raise reader.error("to_world has no effect, as the views follow the sources. Move those.")
    return Confocal.of(np.array([(0.0, 0, -1)]), points=False)
