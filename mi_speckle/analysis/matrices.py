"""A field of many sources as a transmission matrix."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array, power
from mi_speckle.errors import SpeckleError

Output = int | tuple[int, int]


def transmission_matrix(result: xr.Dataset, realization: int = 0) -> xr.DataArray:
    """A field as ``output`` x ``input``, so that ``matrix.values @ amplitudes`` is the field of any sum of its sources.

    The outputs of a grid run row by row, and have its ``y`` and ``x``; ``unstack("output")`` gives an image again. The
    inputs have what the result knows of its sources. Select one time or wavelength first.
    """
    if not isinstance(result, xr.Dataset) or "field" not in result or "source" not in result.dims:
        raise SpeckleError("A matrix needs the whole result of speckle_field, with paired false. Give that.")
    field = result["field"].isel(realization=realization, missing_dims="ignore")
    if axes := [axis for axis in ("time", "wavelength") if axis in field.dims]:
        raise SpeckleError(f"The field has a matrix at each {axes[0]}. Choose one, as with result.isel({axes[0]}=0).")
    labels = {
        name: values
        for name, values in result.data_vars.items()
        if values.dims == ("source",) and name != "effective_terms"
    }
    field = field.assign_coords(labels).rename(source="input")
    field = field.stack(output=("y", "x")) if "x" in field.dims else field.rename(view="output")
    return field.transpose("output", "input").rename("matrix")


def singular_values(matrix: ArrayLike) -> Array:
    """From the largest down, scaled to a mean square of 1.

    For independent entries, with r the shorter side over the longer, their squares have the variance r and lie between
    (1 - sqrt(r))^2 and (1 + sqrt(r))^2, as Marchenko and Pastur found.
    """
    values = np.linalg.svd(_plain(matrix), compute_uv=False).astype(float)
    return values / np.sqrt(np.mean(values**2))


def phase_conjugate(matrix: ArrayLike, output: Output, *, phase_only: bool = True) -> Array:
    """The inputs that focus on an output, with a mean square of 1. ``output`` is a number, or a grid's (row, column).

    A modulator sets only their phases. Without ``phase_only`` they have the best amplitudes too.
    """
    row = _plain(matrix)[_number(matrix, output)].conj()
    return np.exp(1j * np.angle(row)) if phase_only else row / np.sqrt(power(row).mean())


def enhancement(matrix: ArrayLike, inputs: ArrayLike, output: Output) -> float:
    """The intensity that some inputs bring to an output, over its mean for inputs of that power and random phases.

    For N independent inputs, conjugated in phase alone, (pi / 4)(N - 1) + 1 is expected.
    """
    row, amplitudes = _plain(matrix)[_number(matrix, output)], np.asarray(inputs)
    if amplitudes.shape != row.shape:
        raise SpeckleError(f"The matrix has {len(row)} inputs, but {amplitudes.shape} are given. Give one for each.")
    return float(power(row @ amplitudes) / (power(row).sum() * power(amplitudes).mean()))


def _plain(matrix: ArrayLike) -> Array:
    if isinstance(matrix, xr.Dataset) or np.ndim(matrix) != 2:
        raise SpeckleError("Expected a matrix of outputs x inputs. Make one with transmission_matrix.")
    return np.asarray(matrix)


def _number(matrix: ArrayLike, output: Output) -> int:
    is_grid = np.ndim(output) == 1 and isinstance(matrix, xr.DataArray) and "x" in matrix.coords
    sizes = [len(np.unique(matrix[axis])) for axis in "yx"] if is_grid else np.shape(matrix)[:1]  # type: ignore[index,call-overload]
    try:
        return int(np.ravel_multi_index(tuple(np.atleast_1d(output)), sizes))
    except (ValueError, TypeError):
        raise SpeckleError(f"There is no output {output} among {' x '.join(map(str, sizes))}. Count from 0.") from None
