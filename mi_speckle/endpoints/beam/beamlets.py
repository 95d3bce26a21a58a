"""Narrow Gaussian beams in great numbers, of which wavefronts are made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.calibration.leg_pilots import choose_order
from mi_speckle.endpoints.beam.gaussian import GaussianBeams
from mi_speckle.endpoints.beam.launchers import shared_launchers
from mi_speckle.endpoints.beam.order import least_order
from mi_speckle.endpoints.beam.passing import PassingBeams, mixed
from mi_speckle.endpoints.beam.traced import is_traced, sums_of
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.legs.interface import Legs
from mi_speckle.mean import unscattered
from mi_speckle.mean.beamlets import traced_mean
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Launchers, Source
from mi_speckle.terms.connections import Connector


@dataclass(frozen=True, kw_only=True)
class Beamlets(GaussianBeams):
    pixels: Array | None = None  # each one's row and column, if they are an image's
    mixing: csr_array | None = None  # sources x beamlets, if a field's sources are mixed from them afterwards

    def take(self, rows: Array | slice) -> Beamlets:
        return replace(super().take(rows), pixels=None, mixing=None)

    def launchers(self, boundary: Boundary, settings: Settings) -> Launchers:
        return shared_launchers(self, np.ones(len(self)), boundary, settings)

    def summed(self, amplitudes: Array) -> Array:
        return mixed(self.mixing, amplitudes.T[None])[0].T

    def walks_for_field(self, terms_wanted: float, terms_a_walk: Array) -> float:
        """An image's pixels are there to be added up, and each has too few of a pilot's walks to be judged alone."""
        if self.mixing is not None:
            return Source.walks_for_field(self, terms_wanted, terms_a_walk)
        return max(terms_wanted / len(self), min(terms_wanted, tuning.TERMS_FOR_AN_INPUT)) / terms_a_walk[-1]

    def variables(self) -> dict[str, Any]:
        assert self.pixels is not None
        return super().variables() | {"source_row": self.pixels[:, 0], "source_column": self.pixels[:, 1]}


@choose_order.register(Beamlets)
def order_of_beamlets(sources: Source, legs: Legs, starts: Connector, weights: Array) -> int:
    return least_order(legs, starts, weights, of_beamlets=True)


@unscattered.register(Beamlets)
def _unscattered(beamlets: Beamlets, problem: Problem) -> Array:
    if is_traced(problem):
        return traced_mean(problem, problem.built(sums_of))
    return PassingBeams(beamlets, problem).at_views()
