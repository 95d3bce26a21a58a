"""The transmission matrix of a field with many sources, and focusing by wavefront shaping."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array, power
from mi_speckle.errors import SpeckleError

Output = int | tuple[int, int]


def transmission_matrix(result: xr.Dataset, realization: int = 0) -> xr.DataArray:
    """A field as a matrix of ``output`` x ``input``. ``matrix.values @ amplitudes`` is the field of a sum of sources.

    The outputs of a grid run row by row, and have the coordinates ``y`` and ``x``. ``unstack("output")`` gives an image
    again. The inputs have the result's variables along ``source`` as coordinates. Select one time or wavelength first.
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
    """The singular values of a matrix in falling order, scaled to a mean square of 1.

    Let r be the shorter side divided by the longer side. For independent entries, the squares of the values have the
    variance r and lie between (1 - sqrt(r))^2 and (1 + sqrt(r))^2, by the Marchenko-Pastur law.
    """
    values = np.linalg.svd(_as_array(matrix), compute_uv=False).astype(float)
    return values / np.sqrt(np.mean(values**2))


def phase_conjugate(matrix: ArrayLike, output: Output, *, phase_only: bool = True) -> Array:
    """The inputs that focus on an output, with a mean square of 1. ``output`` is a number, or a grid's (row, column).

    With ``phase_only`` all inputs have the modulus 1, as for a phase modulator. Otherwise the moduli are optimal too.
    """
    row = _as_array(matrix)[_row_of(matrix, output)].conj()
    return np.exp(1j * np.angle(row)) if phase_only else row / np.sqrt(power(row).mean())


def enhancement(matrix: ArrayLike, inputs: ArrayLike, output: Output) -> float:
    """The intensity that ``inputs`` give at an output, divided by its mean for random phases and equal power.

    For N independent inputs whose phases alone are conjugated, the expected value is (pi / 4)(N - 1) + 1.
    """
    row, amplitudes = _as_array(matrix)[_row_of(matrix, output)], np.asarray(inputs)
    if amplitudes.shape != row.shape:
        raise SpeckleError(f"The matrix has {len(row)} inputs, but {amplitudes.shape} are given. Give one for each.")
    return float(power(row @ amplitudes) / (power(row).sum() * power(amplitudes).mean()))


def _as_array(matrix: ArrayLike) -> Array:
    if isinstance(matrix, xr.Dataset) or np.ndim(matrix) != 2:
        raise SpeckleError("Expected a matrix of outputs x inputs. Make one with transmission_matrix.")
    return np.asarray(matrix)


def _row_of(matrix: ArrayLike, output: Output) -> int:
    """The row of the matrix for an output, which is a number or a grid's (row, column)."""
    is_grid = np.ndim(output) == 1 and isinstance(matrix, xr.DataArray) and "x" in matrix.coords
    sizes = [len(np.unique(matrix[axis])) for axis in "yx"] if is_grid else np.shape(matrix)[:1]  # type: ignore[index,call-overload]
    try:
        return int(np.ravel_multi_index(tuple(np.atleast_1d(output)), sizes))
    except (ValueError, TypeError):
        raise SpeckleError(f"There is no output {output} among {' x '.join(map(str, sizes))}. Count from 0.") from None
