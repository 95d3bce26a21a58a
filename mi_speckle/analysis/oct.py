"""Optical coherence tomography (OCT): the Fourier transform of a field from wavelength to optical path."""

from __future__ import annotations

import finufft
import numpy as np
import xarray as xr
from scipy.signal import get_window

from mi_speckle.arrays import power
from mi_speckle.errors import SpeckleError, warn

_FEWEST_WAVELENGTHS = 8
_FEWEST_TERMS = 10  # for each resolved length of path


def a_scan(
    result: xr.Dataset, *, start: float | None = None, window: str = "hann", include_mean: bool = True
) -> xr.DataArray:
    """The complex echo against the round-trip optical path, from a field at many wavelengths.

    The squared modulus of the echo is power per unit of path. Its integral over a gate is the ``gated_variance``.

    Args:
        result: A result of ``speckle_field``. The wavelengths may have any spacing, but uniform steps in wavenumber
            are best.
        start: The shortest ``path``. The scan's range is 2 pi / delta k, for the step delta k in wavenumber. By
            default the range is centred on 0. Other paths are aliased into the range. For a beam, the path is 0 for a
            mirror in its focus, without refraction by any body.
        window: The amplitude spectrum of the source, as the name of a window in SciPy. ``"boxcar"`` is flat.
        include_mean: Whether to add the unscattered echoes of the faces.
    """
    is_field = isinstance(result, xr.Dataset) and "field" in result
    if not is_field or result.sizes.get("wavelength", 0) < _FEWEST_WAVELENGTHS:
        raise SpeckleError(f"A scan needs the result of speckle_field at {_FEWEST_WAVELENGTHS} wavelengths or more.")
    speckle = result["field"] - result["mean"] if result.attrs["include_mean"] else result["field"]
    if include_mean and not np.isfinite(result["mean"]).all():
        raise SpeckleError(
            f"The mean is NaN, as {result.attrs.get('mean_not_computed', 'a view lies on its source')}. Give "
            "include_mean=False for the speckle alone."
        )
    scattered = _transformed(speckle, start, window)
    _warn_of_few_terms(scattered, float(result["effective_terms"].min()))
    return (scattered + _transformed(result["mean"], start, window) if include_mean else scattered).rename("a_scan")


def b_scan(
    result: xr.Dataset,
    *,
    group_index: float | None = None,
    start: float | None = None,
    window: str = "hann",
    include_mean: bool = True,
) -> xr.DataArray:
    """The A-scans of a line of confocal beams or points, side by side: power per unit of path, by ``depth`` and ``x``.

    ``depth`` = path / (2 ``group_index``), and ``x`` is the distance from the first source. A result does not hold the
    indices of its scene, so without ``group_index`` the function uses 1 and warns. The other arguments are as for
    ``a_scan``.
    """
    scan = a_scan(result, start=start, window=window, include_mean=include_mean)
    is_confocal = "pair" in scan.dims and ("source_focus" in result or result["source_is_point"].all())
    if not is_confocal or not (group_index is None or group_index > 0):
        raise SpeckleError(
            "A B-scan needs beams or points, each paired with its view, and a group_index above 0. Use confocal."
        )
    if group_index is None:
        warn(
            "b_scan has no group_index, so its depth is the optical depth, which exceeds the true depth by the "
            "sample's group index. Give the sample's group_index, or 1 to keep the optical depth."
        )
    positions = result["source_focus" if "source_focus" in result else "sources"].values
    along, depth = np.linalg.norm(positions - positions[0], axis=1), scan["path"].values / (2 * (group_index or 1))
    image = (abs(scan) ** 2).assign_coords(x=("pair", along), depth=("path", depth))
    return image.swap_dims(pair="x", path="depth").transpose(..., "depth", "x").rename("b_scan")


def _transformed(field: xr.DataArray, start: float | None, window: str) -> xr.DataArray:
    """The windowed Fourier transform of a field along ``wavelength``, which becomes the axis ``path``."""
    field = field.sortby("wavelength", ascending=False).transpose(..., "wavelength")
    inverses = 1 / field["wavelength"].values
    count, step = len(inverses), np.ptp(inverses) / (len(inverses) - 1)
    try:
        spectrum = get_window(window, count, fftbins=False)
    except ValueError as error:
        raise SpeckleError(f"window is {window!r}: {error} Give a name such as hann or boxcar.") from None
    shape = np.interp(inverses, np.linspace(inverses[0], inverses[-1], count), spectrum)
    widths = np.gradient(inverses)
    weights = shape * widths / np.sqrt(np.square(shape) @ widths)
    paths = (-0.5 / step if start is None else start) + np.arange(count) / (count * step)
    strengths = (field.values * weights * np.exp(-2j * np.pi * inverses * paths[count // 2])).reshape(-1, count)
    angles = 2 * np.pi * (inverses / (count * step) % 1)
    echo = finufft.nufft1d1(angles, np.ascontiguousarray(strengths), count, isign=-1, eps=1e-9).reshape(field.shape)
    coordinates = {name: values for name, values in field.coords.items() if name != "wavelength"}
    coordinates["path"] = xr.DataArray(paths, dims="path", attrs={"units": "scene units"})
    return xr.DataArray(echo, coordinates, (*field.dims[:-1], "path"))


def _warn_of_few_terms(scan: xr.DataArray, terms: float) -> None:
    """Warn if a scan has too few effective terms for each resolved length of path."""
    profile = power(scan.values).reshape(-1, scan.shape[-1]).mean(axis=0)
    cells = profile.sum() ** 2 / max(float(np.square(profile).sum()), 1e-300)
    if terms < _FEWEST_TERMS * cells:
        warn(
            f"The scan spreads {terms:.0f} effective terms over about {cells:.0f} resolved lengths, so single paths "
            f"show as bright specks, most of all in its depths. Render {_FEWEST_TERMS * cells / max(terms, 1):.1f} "
            "times as many samples, or more."
        )
