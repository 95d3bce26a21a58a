"""Passes the scene's unit of length to the plugins that read files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import mitsuba as mi

from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.introspection import members
from mi_speckle.inputs.units import NOTE, SceneUnit
from mi_speckle.problem.settings import Settings, read_settings

_INTEGRATORS = ("speckle_cov", "speckle_field")


def note_unit(plugins: list[mi.Properties]) -> None:
    """Adds the integrator's unit of length to the properties of one description's plugins.

    It is called before the plugins are created, so that each reads its files only once.
    """
    for integrator in (props for props in plugins if props.plugin_name() in _INTEGRATORS):
        with suppress(SpeckleError):  # the integrator itself will raise it
            note = _note_of(read_settings(mi.Properties(integrator)))
            for props in plugins:
                props[NOTE] = note
                props.mark_queried(NOTE)


def renew_unit(scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> None:
    """Makes each plugin read its files again if it was loaded with a unit other than the one in ``settings``."""
    note = _note_of(settings)
    for plugin in (sensor, *scene.emitters(), *scene.shapes(), *_phase_functions(scene)):
        if getattr(plugin, "live", None) is not None and plugin.live.note_unit(note):
            plugin.parameters_changed([NOTE])
            if isinstance(plugin, mi.Shape):
                scene.parameters_changed([])


def _note_of(settings: Settings) -> str:
    return SceneUnit.of(settings.length_unit, settings.wavelength).note


def _phase_functions(scene: mi.Scene) -> Iterator[mi.PhaseFunction]:
    """All phase functions of the scene's shapes, including nested ones."""
    media = (medium for shape in scene.shapes() for medium in (shape.interior_medium(), shape.exterior_medium()))
    waiting = [medium.phase_function() for medium in media if medium is not None]
    while waiting:
        yield (phase := waiting.pop())
        if hasattr(phase, "nested"):
            waiting.append(phase.nested)
        elif phase.class_name() == "BlendPhaseFunction":
            parts = members(phase)
            waiting += [parts["phase_0"], parts["phase_1"]]
