"""Wraps Mitsuba's three loaders, and finds the installed scenes.

A description without any plugin of this package is loaded unchanged. For a description with such a plugin:

- Meshes are not merged, which would lose their ids and their order.
- Each speckle sensor gets the description's ``Declarations``.
- A dict may hold arrays.
- The message of a ``SpeckleError`` comes without a traceback.
"""

from __future__ import annotations

import functools
import importlib
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.backend import refuse_llvm_that_aborts
from mi_speckle.errors import LoadError, SpeckleError
from mi_speckle.inputs.introspection import given_id, is_grey
from mi_speckle.inputs.properties import Reader, as_tensor
from mi_speckle.scene.plugin_units import note_unit

_LOADERS = {
    "load_file": ("parse_file", "path"),
    "load_string": ("parse_string", "value"),
    "load_dict": ("parse_dict", "dict"),
}


_own_plugins: set[str] = set()
_DIELECTRICS = ("dielectric", "roughdielectric")
_COEFFICIENTS = (
    *("sigma_t", "albedo", "weight", "intensity", "irradiance", "value", "color"),
    *("alpha", "alpha_u", "alpha_v", "specular_reflectance", "specular_transmittance"),
)


@dataclass(frozen=True)
class Declarations:
    """What a scene's description states, but Mitsuba does not keep in the loaded scene.

    Attributes:
        averaged_colours: The parameters with a coloured value, which a mono variant reduces to its luminance.
        indices: (int_ior, ext_ior) of each dielectric. Mitsuba keeps only their ratio.
        group_indices: (int_ior / ext_ior, group_index) of each dielectric that has a ``group_index``. Mitsuba does not
            know this parameter, so it is removed before loading.
    """

    averaged_colours: tuple[str, ...] = ()
    indices: tuple[tuple[float, float], ...] = ()
    group_indices: tuple[tuple[float, float], ...] = ()


def read_declarations(plugins: list[mi.Properties]) -> Declarations:
    colours, indices, groups = [], [], list[tuple[float, float | None]]()
    for props in plugins:
        if props.plugin_name() in _DIELECTRICS:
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


def wrap_loaders(own_plugins: Iterable[str]) -> None:
    """Replaces ``mi.load_file``, ``mi.load_string`` and ``mi.load_dict`` by wrappers, once."""
    _own_plugins.update(own_plugins)
    for loader, (parser, argument) in _LOADERS.items():
        original = getattr(mi, loader)
        if not hasattr(original, "wrapped_by_speckle"):
            setattr(mi, loader, _wrapped(original, parser, argument))


def _wrapped(loader: Callable[..., Any], parser: str, argument: str) -> Callable[..., Any]:
    """A wrapper for one loader. ``parser`` names its function in ``mi.parser``, and ``argument`` its first one."""

    @functools.wraps(loader)
    def load(*args: Any, **options: Any) -> Any:
        defines = dict(zip((argument, "parallel", "optimize"), args, strict=False)) | options
        source, config = defines.pop(argument, None), mi.parser.ParserConfig(mi.variant())
        config.parallel, config.merge_equivalent = defines.pop("parallel", True), defines.pop("optimize", True)
        config.merge_meshes = False
        if argument == "dict" and not (isinstance(source, dict) and _names_own_plugin(source)):
            return loader(*args, **options)
        with _resolving_beside(source if argument == "path" else None):
            try:
                state = getattr(mi.parser, parser)(config, _with_tensors(source), **defines)
            except (RuntimeError, TypeError):
                if argument == "dict":
                    raise
            else:
                if any(node.props.plugin_name() in _own_plugins for node in state.nodes):
                    return _instantiate(config, state)
        return loader(*args, **options)

    load.wrapped_by_speckle = True  # type: ignore[attr-defined]
    return load


def _instantiate(config: Any, state: Any) -> Any:
    """Creates the objects of a parsed description that has a plugin of this package."""
    refuse_llvm_that_aborts(mi.variant())
    # Copies are read, since reading a parameter hides it from Mitsuba's search for unused parameters.
    declared = read_declarations([mi.Properties(node.props) for node in state.nodes])
    for node in state.nodes:
        if node.props.plugin_name() in _DIELECTRICS and "group_index" in node.props:
            del node.props["group_index"]
    note_unit([node.props for node in state.nodes if node.props.plugin_name() in _own_plugins])
    mi.parser.transform_all(config, state)
    try:
        loaded = mi.parser.instantiate(config, state)
    except RuntimeError as error:
        # Mitsuba wraps a Python plugin's error in its own text and a traceback.
        if own := re.findall(r"SpeckleError: (.*)", str(error)):
            raise LoadError(own[-1]) from None
        if re.search("is this a triangle mesh|trailing tokens after end of PLY", str(error)):
            raise LoadError(f'{error}\nFor a PLY file with quads or polygons, use <shape type="meshfile">.') from None
        raise
    if isinstance(loaded, mi.Scene):
        for sensor in loaded.sensors():
            if hasattr(sensor, "views"):
                sensor.declarations = declared
        # Without an id, mi.traverse would name these plugins by their addresses.
        roles = {"integrator": [loaded.integrator()], "sensor": loaded.sensors(), "emitter": loaded.emitters()}
        for role, parts in roles.items():
            for part in parts:
                if hasattr(part, "live") and not given_id(part):
                    part.set_id(role)
    return loaded


@contextmanager
def _resolving_beside(scene_file: Any) -> Iterator[None]:
    """Makes Mitsuba look for files in the folder of the scene file first."""
    before = mi.file_resolver()
    resolver = mi.FileResolver(before)
    if isinstance(scene_file, str):
        resolver.prepend(str(Path(scene_file).parent))
    mi.set_file_resolver(resolver)
    try:
        yield
    finally:
        mi.set_file_resolver(before)


def _names_own_plugin(description: dict[str, Any]) -> bool:
    return description.get("type") in _own_plugins or any(
        _names_own_plugin(value) if isinstance(value, dict) else hasattr(value, "views")
        for value in description.values()
    )


def _with_tensors(description: Any) -> Any:
    """A description in which the lists and arrays of this package's plugins are tensors.

    Mitsuba accepts only lists of three numbers, and rounds them to single precision.
    """
    if not isinstance(description, dict):
        return description

    def converted(key: str, value: Any) -> Any:
        is_list = isinstance(value, list | tuple | range | np.ndarray) and key != "to_world"
        if not (is_list and description.get("type") in _own_plugins):
            return _with_tensors(value)
        try:
            values = np.asarray(value).astype(float, casting="safe")
        except (TypeError, ValueError):
            raise LoadError(
                f"{description['type']}: {key} is no array of real numbers. Give rows of one length."
            ) from None
        return values.item() if values.ndim == 0 else as_tensor(values) if values.size else ""

    return {key: converted(key, value) for key, value in _in_polar_form(description).items()}


def _in_polar_form(description: dict[str, Any]) -> dict[str, Any]:
    """A ``wavefront``'s dict with its complex ``field`` as amplitude and phase, since Mitsuba has no complex arrays."""
    if description.get("type") != "wavefront":
        return description
    arrays = {key: value for key, value in description.items() if isinstance(value, np.ndarray) and key != "to_world"}
    if any(np.iscomplexobj(value) for key, value in arrays.items() if key != "field"):
        raise LoadError("wavefront: amplitude and phase are real. Give a complex image as field.")
    # mi.traverse shows the images flattened, so assigning to them there needs their width and height.
    sizes = {value.shape[-2:] for value in arrays.values() if value.ndim in (2, 3) and value.size}
    if len(sizes) == 1 and not {"width", "height"} & description.keys():
        description = description | dict(zip(("height", "width"), sizes.pop(), strict=True))
    if "field" not in description:
        return description
    field = np.asarray(description["field"])
    if field.dtype.kind not in "biufc" or {"amplitude", "phase"} & description.keys():
        raise LoadError("wavefront: field must be an array of numbers, without amplitude and phase. Give it so.")
    rest = {key: value for key, value in description.items() if key != "field"}
    return rest | {"amplitude": np.abs(field), "phase": np.angle(field)}


def installed_scenes() -> dict[str, Path]:
    """The path of each scene that is installed with the package, by the scene's name."""
    folder = Path(importlib.import_module("mi_speckle.scenes").__path__[0])
    return {path.stem: path for path in sorted(folder.glob("*.xml"))}


def scene_path(name: str) -> str:
    """The path of an installed scene, such as ``"slab"``, ready for ``mi.load_file``."""
    scenes = installed_scenes()
    path = scenes.get(name.removesuffix(".xml"))
    if path is None:
        raise SpeckleError(f"No installed scene is called {name!r}. Choose one of: {', '.join(scenes)}.")
    return str(path)
