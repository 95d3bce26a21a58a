"""Typed, checked reading of a plugin's ``mi.Properties``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.coordinate_columns import read_directions, read_points
from mi_speckle.inputs.tables import parse_numbers
from mi_speckle.inputs.units import NOTE, SceneUnit

_OF_DIRECTIONS = ("planewave", "farfield")  # the plugins whose files hold no lengths
_OPTODES = {"fibersource": "source", "fiber": "detector"}
_asked: ContextVar[dict[str, Any] | None] = ContextVar("asked", default=None)


@contextmanager
def noting_keys() -> Iterator[dict[str, Any]]:
    """Collect the parameters that readers ask for inside the ``with`` block.

    Each key maps to its default, to its resolved path, or else to None.
    """
    asked: dict[str, Any] = {}
    token = _asked.set(asked)
    try:
        yield asked
    finally:
        _asked.reset(token)


def note_asked(key: str, value: Any) -> None:
    """Add a parameter to the open ``noting_keys`` block, if there is one."""
    asked = _asked.get()
    if asked is not None and (value is not None or key not in asked):
        asked[key] = value


def as_tensor(values: Array) -> mi.TensorXd:
    """An array as the value of a parameter.

    An array of length 3 gets a leading axis, or Mitsuba would convert it to a vector.
    """
    return mi.TensorXd(np.ascontiguousarray(values[None] if len(values) == 3 else values))


class Reader:
    """A reader of one plugin's parameters. Every refusal names the plugin."""

    def __init__(self, props: mi.Properties):
        self.props = props
        self.name = f"{props.plugin_name()} {props.id()!r}" if props.id() else props.plugin_name()

    def __contains__(self, key: str) -> bool:
        note_asked(key, None)
        return key in self.props

    def error(self, message: str) -> SpeckleError:
        return SpeckleError(f"{self.name}: {message}")

    def one_of(self, *keys: str) -> str | None:
        """The one of several exclusive parameters that is given, or None."""
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.error(f"{' and '.join(given)} exclude each other. Keep one of them.")
        return given[0] if given else None

    def number(self, key: str, default: float | None = None, *, above: float = -math.inf) -> float:
        value = self._value(key, default, (int, float), "a number (<float>)")
        if not (math.isfinite(value) and value > above):
            bound = "" if above == -math.inf else f" above {above:g}"
            raise self.error(f"{key} is {value:g}. Give a finite number{bound}.")
        return float(value)

    def integer(self, key: str, default: int | None = None, *, least: int) -> int:
        value = self._value(key, default, (int, float), "a whole number (<integer>)")
        if not float(value).is_integer() or value < least:
            raise self.error(f"{key} is {value}. Give a whole number, {least} or more.")
        return int(value)

    def flag(self, key: str, default: bool) -> bool:
        return self._value(key, default, (bool,), "true or false (<boolean>)")

    def choice(self, key: str, *options: str) -> str:
        """The value of a parameter, which must be one of ``options``. The first option is the default."""
        value = self._value(key, options[0], (str,), "a <string>")
        if value not in options:
            raise self.error(f"{key} is {value!r}. Choose one of: {', '.join(options)}.")
        return value

    def numbers(self, key: str) -> Array:
        """The finite numbers of a parameter: a list in a string, a single number, a vector or a Dr.Jit tensor."""
        value = self.props[key]
        if isinstance(value, str):
            values = parse_numbers(value, f"{self.name}: {key}")
        elif dr.is_array_v(value) or type(value) in (int, float):
            values = np.array(value, float, ndmin=1)
            values = values[0] if values.shape[:2] == (1, 3) else values  # see as_tensor
        else:
            raise self.error(f'{key} must be a list of numbers in a string, such as "0, 1, 2".')
        if values.size == 0 or not np.isfinite(values).all():
            raise self.error(f"{key} is empty, or holds NaN or infinity. Give finite numbers.")
        return values

    def triples(self, key: str) -> Array:
        """Rows of x, y, z as n x 3, from a list or, for the key ``filename``, from a file."""
        if key == "filename":
            path, plugin = self.path(key), self.props.plugin_name()
            if plugin in _OF_DIRECTIONS:
                return read_directions(path, self.layout())
            return read_points(path, self.layout(), self.scene_unit, self.scale(), _OPTODES.get(plugin, ""))
        values = self.numbers(key)
        if values.size % 3 or (values.ndim > 1 and values.shape[-1] != 3):
            raise self.error(f"{key} holds {values.size} numbers, not rows of three. Give x, y, z for each.")
        return values.reshape(-1, 3)

    def layout(self) -> str:
        """Whether a file's entries are its "rows" or its "columns", or "auto"."""
        return self.choice("layout", "auto", "rows", "columns")

    def titles(self, key: str) -> tuple[str, ...]:
        """The titles that a parameter lists, separated by commas or else by spaces. The default is no titles."""
        text = self._value(key, "", (str,), "a <string>")
        return tuple(title.strip() for title in text.split("," if "," in text else None))

    def vector(self, key: str, default: tuple[float, float, float]) -> Array:
        note_asked(key, default)
        values = self.numbers(key).ravel() if key in self else np.array(default, float)
        if len(values) != 3:
            raise self.error(f"{key} holds {len(values)} numbers. Give one vector: x, y, z.")
        return values

    def path(self, key: str) -> Path:
        """The path of the file that a parameter names. Mitsuba's resolver looks for it, also beside the scene file."""
        name = self._value(key, None, (str,), "a file name (<string>)")
        path = Path(str(mi.file_resolver().resolve(name)))
        note_asked(key, path.absolute())
        return path

    def to_world(self) -> Array:
        """The parameter to_world as a 4 x 4 matrix in double precision."""
        matrix = np.array(self.props["to_world"].matrix, float) if "to_world" in self else np.eye(4)
        if not np.isfinite(matrix).all():
            raise self.error("to_world holds NaN or infinity. Give a finite transform.")
        return matrix

    def scale(self) -> float:
        """The factor by which to_world multiplies lengths: the cube root of its determinant's modulus."""
        return float(np.cbrt(abs(np.linalg.det(self.to_world()[:3, :3]))))

    def scene_unit(self) -> SceneUnit:
        """The scene's unit of length. A plugin that calls this is read again whenever the unit changes."""
        return SceneUnit.from_note(self._value(NOTE, "", (str,), "a <string>"))

    def _value(self, key: str, default: Any, types: tuple[type, ...], wanted: str) -> Any:
        if key not in self:
            if default is None:
                raise self.error(f"{key} is missing. Give it as {wanted}.")
            note_asked(key, default)
            return default
        value = self.props[key]
        if type(value) not in types:
            raise self.error(f"{key} is {value!r}. Give it as {wanted}.")
        return value
