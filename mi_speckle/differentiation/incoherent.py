"""The powers in sensors of many modes, differentiated. Each is a sum over whole paths, which have no legs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array
from mi_speckle.differentiation.modes import Backward, Forward
from mi_speckle.differentiation.variations import SCORE, gain_of
from mi_speckle.film.exposures import Exposures
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.path_sums import PathSums, frames_of

_VALUES_AT_ONCE = 2**19


@dataclass
class _Part:
    """The values of some paths in one variable."""

    name: str
    rows: Array
    gate: Array
    values: Array  # paths x frames
    lags: Array


class IncoherentSums:
    views_at_a_time = None

    def __init__(self, problem: Problem, groups: int, exposures: Exposures | None):
        settings, pairs = problem.settings, problem.pair_count
        self._settings, self._groups, self._pairs = settings, groups, pairs
        self._strengths = problem.pair_amplitudes**2
        self._variables = {variable.name: variable for variable in settings.variables if not variable.is_ratio}
        self._lags = {v.name: np.array([f.lag for f in frames_of(v, settings)]) for v in self._variables.values()}
        if exposures is not None:
            self._lags["exposed"] = exposures.lags
        gates = {name: settings.axis_sizes["gate"] for name, variable in self._variables.items() if variable.is_gated}
        self.shapes: dict[str, tuple[int, ...]] = {
            name: (pairs, len(lags), gates.get(name, 1)) for name, lags in self._lags.items()
        }

    def rows_of(self, paths: PathSums, first_walk: int) -> tuple[slice, Array]:
        return slice(None), (first_walk + paths.walk) % self._groups

    def forward(self, mode: Forward, paths: PathSums, groups: Array, slopes: Array, sums: dict[str, Array]) -> None:
        for part in self._parts(paths, list(self._lags)):
            rows, total = part.rows, sums[part.name]
            shape = (self._groups, self._pairs, total.shape[-1])
            places = np.ravel_multi_index((groups[rows], paths.pair[rows], part.gate), shape)
            bins, bin_ = np.unique(places, return_inverse=True)
            group, pair, gate = np.unravel_index(bins, shape)
            gains = [1, *(self._gain(variation.channel, part.lags) for variation in mode.variations)]
            for number, (slope, gain) in enumerate(zip([np.ones(len(rows)), *slopes[:, rows]], gains, strict=True)):
                into_bins = csr_array((slope, (bin_, np.arange(len(rows)))), (len(bins), len(rows)))
                total[group, number, pair, :, gate] += into_bins @ part.values * gain

    def backward(self, mode: Backward, paths: PathSums, groups: Array, adjoints: dict[str, Array]) -> dict[str, Array]:
        """The weights on the paths, by channel. Each of ``adjoints`` has one row for each group, or one for all."""
        channels = {variation.channel: np.zeros(len(groups)) for variation in mode.variations}
        for part in self._parts(paths, list(adjoints)):
            adjoint = adjoints[part.name]
            on_paths = adjoint[groups[part.rows] % len(adjoint), paths.pair[part.rows], :, part.gate]
            weighted = on_paths.conj() * part.values
            for channel, total in channels.items():
                total[part.rows] += np.einsum("pf,f->p", weighted, self._gain(channel, part.lags)).real
        return channels

    def _gain(self, channel: str, lags: Array) -> Array:
        """For each lag t, the change of log(u(0) conj(u(t))) per unit of ``channel``, where u is a path's field."""
        return np.conj(gain_of(channel, lags, self._settings.wavelength)) * (2 if channel == SCORE else 1)

    def _parts(self, paths: PathSums, names: list[str]) -> Iterator[_Part]:
        edges = np.array(self._settings.gates)
        for name in names:
            rows, lags, variable = np.arange(len(paths.walk)), self._lags[name], self._variables.get(name)
            gate = np.zeros_like(rows)
            if variable is not None and variable.is_gated:
                gate = paths.gates(edges)
                rows = np.flatnonzero(gate >= 0)
            for some in np.array_split(rows, 1 + len(rows) * len(lags) // _VALUES_AT_ONCE):
                own = paths.take(some)
                values = own.factors(variable, self._settings) if variable else own.g1(lags, self._settings.wavelength)
                yield _Part(name, some, gate[some], values * (own.power * self._strengths[own.pair])[:, None], lags)
