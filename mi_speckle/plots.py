"""Labelled pictures of results."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from mi_speckle.analysis import g1, memory_curve, spectral_correlation
from mi_speckle.analysis.dynamics import diagonal
from mi_speckle.analysis.statistics import has_shifted_beams, summarise_fit
from mi_speckle.arrays import Array, spaced_indices
from mi_speckle.errors import SpeckleError

__all__ = [
    "plot",
    "plot_covariance",
    "plot_decorrelation",
    "plot_field",
    "plot_fit",
    "plot_memory",
    "plot_sensitivity",
    "plot_variance",
]
_MOST_PANELS = 12
_MOST_CURVES = 8
_FRAME_AXES = ("time", "wavelength")
_CURVE_AXES = (*_FRAME_AXES, "gate", "exposure")


def plot(result: xr.Dataset) -> Figure:
    """Draw the picture that suits a result: speckle images, curves with errors, a covariance, a map or a fit."""
    if "fitted_curves" in result.attrs:
        return plot_fit(result)
    return plot_sensitivity(result) if "sensitivity" in result else plot_render(result)


def plot_render(result: xr.Dataset) -> Figure:
    """Draw the picture that suits the result of a render, with a title."""
    if "field" in result:
        figure = plot_field(result)
    elif "contrast" in result and _is_image(result):
        figure = _images(result, result["contrast"].isel(source=0).transpose("exposure", ...), "contrast, first source")
    elif any(axis in result.dims for axis in _CURVE_AXES):
        figure = plot_decorrelation(result)
    elif "covariance" not in result or "x" in result.dims:
        figure = plot_variance(result)
    elif "pair" in result.dims:
        figure = plot_memory(result) if _has_tilts(result) else plot_variance(result)
    else:
        figure = plot_covariance(result)
    attrs = result.attrs
    title = f"{attrs['integrator']}, wavelength {attrs['wavelength']:g}, {attrs['samples']:,} walks"
    figure.suptitle(f"{attrs['scene']}: {title}" if "scene" in attrs else title, parse_math=False)
    return figure


def plot_field(result: xr.Dataset, realization: int = 0) -> Figure:
    """Draw the intensity of one realization for each source, or for each time or wavelength of the first source.

    A few views or pairs at several wavelengths are drawn as spectra.
    """
    field, label = _variable(result, "field").isel(realization=realization), f"intensity, realization {realization}"
    if field.sizes.get("wavelength", 1) > 1 and (
        field.size <= _MOST_CURVES * field.sizes["wavelength"] or "pair" in field.dims
    ):
        return _spectra(abs(field) ** 2, label)
    axes = [axis for axis in (*_FRAME_AXES, "source") if axis in field.dims]
    shown = max(axes, key=lambda axis: field.sizes[axis] > 1, default=None)
    fixed = [axis for axis in axes if axis != shown]
    label += "".join(f", first {axis}" for axis in fixed if field.sizes[axis] > 1)
    return _images_or_curves(result, abs(field.isel(dict.fromkeys(fixed, 0))) ** 2, None, label)


def plot_variance(result: xr.Dataset) -> Figure:
    """Draw the variance, which is the mean speckle intensity. Curves have bands of two standard errors."""
    return _images_or_curves(result, _variable(result, "variance"), result["variance_stderr"], "variance")


def plot_memory(result: xr.Dataset) -> Figure:
    """Draw the intensity correlation of each pair with the first pair, with two standard errors."""
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    curve = memory_curve(result)
    axes.errorbar(curve["tilt"], curve, 2 * curve["stderr"], marker="o", capsize=2)
    axes.set(xlabel="tilt (degrees)", ylabel="intensity correlation with the first pair", ylim=(0, 1.05))
    return figure


def plot_decorrelation(result: xr.Dataset) -> Figure:
    """Draw the field correlation against lag and wavelength, the power by gate, and the contrast by exposure.

    Each of these that the result holds gets a panel. Bands are two standard errors of the covariance.
    """
    panels = [axis for axis in _CURVE_AXES if axis in result.dims] or ["time"]
    figure = Figure(figsize=(6.5 * len(panels), 4.5), layout="constrained")
    for axes, axis in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        positions, values, errors, labels = _curves_along(result, axis)
        order = np.argsort(positions)
        order = order[positions[order] > 0] if labels.get("xscale") == "log" else order
        for number in spaced_indices(values.size // len(positions), _MOST_CURVES):
            index = np.unravel_index(number, values.shape[:-1])
            curve = values.values[index][order]
            axes.plot(positions[order], curve, marker=".", label=_name_of(values, index))
            if errors is not None:
                margin = 2 * errors.transpose(*values.dims).values[index][order]
                axes.fill_between(positions[order], curve - margin, curve + margin, alpha=0.3)
        axes.set(**labels)
        if values.ndim > 1:
            axes.legend(fontsize="small")
    return figure


def plot_covariance(result: xr.Dataset) -> Figure:
    """Draw the covariance between the views of the first source and of other sources, and below it the variance."""
    shown = spaced_indices(result.sizes["source"], 4)
    figure = Figure(figsize=(max(7, 3.2 * len(shown) + 1), 7), layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=(3, 2.4))
    top, bottom = (figure.add_subfigure(rows[n]) for n in range(2))
    panels = top.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    positions, label = _abscissa(result)
    order = np.argsort(positions)
    magnitude = abs(_variable(result, "covariance").isel(source=0, view=order, view2=order))
    for axes, source in zip(panels, shown, strict=True):
        values = magnitude.isel(source2=source)
        image = axes.pcolormesh(positions[order], positions[order], values, vmin=0, vmax=float(magnitude.max()))
        axes.set(title=f"{_source_name(result, 0)} with {_source_name(result, source)}", xlabel=label, aspect=1)
    panels[0].set_ylabel(label)
    top.colorbar(image, ax=panels, label="|covariance|", shrink=0.8)
    _draw_curves(bottom.subplots(), result, result["variance"], result["variance_stderr"], "variance")
    return figure


def plot_fit(result: xr.Dataset) -> Figure:
    """Draw each measured curve with its errors and its fit, and below it the residuals."""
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
    """Draw a sensitivity: a map as its sum along each axis, over three decades, or a list with two standard errors."""
    values = _variable(result, "sensitivity")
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


def _curves_along(result: xr.Dataset, axis: str) -> tuple[Array, xr.DataArray, xr.DataArray | None, dict[str, Any]]:
    """The curves along an axis: positions, values with the axis last, errors, and the settings of the panel."""
    if axis == "gate":
        starts, stops = result["gate_start"], result["gate_stop"]
        values, errors = (result[f"gated_variance{end}"] / (stops - starts) for end in ("", "_stderr"))
        labels = {"xlabel": "optical path", "ylabel": "power per optical path", "yscale": "log"}
        return (starts + stops).values / 2, values.where(values > 0), errors, labels
    if axis == "exposure":
        labels = {"xlabel": "exposure", "ylabel": "contrast", "xscale": "log"}
        return result[axis].values, result["contrast"], result["contrast_stderr"], labels | {"ylim": (0, 1.05)}
    values = abs(g1(result) if axis == "time" else spectral_correlation(result))
    name = f"{'temporal' if axis == 'time' else 'spectral'}_covariance_stderr"
    bands = diagonal(result, name) / result["variance"].where(result["variance"] > 0) if name in result else None
    positions, settings = result[axis].values, {"xlabel": axis, "ylim": (0, 1.05)}
    if axis == "time":
        positions, settings = abs(positions - positions[0]), settings | {"xlabel": "lag", "ylabel": "|g1|"}
        return positions, values, bands, settings | ({"xscale": "log"} if positions.any() else {})
    return positions, values, bands, settings | {"ylabel": "|field correlation| with the first wavelength"}


def _spectra(values: xr.DataArray, label: str) -> Figure:
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    values = values.sortby("wavelength").transpose(..., "wavelength")
    axes = figure.subplots()
    for number in spaced_indices(values.size // values.shape[-1], _MOST_CURVES):
        index = np.unravel_index(number, values.shape[:-1])
        axes.plot(values["wavelength"], values.values[index], linewidth=0.8, label=_name_of(values, index))
    axes.set(xlabel="wavelength", ylabel=label, ylim=(0, None))
    axes.legend(fontsize="small")
    return figure


def _name_of(values: xr.DataArray, index: tuple) -> str:
    """The label of the curve at an index, such as "source 0, view 2"."""
    return ", ".join(f"{dim} {row}" for dim, row in zip(values.dims, index, strict=False))


def _images_or_curves(result: xr.Dataset, values: xr.DataArray, errors: xr.DataArray | None, label: str) -> Figure:
    if _is_image(result):
        return _images(result, values, label)
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    _draw_curves(figure.subplots(), result, values, errors, label)
    return figure


def _images(result: xr.Dataset, values: xr.DataArray, label: str) -> Figure:
    shown = spaced_indices(len(values), _MOST_PANELS)
    rows = -(-len(shown) // 4)
    columns = -(-len(shown) // rows)
    side = 5.5 if len(shown) == 1 else 3.2
    figure = Figure(figsize=(side * columns + 1.6, side * rows + 0.9), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    x, y = result["x"], result["y"]
    brightest = float(np.nanquantile(values[shown], 0.995))
    for axes, number in zip(panels.flat, shown, strict=False):
        image = axes.pcolormesh(x, y, values[number], cmap="inferno", vmin=0, vmax=brightest)
        axes.set(title=_panel_name(result, values, number), aspect=1)
        axes.set(xlabel=f"x ({x.attrs['units']})", ylabel=f"y ({y.attrs['units']})")
        axes.locator_params(nbins=4)
        axes.label_outer()
    for axes in panels.flat[len(shown) :]:
        axes.set_visible(False)
    figure.colorbar(image, ax=panels, label=label, shrink=0.8)
    return figure


def _draw_curves(axes: Axes, result: xr.Dataset, values: xr.DataArray, errors: xr.DataArray | None, label: str) -> None:
    positions, position_label = _abscissa(result)
    order = np.argsort(positions)
    curves = values.values.reshape(-1, len(positions))[:, order]
    for source in spaced_indices(len(curves), _MOST_CURVES):
        name = None if values.ndim == 1 else _panel_name(result, values, source)
        axes.plot(positions[order], curves[source], marker="." if len(order) < 50 else None, label=name)
        if errors is not None:
            margin = 2 * errors.values.reshape(curves.shape)[source, order]
            axes.fill_between(positions[order], curves[source] - margin, curves[source] + margin, alpha=0.3)
    axes.set(xlabel=position_label, ylabel=label if errors is None else f"{label}, with 2 standard errors")
    axes.set_ylim(bottom=0)
    if len(curves) > 1:
        axes.legend(fontsize="small")


def _abscissa(result: xr.Dataset) -> tuple[Array, str]:
    """The positions of the views or pairs along the horizontal axis, and the label of that axis."""
    if "pair" in result.dims and "source_angle" in result.coords:
        return result["source_angle"].values, "tilt (degrees)"
    if "view_angle" in result.coords and np.ptp(result["view_angle"].values):
        return result["view_angle"].values, "view angle (degrees)"
    if "x" in result.dims:
        axis = result["x" if result.sizes["x"] > 1 else "y"]
        return axis.values, f"{axis.name} ({axis.attrs['units']})"
    name = "pair" if "pair" in result.dims else "view"
    return np.arange(result.sizes[name]), name


def _source_name(result: xr.Dataset, source: int) -> str:
    if "source_angle" in result.coords:
        return f"tilt {float(result['source_angle'][source]):g}°"
    return f"source {source}"


def _variable(result: xr.Dataset, name: str) -> xr.DataArray:
    """A variable of a result. A result without the variable is refused."""
    if name not in result:
        raise SpeckleError(f"This result has no {name}. Use plot, which picks a picture that suits it.")
    return result[name]


def _is_image(result: xr.Dataset) -> bool:
    return min(result.sizes.get("x", 1), result.sizes.get("y", 1)) > 1


def _has_tilts(result: xr.Dataset) -> bool:
    return not (result["source_is_point"].any() or has_shifted_beams(result))


def _panel_name(result: xr.Dataset, values: xr.DataArray, number: int) -> str:
    """The name of entry ``number`` along the first axis of ``values``."""
    axis = values.dims[0]
    return f"{axis} {float(result[axis][number]):.8g}" if axis in _CURVE_AXES else _source_name(result, number)
