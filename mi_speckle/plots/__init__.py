"""Labelled pictures of results."""

import xarray as xr
from matplotlib.figure import Figure

from mi_speckle.plots.inverse import plot_fit, plot_sensitivity
from mi_speckle.plots.renders import (
    plot_covariance,
    plot_decorrelation,
    plot_field,
    plot_memory,
    plot_render,
    plot_variance,
)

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


def plot(result: xr.Dataset) -> Figure:
    """The picture that suits a result: speckle images, curves with their errors, a covariance, a map or a fit."""
    if "fitted_curves" in result.attrs:
        return plot_fit(result)
    return plot_sensitivity(result) if "sensitivity" in result else plot_render(result)
