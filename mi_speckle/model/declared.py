"""What a scene's description says, but the loaded scene has forgotten.

Mono variants reduce <rgb> and <spectrum> values to their luminance, and a dielectric keeps only the ratio of
its two indices. So Mitsuba's three loaders are wrapped: they load exactly as before, and then note the
originals on each speckle sensor. Scenes without such a sensor are left alone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mitsuba as mi
import numpy as np

from .coefficients import is_grey

_PARSERS = {"load_file": "parse_file", "load_string": "parse_string", "load_dict": "parse_dict"}
_COEFFICIENTS = ("sigma_t", "albedo", "intensity", "irradiance", "value", "color")


@dataclass(frozen=True)
class Declared:
    averaged_colours: tuple[str, ...] = ()
    indices: tuple[tuple[float, float], ...] = ()  # int_ior and ext_ior


def watch_loaders() -> None:
    for loader, parser in _PARSERS.items():
        original = getattr(mi, loader)
        if not hasattr(original, "watched_by_speckle"):
            setattr(mi, loader, _watched(original, parser))


def _watched(loader: Callable[..., Any], parser: str) -> Callable[..., Any]:
    @functools.wraps(loader)
    def load(*args: Any, **options: Any) -> Any:
        loaded = loader(*args, **options)
        if isinstance(loaded, mi.Scene):
            sensors = [sensor for sensor in loaded.sensors() if hasattr(sensor, "views")]
            declared = _read_description(parser, args, options) if sensors else None
            for sensor in sensors:
                sensor.declared = declared
        return loaded

    load.watched_by_speckle = True  # type: ignore[attr-defined]
    return load


def _read_description(parser: str, args: tuple[Any, ...], options: dict[str, Any]) -> Declared:
    defines = {key: value for key, value in options.items() if key not in ("parallel", "optimize")}
    source = args[0] if args else defines.pop(next(k for k in ("path", "value", "dict") if k in defines))
    state = getattr(mi.parser, parser)(mi.parser.ParserConfig(mi.variant()), source, **defines)
    colours, indices = [], []
    for node in state.nodes:
        props = node.props
        if props.plugin_name() == "dielectric":
            indices.append((mi.lookup_ior(props, "int_ior", "bk7"), mi.lookup_ior(props, "ext_ior", "air")))
        for key in _COEFFICIENTS if mi.is_monochromatic else ():
            if key in props and props.type(key) in (mi.Properties.Type.Color, mi.Properties.Type.Spectrum):
                value = props[key]
                if not is_grey(np.array(getattr(value, "values", value), float)):
                    colours.append(f"{props.plugin_name()}: {key}")
    return Declared(tuple(colours), tuple(indices))
