"""The power in sensors of many modes, and its correlations and gates. Each walk is one sample for the errors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, power
from mi_speckle.film.batch_means import estimate
from mi_speckle.film.exposures import Exposures
from mi_speckle.film.film import Film
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.variables import VARIANCE
from mi_speckle.terms.path_sums import PathSums, frames_of

_VALUES_AT_ONCE = 2**19


class Powers(Film):
    """The film of a sensor of many modes. Each variable has a sum and a sum of squares, as pairs x gates x frames."""

    _without_errors: tuple[str, ...] = ()

    def __init__(self, problem: Problem, exposures: Exposures | None = None):
        settings = self._settings = problem.settings
        self._exposures = exposures
        # A power is the same in every frame, so only the first frame's is summed.
        self._variables = [variable for variable in settings.variables if variable.is_correlation or not variable.along]
        sums: dict[str, Array] = {"exposed": exposures.blank()} if exposures else {}
        for variable in self._variables:
            gates = settings.axis_sizes["gate"] if variable.is_gated else 1
            shape = (problem.pair_count, gates, len(frames_of(variable, settings)))
            sums |= {f"{variable.name}sum": np.zeros(shape, variable.dtype), f"{variable.name}squares": np.zeros(shape)}
        super().__init__(problem, sums, bytes_a_task=0)

    def _add(self, walks: range, chunks: Iterable[Any]) -> None:
        frames = len(self._settings.covariance_frames)
        for chunk in chunks:
            for paths in _whole_walks(chunk, _VALUES_AT_ONCE // frames):
                self._add_paths(paths)
            if self._exposures is not None:
                self._exposures.add(self._sums["exposed"], chunk, walks.start)

    def _add_paths(self, paths: PathSums) -> None:
        # A gated variable has the same factors as its ungated twin, so they are computed once.
        ungated = {variable: replace(variable, name="", is_gated=False) for variable in self._variables}
        factors = {twin: paths.factors(twin, self._settings) for twin in set(ungated.values())}
        whole = {variable.name: factors[twin] for variable, twin in ungated.items() if not variable.is_gated}
        self._tally(paths, np.zeros_like(paths.pair), whole)
        if gated := {variable.name: factors[twin] for variable, twin in ungated.items() if variable.is_gated}:
            self._tally(paths, paths.gates(np.array(self._settings.gates)), gated)

    def _tally(self, paths: PathSums, gate: Array, values: dict[str, Array]) -> None:
        """Adds each path's power times its ``values`` to the sums of its pair and gate. The gate -1 omits a path."""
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
        """The estimates by name, each with its frames first, then its gates, and the pairs last."""
        results = {}
        for variable in (variable for variable in self._settings.variables if not variable.is_ratio):
            shape = (*self._settings.sizes_of(variable), -1)
            estimates = self._estimate((variable if variable in self._variables else VARIANCE).name)
            for ending, part in zip(("", "_stderr"), estimates, strict=True):
                frames = len(frames_of(variable, self._settings))
                results[variable.name + ending] = np.repeat(part.T, frames // part.shape[2], axis=0).reshape(shape)
        return results | (self._exposures.results(self._sums["exposed"]) if self._exposures else {})

    def details(self) -> dict[str, float]:
        return self._exposures.details(self._sums["exposed"]) if self._exposures else {}

    def _estimate(self, name: str) -> tuple[Array, Array]:
        return estimate(self._sums[f"{name}sum"], self._sums[f"{name}squares"], self.samples, self.samples)


def _whole_walks(paths: PathSums, size: int) -> Iterator[PathSums]:
    """Splits ``paths`` into parts of about ``size`` paths, without splitting a walk."""
    starts = np.unique(np.searchsorted(paths.walk, paths.walk[:: max(size, 1)]))
    for start, stop in zip(starts, [*starts[1:], len(paths.walk)], strict=True):
        yield paths.take(slice(start, stop))
