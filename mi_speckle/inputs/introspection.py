"""Reading the members, names and values of Mitsuba's objects.

A coefficient is one number. A colour is refused, because no average of its channels is correct.
"""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.properties import Reader

_NANOMETRES = np.arange(360.0, 832.0)


def members(instance: mi.Object) -> dict[str, Any]:
    """The parameters and child objects of one object, by name. ``mi.traverse`` gives only the leaves of the tree."""
    found: dict[str, Any] = {}

    class Collector(mi.TraversalCallback):
        def put(self, name: str, value: Any, flags: Any, cpp_type: Any = None) -> None:
            found[name] = value

        put_value = put_object = put

    instance.traverse(Collector())
    parameters = mi.traverse(instance)
    return {name: parameters.get(name, value) for name, value in found.items()}


def scalar(value: Any) -> float:
    """The number in a Dr.Jit array of one element."""
    return float(np.array(value).item())


def given_id(instance: mi.Object) -> str:
    """The id that the scene gives to an object; empty if Mitsuba has generated the id."""
    return "" if instance.id().startswith(("_unnamed", "_arg")) else instance.id()


def describe(instance: mi.Object, role: str) -> str:
    """An object's name for messages: its role, its id if the scene gives one, and its class."""
    if name := given_id(instance):
        return f"{role} {name!r} ({instance.class_name()})"
    return f"{role} ({instance.class_name()})"


def are_alike(first: mi.Object, second: mi.Object) -> bool:
    """Whether two objects print the same and hold the same values, as copies of one description do."""
    a, b = mi.traverse(first), mi.traverse(second)
    if str(first) != str(second) or list(a.keys()) != list(b.keys()):
        return False
    return all(np.array_equal(a[key], b[key]) for key in a.keys())  # noqa: SIM118  (SceneParameters is not a dict)


def coloured(owner: str) -> SpeckleError:
    """The error for a value that differs between colour channels."""
    return SpeckleError(
        f"{owner} is coloured, but speckle is rendered at one wavelength. "
        'Give its value at that wavelength as a number: <float name="..." value="..."/>.'
    )


def is_grey(values: Array) -> bool:
    """Whether the values of all colour channels are equal, apart from rounding."""
    return bool(np.ptp(values) <= 1e-5 * np.abs(values).max())


def grey_texture(texture: mi.Texture, owner: str) -> float:
    """The one value of a uniform, grey texture. Other textures are refused in the name of ``owner``."""
    if texture.is_spatially_varying():
        raise SpeckleError(f"{owner} is a {texture.class_name()} texture. Give it as a number.")
    values = _channels(texture)
    if not (np.isfinite(values).all() and (values >= 0).all()):
        raise SpeckleError(f"{owner} is {values.flat[0]:g}. Give a finite number, 0 or more.")
    if texture.class_name() == "D65Spectrum":
        # Spectral variants turn an emitter's plain number into that much daylight.
        values = values / _channels(mi.load_dict({"type": "d65"}))
    elif mi.is_rgb and not is_grey(values):
        # RGB variants give an emitter's flat <spectrum> the tint of equal-energy white.
        values = values / np.ravel(mi.xyz_to_srgb(mi.Color3f(1.0)))
    if not is_grey(values):
        raise coloured(owner)
    return float(np.median(values))


def grey_property(reader: Reader, key: str, default: float) -> float:
    """The one value of a plugin's parameter, which may be a number, a colour, a spectrum or a texture."""
    if key not in reader or reader.props.type(key) in (mi.Properties.Type.Float, mi.Properties.Type.Integer):
        return reader.number(key, default, above=0)
    owner = f"{reader.name}: {key}"
    value = reader.props[key]
    if isinstance(value, mi.Texture):
        return grey_texture(value, owner)
    if reader.props.type(key) not in (mi.Properties.Type.Color, mi.Properties.Type.Spectrum):
        raise reader.error(f"{key} is {value!r}. Give it as a number (<float>).")
    values = np.array(getattr(value, "values", value), float)
    if not is_grey(values):
        raise coloured(owner)
    if not 0 < values[0] < np.inf:
        raise reader.error(f"{key} is {values[0]:g}. Give a finite number above 0.")
    return float(values[0])


def _channels(texture: mi.Texture) -> Array:
    """The texture's value in each colour channel, or across the spectrum."""
    interaction = dr.zeros(mi.SurfaceInteraction3f)
    if mi.is_spectral:
        interaction.wavelengths = mi.UnpolarizedSpectrum(np.minimum(_NANOMETRES, 830).reshape(4, -1))
    return np.array(texture.eval(interaction), float).ravel()
