"""The kinds of curve that can be fitted. Each sets the scene up for its measurement, and reads its model off."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import mitsuba as mi
import numpy as np
from scipy.spatial.transform import Rotation

from mi_speckle.arrays import Array, plane_basis, unit
from mi_speckle.errors import SpeckleError
from mi_speckle.fitting.measurements import ANGLE, TIME, Measurement, read_measurement
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source
from mi_speckle.scene.reading import read_problem
from mi_speckle.scene.sources import read_sources


class Curve(ABC):
    """A curve may have an unknown factor for each column, such as beta."""

    kind: ClassVar[str]
    quantity: ClassVar[str]
    axis: ClassVar[str]  # the name of its positions
    factor: ClassVar[str | None] = None
    _titles: ClassVar[str]

    def __init__(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings, table: Any, error: float | None):
        self.measured = read_measurement(self.kind, table, self._titles, self._columns(scene, sensor, settings), error)
        self.measured = self._checked(self.measured)
        plain = replace(settings, times=(), wavelengths=(), gates=(), exposures=(), output="auto", entries="diagonal")
        self.problem = self._problem(scene, sensor, replace(plain, target_error=None, time_limit=None))

    @abstractmethod
    def model(self, estimates: Array) -> Array:
        """From some estimates of its quantity, or of its derivative, to as many of positions x columns."""

    def observed(self, model: Array, factors: Array) -> Array:
        return model

    def first_factors(self, model: Array) -> Array:
        return np.ones(model.shape[-1])

    @abstractmethod
    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem: ...

    def _columns(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> int:
        return 1

    def _checked(self, measured: Measurement) -> Measurement:
        return measured

    def _refuse_outside(self, values: Array, low: float, high: float, mend: str) -> None:
        """A few noisy values may lie anywhere."""
        if not low <= np.quantile(values, 0.1) <= np.quantile(values, 0.9) <= high:
            raise SpeckleError(f"The measured {self.kind} runs from {values.min():.3g} to {values.max():.3g}. {mend}")


class _OverTime(Curve):
    """A column for each (source, view) pair; for a grid of views, one for each source, which is their mean."""

    _titles = TIME
    axis = "lag"

    def model(self, estimates: Array) -> Array:
        by_column = estimates.reshape(len(estimates), self.measured.values.shape[1], -1, len(self._times))
        return by_column.mean(axis=2)[..., np.searchsorted(self._times, self.measured.positions)].swapaxes(1, 2)

    @property
    def _times(self) -> tuple[float, ...]:
        return tuple(np.union1d(0, self.measured.positions).tolist())

    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem:
        return read_problem(scene, sensor, replace(settings, times=self._times))

    def _columns(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> int:
        return len(read_sources(scene)) * (1 if settings.paired or sensor.views.grid else len(sensor.views))

    def _checked(self, measured: Measurement) -> Measurement:
        if measured.positions.min() < 0 or (self.axis == "exposure" and not measured.positions.all()):
            raise SpeckleError(f"The measured {self.kind} has {self.axis} {measured.positions.min():g}. Leave it out.")
        if self.kind != "g2":
            self._refuse_outside(measured.values, -0.2, 1.1, "It should fall from 1 to 0; if it is g2, fit it as that.")
        return measured


class G1(_OverTime):
    kind = quantity = "g1"


class G2(_OverTime):
    """By Siegert's relation. Correlators save it with or without its 1."""

    kind, quantity, factor = "g2", "g1", "beta"

    def observed(self, model: Array, factors: Array) -> Array:
        return 1 + factors * model**2

    def _checked(self, measured: Measurement) -> Measurement:
        is_titled_so = any(re.search(r"[-\u2212] *1\b", title) for title in measured.titles)
        values = measured.values + (is_titled_so or np.quantile(measured.values, 0.1) < 0.8)
        self._refuse_outside(
            values, 0.8, 2.2, "It should fall from 1 + beta to 1. Divide it by the mean intensity squared."
        )
        return super()._checked(replace(measured, values=values))


class Contrast(_OverTime):
    kind = quantity = "contrast"
    axis, factor = "exposure", "beta"

    def observed(self, model: Array, factors: Array) -> Array:
        return np.sqrt(factors) * model

    @property
    def _times(self) -> tuple[float, ...]:
        return tuple(np.unique(self.measured.positions).tolist())

    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem:
        return read_problem(scene, sensor, replace(settings, exposures=self._times))


class _OverAngle(Curve):
    """The table's angles take the place of the scene's directions."""

    _titles = ANGLE
    axis = "angle"

    def model(self, estimates: Array) -> Array:
        return estimates[:, -len(self.measured.positions) :, None]

    @abstractmethod
    def _ends(self, sources: Source, views: Sensor) -> tuple[Source, Sensor]: ...

    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem:
        sources = read_sources(scene)
        if sensor.views.name != "farfield" or sources.is_point.any() or not sources.follows_its_vector:
            raise SpeckleError(f"A curve of {self.kind} is over directions. Give the scene planewave and farfield.")
        is_memory = self.kind == "memory"
        settings = replace(settings, paired=is_memory, entries="all" if is_memory else "diagonal")
        return read_problem(scene, sensor, settings, self._ends)


class Memory(_OverAngle):
    kind, quantity, axis = "memory", "intensity_correlation", "tilt"

    def _ends(self, sources: Source, views: Sensor) -> tuple[Source, Sensor]:
        source, view = sources.vectors[0], views.vectors[0]
        tilted = int(np.argmax(np.linalg.norm(sources.vectors - source, axis=1)))
        if tilted and len(sources) == len(views):
            turns = [np.cross(ends.vectors[0], ends.vectors[tilted]) for ends in (sources, views)]
            axes = np.array(turns) / np.linalg.norm(turns[0])
        elif abs(source @ view) > 1 - 1e-9:
            axes = np.outer([1, source @ view], _across(source))  # in reflection the view is the mirror's
        else:
            raise SpeckleError(
                "memory: the view is not along the source. Give two pairs, to show how it follows a tilt."
            )
        tilts = np.append(0, self.measured.positions)
        return _turned(sources, source, axes[0], tilts), _turned(views, view, axes[1], tilts)

    def _checked(self, measured: Measurement) -> Measurement:
        self._refuse_outside(measured.values, -0.2, 1.1, "Give the intensity correlation, which falls from 1 to 0.")
        return measured


class Intensity(_OverAngle):
    """Absolute, by the angle from the first source's direction."""

    kind, quantity = "intensity", "variance"
    _sense = 1

    def _ends(self, sources: Source, views: Sensor) -> tuple[Source, Sensor]:
        source = sources.vectors[0]
        return sources.take(slice(1)), _turned(views, self._sense * source, _across(source), self.measured.positions)


class Cone(Intensity):
    """On any scale, by the angle from backscatter."""

    kind, factor = "cone", "scale"
    _sense = -1

    def observed(self, model: Array, factors: Array) -> Array:
        return factors * model

    def first_factors(self, model: Array) -> Array:
        return np.abs(self.measured.values).sum(axis=0) / model.sum(axis=0)

    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem:
        if not settings.reverse_paths or np.abs(self.measured.positions).min() > 90:
            raise SpeckleError("cone needs reverse_paths, and angles that are 0 at backscatter. Give those.")
        return super()._problem(scene, sensor, settings)


CURVES: dict[str, type[Curve]] = {curve.kind: curve for curve in (Memory, G1, G2, Contrast, Cone, Intensity)}


def _across(direction: Array) -> Array:
    """y, as far as it is across."""
    return unit(np.eye(3)[1] - direction * direction[1]) if abs(direction[1]) < 0.99 else plane_basis(direction)[0]


def _turned(ends: Any, direction: Array, axis: Array, degrees: Array) -> Any:
    vectors = Rotation.from_rotvec(np.radians(degrees)[:, None] * axis).apply(direction)
    return replace(ends.take(np.zeros(len(degrees), int)), vectors=vectors)
