"""What the two integrators share, and likewise the sources, the sensors and the phase functions.

They are functions, not base classes: the Mitsuba classes that plugins derive from change with the variant.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from .errors import SpeckleError, warn
from .model.amplitudes import ANGLES, Amplitude, AmplitudeTable, interval_masses
from .model.endpoints import Endpoints
from .model.layouts import FilmSize
from .model.mie import MieParticles
from .model.properties import Reader
from .rendering import render
from .transport.scatterers import Tables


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
    raise SpeckleError("Speckle renders are not differentiable. Use finite differences with a fixed seed.")


def set_up_source(emitter: mi.Emitter, sources: Endpoints) -> None:
    """Keep the sources for speckle renders, and the first as a plane wave for Mitsuba's own integrators."""
    emitter.sources = sources
    emitter.m_flags = mi.EmitterFlags.Infinite | mi.EmitterFlags.DeltaDirection
    first = mi.Properties("directional")
    first["direction"] = mi.ScalarVector3f(sources.vectors[0])
    first["irradiance"] = float(sources.amplitude[0] ** 2)
    emitter.preview = mi.PluginManager.instance().create_object(first)


def preview_methods(emitter_class: Any) -> Any:
    """Stock integrators trace every emitter that is alive, in their scene or not, so these methods must answer."""

    def previewed(method: str) -> Callable[..., Any]:
        return lambda self, *args: getattr(self.preview, method)(*args)

    for method in ("eval", "eval_direction", "pdf_direction", "sample_direction", "sample_wavelengths", "bbox"):
        setattr(emitter_class, method, previewed(method))
    emitter_class.sample_ray = lambda *_: (dr.zeros(mi.Ray3f), mi.Spectrum(0))
    emitter_class.sample_position = lambda *_: (dr.zeros(mi.PositionSample3f), mi.Float(0))
    return emitter_class


def read_sensor(props: mi.Properties, read_views: Callable[[mi.Properties, FilmSize], Endpoints]) -> Endpoints:
    """A sensor's views. Also puts a ``sensor_array`` film of their size into ``props``."""
    reader = Reader(props)
    children = dict(props.objects())
    if any(isinstance(child, mi.Sampler) for child in children.values()):
        raise reader.error("a sampler has no effect here. Remove it; set the integrator's samples instead.")
    for unused in ("shutter_open", "shutter_close", "srf"):
        if unused in reader and (unused == "srf" or props.plugin_name() != "camera"):
            warn(f"{reader.name}: {unused} has no effect here. Remove it; the integrator takes times and wavelengths.")
    key, film = next(((k, v) for k, v in children.items() if isinstance(v, mi.Film)), ("film", None))
    if film is not None and not hasattr(film, "stated_size"):
        raise reader.error(f'a {film.class_name()} cannot hold a complex field. Use <film type="sensor_array">.')
    stated = film.stated_size if film is not None else (None, None)
    views = read_views(props, stated)
    height, width = views.grid.shape if views.grid else (1, len(views))
    if stated[0] not in (None, width) or stated[1] not in (None, height):
        raise reader.error(
            f"it lists {width} views, which does not fit its film's width and height. "
            "Leave those out: a list sets its own size."
        )
    if stated != (width, height):
        sized = mi.Properties("sensor_array")
        sized["width"], sized["height"] = width, height
        props[key] = mi.PluginManager.instance().create_object(sized)
    return views


def set_up_phase(phase: mi.PhaseFunction, model: AmplitudeTable | MieParticles) -> None:
    """Keep the model for speckle renders, and its mean |s|^2 in 3D for Mitsuba's own integrators."""
    phase.model, phase.trouble = model, None
    try:
        amplitudes = model.preview()
    except SpeckleError as error:  # a 2D speckle render does without spheres
        phase.trouble, amplitudes = error, [Amplitude(np.ones(len(ANGLES)))]
    power = sum(a.share * np.abs(a.values) ** 2 / interval_masses(a.values, 3).sum() for a in amplitudes)
    phase.table = Tables([np.sqrt(power)], dimension=3)
    phase.m_flags = mi.PhaseFunctionFlags.Anisotropic


def sample_phase(
    phase: mi.PhaseFunction,
    context: mi.PhaseFunctionContext,
    interaction: mi.MediumInteraction3f,
    sample1: mi.Float,
    sample2: mi.Point2f,
    active: mi.Bool = True,
) -> tuple[mi.Vector3f, mi.Spectrum, mi.Float]:
    outgoing = phase.table.turn(mi.UInt32(0), -interaction.wi, mi.Point2f(sample2))
    return outgoing, mi.Spectrum(1), evaluate_phase(phase, context, interaction, outgoing)[1]


def evaluate_phase(
    phase: mi.PhaseFunction,
    context: mi.PhaseFunctionContext,
    interaction: mi.MediumInteraction3f,
    outgoing: mi.Vector3f,
    active: mi.Bool = True,
) -> tuple[mi.Spectrum, mi.Float]:
    if phase.trouble is not None:
        warn(f"Mitsuba's own integrators see these particles as isotropic: {phase.trouble}")
    density = phase.table.density(mi.UInt32(0), -dr.dot(interaction.wi, outgoing))
    return mi.Spectrum(density), density
