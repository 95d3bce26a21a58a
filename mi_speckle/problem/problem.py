"""Everything that a render needs to know about its scene."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any, TypeVar

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download, upload_vectors
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.casting import Caster
from mi_speckle.media.medium import Medium
from mi_speckle.problem.endpoints import GUIDED_PHOTONS, LEGS, Endpoints
from mi_speckle.problem.fingerprint import fingerprint
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Launchers, Source

Built = TypeVar("Built")


@dataclass(frozen=True)
class Problem:
    """A scene as plain data. Lengths are in scene units.

    A *pair* is one source with one view. Arrays over the pairs are flat, in the order sources x views; with
    ``settings.paired``, source n goes with view n alone.

    Attributes:
        settings: The integrator's parameters.
        sources: The illuminations, one in each row.
        views: The sensor's views, one in each row.
        boundary: The bodies: their faces, regions, media and masks.
        former_boundaries: Gives the boundaries that an earlier release may have made from the scene. They serve to
            recognise that release's files.
    """

    settings: Settings
    sources: Source
    views: Sensor
    boundary: Boundary
    former_boundaries: Callable[[], Iterable[Boundary]] = tuple

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles only the plain data, without caches, for the workers of a cluster."""
        return Problem, (self.settings, self.sources, self.views, self.boundary)

    @cached_property
    def caster(self) -> Caster:
        return Caster(self.boundary)

    @cached_property
    def launchers(self) -> Launchers:
        return self.sources.launchers(self.boundary, self.settings)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.settings, self.sources, self.views, self.boundary)

    def built(self, make: Callable[..., Built], *arguments: Any) -> Built:
        """``make(self, *arguments)``, made once, so that the pilots and the render share what is slow to build."""
        kept = vars(self).setdefault("_built", {})
        if (make, arguments) not in kept:
            kept[make, arguments] = make(self, *arguments)
        return kept[make, arguments]

    @property
    def before_optics(self) -> Problem:
        """The problem that walks and legs solve, whose endpoints are those before any lens or modulator."""
        return self._before_optics or self

    @cached_property
    def _before_optics(self) -> Problem | None:
        sources = self.sources.before_optics(self.settings)
        views = self.views.before_optics(self.boundary, self.settings)
        if sources is self.sources and views is self.views:
            return None
        return self.with_ends(replace(self.settings, paired=False), sources, views)

    @cached_property
    def obstacles(self) -> dict[str, str]:
        """The estimators that cannot render the problem, each with the reason."""
        rough = {LEGS: "a surface is rough"} if self.boundary.is_rough else {}
        return self.sources.obstacles(self.boundary) | self.views.obstacles(self.boundary) | rough

    @property
    def adds_powers(self) -> bool:
        """Whether the result is a sum of the paths' powers, which guided photons gather, and not of fields."""
        return GUIDED_PHOTONS not in self.obstacles

    @property
    def pair_count(self) -> int:
        return len(self.sources) * (1 if self.settings.paired else len(self.views))

    def at(self, wavelength: float) -> Problem:
        """The problem with ``wavelength`` in the place of its first wavelength."""
        if wavelength == self.settings.wavelength:
            return self
        return self.with_ends(replace(self.settings, wavelength=wavelength), self.sources, self.views)

    def with_ends(self, settings: Settings, sources: Source, views: Sensor) -> Problem:
        """A problem with other settings and endpoints. It shares the bodies and their costly ray caster."""
        other = Problem(settings, sources, views, self.boundary)
        vars(other)["caster"] = self.caster
        return other

    def with_media(self, media: Sequence[Medium], settings: Settings) -> Problem:
        """A problem in which ``media`` replace ``boundary.media``, one for one and in order."""
        new = dict(zip(self.boundary.media, media, strict=True))
        regions = [replace(region, medium=region.medium and new[region.medium]) for region in self.boundary.regions]
        other = Problem(settings, self.sources, self.views, replace(self.boundary, regions=regions))
        vars(other)["caster"] = self.caster
        return other

    def indices_at(self, endpoints: Endpoints) -> Array:
        """The refractive index at each point; 1 for any other endpoint."""
        if not (len(endpoints.positions) and self.boundary.refracts.any()):
            return np.ones(len(endpoints))
        points = upload_vectors(endpoints.vectors)
        regions = download(self.caster.region_at(points, mi.Bool(True)), len(endpoints))
        return np.where(endpoints.is_point, self.boundary.indices[regions], 1)

    @property
    def pair_amplitudes(self) -> Array:
        """For each pair, the factor on the field that estimators leave out.

        It is (source's amplitude) x (view's amplitude) x (refractive index at the view)^((dimension - 1) / 2).
        """
        at_views = self.views.amplitude * self.indices_at(self.views) ** ((self.settings.dimension - 1) / 2)
        strengths = self.sources.amplitude
        return strengths * at_views if self.settings.paired else np.outer(strengths, at_views).ravel()

    @property
    def largest_variable(self) -> int:
        """The size of the result's largest array, in bytes."""
        settings = self.settings
        if settings.is_field:
            return 8 * self.pair_count * max(2, settings.realizations * settings.frame_count)
        frames = settings.frame_count * max(1, len(settings.gates)) + (1000 if settings.exposures else 0)
        return 16 * self.pair_count ** (1 + settings.is_full_covariance) * frames


@singledispatch
def check_endpoints(endpoints: Endpoints, problem: Problem) -> None:
    """Hook: refuses a source or sensor for a fault that only the whole problem shows."""
