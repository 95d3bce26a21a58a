"""What the renderer asks of a sensor. The kinds are in ``endpoints``.

A new kind needs only ``name``: the defaults are those of plain directions or points.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.problem.endpoints import GUIDED_PHOTONS, Endpoints
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source


@dataclass(frozen=True)
class Sensor(Endpoints):
    """A list of views, one in each row. The views are all directions, or all points."""

    role = "view"
    name: ClassVar[str]  # the name of the sensor's plugin
    harshness: ClassVar[float] = 1.0  # a factor on the threshold of Russian roulette for the terms of a field

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes that the sensor adds to a result."""
        return {"sensor": self.name}

    def suited(self, settings: Settings) -> tuple[Sensor, Settings]:
        """The sensor and the settings, adapted so that they can be rendered together."""
        if settings.method == "local":
            raise SpeckleError(f"method is local, which needs the sensor camera, not {self.name}. Set method to auto.")
        return self, replace(settings, entries="diagonal") if settings.gates or settings.exposures else settings

    def facing(self, sources: Source, settings: Settings) -> Sensor:
        """The sensor, checked against the scene's sources and adapted to them."""
        if settings.paired and len(sources) != len(self):
            raise SpeckleError(
                f"paired is true, but the scene has {len(sources)} sources and {len(self)} views. "
                "Give one view for each source, or set paired to false."
            )
        return replace(self, grid=None) if settings.paired else self

    def obstacles(self, boundary: Boundary) -> dict[str, str]:
        return {GUIDED_PHOTONS: "each view takes in one mode"}

    def describe(self, sources: Source, boundary: Boundary, settings: Settings) -> str:
        return f"views: {len(self):,} {'points' if self.is_point[0] else 'directions'}"

    def before_optics(self, boundary: Boundary, settings: Settings) -> Sensor:
        """The views that legs reach. They differ from the sensor's views if a lens lies between the two."""
        return self

    def defocus_phase(self, wavelength: float) -> float:
        """The largest phase, in radians, that a lens's defocus adds to a leg across the views."""
        return 0.0

    def probe(self, rows: Array) -> Sensor:
        """The views of ``rows``, in the form in which they represent the sensor in a pilot run."""
        return self.take(rows)

    def launching_rows(self, boundary: Boundary) -> Array:
        """The rows of the views that launch walks, because a small part of the medium gives most of their signal."""
        return np.empty(0, int)

    @property
    def terms_wanted(self) -> int:
        """The number of effective terms that a field needs for its speckle to be Gaussian."""
        return tuning.TERMS_FOR_A_LIST

    @property
    def used_rows(self) -> Array | int:
        """The rows of the views that contribute to the result, or the number of views if all contribute."""
        return len(self)

    def phase_centre(self, boundary: Boundary) -> Array | None:
        """The point whose wave is most like all the waves that reach a grid of views; None if there is none."""
        return boundary.bounding_sphere[0]

    def pixels_a_grain(self, wavelength: float, light_moments: Array) -> float:
        """The width of a speckle grain in pixels, along the grid's axis on which it is smaller.

        ``light_moments`` is the 4 x 4 mean of (x, 1) (x, 1)^T over the vertices x.
        """
        return np.inf
