"""Catches colours that a mono variant's loader would average away.

Mono variants reduce <rgb> and <spectrum> values to their luminance while loading, and the scene keeps no
trace of it. So Mitsuba's three loaders are wrapped: they load exactly as before, and then note on each
speckle sensor which values were coloured. Scenes without such a sensor are left alone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import mitsuba as mi
import numpy as np

from .coefficients import is_grey

_PARSERS = {"load_file": "parse_file", "load_string": "parse_string", "load_dict": "parse_dict"}
_COEFFICIENTS = ("sigma_t", "albedo", "intensity", "irradiance", "value", "color")


def watch_loaders() -> None:
    for loader, parser in _PARSERS.items():
        original = getattr(mi, loader)
        if not hasattr(original, "watched_by_speckle"):
            setattr(mi, loader, _watched(original, parser))


def _watched(loader: Callable[..., Any], parser: str) -> Callable[..., Any]:
    @functools.wraps(loader)
    def load(*args: Any, **options: Any) -> Any:
        loaded = loader(*args, **options)
        if mi.is_monochromatic and isinstance(loaded, mi.Scene):
            sensors = [sensor for sensor in loaded.sensors() if hasattr(sensor, "views")]
            colours = _find_colours(parser, args, options) if sensors else []
            for sensor in sensors:
                sensor.averaged_colours = colours
        return loaded

    load.watched_by_speckle = True  # type: ignore[attr-defined]
    return load


def _find_colours(parser: str, args: tuple[Any, ...], options: dict[str, Any]) -> list[str]:
    defines = {key: value for key, value in options.items() if key not in ("parallel", "optimize")}
    source = args[0] if args else defines.pop(next(k for k in ("path", "value", "dict") if k in defines))
    state = getattr(mi.parser, parser)(mi.parser.ParserConfig(mi.variant()), source, **defines)
    colours = []
    for node in state.nodes:
        props = node.props
        for key in _COEFFICIENTS:
            if key in props and props.type(key) in (mi.Properties.Type.Color, mi.Properties.Type.Spectrum):
                value = props[key]
                if not is_grey(np.array(getattr(value, "values", value), float)):
                    colours.append(f"{props.plugin_name()}: {key}")
    return colours
