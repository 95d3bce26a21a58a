"""The sensor ``confocal``. Each source is its own view, as when light returns into the fibre that sent it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.calibration.leg_pilots import choose_probes, looks_back, representatives, search_effort
from mi_speckle.endpoints.beam.traced import sums_of
from mi_speckle.endpoints.fibre.tips import Tips
from mi_speckle.endpoints.layouts import FilmSize
from mi_speckle.endpoints.points import refuse_if_infinite, refuse_points_on_interfaces, sources_under_views
from mi_speckle.errors import SpeckleError
from mi_speckle.estimators.photons.cone_legs import cone_legs
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.inputs.properties import Reader
from mi_speckle.legs.audit import Audit
from mi_speckle.legs.beamlets.legs import MANY_BEAMS
from mi_speckle.legs.choice import view_legs
from mi_speckle.legs.interface import Legs
from mi_speckle.legs.perturbation import MirroredLegs
from mi_speckle.mean import unscattered
from mi_speckle.mean.beamlets import echoes, traced_mean
from mi_speckle.mean.direct import direct_field, legs_for
from mi_speckle.problem.endpoints import PHOTONS
from mi_speckle.problem.problem import Problem, check_endpoints
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source
from mi_speckle.run.coverage import Sight, sight_of


@dataclass(frozen=True)
class Confocal(Sensor):
    partners: Source | None = None  # unknown until the scene is read

    name = "confocal"

    def suited(self, settings: Settings) -> tuple[Sensor, Settings]:
        return super().suited(replace(settings, paired=True))

    def facing(self, sources: Source, settings: Settings) -> Confocal:
        """A beam's view is scaled so that its squared field is the power that enters the beam's mode."""
        areas = sources.mode_areas(settings)
        if any(isinstance(group, Tips) for _, group in sources.groups) or np.ptp(
            sources.is_point + 2 * np.isfinite(areas)
        ):
            raise SpeckleError(
                "confocal needs sources of one kind: beams and wavefronts, or plane waves, or points. "
                "Give such; for the light that returns into a fibersource, use the sensor fiber."
            )
        gains = np.where(np.isfinite(areas), np.sqrt(settings.wavelength ** (settings.dimension - 1) / areas), 1)
        return Confocal(
            sources.reversed().vectors, sources.is_point, gains, footprint=sources.footprint, partners=sources
        )

    def take(self, rows: Array | slice) -> Confocal:
        return replace(super().take(rows), partners=self.sources.take(rows))

    @property
    def fingerprint_items(self) -> tuple[Any, ...]:
        return *super().fingerprint_items, self.name

    @property
    def centres(self) -> Array | None:
        return self.sources.centres

    @property
    def place_count(self) -> int:
        return self.sources.place_count

    def obstacles(self, boundary: Boundary) -> dict[str, str]:
        """Photons would blur the focus in which a beam meets its own view. A rough surface leaves no such focus."""
        needs_legs = self.is_confined and not boundary.is_rough
        return super().obstacles(boundary) | ({PHOTONS: "a confocal beam needs legs"} if needs_legs else {})

    def divergences(self, wavelength: float) -> Array:
        return self.sources.divergences(wavelength)

    def exponent(self, settings: Settings) -> float:
        """The power of the wavelength to which a view's field is proportional."""
        return (settings.dimension - 1) / 2 * self.is_confined

    def describe(self, sources: Source, boundary: Boundary, settings: Settings) -> str:
        return f"views: {len(self):,}, each confocal with its source"

    @property
    def sources(self) -> Source:
        assert self.partners is not None
        return self.partners


def read_confocal(props: mi.Properties, film: FilmSize) -> Confocal:
    if "to_world" in (reader := Reader(props)):
        raise reader.error("to_world has no effect, as the views follow the sources. Move those.")
    return Confocal.of(np.array([(0.0, 0, -1)]), points=False)


@unscattered.register(Confocal)
def _echoes(views: Confocal, problem: Problem) -> Array:
    sources, settings = problem.sources, problem.settings
    ratios = np.array(settings.all_wavelengths)[:, None] / settings.wavelength
    if not (sources.is_point[0] or sources.is_confined):
        return unscattered(sources, problem)
    if not problem.boundary.refracts.any():
        return np.zeros((len(ratios), len(views)), complex)
    if sources.is_point[0]:  # the straight leg has no length, and is not found
        return direct_field(problem, settings.all_wavelengths, sources, legs_for(sources, sources, problem), True)[:, 0]
    return traced_mean(problem, problem.built(sums_of), echoes) * ratios ** views.exponent(settings)


@view_legs.register(Confocal)
def _legs(views: Confocal, problem: Problem, to_sources: Legs, open_views: Legs) -> Legs:
    return MirroredLegs(to_sources, views.exponent(problem.settings))


@cone_legs.register(Confocal)
def _cone_legs(views: Confocal, problem: Problem, width: float) -> Legs:
    return MirroredLegs(cone_legs(views.sources.reversed(), problem, width), views.exponent(problem.settings))


@search_effort.register(Confocal)
def _effort(views: Confocal, problem: Problem) -> tuple[int, Audit]:
    """The legs are those to the sources, which have been searched for."""
    return 0, Audit()


@choose_probes.register(Confocal)
def _probes(views: Confocal, problem: Problem) -> tuple[Array, Array] | None:
    if views.is_confined and len(views) >= MANY_BEAMS:
        return np.empty(0, int), np.empty(0, int)
    rows = representatives(problem.launchers.ends, problem, 0.05)
    legs = (problem.sources.leg_count + len(views)) * problem.settings.frame_count
    pays = problem.settings.max_depth != 1 and len(rows) <= min(tuning.MOST_LAUNCHING_SOURCES, legs / 4)
    return (rows, rows[:0]) if pays else None


@sight_of.register(Confocal)
def _sight(views: Confocal, problem: Problem, rows: Array) -> Sight:
    return Sight(views.sources.take(rows).reversed(), 1.0, True, views.place_count)


@check_endpoints.register(Confocal)
def _check(views: Confocal, problem: Problem) -> None:
    """A point's own direct wave does not count as an echo, so only its speckle can be infinite."""
    for source in sources_under_views(problem):
        refuse_if_infinite(problem, source, has_mean=False)
    refuse_points_on_interfaces(views, problem)


@looks_back.register(Confocal)
def _looks_back(views: Confocal, problem: Problem) -> bool:
    return views.is_confined
