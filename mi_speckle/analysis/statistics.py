"""Statistics that follow from a covariance, and the summary of a fit."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn


def correlation(result: xr.Dataset) -> xr.DataArray:
    """The complex field correlation C[a, b] / sqrt(C[a, a] C[b, b]); NaN where no light arrives."""
    covariance, deviation = _covariance(result), result["variance"].where(result["variance"] > 0) ** 0.5
    with np.errstate(invalid="ignore"):
        return (covariance / deviation / _as_second(deviation)).rename("correlation")


def intensity_covariance(result: xr.Dataset, *, include_mean: bool = True) -> xr.DataArray:
    """The covariance of |u|^2 for circular Gaussian speckle with the mean m: |C|^2 + 2 Re(conj(m_a) C m_b)."""
    covariance = _covariance(result)
    mean = _mean(result, is_needed=include_mean)
    beating = 2 * (covariance * mean.conj() * _as_second(mean)).real if include_mean else 0
    return (abs(covariance) ** 2 + beating).rename("intensity_covariance")


def memory_curve(result: xr.Dataset) -> xr.DataArray:
    """The intensity correlation of each pair with the first pair, from a ``paired`` render.

    The coordinate ``tilt`` is the angle of each source to the first source, in degrees. The coordinate ``stderr``
    overestimates the standard error, because the noise of the covariance and of the variances largely cancels.
    """
    if "pair" not in result.dims or result["source_is_point"].any():
        raise SpeckleError("memory_curve needs plane waves paired with their views. Set paired to true.")
    if has_shifted_beams(result):
        raise SpeckleError(
            "memory_curve is against tilt, but these beams are shifted. Use abs(correlation(result)[0]) ** 2."
        )
    size = abs(correlation(result).isel(pair=0)).values
    sources, variance = result["sources"].values, result["variance"].values
    tilt = np.degrees(2 * np.arcsin(np.minimum(np.linalg.norm(sources - sources[0], axis=1) / 2, 1)))
    with np.errstate(invalid="ignore", divide="ignore"):
        stderr = 2 * size * result["covariance_stderr"].values[0] / np.sqrt(variance[0] * variance)
    coordinates = {"tilt": ("tilt", tilt, {"units": "degrees"}), "stderr": ("tilt", stderr)}
    return xr.DataArray(size**2, coordinates, "tilt", name="intensity_correlation")


def half_width(curve: xr.DataArray) -> float:
    """The distance from a curve's first point at which the curve first falls to 1/2, by linear interpolation.

    For a memory curve, the distance is a tilt in degrees. Any real curve with one axis is accepted, such as |g1|^2.
    """
    if curve.ndim != 1 or curve.dtype.kind == "c":
        raise SpeckleError("half_width needs one real curve. Select a source and a view, and take abs(...) ** 2.")
    axis = curve[curve.dims[0]].values
    distances = axis if curve.dims[0] == "tilt" else np.abs(axis - axis[0])
    order = np.argsort(distances)
    below = np.flatnonzero(curve.values[order] <= 0.5)
    if not len(below) or below[0] == 0:
        raise SpeckleError(f"The curve does not cross one half. Render it out to larger {curve.dims[0]}s.")
    around = order[[below[0], below[0] - 1]]
    return float(np.interp(0.5, curve.values[around], distances[around]))


def diffusion_memory(tilt: ArrayLike, wavelength: float, thickness: float) -> Array:
    """The memory curve of a thick slab in transmission: (x / sinh x)^2, with x = k theta L. Tilts are in degrees."""
    x = np.maximum(np.abs(2 * np.pi / wavelength * np.radians(tilt) * thickness), 1e-12)
    return (2 * x * np.exp(-x) / np.expm1(-2 * x)) ** 2


def gaussian_fields(result: xr.Dataset, count: int, *, seed: int = 0, include_mean: bool = False) -> xr.DataArray:
    """Circular Gaussian fields with a result's covariance, along a new axis ``realization``."""
    mean = _mean(result, is_needed=include_mean)
    eigenvalues, modes = np.linalg.eigh(_covariance(result).values.reshape(mean.size, -1))
    noise = np.random.default_rng(seed).normal(scale=np.sqrt(0.5), size=(count, mean.size, 2)) @ (1, 1j)
    fields = ((noise * np.sqrt(np.maximum(eigenvalues, 0))) @ modes.T).reshape(count, *mean.shape)
    return xr.DataArray(
        fields + mean.values if include_mean else fields, mean.coords, ("realization", *mean.dims), name="field"
    )


def _covariance(result: xr.Dataset) -> xr.DataArray:
    if "covariance" not in result:
        raise SpeckleError("This result has no covariance. Render it with speckle_cov and entries=all.")
    return result["covariance"]


def has_shifted_beams(result: xr.Dataset) -> bool:
    """Whether a result's sources are beams with different foci."""
    return "source_focus" in result and bool(np.ptp(result["source_focus"].values, axis=0).any())


def _mean(result: xr.Dataset, is_needed: bool) -> xr.DataArray:
    """The mean field at the wavelength of the covariance."""
    if is_needed and "mean_not_computed" in result.attrs:
        warn(f"The mean is NaN, as {result.attrs['mean_not_computed']}. Give include_mean=False for the speckle alone.")
    return result["mean"].isel(wavelength=0, drop=True, missing_dims="ignore")


def _as_second(values: xr.DataArray) -> xr.DataArray:
    """The values with the axes of a covariance's second pair, such as ``source2`` and ``view2``."""
    return xr.DataArray(values.values, dims=[f"{name}2" for name in values.dims])


def summarise_fit(result: xr.Dataset) -> str:
    """A few lines of text with the values of a fit, their errors, and whether the fit has converged."""
    attrs, columns = result.attrs, (result[name].values for name in ("parameter", "value", "stderr", "is_determined"))
    lines = [
        f"{name} = {value:.4g} +- {error:.2g}{'' if known else '  (not determined)'}"
        for name, value, error, known in zip(*columns, strict=True)
    ]
    ending = f"{'converged' if attrs['converged'] else 'NOT CONVERGED'} after {attrs['steps']} steps"
    lines.append(f"{ending}, from {attrs['samples']:,} walks")
    if "chi_squared" in attrs:
        lines.append(f"chi squared {attrs['chi_squared']:.3g} for {attrs['degrees_of_freedom']} degrees of freedom")
    return "\n".join(lines)
