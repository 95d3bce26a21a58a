"""Everything that a render needs, read from the scene and checked as a whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import mitsuba as mi
import numpy as np

from ..arrays import Array, download, upload_vectors
from ..backend import require_usable
from ..errors import SpeckleError
from ..geometry.boundary import Boundary
from ..geometry.casting import Caster
from ..geometry.overlaps import refuse_overlaps
from ..geometry.section import section
from .assumptions import check_assumptions, check_attached_media, check_frames, check_linear_motion
from .bodies import Bodies, read_bodies
from .coefficients import coloured
from .declared import Declared
from .endpoints import Endpoints
from .fingerprint import fingerprint, former_fingerprints
from .focusing import aim_beams, check_camera
from .introspection import describe
from .limits import check_coincident_points, refuse_points_on_interfaces, refuse_too_large
from .pupil import pupil_directions
from .settings import Settings
from .sources import read_sources

_FEW_FORMER_ORDERS, _MOST_FORMER_ORDERS, _FEW_FACES = 7, 5041, 20_000


@dataclass(frozen=True)
class Problem:
    settings: Settings
    sources: Endpoints
    views: Endpoints
    boundary: Boundary
    bodies: Bodies | None = None  # only to recognise the files of an earlier release

    def __reduce__(self) -> tuple[Any, ...]:
        """Plain data only, for the workers of a cluster."""
        return Problem, (self.settings, self.sources, self.views, self.boundary)

    @cached_property
    def caster(self) -> Caster:
        return Caster(self.boundary)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self)

    def answers_to(self, digest: str) -> bool:
        """Whether a stored fingerprint is this scene's, in this release or an earlier one."""
        return digest == self.fingerprint or digest in islice(former_fingerprints(self), _MOST_FORMER_ORDERS)

    @cached_property
    def likely_former_fingerprints(self) -> list[str]:
        """The few that cost next to nothing, for a result to carry."""
        if self.bodies is None or len(self.boundary.faces) > _FEW_FACES:
            return []
        if len(self.boundary.regions) == 2 and not self.bodies.masks:
            return []
        return sorted(set(islice(former_fingerprints(self), _FEW_FORMER_ORDERS)) - {self.fingerprint})

    @property
    def before_lens(self) -> Problem:
        """For a camera, the problem whose views are the directions in its pupil. Walks and legs solve that one."""
        return self if self.views.camera is None else self._in_pupil

    @cached_property
    def _in_pupil(self) -> Problem:
        assert self.views.camera is not None
        views = pupil_directions(self.views.camera, self.boundary, self.settings)
        views = _flatten(views, "view") if self.settings.dimension == 2 else views
        return self.with_ends(replace(self.settings, paired=False), self.sources, views)

    @property
    def pair_count(self) -> int:
        return len(self.sources) * (1 if self.settings.paired else len(self.views))

    def at(self, wavelength: float) -> Problem:
        """With another of its wavelengths in the place of the first."""
        if wavelength == self.settings.wavelength:
            return self
        return self.with_ends(replace(self.settings, wavelength=wavelength), self.sources, self.views)

    def with_ends(self, settings: Settings, sources: Endpoints, views: Endpoints) -> Problem:
        """Among the same bodies, whose ray caster is slow to build."""
        other = Problem(settings, sources, views, self.boundary)
        vars(other)["caster"] = self.caster
        return other

    def indices_at(self, endpoints: Endpoints) -> Array:
        """The refractive index at each point; 1 for a direction or a camera."""
        if endpoints.camera or not (endpoints.is_point.any() and self.boundary.refracts.any()):
            return np.ones(len(endpoints))
        points = upload_vectors(endpoints.vectors)
        regions = download(self.caster.region_at(points, mi.Bool(True)), len(endpoints))
        return np.where(endpoints.is_point, self.boundary.indices[regions], 1)

    @property
    def pair_amplitudes(self) -> Array:
        """What the estimators leave out: each source's strength, and the index at each view."""
        at_views = self.indices_at(self.views) ** ((self.settings.dimension - 1) / 2)
        strengths = self.sources.amplitude
        return strengths * at_views if self.settings.paired else np.outer(strengths, at_views).ravel()

    @property
    def largest_variable(self) -> int:
        """Bytes of the result's largest array."""
        settings = self.settings
        if settings.is_field:
            return 8 * self.pair_count * max(2, settings.realizations * settings.frame_count)
        return 16 * self.pair_count ** (1 + settings.is_full_covariance) * settings.frame_count


def read_problem(scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem:
    require_usable(mi.variant())
    if scene.variant_name() != mi.variant():
        raise SpeckleError(
            f"The scene was loaded in {scene.variant_name()}, but the variant is now {mi.variant()}. "
            "Load it again, or switch back."
        )
    if not hasattr(sensor, "views"):
        raise SpeckleError(f"{describe(sensor, 'sensor')} cannot record a field. Use farfield, nearfield or camera.")
    declared = getattr(sensor, "declared", Declared())
    if declared.averaged_colours:
        raise coloured(declared.averaged_colours[0])
    sources, views = read_sources(scene), sensor.views
    if settings.paired:
        views = _check_pairs(sources, views)
    boundary, bodies = read_bodies(scene, settings.dimension, declared.indices)
    caster = Caster(boundary)
    refuse_overlaps(boundary, caster)
    if settings.dimension == 2:
        sources, views = _flatten(sources, "source"), _flatten(views, "view")
        boundary = section(boundary)
    check_camera(views, boundary)
    problem = Problem(settings, aim_beams(sources, boundary, settings), views, boundary, bodies)
    if settings.dimension == 3:
        vars(problem)["caster"] = caster
    refuse_too_large(problem)
    check_coincident_points(problem.before_lens)
    refuse_points_on_interfaces(problem.before_lens)
    check_attached_media(scene, sensor)
    check_assumptions(boundary, settings.wavelength)
    check_frames(boundary, settings)
    check_linear_motion(problem.sources, views, boundary, settings)
    return problem


def _check_pairs(sources: Endpoints, views: Endpoints) -> Endpoints:
    if len(sources) != len(views):
        raise SpeckleError(
            f"paired is true, but the scene has {len(sources)} sources and {len(views)} views. "
            "Give one view for each source, or set paired to false."
        )
    return replace(views, grid=None)


def _flatten(endpoints: Endpoints, role: str) -> Endpoints:
    vectors = endpoints.vectors.copy()
    # The allowance is for the rounding that a single-precision rotation leaves.
    off_plane = np.abs(vectors[:, 1]) > 1e-6 * np.linalg.norm(vectors, axis=1)
    if off_plane.any():
        row = int(np.argmax(off_plane))
        raise SpeckleError(
            f"dimension is 2, but {role} {row}, {vectors[row]}, leaves the plane y = 0. "
            "Set its y to 0; a grid needs a film of height 1."
        )
    vectors[:, 1] = 0
    return replace(endpoints, vectors=vectors)
