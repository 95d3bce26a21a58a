"""What the renderer asks of a sensor. The kinds are in ``endpoints``.

A new kind needs only ``name``: the defaults are those of plain directions or points.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source

if TYPE_CHECKING:
    from mi_speckle.legs.interface import Legs
    from mi_speckle.paths.flight import Photon
    from mi_speckle.problem.problem import Problem
    from mi_speckle.terms.connections import Connector
    from mi_speckle.terms.factors import Factors

Chance = Callable[["mi.Vector3d"], "mi.Float"]


class Optics(Protocol):
    """A linear map from the views that legs reach to those of the result."""

    def pairs(self, values: Array, wavelength: float) -> Array:
        """Along the last axis, from sources x reached views to the result's pairs."""

    def terms(self, traced: Factors, wavelength: float) -> Factors:
        """With the result's views."""

    def transposed(self, view: Array, single: Array, wavelength: float) -> tuple[Array, Array]:
        """The transpose of what ``terms`` does to those two parts."""


class Intake(Protocol):
    """How the views of many modes take in light."""

    windows: Array  # n x 3: where each one looks into a body
    is_small: bool  # whether it pays to aim at them
    least_contribution: float  # weight x importance, below which an arrival faces Russian roulette

    def each_taking(
        self, photon: Photon, normal: mi.Vector3d, rng: mi.PCG32, note: Callable[[mi.UInt32, mi.Float64, mi.Bool], None]
    ) -> None:
        """Tell ``note`` of each view, its distance, and whether it takes a photon that has just left a body.

        ``normal`` is the body's outward normal there.
        """

    def aim(self, view: mi.UInt32, point: mi.Vector3f) -> tuple[mi.Vector3f, mi.Float, mi.Float]:
        """A cone that leads to a view: its axis, 1 - its cosine, and the way to the surface; infinite if none does."""

    def importance_boost(self, photon: Photon, g: mi.Float, sigma_t: mi.Float) -> mi.Float:
        """A factor on the importance at a collision, for what diffusion theory cannot know."""


@dataclass(frozen=True)
class Sensor(Endpoints):
    """Each row is a view. They are all directions, or all points."""

    role = "view"
    name: ClassVar[str]  # the plugin's
    is_image: ClassVar[bool] = False  # of a sensor with many modes: whether its views tile an area
    is_confocal: ClassVar[bool] = False  # whether its views are the sources, reversed

    @property
    def attributes(self) -> dict[str, Any]:
        """For a result."""
        return {"sensor": self.name}

    def suited(self, settings: Settings) -> tuple[Sensor, Settings]:
        """The two as they can be rendered together."""
        if settings.method == "local":
            raise SpeckleError(f"method is local, which needs the sensor camera, not {self.name}. Set method to auto.")
        return self, replace(settings, entries="diagonal") if settings.gates or settings.exposures else settings

    def facing(self, sources: Source, boundary: Boundary, settings: Settings) -> Sensor:
        """Once the sources are ready."""
        return self

    # A sensor with many modes.

    def intake(self, problem: Problem) -> Intake:
        raise NotImplementedError

    @property
    def area(self) -> float:
        """By which a view's power is divided."""
        return 1.0

    def sees_bodies(self, problem: Problem) -> Array:
        """For each view, false if it may well be dark."""
        return np.ones(len(self), bool)

    # Any sensor.

    def former_fault(self, problem: Problem) -> str | None:
        """What version 0.1.0 summed wrongly for it, so that files of that version cannot be trusted."""
        return None

    def describe(self, problem: Problem) -> str:
        return f"views: {len(self):,} {'points' if self.is_point[0] else 'directions'}"

    def mean(self, problem: Problem, source: Source, rows: slice) -> Array:
        """The mean field of one source at some of the views."""
        return source.unscattered(problem, self.take(rows))

    def means(self, problem: Problem) -> Array | None:
        """The same for wavelengths x pairs, where that can be done at once."""
        return problem.sources.means(problem)

    def warn_of_mean(self, problem: Problem) -> None:
        """Of what ``mean`` leaves out in a scene."""

    # A sensor with optics has a second sensor before them, which the legs reach.

    def before_optics(self, boundary: Boundary, settings: Settings) -> Sensor:
        return self

    def optics(self, problem: Problem) -> Optics | None:
        return None

    def filtered(self, legs: Legs, problem: Problem, rows: Array | slice = slice(None)) -> Legs:
        """The legs to some of the views, less the light that the sensor keeps out."""
        return legs

    def dimmed(self, legs: Legs, problem: Problem, rows: Array) -> Legs:
        """The same, but a leg that is kept out stays, with the value 0."""
        return legs

    def defocus_phase(self, wavelength: float) -> float:
        """The most, in radians, by which a lens's defocus curves a leg's phase across the views."""
        return 0.0

    def legs(self, to_sources: Legs, open_views: Legs, problem: Problem) -> Legs:
        """To all its views, given those to the sources, and to its plain directions or points."""
        return self.filtered(open_views, problem)

    def probe(self, rows: Array) -> Sensor:
        """Some views that stand for all in a pilot."""
        return self.take(rows)

    # Where walks and photons begin.

    def launching_rows(self, boundary: Boundary) -> Array:
        """The views that launch walks, because little of the medium makes most of their signal."""
        return np.empty(0, int)

    def photon_launchers(self, problem: Problem, width: float) -> Endpoints | None:
        """What could launch photons for the sensor, into cones of a width."""
        return None

    def reception(self, problem: Problem) -> Chance | None:
        """The chance to keep a photon, from the image of its last particle. It is 0 only where no view sees that."""
        return None

    def as_emitters(self, problem: Problem) -> tuple[Endpoints, Array | float]:
        """Waves that shine where the views see, and a factor on their power."""
        return self, 1.0

    def launches_views(self, problem: Problem) -> Array:
        """For each view, whether walks begin in its sight."""
        return np.isin(np.arange(len(self)), self.launching_rows(problem.boundary))

    def sights(self, wavelength: float) -> float:
        """How many separate places the views see, among which their launches are shared out."""
        return self.place_count

    # Images.

    @property
    def terms_wanted(self) -> int:
        """Effective terms for Gaussian speckle."""
        return tuning.TERMS_FOR_A_LIST

    @property
    def used_rows(self) -> Array | int:
        """The views that reach the result, or their number if all do."""
        return len(self)

    def phase_centre(self, boundary: Boundary) -> Array | None:
        """The point whose own wave is most like all that reach a grid; None if no point's is."""
        return boundary.bounding_sphere[0]

    def pixels_a_grain(self, wavelength: float, light_moments: Array) -> float:
        """Along a grid's worse axis. ``light_moments`` is the 4 x 4 mean of (x, 1) (x, 1)^T over the vertices."""
        return np.inf

    def blurs(self, problem: Problem, connector: Connector, legs: Legs) -> Array | None:
        """If a term lights only part of the image: by vertex, its place along each side and its radius, in grains."""
        return None


def grains_within(blurs: Array) -> Array:
    """How many each of ``Sensor.blurs`` covers."""
    radius = blurs[:, -1]
    return 1 + (np.pi * radius**2 if blurs.shape[1] == 3 else 2 * radius)
