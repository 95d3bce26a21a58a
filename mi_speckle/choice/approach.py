"""The outcome of the choice, as plain data that checkpoints and workers can hold."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..model.problem import Problem
from ..transport.photons.layout import Layout
from ..transport.photons.transport import PhotonTransport
from ..transport.term_source import TermSource
from ..transport.transport import Transport


@dataclass(frozen=True)
class Photons:
    layout: Layout
    per_walk: int
    bias: float  # relative: the most that the pilot expects of the cones ...
    proven_bias: float  # ... and the least


@dataclass(frozen=True)
class Approach:
    reason: str
    photons: Photons | None = None  # None for legs

    @staticmethod
    def from_record(record: dict[str, Any]) -> Approach:
        photons = record["photons"]
        return Approach(record["reason"], photons and Photons(**photons | {"layout": Layout(**photons["layout"])}))

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def estimator(self) -> str:
        return "legs" if self.photons is None else "photons"

    @property
    def attributes(self) -> dict[str, Any]:
        """For a result."""
        attributes: dict[str, Any] = {"estimator": self.estimator, "estimator_reason": self.reason}
        if self.photons is not None:
            attributes["photons_per_walk"] = self.photons.per_walk
            attributes["cone_degrees"] = float(np.degrees(self.photons.layout.width))
            attributes["cone_bias"] = self.photons.bias
        return attributes

    def transport(self, problem: Problem) -> TermSource:
        if self.photons is None:
            return Transport(problem.before_lens)
        return PhotonTransport(problem.before_lens, self.photons.layout, self.photons.per_walk)
