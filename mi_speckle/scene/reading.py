"""A loaded scene, read into a problem and checked as a whole."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import mitsuba as mi

from mi_speckle.backend import require_usable
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.casting import Caster
from mi_speckle.geometry.labelling import refuse_overlaps
from mi_speckle.geometry.section import section
from mi_speckle.inputs.introspection import coloured
from mi_speckle.problem.memory import refuse_too_large
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source
from mi_speckle.scene.bodies import read_bodies
from mi_speckle.scene.checks import (
    check_assumptions,
    check_attached_media,
    check_clocks,
    check_coincident_points,
    check_frames,
    check_linear_motion,
    refuse_points_on_interfaces,
)
from mi_speckle.scene.former_orders import former_boundaries
from mi_speckle.scene.loaders import Declarations
from mi_speckle.scene.plugin_units import renew_unit
from mi_speckle.scene.sources import read_sources


def read_problem(
    scene: mi.Scene,
    sensor: mi.Sensor,
    settings: Settings,
    ends: Callable[[Source, Sensor], tuple[Source, Sensor]] | None = None,
) -> Problem:
    """``ends`` makes other sources and views of the scene's."""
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
    if settings.paired and not views.is_confocal:
        views = _check_pairs(sources, views)
    boundary, bodies = read_bodies(scene, settings.dimension, declared)
    caster = Caster(boundary)
    refuse_overlaps(boundary, caster)
    if settings.dimension == 2:
        boundary = section(boundary)
    sources = sources.in_scene(boundary, settings)
    views = views.facing(sources, boundary, settings).in_scene(boundary, settings)
    if sources.needs_legs and views.has_many_modes:
        raise SpeckleError(
            f"A wavefront or a tight focus has no rays, which {views.name} needs to gather power. Use a gaussianbeam "
            "of aperture 0.2 or less, or a sensor and a method that give fields."
        )
    problem = Problem(settings, sources, views, boundary, partial(former_boundaries, bodies, settings.dimension))
    if settings.dimension == 3:
        vars(problem)["caster"] = caster
    refuse_too_large(problem)
    for endpoints in (sources, views):
        endpoints.check(problem)
    check_clocks(problem)
    check_coincident_points(problem.before_optics)
    refuse_points_on_interfaces(problem.before_optics)
    check_attached_media(scene, sensor)
    check_assumptions(boundary, settings.wavelength)
    check_frames(boundary, settings)
    check_linear_motion(problem.sources, views, boundary, settings)
    return problem


def _check_pairs(sources: Source, views: Sensor) -> Sensor:
    if len(sources) != len(views):
        raise SpeckleError(
            f"paired is true, but the scene has {len(sources)} sources and {len(views)} views. "
            "Give one view for each source, or set paired to false."
        )
    return replace(views, grid=None)
