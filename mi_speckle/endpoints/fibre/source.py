"""The emitter ``fibersource``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.endpoints.fibre.tips import Tips, read_tips
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.properties import Reader
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source


@dataclass(frozen=True, kw_only=True)
class FibreSources(Tips, Source):
    def joined(self, parts: Sequence[Source]) -> Source:
        if any(not isinstance(part, FibreSources) or part.snaps != self.snaps for part in parts):
            raise SpeckleError(
                "fibersource is mixed with another kind of emitter, or only some have a direction. Render them apart."
            )
        lists = [field.name for field in fields(self) if isinstance(getattr(self, field.name), np.ndarray)]
        joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in lists}
        return FibreSources(**joined, snaps=self.snaps)

    def check(self, problem: Problem) -> None:
        if not problem.views.has_many_modes:
            raise SpeckleError(
                f"fibersource gives many modes and no single field, which {problem.views.name} needs. Use the sensor "
                "fiber, or the emitter gaussianbeam."
            )
        super().check(problem)

    def describe(self, settings: Settings, order: int | None) -> str:
        return f"sources: {len(self):,} fibres"


def read_fibre_sources(props: mi.Properties) -> FibreSources:
    reader = Reader(props)
    return read_tips(FibreSources, reader, reader.number("power", 1.0, above=0) ** 0.5)
