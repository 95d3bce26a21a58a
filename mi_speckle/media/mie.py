"""Exact amplitudes of spheres (3D) and cylinders (2D), and the bulk parameters of a suspension of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import mitsuba as mi
import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.properties import Reader
from mi_speckle.media.amplitudes import ANGLES, Amplitude, delay_of

_SIZE_CLASSES = 25
_LARGEST_SIZE_PARAMETER = 400


@dataclass(frozen=True)
class Particle:
    """The exact scattering of one particle. In 2D, cross-sections are lengths and the volume is an area."""

    amplitude: Array  # f at ANGLES, in scene units
    scattering: float  # the scattering cross-section
    extinction: float
    volume: float


class MieParticles:
    """The parameters of the ``mie`` plugin."""

    def __init__(self, props: mi.Properties):
        reader = Reader(props)
        self.name = reader.name
        host = reader.number("medium_index", 1.0, above=0)
        self.wavelength_in_host = reader.number("wavelength", above=0) / host
        self._index = complex(reader.number("index", above=0), reader.number("absorption_index", 0.0)) / host
        if self._index.imag < 0 or self._index == 1:
            raise reader.error("index must differ from medium_index, and absorption_index be 0 or more.")
        self._radii, self._numbers = _read_sizes(reader)
        largest = 2 * np.pi * self._radii.max() / self.wavelength_in_host
        if largest > _LARGEST_SIZE_PARAMETER:
            raise reader.error(
                f"a radius is {largest / 2 / np.pi:.3g} wavelengths, too large to count as a point. "
                "Give radius and wavelength in the same, scene, units."
            )

    def particles(self, dimension: int) -> list[tuple[float, Particle]]:
        """For each size, its fraction of the number of particles and its scattering."""
        solve = sphere if dimension == 3 else cylinder
        k = 2 * np.pi / self.wavelength_in_host
        return [(n, solve(k, r, self._index)) for n, r in zip(self._numbers, self._radii.tolist(), strict=True)]

    def amplitudes(self, dimension: int) -> list[Amplitude]:
        particles = self.particles(dimension)
        total = sum(number * particle.scattering for number, particle in particles)
        return [
            Amplitude(
                p.amplitude,
                n * p.scattering / total,
                delay_of(p.amplitude[0], dimension) or 0.0,
                p.scattering / p.extinction,
                self.wavelength_in_host,
            )
            for n, p in particles
        ]

    def preview(self) -> list[Amplitude]:
        """The amplitudes for Mitsuba's integrators, which always render in 3D."""
        return self.amplitudes(3)


def bulk_parameters(
    phase: dict[str, Any] | mi.PhaseFunction, volume_fraction: float, *, dimension: int = 3, absorption: float = 0.0
) -> dict[str, float]:
    """``sigma_t`` and ``albedo`` of a suspension, ready to go into a medium's dict.

    Args:
        phase: A ``mie`` phase function, or its dict.
        volume_fraction: The share of the volume (in 2D, of the area) that the particles fill.
        dimension: 3 for spheres, 2 for cylinders.
        absorption: The host's own absorption coefficient, per scene unit.
    """
    model = getattr(mi.load_dict(phase) if isinstance(phase, dict) else phase, "model", None)
    if not isinstance(model, MieParticles):
        raise SpeckleError('bulk_parameters needs particles of a known size. Give it a phase of type "mie".')
    if not (0 < volume_fraction < 1 and 0 <= absorption < np.inf and dimension in (2, 3)):
        raise SpeckleError(
            "bulk_parameters: give a volume_fraction between 0 and 1, absorption >= 0, dimension 2 or 3."
        )
    if volume_fraction > 0.05:
        warn(
            f"At a volume fraction of {volume_fraction:g} particles no longer scatter independently; "
            "sigma_t is too high."
        )
    volume, scattering, extinction = sum(
        number * np.array([p.volume, p.scattering, p.extinction]) for number, p in model.particles(dimension)
    )  # type: ignore[misc]
    sigma_t = volume_fraction / volume * extinction + absorption
    return {"sigma_t": float(sigma_t), "albedo": min(1.0, float(volume_fraction / volume * scattering / sigma_t))}


@cache
def sphere(k: float, radius: float, index: complex) -> Particle:
    """Mie scattering by a sphere, for the wavenumber k in the host and a relative index.

    The scalar amplitude has the modulus of unpolarised light, and the phase of the perpendicular polarisation.
    """
    try:
        import miepython
    except ImportError:
        raise SpeckleError('mie needs miepython for spheres. Run `pip install miepython`, the "mie" extra.') from None
    x, angles = k * radius, np.linspace(0, np.pi, 181 + round(12 * k * radius))
    # miepython takes the index as n - ik, so its amplitudes are the conjugates of ours.
    s1, s2 = (np.conj(s) for s in miepython.S1_S2(index.conjugate(), x, np.cos(angles), norm="wiscombe"))
    s1, s2 = (CubicSpline(angles, s, bc_type="clamped")(ANGLES) for s in (s1, s2))
    amplitude = 1j / k * np.sqrt((np.abs(s1) ** 2 + np.abs(s2) ** 2) / 2) * np.exp(1j * np.angle(s1))
    extinction, scattering = (float(q) * np.pi * radius**2 for q in miepython.efficiencies_mx(index.conjugate(), x)[:2])
    return Particle(amplitude, scattering, extinction, 4 / 3 * np.pi * radius**3)


@cache
def cylinder(k: float, radius: float, index: complex) -> Particle:
    """Scattering by a cylinder with the electric field along its axis, for which the scalar theory is exact."""
    x = k * radius
    order = np.arange(int(x + 4 * x ** (1 / 3)) + 4)
    inner, inner_slope = special.jv(order, index * x), index * special.jvp(order, index * x)
    regular = inner_slope * special.jv(order, x) - inner * special.jvp(order, x)
    outgoing = inner_slope * special.hankel1(order, x) - inner * special.h1vp(order, x)
    t, twice = -regular / outgoing, np.where(order > 0, 2, 1)
    amplitude = np.sqrt(2 / (1j * np.pi * k)) * np.cos(np.outer(ANGLES, order)) @ (twice * t)
    return Particle(amplitude, 4 / k * twice @ np.abs(t) ** 2, -4 / k * twice @ t.real, np.pi * radius**2)


def _read_sizes(reader: Reader) -> tuple[Array, Array]:
    """The radii of the particles, and the fraction of the particles that has each radius."""
    if reader.one_of("radius", "radii") == "radii":
        radii = reader.numbers("radii").ravel()
        numbers = reader.numbers("weights").ravel() if "weights" in reader else np.ones(len(radii))
        if len(numbers) != len(radii) or radii.min() <= 0 or numbers.min() < 0 or not numbers.any():
            raise reader.error("give radii above 0, and for each a weight of 0 or more.")
        return radii[numbers > 0], numbers[numbers > 0] / numbers.sum()
    radius = reader.number("radius", above=0)
    if "spread" not in reader:
        return np.array([radius]), np.ones(1)
    # The radii are log-normal by number, with the mean ``radius`` and the coefficient of variation ``spread``.
    width, steps = np.sqrt(np.log1p(reader.number("spread", above=0) ** 2)), np.linspace(-4, 4, _SIZE_CLASSES)
    numbers = np.exp(-(steps**2) / 2)
    return radius * np.exp(width * steps - width**2 / 2), numbers / numbers.sum()
