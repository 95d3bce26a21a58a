"""A loaded scene, read into a problem and checked as a whole."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import unit
from mi_speckle.backend import require_usable
from mi_speckle.endpoints.groups import grouped_sources
from mi_speckle.endpoints.plain_sources import PlainSources
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.casting import Caster
from mi_speckle.geometry.labelling import refuse_overlaps
from mi_speckle.geometry.section import section
from mi_speckle.inputs.introspection import coloured, describe, grey_texture, members
from mi_speckle.io.former_releases import former_boundaries
from mi_speckle.problem.memory import refuse_too_large
from mi_speckle.problem.problem import Problem, check_endpoints
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source
from mi_speckle.scene.bodies import read_bodies
from mi_speckle.scene.checks import (
    check_assumptions,
    check_attached_media,
    check_clocks,
    check_frames,
    check_linear_motion,
)
from mi_speckle.scene.loaders import Declarations
from mi_speckle.scene.plugin_units import renew_unit


def read_problem(
    scene: mi.Scene,
    sensor: mi.Sensor,
    settings: Settings,
    ends: Callable[[Source, Sensor], tuple[Source, Sensor]] | None = None,
) -> Problem:
    """Reads a scene into a checked problem. ``ends`` may replace the scene's sources and views with others."""
    require_usable(mi.variant())
    if scene.variant_name() != mi.variant():
        raise SpeckleError(
            f"The scene was loaded in {scene.variant_name()}, but the variant is now {mi.variant()}. "
            "Load it again, or switch back."
        )
    declared = getattr(sensor, "declarations", Declarations())
    if declared.averaged_colours:
        raise coloured(declared.averaged_colours[0])
    renew_unit(scene, sensor, settings)
    sources, views = read_sources(scene), sensor.views
    sources, views = (sources, views) if ends is None else ends(sources, views)
    views, settings = views.suited(settings)
    if settings.main_variable not in settings.variables:
        names = ", ".join(variable.name for variable in settings.variables)
        raise SpeckleError(
            f"output is {settings.output}, but this render gives only {names}. Choose one of "
            "those, or add the times, wavelengths, gates or exposures that it needs."
        )
    boundary, bodies = read_bodies(scene, settings.dimension, declared)
    caster = Caster(boundary)
    refuse_overlaps(boundary, caster)
    if settings.dimension == 2:
        boundary = section(boundary)
    sources = sources.in_scene(boundary, settings)
    views = views.facing(sources, settings).in_scene(boundary, settings)
    problem = Problem(settings, sources, views, boundary, partial(former_boundaries, bodies, settings.dimension))
    if settings.dimension == 3:
        vars(problem)["caster"] = caster
    refuse_too_large(problem)
    for _, group in sources.groups:
        check_endpoints(group, problem)
    check_endpoints(views, problem)
    check_clocks(problem)
    check_attached_media(scene, sensor)
    check_assumptions(boundary, settings.wavelength)
    check_frames(boundary, settings)
    check_linear_motion(problem.sources, views, boundary, settings)
    return problem


def read_sources(scene: mi.Scene) -> Source:
    if not scene.emitters():
        raise SpeckleError('The scene has no source. Add <emitter type="planewave"/>, directional or point.')
    return grouped_sources([_read_emitter(emitter) for emitter in scene.emitters()])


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
