"""What follows from speckle images. A complex input is a field, and stands for its intensity."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError


def contrast(image: ArrayLike, axis: int | tuple[int, ...] | None = None) -> Array:
    """The intensity's standard deviation over its mean: 1 for fully developed speckle."""
    intensity = _intensity(image)
    return intensity.std(axis=axis) / intensity.mean(axis=axis)


def local_contrast(image: ArrayLike, window: int = 7) -> Array:
    """The contrast within a square of ``window`` pixels about each pixel of the last two axes; NaN in the dark."""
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
    # The centre of brightness, on the circle that each axis wraps round.
    turns = [np.angle(fft.fft((best**2).sum(axis=1 - axis))[1]) / (2 * np.pi) for axis in (0, 1)]
    return np.roll(best, [round(side * (turn + 0.5)) for side, turn in zip(shape, turns, strict=True)], axis=(0, 1))


def _intensity(image: ArrayLike) -> Array:
    if isinstance(image, xr.Dataset):
        raise SpeckleError('Expected an image, not a whole result. Select one, as in result["field"][0, 0].')
    values = np.asarray(image)
    return (np.abs(values) ** 2 if np.iscomplexobj(values) else values).astype(float)
