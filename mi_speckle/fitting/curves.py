"""The kinds of curve that can be fitted. Each kind sets up a render and takes its model from the result."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import mitsuba as mi
import numpy as np
from scipy.spatial.transform import Rotation

from mi_speckle.arrays import Array, plane_basis, unit
from mi_speckle.differentiation.quantities import Quantity, Sums
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.fitting.measurements import Channels, Lags, read_measurement
from mi_speckle.fitting.models import Estimator, MeanOverViews, SquaredG1
from mi_speckle.fitting.titles import ANGLE, TIME
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source
from mi_speckle.reading import read_problem, read_sources


class Curve(ABC):
    """A measurement, in ``measured``, and the problem that renders its model, in ``problem``."""

    kind: ClassVar[str]
    quantity: ClassVar[str]  # the name of the rendered quantity
    axis: ClassVar[str]  # the name of the positions
    factor: ClassVar[str | None] = None  # the name of an unknown factor for each column, such as beta
    _position_words: ClassVar[str]
    _groups_needed: ClassVar[int] = 1  # a view has an estimate once this many groups of walks have reached it

    def __init__(
        self,
        scene: mi.Scene,
        sensor: mi.Sensor,
        settings: Settings,
        table: Any,
        error: float | None,
        channels: Channels | None = None,
        lags: Lags | None = None,
    ):
        whole, gates = self._column_count(scene, sensor, settings), max(len(settings.gates) - 1, 0)
        counts = (whole * gates, whole) if gates and self.axis == "lag" else (whole,)
        self.measured = read_measurement(self.kind, table, self._position_words, counts, error, channels, lags)
        self._check()
        is_gated = len(counts) > 1 and self.measured.values.shape[1] == counts[0]
        if is_gated:
            self.measured = self.measured.noting(f"the curves are those of {gates} gate{'s' * (gates > 1)} in turn")
        elif gates:
            remedy = f"give {counts[0]} columns, one for each gate" if len(counts) > 1 else "give g1 or g2"
            warn(f"The scene has gates, but the measured {self.kind} is fitted without them. To use them, {remedy}.")
        plain = replace(settings, times=(), wavelengths=(), exposures=(), output="auto", entries="diagonal")
        plain = replace(plain, gates=settings.gates if is_gated else (), target_error=None, time_limit=None)
        self.problem = self._problem(scene, sensor, plain)

    def has_free_factor(self, beta: float | None) -> bool:
        """Whether a factor is fitted for each column. ``beta`` is the value that the user gave, if any."""
        return self.factor is not None and (self.factor != "beta" or beta is None)

    def model(self, quantities: dict[str, Quantity]) -> MeanOverViews:
        """The estimator of this curve's model, built from the quantities of a render."""
        exponent = 2 if self.measured.was_squared else 1  # a column of K^2 is the mean of K^2
        return MeanOverViews(self._estimator(quantities), self._by_view, self._light, self._groups_needed, exponent)

    @abstractmethod
    def _by_view(self, estimates: Array) -> Array:
        """The estimates of the quantity, reshaped to estimates x positions x columns x views of a column."""

    def _estimator(self, quantities: dict[str, Quantity]) -> Estimator:
        return quantities[self.quantity]

    def _light(self, sums: Sums) -> Array:
        """The power that each group of walks has brought, as groups x columns x views of a column."""
        return sums["variance"].real.sum(axis=1)[:, None, None]

    def observed(self, model: Array, factors: Array) -> Array:
        """The values that an instrument would measure for a model, with one factor for each column."""
        return model

    def first_factors(self, model: Array) -> Array:
        """The starting value of the factor of each column."""
        return np.ones(model.shape[-1])

    @abstractmethod
    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem: ...

    def _column_count(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> int:
        """The number of curves that the scene gives, without gates."""
        return 1

    def _check(self) -> None:  # noqa: B027
        """Refuse a measurement that cannot be of this kind."""

    def _refuse_outside(self, low: float, high: float, remedy: str) -> None:
        """Refuse a measurement whose 10% or 90% quantile is out of range. A few noisy values may lie anywhere."""
        values = self.measured.values
        if not low <= np.quantile(values, 0.1) <= np.quantile(values, 0.9) <= high:
            raise SpeckleError(f"The measured {self.kind} runs from {values.min():.3g} to {values.max():.3g}. {remedy}")


class _OverTime(Curve):
    """A curve against lag or exposure, with a column for each (source, view) pair.

    For a grid of views, each source has one column, which is the mean over the grid. With gates, each column becomes
    one column for every gate.
    """

    _position_words = TIME
    axis = "lag"

    @property
    def _prefix(self) -> str:
        return "gated_" if self.problem.settings.gates else ""

    def _estimator(self, quantities: dict[str, Quantity]) -> Estimator:
        return quantities[self._prefix + self.quantity]

    def _by_view(self, estimates: Array) -> Array:
        return self._by_column(estimates, len(self._times))[:, np.searchsorted(self._times, self.measured.positions)]

    def _light(self, sums: Sums) -> Array:
        return self._by_column(sums[f"{self._prefix}variance"].real, 1)[:, 0]

    def _by_column(self, values: Array, times: int) -> Array:
        """The values reshaped from estimates x pairs x times x gates to estimates x times x columns x views."""
        columns, gates = self.measured.values.shape[1], max(len(self.problem.settings.gates) - 1, 1)
        apart = values.reshape(len(values), columns // gates, -1, times, gates)
        return apart.transpose(0, 3, 1, 4, 2).reshape(len(values), times, columns, -1)

    @property
    def _times(self) -> tuple[float, ...]:
        return tuple(np.union1d(0, self.measured.positions).tolist())

    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem:
        return read_problem(scene, sensor, replace(settings, times=self._times))

    def _column_count(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> int:
        return len(read_sources(scene)) * (1 if settings.paired or sensor.views.grid else len(sensor.views))

    def _check(self) -> None:
        positions = self.measured.positions
        if positions.min() < 0 or (self.axis == "exposure" and not positions.all()):
            raise SpeckleError(f"The measured {self.kind} has {self.axis} {positions.min():g}. Leave it out.")
        if self.kind == "g2":
            self._refuse_outside(
                0.8, 2.2, "It should fall from 1 + beta to 1. Divide it by the mean intensity squared."
            )
        else:
            self._refuse_outside(-0.2, 1.1, "It should fall from 1 to 0; if it is g2, fit it as that.")


class G1(_OverTime):
    """The field correlation against the lag."""

    kind = quantity = "g1"


class G2(_OverTime):
    """The intensity correlation g2 = 1 + beta <|g1|^2>.

    Siegert's relation holds for each view, and <> is their mean.
    """

    kind, quantity, factor = "g2", "temporal_covariance", "beta"
    _groups_needed = 2

    def observed(self, model: Array, factors: Array) -> Array:
        return 1 + factors * model

    def _estimator(self, quantities: dict[str, Quantity]) -> Estimator:
        return SquaredG1(self._prefix + self.quantity)


class Contrast(_OverTime):
    """The speckle contrast against the exposure, multiplied by sqrt(beta)."""

    kind = quantity = "contrast"
    axis, factor = "exposure", "beta"
    _groups_needed = 2

    def observed(self, model: Array, factors: Array) -> Array:
        return np.sqrt(factors) * model

    @property
    def _times(self) -> tuple[float, ...]:
        return tuple(np.unique(self.measured.positions).tolist())

    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem:
        return read_problem(scene, sensor, replace(settings, exposures=self._times))


class _OverAngle(Curve):
    """A curve against an angle. The table's angles replace the directions of the scene."""

    _position_words = ANGLE
    axis = "angle"

    def _by_view(self, estimates: Array) -> Array:
        return estimates[:, -len(self.measured.positions) :, None, None]

    @abstractmethod
    def _endpoints(self, sources: Source, views: Sensor) -> tuple[Source, Sensor]: ...

    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem:
        sources = read_sources(scene)
        if sensor.views.name != "farfield" or sources.is_point.any() or not sources.follows_its_vector:
            raise SpeckleError(f"A curve of {self.kind} is over directions. Give the scene planewave and farfield.")
        is_memory = self.kind == "memory"
        settings = replace(settings, paired=is_memory, entries="all" if is_memory else "diagonal")
        return read_problem(scene, sensor, settings, self._endpoints)


class Memory(_OverAngle):
    """The intensity correlation against the tilt of the source: the memory effect."""

    kind, quantity, axis = "memory", "intensity_correlation", "tilt"

    def _endpoints(self, sources: Source, views: Sensor) -> tuple[Source, Sensor]:
        source, view = sources.vectors[0], views.vectors[0]
        tilted = int(np.argmax(np.linalg.norm(sources.vectors - source, axis=1)))
        if tilted and len(sources) == len(views):
            turns = [np.cross(endpoints.vectors[0], endpoints.vectors[tilted]) for endpoints in (sources, views)]
            axes = np.array(turns) / np.linalg.norm(turns[0])
        elif abs(source @ view) > 1 - 1e-9:
            # In reflection, the view turns in the opposite sense.
            axes = np.outer([1, source @ view], _rotation_axis(source))
        else:
            raise SpeckleError(
                "memory: the view is not along the source. Give two pairs, to show how it follows a tilt."
            )
        tilts = np.append(0, self.measured.positions)
        return _rotated(sources, source, axes[0], tilts), _rotated(views, view, axes[1], tilts)

    def _check(self) -> None:
        self._refuse_outside(-0.2, 1.1, "Give the intensity correlation, which falls from 1 to 0.")


class Intensity(_OverAngle):
    """The intensity in absolute units, against the angle from the first source's direction."""

    kind, quantity = "intensity", "variance"
    _sign = 1

    def _endpoints(self, sources: Source, views: Sensor) -> tuple[Source, Sensor]:
        source, angles = sources.vectors[0], self.measured.positions
        return sources.take(slice(1)), _rotated(views, self._sign * source, _rotation_axis(source), angles)


class Cone(Intensity):
    """The intensity on any scale, against the angle from backscatter: the coherent backscattering cone."""

    kind, factor = "cone", "scale"
    _sign = -1

    def observed(self, model: Array, factors: Array) -> Array:
        return factors * model

    def first_factors(self, model: Array) -> Array:
        return np.abs(self.measured.values).sum(axis=0) / model.sum(axis=0)

    def _problem(self, scene: mi.Scene, sensor: mi.Sensor, settings: Settings) -> Problem:
        if not settings.reverse_paths or np.abs(self.measured.positions).min() > 90:
            raise SpeckleError("cone needs reverse_paths, and angles that are 0 at backscatter. Give those.")
        return super()._problem(scene, sensor, settings)


CURVES: dict[str, type[Curve]] = {curve.kind: curve for curve in (Memory, G1, G2, Contrast, Cone, Intensity)}


def _rotation_axis(direction: Array) -> Array:
    """A unit vector perpendicular to a direction: the nearest to y, unless the direction is almost along y."""
    return unit(np.eye(3)[1] - direction * direction[1]) if abs(direction[1]) < 0.99 else plane_basis(direction)[0]


def _rotated(endpoints: Any, direction: Array, axis: Array, degrees: Array) -> Any:
    """Copies of the first source or view, with ``direction`` rotated about ``axis`` by each angle."""
    vectors = Rotation.from_rotvec(np.radians(degrees)[:, None] * axis).apply(direction)
    return replace(endpoints.take(np.zeros(len(degrees), int)), vectors=vectors)
