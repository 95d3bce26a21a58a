"""What the sensors share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import mitsuba as mi

from mi_speckle.bindings.live import Live, live_parameters, live_value
from mi_speckle.endpoints.layouts import FilmSize
from mi_speckle.errors import warn
from mi_speckle.inputs.properties import Reader
from mi_speckle.problem.sensor import Sensor

_UNUSED = ("shutter_open", "shutter_close", "srf")

ReadViews = Callable[["mi.Properties", FilmSize], Sensor]


def live_views(props: mi.Properties, read_views: ReadViews) -> Live[Sensor]:
    """A sensor's views. Also puts a ``sensor_array`` film of their size into ``props``."""
    reader, children = Reader(props), dict(props.objects())
    if any(isinstance(child, mi.Sampler) for child in children.values()):
        raise reader.error("a sampler has no effect here. Remove it; set the integrator's samples instead.")
    key, given = next(((k, v) for k, v in children.items() if isinstance(v, mi.Film)), ("film", None))
    if given is not None and not hasattr(given, "stated_size"):
        raise reader.error(f'a {given.class_name()} cannot hold a complex field. Use <film type="sensor_array">.')
    films = [given or _film_of({})]
    live = Live(props, lambda props: _fitting(props, read_views, films[0].stated_size), hidden=_UNUSED)
    for unused in _UNUSED:
        if unused in reader:
            warn(f"{reader.name}: {unused} has no effect here. Remove it; the integrator takes times and wavelengths.")
    # Mitsuba's own size is that of the views, while the parameters stay as they were given.
    height, width = live.value.grid.shape if live.value.grid else (1, len(live.value))
    sized = _film_of({"width": width, "height": height})
    sized.live, films[0] = films[0].live, sized
    props[key] = sized
    return live


def sensor_plugin(sensor_class: Any) -> Any:
    sensor_class.views = live_value()
    return live_parameters(sensor_class)


def _fitting(props: mi.Properties, read_views: ReadViews, stated: FilmSize) -> Sensor:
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
