"""Narrow Gaussian beams in great numbers, of which wavefronts are made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.endpoints.beam.gaussian import GaussianBeams
from mi_speckle.endpoints.beam.launchers import shared_launchers
from mi_speckle.endpoints.beam.order import least_order
from mi_speckle.endpoints.beam.passing import PassingBeams
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.legs.interface import Legs
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Launchers
from mi_speckle.terms.connections import Connector


@dataclass(frozen=True, kw_only=True)
class Beamlets(GaussianBeams):
    pixels: Array | None = None  # each one's row and column, if they are an image's

    def take(self, rows: Array | slice) -> Beamlets:
        return replace(super().take(rows), pixels=None)

    def launchers(self, boundary: Boundary, settings: Settings) -> Launchers:
        return shared_launchers(self, np.ones(len(self)), boundary, settings)

    def choose_order(self, legs: Legs, starts: Connector, weights: Array) -> int:
        return least_order(legs, starts, weights, of_beamlets=True)

    def means(self, problem: Problem) -> Array:
        return PassingBeams(self, problem).at_views()

    def variables(self) -> dict[str, Any]:
        assert self.pixels is not None
        return super().variables() | {"source_row": self.pixels[:, 0], "source_column": self.pixels[:, 1]}
