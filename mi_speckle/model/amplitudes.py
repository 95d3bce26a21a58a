"""Scattering amplitudes as tables over the angle."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np

from ..arrays import Array
from .properties import Reader
from .tables import read_table

INTERVALS = 2**13
ANGLES = np.linspace(0, np.pi, INTERVALS + 1)
_COLUMN_NAMES = (("theta", "angle", "angles"), ("f", "amplitude", "real", "re"), ("imag", "im", "imaginary"))


@dataclass(frozen=True)
class Amplitude:
    """One particle type."""

    values: Array  # at ANGLES, on any scale
    share: float = 1.0  # of the scattering
    delay: float = 0.0  # Re dk / Im dk of a medium of these particles; 0 where the absolute phase is unknown
    albedo: float = 0.0  # the particle's own; 0 where it is unknown
    wavelength: float = 0.0  # in the host, for which it was worked out; 0 where that is unknown


def delay_of(forward: complex, dimension: int) -> float | None:
    """From the forward amplitude f(0); None if that would amplify the light."""
    dk = forward * (1 if dimension == 3 else np.exp(-0.25j * np.pi))
    return float(dk.real / dk.imag) if dk.imag > 0 else None


def interval_masses(values: Array, dimension: int) -> Array:
    """The integral of |f|^2 over the directions between neighbouring ANGLES."""
    power = np.abs(values) ** 2
    return (
        (power[1:] + power[:-1]) / 2 * (-2 * np.pi * np.diff(np.cos(ANGLES)) if dimension == 3 else 2 * np.diff(ANGLES))
    )


class AmplitudeTable:
    """The parameters of the ``amplitude_table`` plugin."""

    def __init__(self, props: mi.Properties):
        reader = self._reader = Reader(props)
        if "unit" not in reader:
            raise reader.error('unit is missing. Say what the angles are in: "degrees" or "radians".')
        unit = reader.choice("unit", "degrees", "radians")
        if reader.one_of("filename", "angles") == "angles":
            columns = [reader.numbers(key).ravel() for key in ("angles", "real", "imag") if key in reader]
            if len(columns) < 2 or len({len(column) for column in columns}) > 1:
                raise reader.error("angles, real and imag differ in length. Give a value for every angle.")
            table = np.column_stack(columns)
        else:
            table = read_table(reader.path("filename"), _COLUMN_NAMES, (2, 3), reader.layout())
        angles, values = table[:, 0].real, table[:, 1] + (1j * table[:, 2] if table.shape[1] == 3 else 0j)
        if not values.any():
            raise reader.error("the amplitude is 0 at every angle. Give the particle's amplitude.")
        values = values.conj() if reader.flag("conjugate", False) else values
        self._values = self._resample(angles * (np.pi / 180 if unit == "degrees" else 1), values, unit)
        self._absolute = reader.flag("absolute_phase", bool(values.imag.any()))

    def amplitudes(self, dimension: int) -> list[Amplitude]:
        delay = delay_of(self._values[0], dimension) if self._absolute else 0.0
        if delay is None:
            raise self._reader.error(
                f"the forward amplitude {self._values[0]:.3g} breaks the optical theorem in {dimension}D. "
                "Set conjugate to true if the table is for a time factor e^(+iwt), "
                "or absolute_phase to false if its phase is arbitrary."
            )
        return [Amplitude(self._values, delay=delay)]

    def preview(self) -> list[Amplitude]:
        return [Amplitude(self._values)]

    def _resample(self, angles: Array, values: Array, unit: str) -> Array:
        steps = np.diff(np.sort(angles))
        if len(angles) < 3 or not steps.all():
            raise self._reader.error("it needs three or more angles, each given once. Mend the table.")
        span, slack = np.ptp(angles), 1.01 * min(steps.max(), np.radians(10))
        is_half = abs(angles.min()) <= slack and abs(angles.max() - np.pi) <= slack
        if not (is_half or -1e-3 <= 2 * np.pi - span <= slack):
            raise self._reader.error(
                f"read as {unit}, its angles run from {np.degrees(angles.min()):g} to {np.degrees(angles.max()):g} "
                "degrees. Check unit, and cover 0 to 180 degrees or the full circle."
            )
        if is_half:
            angles, values = np.append(angles, -angles), np.tile(values, 2)
        one_way, other_way = (np.interp(sign * ANGLES, angles, values, period=2 * np.pi) for sign in (1, -1))
        if np.linalg.norm(one_way - other_way) > 0.02 * np.linalg.norm(one_way):
            raise self._reader.error(
                "the amplitude differs between the two halves of the circle, but particles must scatter alike to "
                "both sides. Give 0 to 180 degrees only."
            )
        return (one_way + other_way) / 2 / np.abs(values).max()
