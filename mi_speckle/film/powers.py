"""The power in sensors of many modes, and its correlations and gates. Each walk is one sample for the errors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, power
from mi_speckle.film.batch_means import estimate
from mi_speckle.film.exposures import Exposures
from mi_speckle.film.film import Film
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.path_sums import PathSums

_VALUES_AT_ONCE = 2**19
_MOST_PAIRS = 0.98  # the share whose error is reported; among thousands of pixels, a few are high by chance


class Powers(Film):
    """Each variable has a sum and its squares in the state, with the axes pair, gate and frame."""

    _without_errors: tuple[str, ...] = ()

    def __init__(self, problem: Problem, exposures: Exposures | None = None):
        settings, pairs = problem.settings, problem.pair_count
        self._wavelength, self._edges = settings.wavelength, np.array(settings.gates)
        self._lags, self._wavelengths = np.array(settings.times) - settings.times[:1], np.array(settings.wavelengths)
        self._exposures = exposures
        gates, frames = max(len(self._edges) - 1, 0), len(self._lags)
        shapes = {"variance": (1, 1), "temporal_covariance": (1, frames)}
        shapes |= {"spectral_covariance": (1, len(self._wavelengths))}
        shapes |= {"gated_variance": (gates, 1), "gated_temporal_covariance": (gates, frames)}
        self._names = [name for name, shape in shapes.items() if all(shape)]
        sums: dict[str, Array] = {"exposed": exposures.blank()} if exposures else {}
        for name in self._names:
            shape, kind = (pairs, *shapes[name]), complex if "covariance" in name else float
            sums |= {f"{name}sum": np.zeros(shape, kind), f"{name}squares": np.zeros(shape)}
        super().__init__(problem, sums, bytes_a_task=0)

    def _add(self, walks: range, chunks: Iterable[Any]) -> None:
        frames = 1 + len(self._lags) + len(self._wavelengths)
        for chunk in chunks:
            for paths in _whole_walks(chunk, _VALUES_AT_ONCE // frames):
                self._add_paths(paths)
            if self._exposures is not None:
                self._exposures.add(self._sums["exposed"], chunk, walks.start)

    def _add_paths(self, paths: PathSums) -> None:
        values = {"variance": np.ones((len(paths.walk), 1), np.float32)}
        if len(self._lags):
            values["temporal_covariance"] = paths.g1(self._lags, self._wavelength)
        if len(self._wavelengths):
            values["spectral_covariance"] = paths.spectral_phases(self._wavelengths)
        self._tally(paths, np.zeros_like(paths.pair), values)
        if len(self._edges):
            gated = {f"gated_{name}": value for name, value in values.items() if f"gated_{name}" in self._names}
            self._tally(paths, paths.gates(self._edges), gated)

    def _tally(self, paths: PathSums, gate: Array, values: dict[str, Array]) -> None:
        """A gate of -1 leaves a path out."""
        pairs, gates, _ = self._sums[f"{next(iter(values))}sum"].shape
        rows = np.flatnonzero(gate >= 0)
        samples, sample = np.unique((paths.walk * pairs + paths.pair)[rows] * gates + gate[rows], return_inverse=True)
        bins, bin_ = np.unique(samples % (pairs * gates), return_inverse=True)
        into_samples = csr_array((paths.power[rows], (sample, rows)), (len(samples), len(gate)))
        into_bins = csr_array((np.ones(len(samples)), (bin_, np.arange(len(samples)))), (len(bins), len(samples)))
        for name, value in values.items():
            if name in self._without_errors:
                in_one_step = (into_bins @ into_samples).astype(np.float32)
                self._sums[f"{name}sum"][bins // gates, bins % gates] += in_one_step @ value
                continue
            by_sample = into_samples @ value
            for part, summed in (("sum", by_sample), ("squares", power(by_sample))):
                self._sums[name + part][bins // gates, bins % gates] += into_bins @ summed

    def relative_error(self) -> float:
        variance, error = self._estimate("variance")
        return float((error[variance > 0] / variance[variance > 0]).max()) if variance.any() else np.inf

    def results(self) -> dict[str, Array]:
        """Each has its frames first, then its gates, and the pairs last."""
        results = {}
        for name in self._names:
            for ending, part in zip(("", "_stderr"), self._estimate(name), strict=True):
                kept = [axis for axis, has in ((0, "covariance"), (1, "gated")) if has not in name]
                results[name + ending] = np.ascontiguousarray(part.T.squeeze(tuple(kept)))
        for ending in ("", "_stderr") if len(self._wavelengths) else ():
            results[f"spectral_variance{ending}"] = np.tile(results[f"variance{ending}"], (len(self._wavelengths), 1))
        return results | (self._exposures.results(self._sums["exposed"]) if self._exposures else {})

    def details(self) -> dict[str, float]:
        if self._exposures is None:
            return {}
        errors = self._exposures.quadrature_errors(self._sums["exposed"])
        return {"exposure_lags": len(self._exposures.lags), "exposure_error": float(np.quantile(errors, _MOST_PAIRS))}

    def _estimate(self, name: str) -> tuple[Array, Array]:
        return estimate(self._sums[f"{name}sum"], self._sums[f"{name}squares"], self.samples, self.samples)


def _whole_walks(paths: PathSums, size: int) -> Iterator[PathSums]:
    """Parts of about that many paths."""
    starts = np.unique(np.searchsorted(paths.walk, paths.walk[:: max(size, 1)]))
    for start, stop in zip(starts, [*starts[1:], len(paths.walk)], strict=True):
        yield paths.take(slice(start, stop))
