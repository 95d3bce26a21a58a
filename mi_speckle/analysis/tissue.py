"""Diffuse correlation spectroscopy: its closed form, its instrument's noise, and the time of flight."""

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

    ``unit`` is the scene's in metres: 0.001 for millimetres. A pulse travels by the tissue's ``group_index``, which by
    default is its ``index``. The path is taken to lie wholly in that tissue. If the scene's dielectrics have a
    ``group_index``, the path already holds it; give none here.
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

    ``wavelength`` is that in vacuum, and ``lag`` and ``separation`` broadcast. The source lies one transport length
    deep, with its image beyond the extrapolated boundary. It holds from about ten transport lengths.
    """
    step = 1 / (mu_s_reduced + mu_a)
    beyond = surface_resistance(np.array(index)) * step / 3
    near, far = (np.hypot(separation, depth) for depth in (step, step + 2 * beyond))

    def fluence(absorption: Array) -> Array:
        decay = np.sqrt(3 * absorption / step)
        return np.exp(-decay * near) / near - np.exp(-decay * far) / far

    rate = 2 * mu_s_reduced * (2 * np.pi * index / wavelength) ** 2 * diffusion
    return fluence(mu_a + rate * np.abs(lag)) / fluence(np.array(mu_a))


def surface_resistance(index: Array) -> Array:
    """Fluence over the flux that leaves, with the usual fit in the index to the reflectance for diffuse light."""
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
    """g2 as a photon correlator would measure it in one ``duration``, with its deviation as the coordinate ``noise``.

    ``count_rate`` is in photons per unit of the result's times: one number, or a DataArray by source and view.
    ``bin_width`` is the correlator's at each time; by default, the gap from the lag before. Lag 0 is left out. The
    noise is Koppel's for an exponential decay of the same area. It is drawn apart for each lag, as shot noise is.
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
    counts, kept = rate * width, np.exp(-2 * width / lifetime)
    speckle = beta**2 * ((1 + kept) * (1 + square**2) / (1 - kept) + 2 * lags / width * square**2)
    shot = 2 * beta * (1 + square**2) / counts + (1 + beta * square) / counts**2
    noise = ((width / duration * (speckle + shot)) ** 0.5).transpose(..., "time")
    measured = 1 + beta * square + noise * np.random.default_rng(seed).normal(size=noise.shape)
    return measured.assign_coords(noise=noise).rename("g2")
