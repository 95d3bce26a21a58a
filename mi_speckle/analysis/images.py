"""Speckle images: their recording by a camera, their contrast and correlation, and the flow that they show.

A complex image is a field u, and its intensity |u|^2 is used.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft, ndimage
from scipy.spatial import KDTree

from mi_speckle.analysis.dynamics import expose
from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn

_MAX_SATURATED = 0.001  # a larger share of saturated pixels gets a warning
_RATES, _SHARES = 801, 141  # the numbers of rates and of static shares that flow_index tries


def contrast(image: ArrayLike, axis: int | tuple[int, ...] | None = None) -> Array:
    """The standard deviation of the intensity divided by its mean. It is 1 for fully developed speckle."""
    intensity = _intensity(image)
    return intensity.std(axis=axis) / intensity.mean(axis=axis)


def local_contrast(image: ArrayLike, window: int = 7) -> Array:
    """The contrast in a square of ``window`` pixels around each pixel of the last two axes; NaN without light."""
    intensity = _intensity(image)
    if intensity.ndim < 2 or window < 2:
        raise SpeckleError("local_contrast needs an image, and a window of 2 pixels or more.")
    mean, square = (ndimage.uniform_filter(part, window, axes=(-2, -1)) for part in (intensity, intensity**2))
    return np.sqrt(np.maximum(square - mean**2, 0)) / np.where(mean > 0, mean, np.nan)


def autocorrelation(image: ArrayLike, other: ArrayLike | None = None, *, reach: int | None = None) -> Array:
    """The correlation coefficient of an image with itself, or with ``other``, shifted by up to ``reach`` pixels.

    The middle entry is for no shift; a peak to its right means that ``other`` is the image moved towards +x.
    By default ``reach`` is a quarter of the shorter side.
    """
    first, second = (_intensity(values) for values in (image, image if other is None else other))
    if first.ndim != 2 or first.shape != second.shape:
        raise SpeckleError(
            f"Expected one image, or two of one size, not {first.shape}. Select a realization and a source."
        )
    reach = min(first.shape) // 4 if reach is None else reach
    if not 0 <= reach < min(first.shape):
        raise SpeckleError(f"reach is {reach}. Give fewer pixels than the image's {min(first.shape)}.")
    padded = [fft.next_fast_len(side + reach) for side in first.shape]
    a, b = (fft.rfft2((values - values.mean()) / values.std(), padded) for values in (first, second))
    shifts = np.arange(-reach, reach + 1)
    overlap = np.outer(*(side - np.abs(shifts) for side in first.shape))
    return fft.irfft2(a.conj() * b, padded)[np.ix_(shifts, shifts)] / overlap


def retrieve_phase(autocorrelation: ArrayLike, *, iterations: int = 400, restarts: int = 12, seed: int = 0) -> Array:
    """A non-negative object with the given autocorrelation, up to a shift and a half turn.

    This is Fienup's hybrid input-output method with a falling feedback, finished by error reduction, from
    several random starts. The best fit is returned, with its brightest part moved to the middle.
    """
    shape = np.shape(autocorrelation)
    modulus = np.sqrt(np.maximum(fft.rfft2(fft.ifftshift(autocorrelation)).real, 0))
    guesses = np.random.default_rng(seed).random((restarts, *shape))
    for feedback in np.append(np.linspace(1.5, 0, iterations), np.zeros(iterations // 8)):
        spectra = fft.rfft2(guesses)
        fitted = fft.irfft2(spectra * (modulus / np.maximum(np.abs(spectra), 1e-300)), shape)
        guesses = np.where(fitted >= 0, fitted, guesses - feedback * fitted if feedback else 0)
    best = guesses[np.argmin(np.linalg.norm(np.abs(fft.rfft2(guesses)) - modulus, axis=(1, 2)))]
    # The centre of brightness is a circular mean, because each axis is periodic.
    turns = [np.angle(fft.fft((best**2).sum(axis=1 - axis))[1]) / (2 * np.pi) for axis in (0, 1)]
    return np.roll(best, [round(side * (turn + 0.5)) for side, turn in zip(shape, turns, strict=True)], axis=(0, 1))


def _intensity(image: ArrayLike) -> Array:
    if isinstance(image, xr.Dataset):
        raise SpeckleError('Expected an image, not a whole result. Select one, as in result["field"][0, 0].')
    values = np.asarray(image)
    return (np.abs(values) ** 2 if np.iscomplexobj(values) else values).astype(float)


def record(
    result: xr.Dataset,
    exposure: float,
    *,
    electrons: float,
    period: float | None = None,
    binning: int = 1,
    read_noise: float = 0.0,
    gain: float = 1.0,
    offset: int = 0,
    bit_depth: int = 12,
    seed: int = 0,
) -> xr.DataArray:
    """The counts that a camera records of a movie's first source, by frame, y and x. Realizations follow each other.

    The coordinates ``time``, ``y`` and ``x`` say when each frame begins and where each pixel lies.

    Args:
        result: A movie of images.
        exposure: The exposure of each frame, in the unit of the movie's times.
        electrons: The electrons in a pixel of average brightness after one exposure. This sets the shot noise.
        period: The time from the start of one frame to the start of the next. Default: the exposure.
        binning: The rendered pixels along each side of a camera pixel, which may then be larger than a speckle grain.
        read_noise: The standard deviation of the read noise, in electrons.
        gain: The electrons per count.
        offset: The count in the dark.
        bit_depth: The bits of a count, up to 16.
        seed: The seed of the noise.
    """
    period = exposure if period is None else period
    if not {"field", "time", "x"} <= set(result.variables):
        raise SpeckleError("record needs a movie of images. Render speckle_field with times, on a grid of pixels.")
    is_valid = min(electrons, gain, exposure) > 0 and min(read_noise, offset) >= 0 and period >= exposure
    if not (is_valid and 1 <= bit_depth <= 16 and binning in range(1, min(result.sizes["x"], result.sizes["y"]) + 1)):
        raise SpeckleError(
            "record needs exposure, electrons and gain above 0, a period of the exposure or more, a bit_depth up to 16 "
            "and a whole binning within the image."
        )
    movie = result.isel(source=0).sortby("time")
    times, slack = movie["time"].values, 1e-6 * exposure
    starts = np.arange(times[0], max(times[-1] - exposure, times[0]) + slack, period)
    firsts = np.searchsorted(times, starts + slack) - 1
    if np.abs(times[firsts] - starts).max() > slack:
        raise SpeckleError("record: some frames would begin between the movie's times. Give a period of whole steps.")
    lasts = np.searchsorted(times, starts + exposure - slack) + 1
    exposed = xr.concat(
        [expose(movie.isel(time=slice(*rows)), exposure) for rows in zip(firsts, lasts, strict=True)], "n"
    )
    binned = exposed.coarsen(x=binning, y=binning, boundary="trim").mean()
    light = binned.transpose("realization", "n", "y", "x").values.reshape(-1, binned.sizes["y"], binned.sizes["x"])
    rng, most = np.random.default_rng(seed), 2**bit_depth - 1
    charge = rng.poisson(light * (electrons / (light.mean() or 1))) + rng.normal(0, read_noise, light.shape)
    counts = np.rint(charge / gain + offset)
    if (saturated := np.mean(counts > most)) > _MAX_SATURATED:
        warn(
            f"{saturated:.1%} of the pixels are saturated, which lowers their contrast. Raise gain, or lower electrons."
        )
    coordinates = {"time": xr.Variable("frame", times[0] + period * np.arange(len(counts)), {"period": period})}
    for axis, other in ("yx", "xy"):
        places, units = result[axis if result.sizes[axis] > 1 else other].values, result[axis].attrs.get("units")
        # A single row has no spacing along y, so its pixels are taken to be square.
        labels: dict[str, Any] = {"pixel_size": binning * np.ptp(places) / max(len(places) - 1, 1)}
        labels["units"] = units if units == "degrees" else result.attrs.get("length_unit", "scene units")
        coordinates[axis] = xr.Variable(axis, binned[axis].values, labels)
    return xr.DataArray(np.clip(counts, 0, most).astype(np.uint16), coordinates, ("frame", "y", "x"), "counts")


def flow_index(contrast: ArrayLike, exposures: ArrayLike, *, beta: float = 1.0) -> tuple[Array, Array]:
    """The rate 1 / tau and the static share s of the model g1 = (1 - s) exp(-t / tau) + s that fits a contrast.

    With several ``exposures``, they are the last axis of ``contrast``. One exposure cannot determine s, so s is then 0.
    A contrast of sqrt(beta) or more gives the rate 0, and NaN gives NaN.
    """
    durations, squares = np.array(exposures, float, ndmin=1), np.square(np.asarray(contrast, float)) / beta
    squares = squares[..., None] if np.ndim(exposures) == 0 else squares
    if durations.min() <= 0 or not 0 < beta <= 1 or squares.shape[-1:] != durations.shape:
        raise SpeckleError(
            "flow_index needs exposures above 0, as many as the contrast's last axis, and a beta up to 1."
        )
    rates = np.geomspace(1e-3 / durations.max(), 1e4 / durations.min(), _RATES)
    if len(durations) == 1:
        known = _exposure_mean(2 * rates * durations)
        found = np.exp(np.interp(-np.log(np.maximum(squares[..., 0], 1e-300)), -np.log(known), np.log(rates)))
        return np.where(squares[..., 0] >= 1, 0, found), 0 * found
    static, spans = np.linspace(0, 0.98, _SHARES)[:, None, None], np.outer(rates, durations)
    moving = 1 - static
    models = np.sqrt(moving**2 * _exposure_mean(2 * spans) + 2 * static * moving * _exposure_mean(spans) + static**2)
    values = np.sqrt(squares.reshape(-1, len(durations)))
    share, rate = np.divmod(KDTree(models.reshape(-1, len(durations))).query(np.nan_to_num(values))[1], _RATES)
    is_known = np.where(np.isnan(values).any(axis=1), np.nan, 1)
    found = np.where((values >= 1).all(axis=1), 0, rates[rate])
    shape = squares.shape[:-1]
    return (found * is_known).reshape(shape), (static.ravel()[share] * is_known).reshape(shape)


def _exposure_mean(decay: Array) -> Array:
    """The integral 2 ∫ (1 - u) exp(-decay u) du, from u = 0 to 1."""
    return 2 * (np.expm1(-decay) + decay) / decay**2
