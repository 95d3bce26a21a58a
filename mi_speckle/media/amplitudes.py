"""Scattering amplitudes as tables over the angle."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import warn
from mi_speckle.inputs.properties import Reader
from mi_speckle.media.amplitude_columns import RADIANS_PER, Samples, read_samples

INTERVALS = 2**13
ANGLES = np.linspace(0, np.pi, INTERVALS + 1)
# What a table may hold, with the time factor e^(-iwt) and with its conjugate.
_CONVENTIONS = {
    "f": ("f itself with the time factor e^(-iwt)", "f with e^(+iwt)"),
    "-f": ("f of the opposite sign with e^(-iwt)", "f of the opposite sign with e^(+iwt)"),
    "S": ("a Mie code's S with e^(-iwt), as Bohren and Huffman's", "a Mie code's S with e^(+iwt), as miepython's"),
}


@dataclass(frozen=True)
class Amplitude:
    """The scattering amplitude of one particle type.

    Attributes:
        values: The complex amplitude f at ``ANGLES``, on any scale.
        share: The fraction of the scattering that is due to this type.
        delay: Re dk / Im dk, where dk is the change of the wavenumber in a medium of these particles; 0 if the absolute
            phase is unknown.
        albedo: The albedo of a single particle; 0 if it is unknown.
        wavelength: The wavelength in the host for which f was computed, in scene units; 0 if it is unknown.
    """

    values: Array
    share: float = 1.0
    delay: float = 0.0
    albedo: float = 0.0
    wavelength: float = 0.0


def delay_of(forward: complex, dimension: int) -> float | None:
    """Re dk / Im dk of a medium, from its particles' forward amplitude f(0); None if f(0) would amplify light."""
    dk = forward * (1 if dimension == 3 else np.exp(-0.25j * np.pi))
    return float(dk.real / dk.imag) if dk.imag > 0 else None


def interval_masses(values: Array, dimension: int) -> Array:
    """The integral of |f|^2 over the directions between neighbouring ANGLES."""
    power = np.abs(values) ** 2
    solid_angles = -2 * np.pi * np.diff(np.cos(ANGLES)) if dimension == 3 else 2 * np.diff(ANGLES)
    return (power[1:] + power[:-1]) / 2 * solid_angles


class AmplitudeTable:
    """The parameters of the ``amplitude_table`` plugin."""

    def __init__(self, props: mi.Properties):
        reader = self._reader = Reader(props)
        samples = self._samples = (
            _read_lists(reader) if reader.one_of("filename", "angles") == "angles" else _read_file(reader)
        )
        unit = _angle_unit(reader, samples)
        if not samples.values.any():
            raise reader.error("the amplitude is 0 at every angle. Give the particle's amplitude.")
        self._conjugate = reader.flag("conjugate", False)
        self._convention = reader.choice("convention", *_CONVENTIONS)
        self._states_convention = "convention" in reader  # Mitsuba frees the properties after loading
        values = samples.values.conj() if self._conjugate else samples.values
        self._values = self._resample(samples.angles * RADIANS_PER[unit], values, unit)
        self._absolute = reader.flag("absolute_phase", bool(values.imag.any()))
        if samples.is_modulus and (self._absolute or self._states_convention):
            raise reader.error("its table holds no phase. Remove absolute_phase and convention.")

    def amplitudes(self, dimension: int) -> list[Amplitude]:
        """The table's one particle type, for a speckle render in the given dimension."""
        if self._samples.has_two_polarisations and dimension == 2:
            warn(
                f"{self._reader.name}: two polarisations are averaged as for a sphere. For a cylinder keep the one "
                'with the electric field along the axis, and call the other "skip" in columns.'
            )
        values = _as_f(self._values, self._convention, dimension)
        if not self._absolute:
            return [Amplitude(values)]
        if self._samples.is_mie_s and not self._states_convention:
            raise self._reader.error(
                f"its titles name the S of a Mie code, but convention is missing. {self._choices(dimension)}"
            )
        delay = delay_of(values[0], dimension)
        if delay is None:
            raise self._reader.error(
                f"the forward amplitude {values[0]:.3g} breaks the optical theorem in {dimension}D. "
                f"{self._choices(dimension)}"
            )
        return [Amplitude(values, delay=delay)]

    def preview(self) -> list[Amplitude]:
        """The table's one particle type for Mitsuba's integrators, which ignore its phase."""
        return [Amplitude(self._values)]

    def _choices(self, dimension: int) -> str:
        """Advice that lists the conventions under which the table obeys the optical theorem.

        They give different delays, so none is recommended.
        """
        written = self._values[:1].conj() if self._conjugate else self._values[:1]
        choices = [
            f'convention "{convention}" and conjugate {str(conjugate).lower()} for {description}'
            for convention, descriptions in _CONVENTIONS.items()
            for conjugate, description in zip((False, True), descriptions, strict=True)
            if delay_of(_as_f(written.conj() if conjugate else written, convention, dimension)[0], dimension)
            is not None
        ]
        arbitrary = "absolute_phase to false if its phase is arbitrary, which leaves out the delay."
        if not choices:
            return f"Set {arbitrary}"
        return (
            "The numbers cannot tell which of these the table holds, so look it up at its source, and set "
            f"{'; or '.join(choices)}. Or set {arbitrary}"
        )

    def _resample(self, angles: Array, values: Array, unit: str) -> Array:
        """The values interpolated at ``ANGLES``, and scaled to a largest modulus of 1."""
        steps = np.diff(np.sort(angles))
        if len(angles) < 3 or not steps.all():
            raise self._reader.error("it needs three or more angles, each given once. Fix the table.")
        span, slack = np.ptp(angles), 1.01 * min(steps.max(), np.radians(10))
        is_half = abs(angles.min()) <= slack and abs(angles.max() - np.pi) <= slack
        if not (is_half or -1e-3 <= 2 * np.pi - span <= slack):
            raise self._reader.error(
                f"read as {unit}, its angles run from {np.degrees(angles.min()):g} to {np.degrees(angles.max()):g} "
                "degrees. Check unit, and cover 0 to 180 degrees or the full circle."
            )
        if is_half:
            angles, values = np.append(angles, -angles), np.tile(values, 2)
        upper_half, lower_half = (np.interp(sign * ANGLES, angles, values, period=2 * np.pi) for sign in (1, -1))
        if np.linalg.norm(upper_half - lower_half) > 0.02 * np.linalg.norm(upper_half):
            raise self._reader.error(
                "the amplitude differs between the two halves of the circle, but particles must scatter alike to "
                "both sides. Give 0 to 180 degrees only."
            )
        return (upper_half + lower_half) / 2 / np.abs(values).max()


def _read_lists(reader: Reader) -> Samples:
    columns = [reader.numbers(key).ravel() for key in ("angles", "real", "imag") if key in reader]
    if "real" not in reader or len({len(column) for column in columns}) > 1:
        raise reader.error("angles, real and imag differ in length. Give a value for every angle.")
    return Samples(columns[0], columns[1] + (1j * columns[2] if len(columns) == 3 else 0j))


def _read_file(reader: Reader) -> Samples:
    phase_unit = reader.choice("phase_unit", *RADIANS_PER) if "phase_unit" in reader else ""
    return read_samples(reader.path("filename"), reader.layout(), reader.titles("columns"), phase_unit)


def _angle_unit(reader: Reader, samples: Samples) -> str:
    unit = reader.choice("unit", *RADIANS_PER) if "unit" in reader else samples.unit
    if not unit:
        raise reader.error('unit is missing. Say what the angles are in: "degrees" or "radians".')
    if samples.unit not in ("", unit) and not samples.are_cosines:
        raise reader.error(
            f"unit is {unit}, but the title of its angles says {samples.unit}. Remove unit, or fix the title."
        )
    return samples.unit or unit


def _as_f(values: Array, convention: str, dimension: int) -> Array:
    """A table's values converted to the amplitude f, up to a positive factor.

    A sphere has S = -i k f, and a cylinder has S = sqrt(pi k / 2) exp(-3i pi / 4) f.
    """
    if convention == "S":
        return values * (1j if dimension == 3 else np.exp(0.75j * np.pi))
    return -values if convention == "-f" else values
