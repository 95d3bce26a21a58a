"""Shows a plugin's parameters in ``mi.traverse``. After an update they are read and checked again, as at loading."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.mitsuba_shapes import fill_mesh
from mi_speckle.inputs.introspection import grey_texture
from mi_speckle.inputs.properties import as_tensor, noting_keys
from mi_speckle.inputs.tables import parse_numbers
from mi_speckle.inputs.units import NOTE

Value = TypeVar("Value")

# The text parameters that may be absent, so that no value tells their type.
_TEXTS = ("filename", "layout", "columns", "unit", "phase_unit", "tissues", "variable", "length_unit")


class Live(Generic[Value]):
    """A plugin's properties, and the value that ``read`` makes of them.

    ``mi.traverse`` shows every parameter that ``read`` asks for, except those in ``hidden``. A parameter that is absent
    and has no default is shown as empty.
    """

    def __init__(
        self,
        props: mi.Properties,
        read: Callable[[mi.Properties], Value],
        hidden: Sequence[str] = (),
        differentiable: Sequence[str] = (),
    ):
        self._read, self._hidden, self._differentiable = read, (*hidden, NOTE), differentiable
        self._shown: dict[str, Any] = {}
        with noting_keys() as self._asked:
            self._value: Value | None = read(props)
        self._props = mi.Properties(props)
        for key, value in self._asked.items():
            if isinstance(value, Path):  # the scene's folder is searched only while it loads
                self._props[key] = str(value)

    @property
    def value(self) -> Value:
        """The result of ``read``. After an invalid update, each access raises its error until it is corrected."""
        if self._value is None:
            with noting_keys() as asked:
                try:
                    self._value = self._read(self._props)
                finally:
                    if NOTE in asked:  # another file may state a unit where the first did not
                        self._asked[NOTE] = ""
        return self._value

    def show(self, callback: mi.TraversalCallback) -> None:
        """Passes the parameters to the callback of ``mi.traverse``."""
        for key, default in self._asked.items() if dr.is_jit_v(mi.Float) else ():
            if key not in self._shown:
                self._shown[key] = _to_traversable(key, self._props.get(key, default))
            if key not in self._hidden and self._shown[key] is not None:
                flags = mi.ParamFlags.Differentiable if key in self._differentiable else mi.ParamFlags.NonDifferentiable
                callback.put(key, self._shown[key], flags)

    def owns_any(self, keys: Sequence[str]) -> bool:
        return bool(self._asked.keys() & set(keys))

    def note_unit(self, note: str) -> bool:
        """Stores the scene's unit of length. Returns whether the plugin must be read again because of it."""
        is_new = self._props.get(NOTE, "") != note
        if is_new:
            self._props[NOTE] = note
        return is_new and NOTE in self._asked

    def update(self, keys: Sequence[str]) -> None:
        """Copies the changed parameters ``keys`` from ``mi.traverse`` into the properties, and reads them again."""
        for key in [key for key in keys if self._shown.get(key) is not None and key not in self._hidden]:
            if key in self._props:
                del self._props[key]
            if (value := _to_property(self._shown[key])) is not None:
                self._props[key] = value
        self._value = None
        self.value  # noqa: B018  (a bad value is refused at once)


def live_parameters(plugin: Any) -> Any:
    """A class decorator that adds ``traverse`` and ``parameters_changed`` to a plugin with a ``live`` attribute."""
    base = plugin.__mro__[1]

    def traverse(self: Any, callback: mi.TraversalCallback) -> None:
        base.traverse(self, callback)
        self.live.show(callback)

    def parameters_changed(self: Any, keys: Sequence[str] = ()) -> None:
        self.live.update(keys)

    for method in (traverse, parameters_changed):
        if method.__name__ not in vars(plugin):
            setattr(plugin, method.__name__, method)
    return plugin


def live_value() -> Any:
    """A property that returns a plugin's ``live.value``."""
    return property(lambda plugin: plugin.live.value)


def _to_traversable(key: str, value: Any) -> Any:
    """A parameter in a type that ``mi.traverse`` can assign to, or None if it has no such form.

    Text becomes one of Mitsuba's paths. Numbers become doubles, which keep every digit.
    """
    if key == "to_world":
        return mi.Transform4f() if value is None else mi.Transform4f(np.array(value.matrix).tolist())
    if isinstance(value, bool):
        return mi.Bool(value)
    if isinstance(value, mi.Texture):
        return mi.Float64(grey_texture(value, key))
    if isinstance(value, mi.Object) or key == "labels":  # a volume would lose its shape
        return None
    if isinstance(value, str) and key not in _TEXTS:
        with suppress(SpeckleError):
            value = parse_numbers(value, key)
    if isinstance(value, str) or key in _TEXTS:
        return mi.filesystem.path(value or "")
    return mi.Float64(np.array(() if value is None else getattr(value, "values", value), float).ravel())


def _to_property(held: Any) -> Any:
    """A value from ``mi.traverse`` as a value for ``mi.Properties``; None if it is empty."""
    if isinstance(held, mi.filesystem.path):
        return str(held) or None
    if isinstance(held, mi.Transform4f):
        return mi.ScalarTransform4d(np.array(held.matrix, float).reshape(4, 4))
    values = np.array(held)
    return None if not values.size else values.item() if values.size == 1 else as_tensor(values)


def set_up_mesh(shape: mi.Mesh, live: Live, arrays_of: Callable[[Any], tuple[Array, Array]], is_flat: bool) -> None:
    """Fills a mesh plugin with the vertices and faces that ``arrays_of`` takes from ``live.value``."""
    shape.arrays_of, shape.is_flat = arrays_of, is_flat
    _fill(shape, live)


def mesh_plugin(shape_class: Any) -> Any:
    """A class decorator for a mesh that is filled again whenever one of its live parameters changes."""

    def traverse(self: Any, callback: mi.TraversalCallback) -> None:
        mi.Mesh.traverse(self, callback)
        if self.live is not None:
            self.live.show(callback)

    def parameters_changed(self: Any, keys: Sequence[str] = ()) -> None:
        if self.live is not None and self.live.owns_any(keys):
            self.live.update(keys)
            _fill(self, self.live)
        else:
            mi.Mesh.parameters_changed(self, keys)

    shape_class.traverse, shape_class.parameters_changed = traverse, parameters_changed
    return shape_class


def _fill(shape: mi.Mesh, live: Live) -> None:
    vertices, faces = shape.arrays_of(live.value)
    shape.live = None  # so that mi.traverse sees a plain mesh
    fill_mesh(shape, vertices, faces, shape.is_flat)
    shape.live = live
