"""Phase functions of single particle types, which kernels evaluate and sample.

The normalised scattering amplitude s has the phase function |s|^2. Cosines are those of the scattering angle.
"""

from __future__ import annotations

from typing import Any, Protocol

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, download, index_within, plane_basis, unit, upload, upload_vectors
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.introspection import describe
from mi_speckle.media.amplitudes import ANGLES, INTERVALS, Amplitude, interval_masses

_ARRIVALS = unit(np.array([(0, 0, 1), (0.6, 0.3, -0.2), (-0.4, 0.8, 0.1)]))
_TOLERANCE = 0.01  # the error allowed in a phase function's integral, and in its differences between ``_ARRIVALS``


class AnalyticPhase(Protocol):
    """A phase function with a formula. Its amplitude s is the square root of its pdf."""

    def pdf(self, cosine: mi.Float) -> mi.Float:
        """The phase function |s|^2, which integrates to 1 over the sphere, or in 2D over the circle."""

    def sample(self, direction: mi.Vector3f, sample2: mi.Point2f) -> mi.Vector3f:
        """A new direction of travel with the density ``pdf``, from two uniform random numbers."""


class StockPhase:
    """One of Mitsuba's phase functions, in 3D."""

    def __init__(self, description: dict[str, Any]):
        self._phase = mi.load_dict(description)
        self._context = mi.PhaseFunctionContext(None)
        if "g" in description:
            # As a literal, each new value would compile every kernel anew.
            parameters = mi.traverse(self._phase)
            parameters["g"] = dr.opaque(mi.Float, description["g"])
            parameters.update()

    def pdf(self, cosine: mi.Float) -> mi.Float:
        outgoing = mi.Vector3f(dr.safe_sqrt(1 - cosine * cosine), 0, cosine)
        return self._phase.eval_pdf(self._context, _interaction(mi.Vector3f(0, 0, 1)), outgoing)[1]

    def sample(self, direction: mi.Vector3f, sample2: mi.Point2f) -> mi.Vector3f:
        return dr.normalize(self._phase.sample(self._context, _interaction(direction), 0.0, sample2)[0])

    def tabulated(self) -> Array:
        """The amplitude s at ``ANGLES``."""
        return np.sqrt(download(self.pdf(upload(mi.Float, np.cos(ANGLES))), len(ANGLES)))


class FlatHenyeyGreenstein:
    """Henyey-Greenstein on the circle, which is the wrapped Cauchy distribution."""

    def __init__(self, g: float):
        self._g = dr.opaque(mi.Float, g)
        self._peak, self._gap, self._ratio = (
            dr.opaque(mi.Float, value) for value in ((1 - g * g) / (2 * np.pi), (1 - g) ** 2, (1 - g) / (1 + g))
        )

    def pdf(self, cosine: mi.Float) -> mi.Float:
        return self._peak / (self._gap + 2 * self._g * (1 - cosine))

    def sample(self, direction: mi.Vector3f, sample2: mi.Point2f) -> mi.Vector3f:
        half_tangent = self._ratio * dr.tan(dr.pi * (sample2.x - 0.5))
        return rotate_in_plane(direction, 2 * dr.atan(half_tangent))


class TabulatedPhases:
    """Complex amplitudes at ``ANGLES``, with a row for each particle type."""

    def __init__(self, amplitudes: list[Array], dimension: int):
        self._dimension = dimension
        masses = np.array([interval_masses(values, dimension) for values in amplitudes])
        totals = masses.sum(axis=1, keepdims=True)
        normalised = np.array(amplitudes, complex) / np.sqrt(totals)
        self._values = Column(mi.Complex2f, normalised.ravel())
        padded = np.pad(masses / totals, ((0, 0), (1, 0)))
        self._cdf = Column(mi.Float64, np.cumsum(padded, axis=1).ravel())
        solid_angles = np.append(interval_masses(np.ones(len(ANGLES)), dimension), 1)
        self._pdfs = Column(mi.Float, (np.roll(padded, -1, axis=1) / solid_angles).ravel())

    def amplitude(self, row: mi.UInt32, cosine: mi.Float) -> mi.Complex2f:
        """The normalised amplitude s, interpolated linearly in the angle."""
        entry, within = self._locate(row, cosine)
        low = self._values[entry]
        return low + (self._values[entry + 1] - low) * within

    def pdf(self, row: mi.UInt32, cosine: mi.Float) -> mi.Float:
        """The exact density of the directions that ``sample`` returns."""
        return self._pdfs[self._locate(row, cosine)[0]]

    def sample(self, row: mi.UInt32, direction: mi.Vector3f, sample2: mi.Point2f) -> mi.Vector3f:
        """A new direction of travel. It is uniformly distributed within each interval of the table."""
        first, sample1 = row * len(ANGLES), mi.Float64(sample2.x)
        interval = mi.UInt32(
            dr.binary_search(0, INTERVALS - 1, lambda n: self._cdf[first + mi.UInt32(n) + 1] <= sample1)
        )
        low, high = self._cdf[first + interval], self._cdf[first + interval + 1]
        within, step = dr.clip(mi.Float((sample1 - low) / (high - low)), 0, 1), dr.pi / INTERVALS
        if self._dimension == 2:
            return rotate_in_plane(direction, dr.copysign((mi.Float(interval) + within) * step, sample2.y - 0.5))
        # sin^2(angle / 2) is linear in the cosine, and stays precise at small angles.
        haversine = dr.lerp(*(dr.sin((mi.Float(interval) + n) * (step / 2)) ** 2 for n in (0, 1)), within)
        sin, cos = dr.sincos(dr.two_pi * sample2.y)
        sideways = 2 * dr.safe_sqrt(haversine * (1 - haversine))
        return dr.normalize(
            mi.Frame3f(direction).to_world(mi.Vector3f(sideways * cos, sideways * sin, 1 - 2 * haversine))
        )

    def _locate(self, row: mi.UInt32, cosine: mi.Float) -> tuple[mi.UInt32, mi.Float]:
        """The table's entry below a scattering angle, and the fraction of the interval beyond that entry."""
        place = dr.safe_acos(cosine) * (INTERVALS / dr.pi)
        interval = index_within(place, INTERVALS)
        return row * len(ANGLES) + interval, place - mi.Float(interval)


def rotate_in_plane(direction: Any, angle: Any) -> Any:
    """A direction in the plane y = 0, rotated by an angle in radians from +z towards +x."""
    sin, cos = dr.sincos(angle)
    x, z = direction.x, direction.z
    return dr.normalize(type(direction)(cos * x + sin * z, 0, cos * z - sin * x))


def _interaction(direction: mi.Vector3f) -> mi.MediumInteraction3f:
    """Mitsuba's record of a collision, for light that travels in the given direction."""
    interaction = dr.zeros(mi.MediumInteraction3f)
    interaction.wi = -direction  # Mitsuba's wi points back along the ray
    interaction.sh_frame = mi.Frame3f(interaction.wi)
    return interaction


def tabulate_phase(phase: mi.PhaseFunction, owner: str, bounds: Array) -> Amplitude:
    """The amplitude of a user's phase function, which is the square root of its values at ``ANGLES``.

    The function is evaluated at several places and directions of arrival, and must not depend on either.
    """
    places = bounds[0] + np.array([[0.5], [0.2], [0.9]]) * (bounds[1] - bounds[0])
    first, *others = (_values(phase, arrival, place) for arrival, place in zip(_ARRIVALS, places, strict=True))
    name = f"{owner}: {describe(phase, 'phase')}"
    if not (np.isfinite(first).all() and first.min() >= 0):
        raise SpeckleError(f"{name} has values that are negative, NaN or infinite. Fix its eval_pdf.")
    if not all(interval_masses(np.abs(other - first) ** 0.5, 3).sum() <= _TOLERANCE for other in others):
        raise SpeckleError(
            f"{name} depends on more than the scattering angle, but particles must scatter alike from every side and "
            "in every place. Use one that does not, or blend several by a gridvolume."
        )
    total = interval_masses(first**0.5, 3).sum()
    if abs(total - 1) > _TOLERANCE:
        raise SpeckleError(f"{name} integrates to {total:.3g}. Scale it to 1, and give any absorption as the albedo.")
    return Amplitude(first**0.5)


def _values(phase: mi.PhaseFunction, arrival: Array, place: Array) -> Array:
    """A phase function at ``ANGLES``, for one place and one direction of arrival."""
    azimuths = 2.4 * np.arange(len(ANGLES))  # a different azimuth for each angle
    across = np.column_stack([np.cos(azimuths), np.sin(azimuths)]) @ plane_basis(arrival)
    outgoing = np.cos(ANGLES)[:, None] * arrival + np.sin(ANGLES)[:, None] * across
    interaction = _interaction(mi.Vector3f(upload_vectors(arrival[None])))
    interaction.p = mi.Point3f(upload_vectors(place[None]))
    value = phase.eval_pdf(mi.PhaseFunctionContext(None), interaction, mi.Vector3f(upload_vectors(outgoing)), True)[0]
    return download(mi.unpolarized_spectrum(mi.Spectrum(value))[0], len(ANGLES)).astype(float)
