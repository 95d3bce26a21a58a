"""The outcome of calibration, as plain data that checkpoints, workers and the repeats of a sweep reuse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, get_args, get_type_hints

import numpy as np

from mi_speckle.calibration import costs
from mi_speckle.estimators.next_event import LegTuning
from mi_speckle.estimators.photons.layout import Layout
from mi_speckle.legs.audit import Audit
from mi_speckle.problem.problem import Problem


@dataclass(frozen=True)
class Photons:
    layout: Layout
    per_walk: int
    bias: float  # relative: the most that the pilot expects of the cones ...
    proven_bias: float  # ... and the least


@dataclass(frozen=True)
class Approach:
    """The estimator. It has neither tuning where nothing scatters, or the sensor has many modes."""

    reason: str
    photons: Photons | None = None
    legs: LegTuning | None = None
    has_many_modes: bool = False

    @property
    def attributes(self) -> dict[str, Any]:
        """For a result."""
        audit = self.legs.audit if self.legs else Audit()
        attributes: dict[str, Any] = {"legs_checked": audit.checked, "legs_missed": audit.missed}
        name = "photons" if self.photons or self.has_many_modes else "legs"
        attributes |= {"estimator": name, "estimator_reason": self.reason}
        attributes["guided"] = int(self.has_many_modes or bool(self.legs and self.legs.is_guided))
        if self.photons is not None:
            attributes["photons_per_walk"] = self.photons.per_walk
            attributes["cone_degrees"] = float(np.degrees(self.photons.layout.width))
            attributes["cone_bias"] = self.photons.bias
        return attributes

    def seconds_a_walk(self, problem: Problem) -> float:
        """Roughly, without the cost of many sources or views."""
        inner = problem.before_optics
        if self.legs is not None:
            return costs.seconds_a_walk(inner, self.legs)
        return costs.seconds_a_photon(inner) * (self.photons.per_walk if self.photons else 1)


@dataclass(frozen=True)
class FieldPilot:
    samples: int  # enough for Gaussian speckle
    pixels_a_grain: float  # along the grid's worse axis; infinite without a grid
    effective_share: float = 1.0  # effective walks over walks


@dataclass(frozen=True)
class Batches:
    samples: int
    batch_size: int
    block_size: int  # walks in each of the blocks whose means give a covariance's errors; a timed batch has whole ones


@dataclass(frozen=True)
class Plan:
    """How a problem is rendered: by which estimator and sum, and with how many walks in which batches."""

    approach: Approach
    field: FieldPilot
    tiling: tuple[int, int] | None  # tiles along each side, and nodes in each; None for the direct sum
    batches: Batches
    is_separable: bool = False  # the tiling, or else it is a Fourier image's
    added_lags: int = 0  # for exposures, beyond the logarithmic ones

    @staticmethod
    def from_record(record: dict[str, Any]) -> Plan:
        """The converse of ``asdict``, after a trip through JSON."""
        return _restored(Plan, record)


def _restored(hint: Any, value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    kind = (get_args(hint) or (hint,))[0]
    return kind(**{name: _restored(get_type_hints(kind)[name], part) for name, part in value.items()})
