"""Diffuse correlation spectroscopy (DCS): the closed form of g1, the noise of g2, and the time of flight."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light
from scipy.integrate import trapezoid

from mi_speckle.analysis.dynamics import g1
from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn

Lengths = TypeVar("Lengths", float, Array, xr.DataArray)


def time_of_flight(
    optical_path: Lengths, *, unit: float, index: float = 1.0, group_index: float | None = None
) -> Lengths:
    """The seconds in which a pulse covers an optical path, such as a result's ``gate_start``.

    The time is ``optical_path * unit * (group_index / index) / c``. ``unit`` is the scene's unit in metres: 0.001 for
    millimetres. An optical path already includes the refractive index, so ``index`` matters only together with
    ``group_index``, which by default equals ``index``. The whole path is taken to lie in one tissue.

    If the scene's dielectrics have a ``group_index``, the optical path already includes it. Give none here.
    """
    if min(unit, index, 1 if group_index is None else group_index) <= 0:
        raise SpeckleError("time_of_flight: unit, index and group_index must be above 0.")
    if group_index is not None and index == 1:
        raise SpeckleError("time_of_flight: the path already holds the tissue's index. Give that with group_index.")
    return optical_path * (unit * (group_index or index) / index / speed_of_light)


def half_space_g1(
    lag: ArrayLike,
    separation: ArrayLike,
    *,
    wavelength: float,
    diffusion: float,
    mu_a: float,
    mu_s_reduced: float,
    index: float = 1.4,
) -> Array:
    """g1 by correlation diffusion, for a source and a detector on a uniform half space of Brownian particles.

    ``wavelength`` is the wavelength in vacuum. ``lag`` and ``separation`` broadcast. The source lies one transport
    length deep, and its image lies beyond the extrapolated boundary. The theory holds for separations of about ten
    transport lengths or more.
    """
    transport_length = 1 / (mu_s_reduced + mu_a)
    extrapolation = surface_resistance(np.array(index)) * transport_length / 3
    near, far = (np.hypot(separation, depth) for depth in (transport_length, transport_length + 2 * extrapolation))

    def fluence(absorption: Array) -> Array:
        decay = np.sqrt(3 * absorption / transport_length)
        return np.exp(-decay * near) / near - np.exp(-decay * far) / far

    rate = 2 * mu_s_reduced * (2 * np.pi * index / wavelength) ** 2 * diffusion
    return fluence(mu_a + rate * np.abs(lag)) / fluence(np.array(mu_a))


def surface_resistance(index: Array) -> Array:
    """The fluence at a surface divided by the flux that leaves it: 2 (1 + R) / (1 - R).

    R is the reflectance for diffuse light, from the usual empirical fit in the relative refractive index.
    """
    reflectance = np.clip(-1.44 / index**2 + 0.71 / index + 0.668 + 0.0636 * index, 0, 0.95)
    return 2 * (1 + reflectance) / (1 - reflectance)


def measured_g2(
    result: xr.Dataset,
    *,
    count_rate: ArrayLike | xr.DataArray,
    duration: float,
    beta: float = 0.5,
    bin_width: ArrayLike | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """g2 as a photon correlator would measure it in one ``duration``. The coordinate ``noise`` is its standard
    deviation.

    ``count_rate`` is in photons per unit of the result's times: one number, or a DataArray by source and view.
    ``bin_width`` is the correlator's bin width at each time. The default is the distance from the previous lag. Lag 0
    is left out. The noise follows Koppel's formula for an exponential decay with the area of |g1|^2. It is drawn
    independently for each lag, like shot noise.
    """
    square, lags = abs(g1(result)) ** 2, abs(result["time"] - result["time"][0])
    order = np.argsort(lags.values)
    square, lags = square.isel(time=order), lags.isel(time=order)
    widths = np.diff(lags) if bin_width is None else np.broadcast_to(bin_width, len(lags))[order][1:]
    rate = count_rate if isinstance(count_rate, xr.DataArray) else xr.DataArray(count_rate)
    if not isinstance(count_rate, xr.DataArray) and rate.ndim:
        raise SpeckleError("measured_g2: count_rate is a bare list. Give one number, or a DataArray with named axes.")
    if not (len(widths) and widths.min() > 0 and rate.min() > 0 and 0 < beta <= 1 and duration > lags.max()):
        raise SpeckleError(
            "measured_g2 needs two or more different lags, a count_rate and bin_width above 0, a beta up to 1, and a "
            "duration beyond the last lag."
        )
    if (square.isel(time=-1) > 0.2).any():
        warn("g1 has hardly decayed by the last time, so the noise of the speckle is too low. Render longer times.")
    lifetime = xr.apply_ufunc(trapezoid, square, lags, input_core_dims=[["time"], ["time"]])
    square, lags = square.isel(time=slice(1, None)), lags.isel(time=slice(1, None))
    width = xr.DataArray(widths, dims="time")
    counts, decay = rate * width, np.exp(-2 * width / lifetime)
    speckle = beta**2 * ((1 + decay) * (1 + square**2) / (1 - decay) + 2 * lags / width * square**2)
    shot = 2 * beta * (1 + square**2) / counts + (1 + beta * square) / counts**2
    noise = ((width / duration * (speckle + shot)) ** 0.5).transpose(..., "time")
    measured = 1 + beta * square + noise * np.random.default_rng(seed).normal(size=noise.shape)
    return measured.assign_coords(noise=noise).rename("g2")
