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
    """Each row is a view. They are all directions, or all points."""

    role = "view"
    name: ClassVar[str]  # the plugin's
    harshness: ClassVar[float] = 1.0  # a factor on the threshold of Russian roulette for the terms of a field

    @property
    def attributes(self) -> dict[str, Any]:
        """For a result."""
        return {"sensor": self.name}

    def suited(self, settings: Settings) -> tuple[Sensor, Settings]:
        """The two as they can be rendered together."""
        if settings.method == "local":
            raise SpeckleError(f"method is local, which needs the sensor camera, not {self.name}. Set method to auto.")
        return self, replace(settings, entries="diagonal") if settings.gates or settings.exposures else settings

    def facing(self, sources: Source, settings: Settings) -> Sensor:
        """The sensor as it goes with the scene's sources."""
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
        """The views that legs reach, if a lens makes these views of those."""
        return self

    def defocus_phase(self, wavelength: float) -> float:
        """The most, in radians, by which a lens's defocus curves a leg's phase across the views."""
        return 0.0

    def probe(self, rows: Array) -> Sensor:
        """Some views that stand for all in a pilot."""
        return self.take(rows)

    def launching_rows(self, boundary: Boundary) -> Array:
        """The views that launch walks, because little of the medium makes most of their signal."""
        return np.empty(0, int)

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
