"""The kinds of surface: index-matched, smooth or rough dielectric, and black."""

from __future__ import annotations

import mitsuba as mi

from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Roughness
from mi_speckle.inputs.introspection import describe, grey_texture, members, scalar

_LEAST_ROUGHNESS = 0.005
_KINDS = (
    'Give it <bsdf type="null"/> for an index-matched boundary, "dielectric" for a smooth interface, '
    '"roughdielectric" for a ground one, or "diffuse" with reflectance 0 for a black mask.'
)


def is_black(shape: mi.Shape) -> bool:
    name = describe(shape, "shape")
    if shape.class_name() == "Instance":
        raise SpeckleError(f"{name} is not supported. Place each shape by itself, with its own to_world.")
    bsdf = shape.bsdf()
    sides = list(members(bsdf).values()) if bsdf.class_name() == "TwoSidedBRDF" else [bsdf]
    if not all(side.class_name() == "SmoothDiffuse" for side in sides):
        return False
    if any(grey_texture(members(side)["reflectance"], f"{name}: reflectance") for side in sides):
        raise SpeckleError(f"{name} reflects diffusely (a shape without a BSDF is opaque diffuse). {_KINDS}")
    if shape.interior_medium() is not None:
        raise SpeckleError(f"{name} is black, so no light reaches its medium. {_KINDS}")
    return True


def relative_index(shape: mi.Shape) -> float:
    """Inside over outside."""
    name, bsdf = describe(shape, "shape"), shape.bsdf()
    if bsdf.class_name() == "Null":
        return 1.0
    if bsdf.class_name() not in ("SmoothDielectric", "RoughDielectric"):
        raise SpeckleError(f"{name} has a {bsdf.class_name()} BSDF, which is not supported. {_KINDS}")
    parameters = members(bsdf)
    eta = scalar(parameters.pop("eta"))
    for key, texture in parameters.items():
        if not key.startswith("alpha") and abs(grey_texture(texture, f"{name}: {key}") - 1) > 1e-4:
            raise SpeckleError(f"{name} has a {key}, but only Fresnel's factors are modelled. Remove it.")
    if not 0 < eta < float("inf"):
        raise SpeckleError(f"{name} has a relative index of {eta}. Give int_ior and ext_ior above 0.")
    return eta


def roughness(shape: mi.Shape) -> Roughness | None:
    name, bsdf = describe(shape, "shape"), shape.bsdf()
    if bsdf.class_name() != "RoughDielectric":
        return None
    alphas = {grey_texture(value, f"{name}: {key}") for key, value in members(bsdf).items() if key.startswith("alpha")}
    if len(alphas) > 1:
        raise SpeckleError(f"{name} is rougher one way than the other, which is not supported. Give one alpha.")
    alpha = alphas.pop()
    if alpha < _LEAST_ROUGHNESS:
        raise SpeckleError(
            f"{name} has alpha {alpha:g}. So smooth a surface would keep most of the wave, but a rough one is taken to "
            f'scatter all of it. Use "dielectric", or give {_LEAST_ROUGHNESS} or more.'
        )
    # Mitsuba tells the distribution only in print.
    return Roughness("ggx" if "distribution = ggx" in str(bsdf) else "beckmann", alpha)
