"""Moving data between NumPy and Dr.Jit."""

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
    """A Dr.Jit array of ``kind``, held in memory so that its values never enter a kernel's code."""
    dtypes = {mi.Float: np.float32, mi.Float64: np.float64, mi.UInt32: np.uint32, mi.Bool: np.bool_}
    source = np.asarray(values)
    # Dr.Jit adopts the buffer, and compiles a kernel anew for each way in which its inputs are aligned.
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
    return mi.Vector3d(*(upload(mi.Float64, part) for part in rows.T))


def count_up(size: int) -> mi.UInt32:
    return dr.arange(mi.UInt32, size)


def spaced_indices(count: int, most: int) -> Array:
    """Up to ``most`` of ``count`` rows, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def split_lanes(rows: int, columns: int) -> tuple[mi.UInt32, mi.UInt32]:
    """Row and column of each lane of a row-major matrix."""
    lane = count_up(rows * columns)
    row = lane // columns
    return row, lane - row * columns


def complex_block_sum(values: mi.Complex2f | mi.Complex2d, block: int) -> Any:
    if block == 1:
        return values
    dr.eval(values)
    return type(values)(dr.block_sum(values.real, block), dr.block_sum(values.imag, block))


def download_matrix(values: mi.Complex2f | mi.Complex2d, rows: int, columns: int) -> Array:
    """Lanes as a row-major matrix. The kernel writes NumPy's layout, so nothing is copied."""
    pair, dtype = (mi.Vector2d, np.complex128) if isinstance(values, mi.Complex2d) else (mi.Vector2f, np.complex64)
    buffer = dr.empty(type(values.real), 2 * rows * columns)
    dr.scatter(buffer, pair(values.real, values.imag), count_up(rows * columns))
    return np.asarray(buffer.numpy()).view(dtype).reshape(rows, columns)


def phasor(turns: mi.Float64) -> mi.Complex2f:
    """e^(2 pi i turns). Whole turns come off in double; single precision would lose the fraction."""
    sin, cos = dr.sincos(mi.Float(turns - dr.round(turns)) * dr.two_pi)
    return mi.Complex2f(cos, sin)


def host_phasor(turns: Array) -> Array:
    """``phasor`` for NumPy's arrays."""
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    wave = np.empty(turns.shape, np.complex64)
    wave.real, wave.imag = np.cos(angle), np.sin(angle)
    return wave


def power(values: Any) -> Any:
    return values.real**2 + values.imag**2


def along(vectors: Array, direction: Array) -> Array:
    """Not by BLAS, whose threads spin on after a long product and take a core from the kernels."""
    return np.einsum("nx,x->n", vectors, direction)


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def plane_basis(normal: Array, dimension: int = 3) -> Array:
    """Two unit vectors across each ``normal``, as rows. In 3D the frame is right-handed; in 2D the second is y."""
    if dimension == 2:
        return np.stack(np.broadcast_arrays(np.cross(normal, (0, 1, 0)), (0, 1, 0)), axis=-2)
    first = unit(np.cross(np.eye(3)[np.argmin(np.abs(normal), axis=-1)], normal))
    return np.stack([first, np.cross(normal, first)], axis=-2)


def mapped(function: Callable[..., Any], record: Any, *others: Any) -> Any:
    """A dataclass, list or dict with a function applied to every array in it, and to those of others like it."""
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
    """The chosen lanes of a Dr.Jit array, or of every array in a dataclass, list or dict."""
    return mapped(lambda part: part if dr.width(part) == 1 else dr.gather(type(part), part, rows), record)


def put(table: Any, record: Any, rows: mi.UInt32, active: mi.Bool = True) -> None:
    """The converse of ``take``: writes the lanes of a record into some rows of a table."""
    mapped(lambda column, values: dr.scatter(column, values, rows, active), table, record)


def choose(condition: mi.Bool, record: Any, otherwise: Any) -> Any:
    """``dr.select`` for records, which may hold None."""
    return mapped(partial(dr.select, condition), record, otherwise)


def empty_like(record: Any, size: int) -> Any:
    """A table of that many rows for records like this one. It holds anything until they are ``put`` there."""
    return mapped(lambda part: dr.empty(type(part), size), record)


def download(values: Any, size: int) -> Array:
    """Lanes first. ``size`` is needed because Dr.Jit keeps a value that all lanes share only once."""
    if dr.depth_v(values) > 1:
        # Part by part: Dr.Jit would compile a kernel for each size to interleave them.
        dr.eval(values)
        parts = [download(part, size) for part in values]
        return parts[0] + 1j * parts[1] if dr.is_complex_v(values) else np.stack(parts, axis=1)
    array = values.numpy()
    return np.broadcast_to(array, size)


def tangents(direction: mi.Vector3d, dimension: int) -> tuple[mi.Vector3d, mi.Vector3d]:
    """Two unit vectors across a direction; in 2D the first lies in the plane and the second is y."""
    first = mi.Vector3d(direction.z, 0, -direction.x)
    if dimension == 2:
        return first, mi.Vector3d(0, 1, 0)
    first = dr.normalize(dr.select(dr.abs(direction.y) < 0.9, first, mi.Vector3d(0, -direction.z, direction.y)))
    return first, dr.cross(direction, first)


def grid_clusters(vectors: Array, step: float) -> tuple[Array, Array]:
    """The centres and radii of the vectors in each cell of a grid."""
    cells = np.round((vectors - (vectors.min(axis=0) + vectors.max(axis=0)) / 2) / step)
    label = np.zeros(len(vectors), int)
    for column in cells.T[np.ptp(cells, axis=0) > 0]:
        label = np.unique(label * (np.ptp(column) + 1) + column - column.min(), return_inverse=True)[1]
    centres = sums_by_label(label, vectors) / np.bincount(label)[:, None]
    radii = np.zeros(len(centres))
    np.maximum.at(radii, label, np.linalg.norm(vectors - centres[label], axis=1))
    return centres, radii


def index_within(place: mi.Float, count: int) -> mi.UInt32:
    """The whole part of a place, kept between 0 and count - 1. NaN, which lanes that have ended may hold, gives 0."""
    # Whether minimum and maximum pass NaN on depends on Dr.Jit's version, but a comparison with it is always false.
    return mi.UInt32(mi.Int32(dr.select(place > 0, dr.minimum(place, count - 1), 0)))


def sums_by_label(labels: Array, vectors: Array) -> Array:
    """The sum of the rows of ``vectors`` that have each label 0, 1, ..."""
    return np.stack([np.bincount(labels, part) for part in vectors.T], axis=1)
