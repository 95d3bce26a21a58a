"""The sensor ``fiber``. Each tip gives the scattered power that it takes in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import mitsuba as mi
import numpy as np

from mi_speckle.endpoints.fibre.intake import TipIntake
from mi_speckle.endpoints.fibre.tips import Tips, read_tips
from mi_speckle.endpoints.layouts import FilmSize
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import FEW_INTERFACES
from mi_speckle.inputs.properties import Reader
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Intake, Sensor
from mi_speckle.problem.settings import Settings

_WIDE_TIP = 0.1  # of the bodies' radius


@dataclass(frozen=True, kw_only=True)
class Fibres(Tips, Sensor):
    name = "fiber"

    def suited(self, settings: Settings) -> tuple[Sensor, Settings]:
        if settings.is_field:
            raise SpeckleError("fiber takes in many modes, so it has no single field. Use speckle_cov, or nearfield.")
        if settings.method == "legs":
            raise SpeckleError("method is legs, but none leads into a fiber. Set method to auto.")
        return self, replace(settings, entries="diagonal")  # different fibres are not correlated

    def intake(self, problem: Problem) -> Intake:
        return TipIntake(self, problem)

    def former_fault(self, problem: Problem) -> str | None:
        boundary = problem.boundary
        is_wide = self.inner_radius.any() or self.radius.max() > _WIDE_TIP * boundary.bounding_sphere[1]
        is_bent = boundary.faces.is_curved.any() or len(np.unique(boundary.faces.surface)) > FEW_INTERFACES
        return (
            "gave a ring or a wide tip on a curved surface too little light"
            if self.snaps and is_wide and is_bent
            else None
        )

    def describe(self, problem: Problem) -> str:
        line, centres = f"views: {len(self):,} fibres", problem.sources.centres
        if centres is None or not np.isfinite(centres[0]).all():
            return line
        distances = np.linalg.norm(self.places - centres[0], axis=1)
        return f"{line}, {distances.min():.4g} to {distances.max():.4g} from the first source"


def read_fibres(props: mi.Properties, film: FilmSize) -> Fibres:
    return read_tips(Fibres, Reader(props))
