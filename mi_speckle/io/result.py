"""Results as labelled datasets."""

from __future__ import annotations

from typing import Any

import mitsuba as mi
import numpy as np
import xarray as xr

from mi_speckle.arrays import Array
from mi_speckle.io.former_releases import attributes_for_merging
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.variables import VARIABLES, Variable
from mi_speckle.version import __version__

FORMAT_VERSION = 1
_CAVEATS = (
    Variable("undersampled", is_ratio=True),
    Variable("gated_undersampled", is_gated=True, is_ratio=True),
    Variable("contrast_lag_error", "exposure", is_ratio=True),
)


def assemble(problem: Problem, estimates: dict[str, Array], provenance: dict[str, Any]) -> xr.Dataset:
    """A result as a labelled dataset.

    ``estimates`` are flat over the pairs, have their frames before the pairs, and lack ``problem.pair_amplitudes``.
    """
    settings, sources, views = problem.settings, problem.sources, problem.views
    source_axes = {"pair" if settings.paired else "source": len(sources)}
    if views.grid is not None:
        view_axes = dict(zip(("y", "x"), views.grid.shape, strict=True))
    else:
        view_axes = {"pair" if settings.paired else "view": len(views)}
    pair = source_axes | view_axes
    two_pairs = pair | {f"{name}2": size for name, size in pair.items()}

    amplitude = problem.pair_amplitudes
    variables, layouts = {}, VARIABLES | {caveat.name: caveat for caveat in _CAVEATS}
    for name, values in estimates.items():
        if name == "effective_terms":
            axes = source_axes
        elif name in ("field", "mean"):
            if values.flags.writeable:  # or else it is NaN throughout
                values *= amplitude
            spectrum = {axis: size for axis, size in settings.frame_axes.items() if axis == "wavelength"}
            axes = (spectrum if name == "mean" else {"realization": len(values)} | settings.frame_axes) | pair
        else:
            variable = layouts[name.removesuffix("_stderr").removesuffix("_bias")]
            axes = two_pairs if settings.is_matrix(variable) else pair
            if not variable.is_ratio:
                values *= amplitude
                values *= amplitude[:, None] if settings.is_matrix(variable) else amplitude
            for last in variable.axes:
                values, axes = np.moveaxis(values, 0, -1), axes | {last: len(values)}
        variables[name] = _labelled(values, axes)
    if provenance.get("include_mean", settings.include_mean):
        variables["field"] += variables["mean"]
    variables["sources"] = _labelled(sources.vectors, source_axes | {"xyz": 3})
    variables["views"] = _labelled(views.vectors, view_axes | {"xyz": 3})
    variables["source_is_point"] = _labelled(sources.is_point, source_axes)
    for endpoints, axes in ((sources, source_axes), (views, view_axes)):
        for name, values in endpoints.variables().items():
            array, further = values if isinstance(values, tuple) else (values, ("xyz",)[: values.ndim - 1])
            variables[name] = _labelled(array, axes | dict(zip(further, array.shape[1:], strict=True)))
    lists = {"time": settings.times, "wavelength": settings.wavelengths, "exposure": settings.exposures}
    coordinates = {name: xr.Variable(name, np.array(axis)) for name, axis in lists.items() if axis}
    if settings.gates:
        for name, edges in (("gate_start", settings.gates[:-1]), ("gate_stop", settings.gates[1:])):
            coordinates[name] = xr.Variable("gate", np.array(edges), {"units": "scene units"})
    if views.grid is not None:
        for name, values in (("x", views.grid.x), ("y", views.grid.y)):
            coordinates[name] = xr.Variable(name, values, {"units": views.grid.units})
    for name, endpoints, axes in (("source_angle", sources, source_axes), ("view_angle", views, view_axes)):
        if endpoints.angles is not None:
            coordinates[name] = xr.Variable(list(axes), endpoints.angles, {"units": "degrees"})

    attributes = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "fingerprint": problem.fingerprint,
        "variant": mi.variant(),
        "integrator": settings.integrator,
        "wavelength": settings.wavelength,
        "dimension": settings.dimension,
        "reverse_paths": int(settings.reverse_paths),
        "min_depth": settings.min_depth,
        "max_depth": settings.max_depth,
        "include_mean": int(settings.include_mean),
    } | views.attributes
    if settings.length_unit:
        attributes["length_unit"] = settings.length_unit
    if settings.output != "auto":
        attributes["output"] = settings.output
    return xr.Dataset(variables, coordinates, attributes | attributes_for_merging(problem) | provenance)


def main_quantity(result: xr.Dataset) -> xr.DataArray:
    """The result's main variable: the one that ``output`` names, the field, or the first covariance."""
    return next(result[name] for name in (result.attrs.get("output"), "field", *VARIABLES) if name in result)


def as_real_pairs(values: Array) -> Array:
    """Complex values as single-precision numbers, with a last axis (real, imaginary)."""
    return np.stack([values.real, values.imag], axis=-1).astype(np.float32)


def as_image(result: xr.Dataset) -> Array:
    """The main variable as rows x columns x (real, imaginary): a covariance's matrix, or else stacked rows."""
    values = main_quantity(result)
    columns = result["variance"].size if values.name == "covariance" else values.shape[-1]
    return as_real_pairs(values.values.reshape(-1, columns))


def _labelled(values: Array, axes: dict[str, int]) -> xr.Variable:
    return xr.Variable(list(axes), values.reshape(list(axes.values())))
