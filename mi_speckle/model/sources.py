"""The scene's emitters as one list of sources, in file order."""

from __future__ import annotations

import mitsuba as mi
import numpy as np

from ..arrays import unit
from ..errors import SpeckleError
from .coefficients import grey_texture
from .endpoints import Endpoints
from .introspection import describe, members


def read_sources(scene: mi.Scene) -> Endpoints:
    if not scene.emitters():
        raise SpeckleError('The scene has no source. Add <emitter type="planewave"/>, directional or point.')
    return Endpoints.join([_read_emitter(emitter) for emitter in scene.emitters()])


def _read_emitter(emitter: mi.Emitter) -> Endpoints:
    if hasattr(emitter, "sources"):
        return emitter.sources
    name, parameters = describe(emitter, "emitter"), members(emitter)
    if emitter.class_name() == "PointLight":
        vector, key = np.array(parameters["position"], float).reshape(1, 3), "intensity"
    elif emitter.class_name() == "DirectionalEmitter":
        vector, key = np.array(parameters["to_world"].matrix, float).reshape(4, 4)[None, :3, 2], "irradiance"
    else:
        raise SpeckleError(f"{name} is not a coherent source. Use planewave, gaussianbeam, directional or point.")
    is_point = key == "intensity"
    if not (np.isfinite(vector).all() and (is_point or vector.any())):
        raise SpeckleError(f"{name} has no finite position or direction. Give it one.")
    power = grey_texture(parameters[key], f"{name}: {key}")
    return Endpoints.of(vector if is_point else unit(vector), points=is_point, amplitude=np.sqrt(power))
