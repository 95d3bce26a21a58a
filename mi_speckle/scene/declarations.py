"""What a scene's description says, but the loaded scene has forgotten.

Mono variants reduce <rgb> and <spectrum> values to their luminance, and a dielectric keeps only the ratio of
its two indices.
"""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np

from mi_speckle.inputs.coefficients import is_grey

_COEFFICIENTS = (
    *("sigma_t", "albedo", "weight", "intensity", "irradiance", "value", "color"),
    *("alpha", "alpha_u", "alpha_v", "specular_reflectance", "specular_transmittance"),
)


@dataclass(frozen=True)
class Declarations:
    averaged_colours: tuple[str, ...] = ()
    indices: tuple[tuple[float, float], ...] = ()  # int_ior and ext_ior


def read_declarations(plugins: list[mi.Properties]) -> Declarations:
    colours, indices = [], []
    for props in plugins:
        if props.plugin_name() in ("dielectric", "roughdielectric"):
            indices.append((mi.lookup_ior(props, "int_ior", "bk7"), mi.lookup_ior(props, "ext_ior", "air")))
        for key in _COEFFICIENTS if mi.is_monochromatic else ():
            if key in props and props.type(key) in (mi.Properties.Type.Color, mi.Properties.Type.Spectrum):
                value = props[key]
                if not is_grey(np.array(getattr(value, "values", value), float)):
                    colours.append(f"{props.plugin_name()}: {key}")
    return Declarations(tuple(colours), tuple(indices))
