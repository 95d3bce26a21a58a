"""The methods of the two integrator plugins that Mitsuba calls."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.differentiation.mitsuba_modes import add_gradients, tangent_image
from mi_speckle.differentiation.passes import NO_DERIVATIVES_OF_FIELDS
from mi_speckle.errors import SpeckleError
from mi_speckle.rendering import prepare, render


def render_for_mitsuba(
    integrator: mi.Integrator,
    scene: mi.Scene,
    sensor: int | mi.Sensor = 0,
    seed: int | mi.UInt32 = 0,
    spp: int = 0,
    develop: bool = True,
    evaluate: bool = True,
) -> mi.TensorXf:
    """Renders with ``spp`` walks. The last axis of the tensor is (real, imaginary)."""
    render(scene, samples=spp or None, seed=_integer_seed(seed), sensor=sensor, integrator=integrator)
    chosen = scene.sensors()[sensor] if isinstance(sensor, int) else sensor
    return chosen.film().develop() if develop else mi.TensorXf()


def render_forward(
    integrator: mi.Integrator, scene: mi.Scene, params: Any, sensor: int | mi.Sensor = 0, seed: Any = 0, spp: int = 0
) -> mi.TensorXf:
    """The derivative of the render along the gradients that ``params`` hold."""
    with dr.suspend_grad():
        problem, _ = prepare(scene, sensor, integrator, spp or None)
    return tangent_image(scene, _parameters_of(params, scene), problem, _integer_seed(seed))


def render_backward(
    integrator: mi.Integrator,
    scene: mi.Scene,
    params: Any,
    grad_in: mi.TensorXf,
    sensor: int | mi.Sensor = 0,
    seed: Any = 0,
    spp: int = 0,
) -> None:
    """Adds the gradient of the render's product with ``grad_in`` to ``params``."""
    with dr.suspend_grad():
        problem, chosen = prepare(scene, sensor, integrator, spp or None)
    walks = None if chosen.film().result is None else chosen.film().result.attrs["samples"]
    add_gradients(scene, _parameters_of(params, scene), problem, _integer_seed(seed), np.array(grad_in, float), walks)


def refuse_derivatives(*args: Any, **options: Any) -> None:
    raise SpeckleError(NO_DERIVATIVES_OF_FIELDS)


def _integer_seed(seed: Any) -> int:
    return seed[0] if dr.is_array_v(seed) else seed


def _parameters_of(params: Any, scene: mi.Scene) -> mi.SceneParameters:
    """``params`` if it is the result of ``mi.traverse``, or else all parameters of the scene."""
    return params if isinstance(params, mi.SceneParameters) else mi.traverse(scene)
