"""What a camera's pixels have in common, whether they hold a field or gather power."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.endpoints.camera.stops import Camera
from mi_speckle.problem.sensor import Sensor


@dataclass(frozen=True, kw_only=True)
class Pixels(Sensor):
    camera: Camera

    name = "camera"

    @property
    def positions(self) -> Array:
        """None: the pixels are seen from outside, wherever their plane lies."""
        return np.empty((0, 3))

    @property
    def attributes(self) -> dict[str, Any]:
        return super().attributes | {"numerical_aperture": self.camera.numerical_aperture}
