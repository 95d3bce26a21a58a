"""Correlations and contrasts from results with several times or wavelengths."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import uniform_filter

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn

_VIEW_AXES = ("view", "y", "x")
_WINDOW = 7  # the side of the square, in pixels, over which the change between frames is averaged
_FEWEST_VALUES = 100  # a correlation from fewer values of a field gets a warning
_STEEPEST_STEP = 0.5  # a larger fall of |g1|^2 between neighbouring times gets a warning


def g1(result: xr.Dataset) -> xr.DataArray:
    """The complex correlation of the speckle field at the first time with the field at each time; NaN without light.

    From a covariance, g1 is given for every source and view. From a movie, g1 is given for every source, averaged over
    the realizations and views. To average over fewer, select them first with ``isel``.
    """
    return _correlation_with_first(result, "time", "temporal_covariance").rename("g1")


def g2(result: xr.Dataset, *, beta: float = 1.0) -> xr.DataArray:
    """The intensity correlation 1 + beta |g1|^2, which is Siegert's relation for Gaussian speckle without a mean.

    ``beta`` is 1 for one polarisation and a detector smaller than a grain.
    """
    return (1 + beta * abs(g1(result)) ** 2).rename("g2")


def spectral_correlation(result: xr.Dataset) -> xr.DataArray:
    """The complex correlation of the speckle field at the first wavelength with the field at each wavelength.

    From a covariance, it is given for every source and view. From a field, it is given for every source, averaged over
    the realizations and views.
    """
    return _correlation_with_first(result, "wavelength", "spectral_covariance").rename("spectral_correlation")


def exposure_contrast(result: xr.Dataset, exposures: ArrayLike, *, beta: float = 1.0) -> xr.DataArray:
    """The contrast K of speckle that is averaged over each exposure T, along a new axis ``exposure``.

    K^2 = (2 beta / T) ∫ (1 - t / T) |g1(t)|^2 dt, from t = 0 to T. The result's times must resolve the decay of g1, and
    span the longest exposure.
    """
    correlation, durations = abs(g1(result)) ** 2, np.array(exposures, float, ndmin=1)
    lags, rows = np.unique(abs(result["time"].values - result["time"].values[0]), return_index=True)
    _check_exposures(durations, lags[-1])
    values = correlation.isel(time=rows).transpose(..., "time")
    if (abs(values.isel(time=0) - 1) > 1e-3).any():
        raise SpeckleError("The result has lost its first time, to which the others refer. Keep that when you select.")
    if (abs(values.diff("time")).isel(time=lags[:-1] < durations.max()) > _STEEPEST_STEP).any():
        warn(
            "g1 falls by too much between two times, so the contrast may be far off. Render more times over its decay."
        )
    # The integral with the weight T - t is the second antiderivative.
    twice_integrated = PchipInterpolator(lags, values.fillna(0).values, axis=-1).antiderivative(2)
    squares = 2 * beta * twice_integrated(durations) / durations**2
    first = values.isel(time=0, drop=True)
    contrast = xr.DataArray(np.sqrt(squares), {**first.coords, "exposure": durations}, (*first.dims, "exposure"))
    return contrast.where(first.notnull()).rename("contrast")


def expose(result: xr.Dataset, exposure: float) -> xr.DataArray:
    """The intensity that a camera records of a movie: the mean over ``exposure``, from the earliest time."""
    if "field" not in result or "time" not in result.dims:
        raise SpeckleError("This result is no movie. Render it with speckle_field and times.")
    times = result["time"].values
    _check_exposures(np.array([exposure], float), np.ptp(times))
    # Each frame stands for the moments that are nearer to it than to any other.
    order = np.argsort(times)
    edges = np.concatenate([[times.min()], (times[order][1:] + times[order][:-1]) / 2, [np.inf]])
    weights = np.diff(np.minimum(edges - times.min(), exposure))[np.argsort(order)] / exposure
    intensity = abs(result["field"]) ** 2
    _warn_of_few_frames(intensity.isel(time=order[: 1 + np.count_nonzero(times - times.min() < exposure * (1 - 1e-9))]))
    return xr.dot(intensity, xr.DataArray(weights, dims="time"), dim="time").rename("intensity")


def _warn_of_few_frames(intensity: xr.DataArray) -> None:
    """Warn if neighbouring frames differ so much that their number, and not the motion, sets the contrast."""
    views, durations = [dim for dim in _VIEW_AXES if dim in intensity.dims], intensity["time"].diff("time")
    before, after = (intensity.isel(time=part).drop_vars("time") for part in (slice(-1), slice(1, None)))
    others = [dim for dim in intensity.dims if dim not in (*views, "source")]
    change, size = (
        (part * durations.drop_vars("time")).sum(others).transpose(..., *views).values.astype(float)
        for part in ((after - before) ** 2, (after**2 + before**2) / 2)
    )
    window = [1] * (change.ndim - len(views)) + [_WINDOW ** (2 // len(views))] * len(views) if views else 1
    # For Gaussian speckle, change / size = 1 - |g1|^2. A high quantile is used, because a vessel may be small.
    lost = float(np.quantile(uniform_filter(change, window) / np.maximum(uniform_filter(size, window), 1e-300), 0.97))
    if lost > _STEEPEST_STEP:
        warn(
            f"The speckle changes too much from frame to frame (|g1|^2 falls to {max(1 - lost, 0):.1g} in places), so "
            "its contrast there is set by the number of frames. Render more frames within the exposure."
        )


def diffusing_wave_g1(
    lag: ArrayLike,
    wavelength: float,
    diffusion: float,
    transport_length: float,
    thickness: float,
    *,
    reflection: bool = False,
) -> Array:
    """g1 by diffusion theory, for a wide, index-matched slab of Brownian particles that does not absorb.

    ``wavelength`` is the wavelength in the medium, and ``transport_length`` is 1 / (sigma_s (1 - g)). The theory holds
    for a thickness of ten transport lengths or more, and for D k^2 lag << 1. In ``reflection`` it fails at shorter
    lags, because short paths matter there.
    """
    depth, extrapolation = thickness / transport_length, 2 / 3

    def flux(x: Array) -> Array:
        """The flux at one face, from a source one transport length below the lit face. This form cannot overflow."""
        far = depth - 1 if reflection else 1
        outer, inner = 1 + extrapolation * x, 1 - extrapolation * x
        return (
            np.exp(x * (far - depth))
            * (outer - inner * np.exp(-2 * x * far))
            / (outer**2 - inner**2 * np.exp(-2 * x * depth))
        )

    least = 1e-5 / depth
    decay = 2 * np.pi / wavelength * np.sqrt(6 * diffusion * np.abs(lag))
    return flux(np.maximum(decay, least)) / flux(np.array(least))


def _correlation_with_first(result: xr.Dataset, axis: str, name: str) -> xr.DataArray:
    """The correlation of the field at the first entry of ``axis`` with the field at each entry.

    ``name`` is the variable that holds their covariance in a result of ``speckle_cov``.
    """
    if not isinstance(result, xr.Dataset):
        raise SpeckleError(f"Expected a whole result, not a {type(result).__name__}. Give what render returned.")
    if axis not in result.dims:
        raise SpeckleError(f"This result has no {axis} axis. Give the integrator {axis}s.")
    if "field" in result:
        field = result["field"] - result["mean"] if result.attrs["include_mean"] else result["field"]
        over = [dim for dim in field.dims if dim in ("realization", *_VIEW_AXES)]
        count = math.prod(field.sizes[dim] for dim in over)
        remedy = "Render more realizations or views, or use speckle_cov, which needs no average."
        if count == 1:
            raise SpeckleError(f"The field has one value at each {axis}, and a correlation is an average. {remedy}")
        if count < _FEWEST_VALUES:
            warn(f"A correlation from {count} values of the field is off by {count**-0.5:.1f} or so. {remedy}")
        covariance = (field.isel({axis: 0}, drop=True) * field.conj()).mean(over).transpose(..., axis)
        variance = (abs(field) ** 2).mean(over)
        scale = variance.isel({axis: 0}, drop=True) ** 0.5 * variance**0.5
    else:
        covariance = diagonal(result, name)
        scale = result["variance"] if axis == "time" else (result["variance"] * result["spectral_variance"]) ** 0.5
    with np.errstate(invalid="ignore"):
        return covariance / scale.where(scale > 0)


def diagonal(result: xr.Dataset, name: str) -> xr.DataArray:
    """The entries of a covariance variable at which both sources and both views are equal."""
    values = result[name]
    for dim in [str(dim) for dim in values.dims if str(dim).endswith("2")]:
        if dim[:-1] not in values.dims or values.sizes[dim] != values.sizes[dim[:-1]]:
            raise SpeckleError(
                f"The result's {dim[:-1]} and {dim} differ. Select the same from both, or select afterwards."
            )
        rows = xr.Variable(dim[:-1], np.arange(values.sizes[dim]))
        values = values.isel({dim[:-1]: rows, dim: rows})
    return values


def _check_exposures(exposures: Array, longest: float) -> None:
    if not ((exposures > 0) & (exposures <= longest * (1 + 1e-9))).all():
        raise SpeckleError(f"An exposure must be above 0, and at most the {longest:g} that the result's times span.")
