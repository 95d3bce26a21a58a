"""What the two integrators share, and what the two sensors share.

They are functions, not base classes: the Mitsuba classes that plugins derive from change with the variant.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi

from .errors import SpeckleError
from .model.endpoints import Endpoints
from .model.layouts import FilmSize
from .model.properties import Reader
from .rendering import render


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


def read_sensor(props: mi.Properties, read_views: Callable[[mi.Properties, FilmSize], Endpoints]) -> Endpoints:
    """A sensor's views. Also puts a ``sensor_array`` film of their size into ``props``."""
    reader = Reader(props)
    children = dict(props.objects())
    if any(isinstance(child, mi.Sampler) for child in children.values()):
        raise reader.error("a sampler has no effect here. Remove it; set the integrator's samples instead.")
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
