"""What a scene's description says, but the loaded scene has forgotten.

Mono variants reduce <rgb> and <spectrum> values to their luminance, and a dielectric keeps only the ratio of
its two indices. Its ``group_index`` is ours, and is taken out before Mitsuba sees it.
"""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np

from mi_speckle.errors import LoadError
from mi_speckle.inputs.introspection import is_grey
from mi_speckle.inputs.properties import Reader

_COEFFICIENTS = (
    *("sigma_t", "albedo", "weight", "intensity", "irradiance", "value", "color"),
    *("alpha", "alpha_u", "alpha_v", "specular_reflectance", "specular_transmittance"),
)


@dataclass(frozen=True)
class Declarations:
    averaged_colours: tuple[str, ...] = ()
    indices: tuple[tuple[float, float], ...] = ()  # int_ior and ext_ior
    group_indices: tuple[tuple[float, float], ...] = ()  # int_ior / ext_ior, and group_index


def read_declarations(plugins: list[mi.Properties]) -> Declarations:
    colours, indices, groups = [], [], list[tuple[float, float | None]]()
    for props in plugins:
        if props.plugin_name() in ("dielectric", "roughdielectric"):
            indices.append((mi.lookup_ior(props, "int_ior", "bk7"), mi.lookup_ior(props, "ext_ior", "air")))
            group_index = Reader(props).number("group_index", above=0) if "group_index" in props else None
            groups.append((indices[-1][0] / indices[-1][1], group_index))
        for key in _COEFFICIENTS if mi.is_monochromatic else ():
            if key in props and props.type(key) in (mi.Properties.Type.Color, mi.Properties.Type.Spectrum):
                value = props[key]
                if not is_grey(np.array(getattr(value, "values", value), float)):
                    colours.append(f"{props.plugin_name()}: {key}")
    stated = tuple((ratio, index) for ratio, index in groups if index is not None)
    for ratio, index in stated:
        if any(abs(other / ratio - 1) < 1e-6 and own != index for other, own in groups):
            raise LoadError(
                f"dielectric: two with int_ior / ext_ior = {ratio:.6g} differ in their group_index, and Mitsuba keeps "
                "nothing else by which to tell them apart. Give both the same, or change one int_ior a little."
            )
    return Declarations(tuple(colours), tuple(indices), stated)
