"""The mean of sums of beamlets behind any interfaces. Every integral of Gaussian beams here has a closed form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mi_speckle.arrays import Array
from mi_speckle.errors import NoLegs
from mi_speckle.legs.beamlets.legs import TracedLegs, squared_radii
from mi_speckle.legs.beamlets.splitting import judge_split, least_split
from mi_speckle.legs.beamlets.tracing import BeamletSums, Order, trace_beamlets
from mi_speckle.mean.direct import direct_field
from mi_speckle.mean.fourier import kirchhoff_factor
from mi_speckle.problem.problem import Problem

_DARK = 16.0  # minus the logarithm of an amplitude that is left out
_FAINT = 1e-3  # of a free beam's peak; the error of a fainter mean is judged against this
_VALUES_IN_MEMORY = 2**20
_MOST_TESTED = 2**18  # beamlets
_MOST_PAIRS = 2**21  # of a returning beamlet and one of the mode, or of a beamlet and a wavelength

Model = Callable[[Problem, BeamletSums, Order, Sequence[float]], Array]


def traced_mean(problem: Problem, sums: BeamletSums, model: Model | None = None) -> Array:
    """Wavelengths x pairs, at the problem's points or directions, or else by another ``model`` such as ``echoes``."""
    settings = problem.settings
    model = model or (_at_points if problem.views.is_point[0] else _far_fields)
    counts = np.diff(sums.weights.indptr).astype(float)
    tested = sums.count_after(2, settings.dimension) * (counts @ counts if model is echoes else len(sums.waist))
    if tested > (_MOST_PAIRS if model is echoes else _MOST_TESTED):
        raise NoLegs(f"{len(sums.waist):,} beamlets are too many for the error of their mean to be measured")
    peak = 1 if model is _at_points else abs(_far_peaks(sums.waist, settings.wavelength, settings.dimension)).max()
    at_first = cache(lambda order: model(problem, sums, order, [settings.wavelength]).reshape(len(problem.sources), -1))

    def error_between(order: Order, other: Order) -> float:
        size = np.maximum(np.abs(at_first(other)).max(axis=1), _FAINT * peak)
        return float((np.abs(at_first(1 if order == -1 else order) - at_first(other)).max(axis=1) / size).max())

    order, error = least_split(sums, problem, error_between, _MOST_PAIRS / len(settings.all_wavelengths))
    judge_split(error, problem, "the unscattered light")
    return model(problem, sums, order, settings.all_wavelengths).reshape(len(settings.all_wavelengths), -1)


def echoes(problem: Problem, sums: BeamletSums, order: Order, wavelengths: Sequence[float]) -> Array:
    """Wavelengths x sources: the overlap of each source's returning light with the source's own mode.

    It is scaled as the far field that the mode's plane waves would add up.
    """
    out, sides = _Leaving(problem, sums, order), problem.settings.dimension - 1
    if (np.diff(out.beams.weights.indptr).astype(float) ** 2).sum() * len(
        problem.settings.all_wavelengths
    ) <= _MOST_PAIRS:
        sums = out.beams  # split as well, the mode is more accurate far from its axis
    modes = sums.weights
    entries, total = out.weights.tocoo(), np.zeros((len(wavelengths), modes.shape[0]), complex)
    own = modes[entries.row].tocoo()
    source, segment, mode = entries.row[own.row], entries.col[own.row], own.col
    tilt = np.linalg.norm(out.segments.direction[segment] + sums.direction[mode], axis=1)
    met = np.flatnonzero(tilt < out.cones[segment] + _DARK**0.5 * max(wavelengths) / (np.pi * sums.waist[mode]))
    for part in np.array_split(met, 1 + len(met) * len(wavelengths) // _VALUES_IN_MEMORY):
        k, (strength, curvature) = 2 * np.pi / np.array(wavelengths)[:, None], out.at(segment[part], wavelengths)
        axis, segments = sums.direction[mode[part]], out.segments.take(segment[part])
        offset, frame = segments.origin - sums.focus[mode[part]], segments.frame[:, :sides]
        along, kappa = np.sum(offset * axis, axis=1), 2 / (k * sums.waist[mode[part]] ** 2)
        across, growth = offset - along[:, None] * axis, 1 + 1j * kappa * along
        bend = 1j * kappa / growth  # of the mode's wavefront, which is Gaussian on the plane across the segment too
        slope = np.einsum("nix,nx->ni", frame, axis) + bend[..., None] * np.einsum("nix,nx->ni", frame, across)
        path, curvature = (
            along + bend * np.square(across).sum(axis=1) / 2,
            curvature + bend[..., None, None] * np.eye(sides),
        )
        values = strength * growth ** (-sides / 2) * _gaussian_integral(k, curvature, slope, path)
        values *= sums.retuned(mode[part], wavelengths, problem.settings)
        weights = entries.data[own.row[part]] * own.data[part]
        total += values @ csr_array((weights, (np.arange(len(part)), source[part])), (len(part), total.shape[1]))
    return total


class _Leaving:
    """The segments that go on to infinity, and the sources' weights on them."""

    def __init__(self, problem: Problem, sums: BeamletSums, order: Order):
        settings = self._settings = problem.settings
        beams = self.beams = sums.split(order, settings)
        whole = trace_beamlets(beams, problem, for_mean=True)
        segments = self.segments = whole.take(np.flatnonzero(whole.leaves & (whole.gain != 0)))
        self.weights, self._waist = beams.weights[:, segments.beamlet], beams.waist[segments.beamlet]
        radii = squared_radii(segments, self._waist, max(settings.all_wavelengths), settings.dimension)
        self.cones = np.sqrt(_DARK * radii[:, 2])

    def at(self, rows: Array, wavelengths: Sequence[float]) -> tuple[Array, Array]:
        """Wavelengths x rows: the field at each segment's origin, and the matrix of its complex curvature."""
        segments, first, sides = self.segments.take(rows), self._settings.wavelength, self._settings.dimension - 1
        column = np.array(wavelengths)[:, None]
        (x, s), (x_first, _) = (segments.matrices(own / (np.pi * self._waist[rows] ** 2)) for own in (column, first))
        turns = segments.path / column + segments.group_excess * (1 / column - 1 / first)
        depth = segments.optical_depth + segments.own_depth
        strength = segments.gain * np.sqrt(np.linalg.det(x_first) / np.linalg.det(x))
        strength *= np.exp(2j * np.pi * turns - depth / 2)
        strength *= self.beams.retuned(segments.beamlet, wavelengths, self._settings)
        curvature = (s @ np.linalg.inv(x))[..., :sides, :sides]
        return strength, (curvature + curvature.mT) / 2


def _at_points(problem: Problem, sums: BeamletSums, order: Order, wavelengths: Sequence[float]) -> Array:
    legs = TracedLegs(problem, sums, np.arange(len(problem.sources)), order, to_scatterers=False)
    return direct_field(problem, wavelengths, problem.views, legs, problem.settings.paired)


def _far_fields(problem: Problem, sums: BeamletSums, order: Order, wavelengths: Sequence[float]) -> Array:
    out, views, sides = _Leaving(problem, sums, order), problem.views.vectors, problem.settings.dimension - 1
    seen = KDTree(views).query_ball_point(out.segments.direction, np.minimum(out.cones, 1))
    segment, view = np.repeat(np.arange(len(seen)), list(map(len, seen))), np.concatenate([*seen, []]).astype(int)
    fields = []
    for wavelength in wavelengths:
        k, total = 2 * np.pi / wavelength, csr_array((len(seen), len(views)), dtype=complex)
        strength, curvature = (part[0] for part in out.at(np.arange(len(seen)), [wavelength]))
        for part in np.array_split(np.arange(len(view)), 1 + len(view) // _VALUES_IN_MEMORY):
            rows, towards = segment[part], views[view[part]]
            slope = -np.einsum("nix,nx->ni", out.segments.frame[rows, :sides], towards)
            cosine, height = (
                np.sum(part[rows] * towards, axis=1) for part in (out.segments.direction, out.segments.origin)
            )
            values = strength[rows] * cosine * _gaussian_integral(k, curvature[rows], slope, -height)
            total += csr_array((values, (rows, view[part])), total.shape)
        fields.append((out.weights @ total).diagonal() if problem.settings.paired else (out.weights @ total).toarray())
    return np.array(fields)


def _gaussian_integral(k: Any, curvature: Array, slope: Array, path: Array) -> Array:
    """Kirchhoff's factor times the integral of exp(ik (r^T curvature r / 2 + slope . r + path)) over r."""
    sides = slope.shape[-1]
    exponent = np.einsum("...i,...i->...", slope, np.linalg.solve(curvature, slope[..., None] + 0j)[..., 0]) / 2
    size = (2 * np.pi / k) ** (sides / 2) / np.sqrt(np.linalg.det(-1j * curvature))
    return -1j * kirchhoff_factor(k, sides + 1) * size * np.exp(1j * k * (path - exponent))


def _far_peaks(waist: Array, wavelength: float, dimension: int) -> Array:
    return kirchhoff_factor(2 * np.pi / wavelength, dimension) * (np.sqrt(np.pi) * waist) ** (dimension - 1)
