"""Comparisons of the renderer with the exact wave solvers. Lengths are in wavelengths."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mitsuba as mi
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mi_speckle.arrays import Array
from mi_speckle.reference import Moments, Species, cylinder_coefficients, ensemble, point_amplitude
from mi_speckle.rendering import render

_TILTS, _VIEWS, _WALKS = (0.0, 4.0), 90, 150_000
MEASURES = ("variance", "strong entries", "forward mean")


@dataclass(frozen=True)
class Case:
    """A box of particles. ``build`` returns the species for the solver and the equivalent medium for the renderer."""

    name: str
    size: tuple[float, float, float]
    runs: int
    # The allowed error for each of MEASURES. It covers the dilute-medium approximation and the ensemble's noise.
    limits: tuple[float, float, float]
    build: Callable[[], tuple[list[Species], dict[str, Any]]]


@dataclass(frozen=True)
class Comparison:
    """The exact and the rendered result of a case, and the relative error for each of MEASURES."""

    case: Case
    exact: Moments
    rendered: xr.Dataset
    errors: tuple[float, float, float]

    @property
    def passes(self) -> bool:
        return all(error <= limit for error, limit in zip(self.errors, self.case.limits, strict=True))


def _points_2d() -> tuple[list[Species], dict[str, Any]]:
    return [Species(0.1 * np.pi / 2, [-1])], {"type": "homogeneous", "sigma_t": 0.1, "albedo": 1.0}


def _points_3d() -> tuple[list[Species], dict[str, Any]]:
    return [Species(0.1 * np.pi, point_amplitude(1.0))], {"type": "homogeneous", "sigma_t": 0.1, "albedo": 1.0}


def _mixture() -> tuple[list[Species], dict[str, Any]]:
    """A mixture of cylinders and points that is twice as dense for x > 0 as for x < 0."""

    def profile(positions: Array) -> Array:
        return np.where(positions[:, 0] > 0, 1, 0.5)

    cylinder = cylinder_coefficients(1.0, 0.25, 1.5, order=2)
    width = 2 / np.pi * (2 * np.sum(np.abs(cylinder) ** 2) - abs(cylinder[0]) ** 2)
    species = [Species(0.03 / width, cylinder, 0.25, profile), Species(0.02 * np.pi / 2, [-1], 0.0, profile)]
    grid = mi.VolumeGrid(np.array([0.025, 0.05], np.float32).reshape(1, 1, 2, 1))
    to_world = mi.ScalarTransform4f().translate(-12).scale(24)
    beads = {"type": "mie", "radius": 0.25, "index": 1.5, "wavelength": 1.0}
    return species, {
        "type": "heterogeneous",
        "sigma_t": {"type": "gridvolume", "grid": grid, "to_world": to_world, "filter_type": "nearest"},
        "albedo": 1.0,
        "phase": {"type": "blendphase", "weight": 0.4, "cylinders": beads, "points": {"type": "isotropic"}},
    }


CASES = (
    Case("2D points", (20, 0, 20), 20_000, (0.03, 0.035, 0.05), _points_2d),
    Case("2D nonuniform mix", (24, 0, 24), 8000, (0.04, 0.075, 0.05), _mixture),
    Case("3D points", (8, 8, 8), 6000, (0.05, 0.055, 0.05), _points_3d),
)


def render_case(case: Case) -> xr.Dataset:
    half_size = [side / 2 or 1 for side in case.size]
    scene = {
        "type": "scene",
        "integrator": {"type": "speckle_cov", "wavelength": 1.0, "dimension": 3 if case.size[1] else 2},
        "emitter": {"type": "planewave", "tilts": " ".join(map(str, _TILTS))},
        "sensor": {"type": "farfield", "count": _VIEWS},
        "shape": {
            "type": "cube",
            "to_world": mi.ScalarTransform4f().scale(half_size),
            "bsdf": {"type": "null"},
            "interior": case.build()[1],
        },
    }
    return render(mi.load_dict(scene), samples=_WALKS)


def solve_case(case: Case) -> Moments:
    sources, views = (np.radians(degrees) for degrees in (_TILTS, np.arange(_VIEWS) * 360 / _VIEWS))
    sources, views = (np.stack([np.sin(a), 0 * a, np.cos(a)], axis=1) for a in (sources, views))
    return ensemble(1.0, case.size, case.build()[0], sources, views, runs=case.runs)


def compare(case: Case, exact: Moments, rendered: xr.Dataset) -> Comparison:
    """The relative L2 errors of the variance, of entries correlated above 0.3, and of the mean within 10 degrees."""
    deviation = np.sqrt(exact.variance.ravel())
    truth, ours = (
        c.reshape(len(deviation), -1) / np.outer(deviation, deviation)
        for c in (exact.covariance, rendered["covariance"].values)
    )
    strong = (np.abs(truth) > 0.3) & ~np.eye(len(truth), dtype=bool)
    forward = rendered["sources"].values @ rendered["views"].values.T > np.cos(np.radians(10))

    def distance(values: Array, expected: Array) -> float:
        return float(np.linalg.norm(values - expected) / np.linalg.norm(expected))

    errors = (
        distance(ours.diagonal(), truth.diagonal()),
        distance(ours[strong], truth[strong]),
        distance(rendered["mean"].values[forward], exact.mean[forward]),
    )
    return Comparison(case, exact, rendered, errors)


def draw(comparisons: list[Comparison]) -> Figure:
    """A figure of the exact and the rendered variance and covariance of each case."""
    figure = Figure(figsize=(4.2 * len(comparisons), 6.5), layout="constrained")
    for (top, bottom), item in zip(figure.subplots(2, len(comparisons), squeeze=False).T, comparisons, strict=True):
        angles, shift = item.rendered["view_angle"], round(_TILTS[1] * _VIEWS / 360)
        for label, style, covariance in (
            ("wave solver", ".", item.exact.covariance),
            ("mi-speckle", "-", item.rendered["covariance"].values),
        ):
            top.plot(angles, covariance[0, :, 0].diagonal().real, style, label=label)
            bottom.plot(angles, np.abs(np.roll(covariance[0, :, 1], -shift, axis=1).diagonal()), style)
        top.set(title=f"{item.case.name}: {'pass' if item.passes else 'FAIL'}", ylabel="variance", ylim=0)
        bottom.set(xlabel="view angle (degrees)", ylabel=f"|covariance|, both turned by {_TILTS[1]:g}°", ylim=0)
        top.legend()
    return figure
