"""The scene's emitters as one list of sources, in file order."""

from __future__ import annotations

from dataclasses import fields

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import unit
from mi_speckle.endpoints.plain_sources import PlainSources
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.introspection import describe, grey_texture, members
from mi_speckle.problem.source import Source


def read_sources(scene: mi.Scene) -> Source:
    if not scene.emitters():
        raise SpeckleError('The scene has no source. Add <emitter type="planewave"/>, directional or point.')
    parts = [_read_emitter(emitter) for emitter in scene.emitters()]
    return parts[0] if len(parts) == 1 else max(parts, key=lambda part: len(fields(part))).joined(parts)


def _read_emitter(emitter: mi.Emitter) -> Source:
    if hasattr(emitter, "sources"):
        return emitter.sources
    name, parameters = describe(emitter, "emitter"), members(emitter)
    if emitter.class_name() == "PointLight":
        vector, key = np.array(parameters["position"], float).reshape(1, 3), "intensity"
    elif emitter.class_name() == "DirectionalEmitter":
        vector, key = np.array(parameters["to_world"].matrix, float).reshape(4, 4)[None, :3, 2], "irradiance"
    else:
        raise SpeckleError(
            f"{name} is not a coherent source. Use planewave, gaussianbeam, wavefront, directional or point."
        )
    is_point = key == "intensity"
    if not (np.isfinite(vector).all() and (is_point or vector.any())):
        raise SpeckleError(f"{name} has no finite position or direction. Give it one.")
    power = grey_texture(parameters[key], f"{name}: {key}")
    return PlainSources.of(vector if is_point else unit(vector), points=is_point, amplitude=np.sqrt(power))
