"""Pictures of fits and sensitivities."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import xarray as xr
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from mi_speckle.analysis.fits import summarise_fit
from mi_speckle.errors import SpeckleError


def plot_fit(result: xr.Dataset) -> Figure:
    """Each measured curve with its errors and its fit, over the residuals."""
    if "fitted_curves" not in result.attrs:
        raise SpeckleError("This result is no fit. Use plot, which picks a picture that suits it.")
    kinds, title = result.attrs["fitted_curves"].split(), summarise_fit(result)
    figure = Figure(figsize=(6.5 * len(kinds), 5 + 0.2 * title.count("\n")), layout="constrained")
    panels = figure.subplots(2, len(kinds), sharex="col", squeeze=False, height_ratios=(3, 1))
    for kind, (top, bottom) in zip(kinds, panels.T, strict=True):
        axis = str(result[f"{kind}_measured"].dims[0])
        ordered, name = result.sortby(axis), axis.partition("_")[2]
        is_time = name in ("lag", "exposure")
        ordered = ordered.isel({axis: ordered[axis].values > 0}) if is_time else ordered
        columns = (ordered[f"{kind}_{ending}"].values.T for ending in ("measured", "error", "fitted"))
        for number, (measured, error, fitted) in enumerate(zip(*columns, strict=True)):
            style = {"color": f"C{number}", "marker": "o", "markersize": 3, "linestyle": ""}
            top.errorbar(ordered[axis], measured, error, **style, label=f"measured, curve {number}")
            top.plot(ordered[axis], fitted, color=f"C{number}", label=None if number else "fitted")
            bottom.plot(ordered[axis], (measured - fitted) / error, **style)
        top.set(ylabel=kind, xscale="log" if is_time else "linear")
        top.legend(fontsize="small")
        bottom.axhline(0, color="grey", linewidth=0.8)
        bottom.set(xlabel=name if is_time else f"{name} (degrees)", ylabel="residual / error")
    figure.suptitle(title, parse_math=False, fontsize="medium")
    return figure


def plot_sensitivity(result: xr.Dataset) -> Figure:
    """A map summed along each axis in turn, over three decades; or a list with two standard errors."""
    if "sensitivity" not in result:
        raise SpeckleError("This result has no sensitivity. Use plot, which picks a picture that suits it.")
    values = result["sensitivity"]
    planes = [plane for plane in combinations("xyz", 2) if min(values.sizes.get(axis, 1) for axis in plane) > 1]
    figure = Figure(figsize=(5.5 * max(len(planes), 1), 4.2), layout="constrained")
    if planes:
        for axes, (across, up) in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
            summed = values.sum({"x", "y", "z"} - {across, up})
            summed = (summed**2).sum("xyz") ** 0.5 if "xyz" in summed.dims else summed
            most = float(abs(summed).max()) or 1
            norm = SymLogNorm(most / 1000, vmin=-most, vmax=most)
            figure.colorbar(axes.pcolormesh(summed[across], summed[up], summed.T, cmap="RdBu_r", norm=norm), shrink=0.8)
            axes.set(xlabel=across, ylabel=up, aspect=1)
    else:
        axes, axis = figure.subplots(), max(values.dims, key=lambda axis: values.sizes[axis] - (axis == "xyz"))
        curves, errors = (
            result[name].transpose(..., axis).values.reshape(-1, values.sizes[axis])
            for name in ("sensitivity", "sensitivity_stderr")
        )
        for curve, error in zip(curves, errors, strict=True):
            axes.errorbar(np.asarray(values[axis]), curve, 2 * error, marker=".")
        axes.set(xlabel=str(axis), ylabel="derivative, with 2 standard errors")
    figure.suptitle(f"derivative of {result.attrs['of']} by {result.attrs['parameter']}", parse_math=False)
    return figure
