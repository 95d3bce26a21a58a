"""What the two integrators share.

Plugins share functions, as the classes that they derive from change with the variant.
"""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.errors import SpeckleError
from mi_speckle.rendering import render


def render_for_mitsuba(
    integrator: mi.Integrator,
    scene: mi.Scene,
    sensor: int | mi.Sensor = 0,
    seed: int | mi.UInt32 = 0,
    spp: int = 0,
    develop: bool = True,
    evaluate: bool = True,
) -> mi.TensorXf:
    """Render with ``spp`` walks; the last axis of the tensor is (real, imaginary)."""
    seed = seed[0] if dr.is_array_v(seed) else seed  # type: ignore[index]
    render(scene, samples=spp or None, seed=seed, sensor=sensor, integrator=integrator)
    chosen = scene.sensors()[sensor] if isinstance(sensor, int) else sensor
    return chosen.film().develop() if develop else mi.TensorXf()


def refuse_derivatives(*args: Any, **options: Any) -> None:
    raise SpeckleError(
        "Speckle renders are not differentiable. Use finite differences, with steps whose effect is well above the "
        "standard error."
    )
