"""Helpers for NumPy and Dr.Jit arrays, and for moving data between the two.

A *lane* is one element of a Dr.Jit array. A *record* is a Dr.Jit array, or a dataclass, list or dict of records.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
_ALIGNMENT = 128


def upload(kind: Any, values: ArrayLike) -> Any:
    """The values as a flat Dr.Jit array of type ``kind``. It is opaque, so new values compile no new kernel."""
    dtypes = {mi.Float: np.float32, mi.Float64: np.float64, mi.UInt32: np.uint32, mi.Bool: np.bool_}
    source = np.asarray(values)
    # Dr.Jit adopts the buffer, and compiles a separate kernel for each alignment of the inputs.
    size = source.size * np.dtype(dtypes[kind]).itemsize
    space = np.empty(size + 2 * _ALIGNMENT, np.uint8)
    buffer: Array = space[-space.ctypes.data % _ALIGNMENT :][:size].view(dtypes[kind])
    buffer.reshape(source.shape)[...] = source
    result = kind(buffer)
    dr.make_opaque(result)
    return result


class Column:
    """A table of scalars, complex numbers or vectors that kernels look up by row."""

    def __init__(self, kind: Any, values: ArrayLike):
        self._kind = kind
        table = np.asarray(values)
        if table.dtype.kind == "c":
            table = np.ascontiguousarray(table).view(table.real.dtype).reshape(-1, 2)
        self._parts = [upload(dr.leaf_t(kind), part) for part in table.reshape(len(table), -1).T]

    def __getitem__(self, row: mi.UInt32) -> Any:
        return self._kind(*(dr.gather(type(part), part, row) for part in self._parts))


def upload_vectors(rows: Array) -> mi.Vector3d:
    """An n x 3 NumPy array as n opaque Dr.Jit vectors in double precision."""
    return mi.Vector3d(*(upload(mi.Float64, part) for part in rows.T))


def count_up(size: int) -> mi.UInt32:
    """The numbers 0, 1, ..., size - 1, one in each lane."""
    return dr.arange(mi.UInt32, size)


def spaced_indices(count: int, most: int) -> Array:
    """At most ``most`` uniformly spaced indices from 0 to count - 1, with both ends if ``most`` is 2 or more."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def split_lanes(rows: int, columns: int) -> tuple[mi.UInt32, mi.UInt32]:
    """The row and the column of each lane of a row-major matrix."""
    lane = count_up(rows * columns)
    row = lane // columns
    return row, lane - row * columns


def complex_block_sum(values: mi.Complex2f | mi.Complex2d, block: int) -> Any:
    """The sum of each group of ``block`` consecutive complex lanes."""
    if block == 1:
        return values
    dr.eval(values)
    return type(values)(dr.block_sum(values.real, block), dr.block_sum(values.imag, block))


def download_matrix(values: mi.Complex2f | mi.Complex2d, rows: int, columns: int) -> Array:
    """Complex lanes as a row-major NumPy matrix. The kernel writes NumPy's layout, so nothing is copied."""
    pair, dtype = (mi.Vector2d, np.complex128) if isinstance(values, mi.Complex2d) else (mi.Vector2f, np.complex64)
    buffer = dr.empty(type(values.real), 2 * rows * columns)
    dr.scatter(buffer, pair(values.real, values.imag), count_up(rows * columns))
    return np.asarray(buffer.numpy()).view(dtype).reshape(rows, columns)


def phasor(turns: mi.Float64) -> mi.Complex2f:
    """exp(2 pi i turns) in single precision. Whole turns are removed in double precision, to keep the fraction."""
    sin, cos = dr.sincos(mi.Float(turns - dr.round(turns)) * dr.two_pi)
    return mi.Complex2f(cos, sin)


def host_phasor(turns: Array) -> Array:
    """exp(2 pi i turns) of a NumPy array, in single precision."""
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    wave = np.empty(turns.shape, np.complex64)
    wave.real, wave.imag = np.cos(angle), np.sin(angle)
    return wave


def power(values: Any) -> Any:
    """The squared modulus of complex values."""
    return values.real**2 + values.imag**2


def along(vectors: Array, direction: Array) -> Array:
    """The dot product of each row of ``vectors`` with one direction.

    It avoids BLAS, whose threads keep spinning after a long product and take a core from the kernels.
    """
    return np.einsum("nx,x->n", vectors, direction)


def unit(vectors: Array) -> Array:
    """The vectors along the last axis, scaled to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def plane_basis(normal: Array, dimension: int = 3) -> Array:
    """Two unit vectors at right angles to each ``normal``, as rows.

    In 3D they form a right-handed frame with the normal. In 2D the second vector is y.
    """
    if dimension == 2:
        return np.stack(np.broadcast_arrays(np.cross(normal, (0, 1, 0)), (0, 1, 0)), axis=-2)
    first = unit(np.cross(np.eye(3)[np.argmin(np.abs(normal), axis=-1)], normal))
    return np.stack([first, np.cross(normal, first)], axis=-2)


def mapped(function: Callable[..., Any], record: Any, *others: Any) -> Any:
    """Applies a function to the corresponding arrays of records with one structure, and keeps that structure."""
    if record is None:
        return None
    if isinstance(record, list):
        return [mapped(function, *parts) for parts in zip(record, *others, strict=True)]
    if isinstance(record, dict):
        return {name: mapped(function, part, *(other[name] for other in others)) for name, part in record.items()}
    if is_dataclass(record):
        kind: Any = type(record)
        return kind(
            *(mapped(function, *(getattr(r, field.name) for r in (record, *others))) for field in fields(record))
        )
    return function(record, *others)


def take(record: Any, rows: mi.UInt32) -> Any:
    """Gathers the lanes ``rows`` from every array of a record."""
    return mapped(lambda part: part if dr.width(part) == 1 else dr.gather(type(part), part, rows), record)


def put(table: Any, record: Any, rows: mi.UInt32, active: mi.Bool = True) -> None:
    """Scatters the active lanes of a record into the given rows of a table with the same structure."""
    mapped(lambda column, values: dr.scatter(column, values, rows, active), table, record)


def choose(condition: mi.Bool, record: Any, otherwise: Any) -> Any:
    """``dr.select`` for records, which may hold None."""
    return mapped(partial(dr.select, condition), record, otherwise)


def empty_like(record: Any, size: int) -> Any:
    """An uninitialised table of ``size`` rows, with the structure and types of a record."""
    return mapped(lambda part: dr.empty(type(part), size), record)


def download(values: Any, size: int) -> Array:
    """A Dr.Jit array as a NumPy array whose first axis has ``size`` lanes.

    ``size`` is needed because Dr.Jit stores a value that all lanes share only once.
    """
    if dr.depth_v(values) > 1:
        # Each component is read separately, since Dr.Jit would compile a kernel for each size to interleave them.
        dr.eval(values)
        parts = [download(part, size) for part in values]
        return parts[0] + 1j * parts[1] if dr.is_complex_v(values) else np.stack(parts, axis=1)
    array = values.numpy()
    return np.broadcast_to(array, size)


def tangents(direction: mi.Vector3d, dimension: int) -> tuple[mi.Vector3d, mi.Vector3d]:
    """Two unit vectors at right angles to a direction. In 2D the first lies in the plane, and the second is y."""
    first = mi.Vector3d(direction.z, 0, -direction.x)
    if dimension == 2:
        return first, mi.Vector3d(0, 1, 0)
    first = dr.normalize(dr.select(dr.abs(direction.y) < 0.9, first, mi.Vector3d(0, -direction.z, direction.y)))
    return first, dr.cross(direction, first)


def grid_clusters(vectors: Array, step: float) -> tuple[Array, Array]:
    """Groups vectors by the cells of a grid with the spacing ``step``. Returns each group's centre and radius."""
    cells = np.round((vectors - (vectors.min(axis=0) + vectors.max(axis=0)) / 2) / step)
    label = np.zeros(len(vectors), int)
    for column in cells.T[np.ptp(cells, axis=0) > 0]:
        label = np.unique(label * (np.ptp(column) + 1) + column - column.min(), return_inverse=True)[1]
    centres = sums_by_label(label, vectors) / np.bincount(label)[:, None]
    radii = np.zeros(len(centres))
    np.maximum.at(radii, label, np.linalg.norm(vectors - centres[label], axis=1))
    return centres, radii


def index_within(place: mi.Float, count: int) -> mi.UInt32:
    """floor(place), clipped to the range 0 to count - 1. NaN, which an inactive lane may hold, gives 0."""
    # Whether minimum and maximum pass NaN on depends on Dr.Jit's version, but a comparison with it is always false.
    return mi.UInt32(mi.Int32(dr.select(place > 0, dr.minimum(place, count - 1), 0)))


def sums_by_label(labels: Array, vectors: Array) -> Array:
    """The sum of the rows of ``vectors`` that have each label 0, 1, ..."""
    return np.stack([np.bincount(labels, part) for part in vectors.T], axis=1)
