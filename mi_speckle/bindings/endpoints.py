"""The class decorators of the emitter and sensor plugins."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.bindings.live import Live, live_parameters, live_value
from mi_speckle.endpoints.layouts import FilmSize
from mi_speckle.errors import warn
from mi_speckle.inputs.properties import Reader
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.source import Source

_UNUSED = ("shutter_open", "shutter_close", "srf")

ReadViews = Callable[["mi.Properties", FilmSize], Sensor]


def source_plugin(read_sources: Callable[[mi.Properties], Source]) -> Callable[[Any], Any]:
    """A class decorator for an emitter whose ``sources`` are read by ``read_sources``.

    Mitsuba's integrators see the first source as a plane wave, the ``preview``. They trace every emitter that is alive,
    also one of another scene, so each of its methods must return a value.
    """

    def read_with_preview(props: mi.Properties) -> tuple[Source, mi.Emitter]:
        sources, first = read_sources(props), mi.Properties("directional")
        first["direction"] = mi.ScalarVector3f(sources.vectors[0])
        first["irradiance"] = float(sources.amplitude[0] ** 2)
        return sources, mi.PluginManager.instance().create_object(first)

    def from_preview(method: str) -> Callable[..., Any]:
        return lambda self, *args: getattr(self.preview, method)(*args)

    def decorate(plugin: Any) -> Any:
        def initialise(self: Any, props: mi.Properties) -> None:
            super(plugin, self).__init__(props)
            self.live = Live(props, read_with_preview)
            self.preview = self.live.value[1]
            self.m_flags = mi.EmitterFlags.Infinite | mi.EmitterFlags.DeltaDirection

        def parameters_changed(self: Any, keys: Sequence[str] = ()) -> None:
            self.live.update(keys)
            self.preview = self.live.value[1]

        plugin.__init__, plugin.parameters_changed = initialise, parameters_changed
        for method in ("eval", "eval_direction", "pdf_direction", "sample_direction", "sample_wavelengths", "bbox"):
            setattr(plugin, method, from_preview(method))
        plugin.sample_ray = lambda *_: (dr.zeros(mi.Ray3f), mi.Spectrum(0))
        plugin.sample_position = lambda *_: (dr.zeros(mi.PositionSample3f), mi.Float(0))
        plugin.sources = property(lambda self: self.live.value[0])
        return live_parameters(plugin)

    return decorate


def sensor_plugin(read_views: ReadViews) -> Callable[[Any], Any]:
    """A class decorator for a sensor whose ``views`` are read by ``read_views``."""

    def decorate(plugin: Any) -> Any:
        def initialise(self: Any, props: mi.Properties) -> None:
            live = _live_views(props, read_views)
            super(plugin, self).__init__(props)
            self.live = live

        plugin.__init__, plugin.views = initialise, live_value()
        return live_parameters(plugin)

    return decorate


def _live_views(props: mi.Properties, read_views: ReadViews) -> Live[Sensor]:
    """Reads a sensor's views, and puts a ``sensor_array`` film of their size into ``props``."""
    reader, children = Reader(props), dict(props.objects())
    if any(isinstance(child, mi.Sampler) for child in children.values()):
        raise reader.error("a sampler has no effect here. Remove it; set the integrator's samples instead.")
    key, given = next(((k, v) for k, v in children.items() if isinstance(v, mi.Film)), ("film", None))
    if given is not None and not hasattr(given, "stated_size"):
        raise reader.error(f'a {given.class_name()} cannot hold a complex field. Use <film type="sensor_array">.')
    films = [given or _film_of({})]
    live = Live(props, lambda props: _views_that_fit(props, read_views, films[0].stated_size), hidden=_UNUSED)
    for unused in _UNUSED:
        if unused in reader:
            warn(f"{reader.name}: {unused} has no effect here. Remove it; the integrator takes times and wavelengths.")
    # Mitsuba sees a film of the views' size, but the film's parameters stay as the user gave them.
    height, width = live.value.grid.shape if live.value.grid else (1, len(live.value))
    sized = _film_of({"width": width, "height": height})
    sized.live, films[0] = films[0].live, sized
    props[key] = sized
    return live


def _views_that_fit(props: mi.Properties, read_views: ReadViews, stated: FilmSize) -> Sensor:
    """Reads a sensor's views, and refuses them if the film states a different width or height."""
    views = read_views(props, stated)
    height, width = views.grid.shape if views.grid else (1, len(views))
    if stated[0] not in (None, width) or stated[1] not in (None, height):
        raise Reader(props).error(
            f"it lists {width} views, which does not fit its film's width and height. "
            "Leave those out: a list sets its own size."
        )
    return views


def _film_of(size: dict[str, int]) -> mi.Film:
    props = mi.Properties("sensor_array")
    for key, value in size.items():
        props[key] = value
    return mi.PluginManager.instance().create_object(props)
