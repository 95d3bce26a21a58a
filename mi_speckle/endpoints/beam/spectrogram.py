"""Rays of a wavefront's images, for sensors that add powers.

An image is cut into overlapping windows. The Fourier transform of each gives the power by pixel and by frequency
together: the spectrogram, or Husimi function. On a plane, the pixel is a ray's place and the frequency its direction.
In a pupil it is the other way round.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft2, fftfreq, ifft2

from mi_speckle.arrays import Array, Column, power, upload_vectors
from mi_speckle.endpoints.beam.mixtures import Mixtures
from mi_speckle.errors import warn
from mi_speckle.geometry.sampling import RowSampler
from mi_speckle.paths.free_waves import FreeRays, rays_of
from mi_speckle.paths.guiding.diffusion import coefficients_at
from mi_speckle.paths.guiding.first_collisions import first_collisions
from mi_speckle.paths.probe import emitter_of
from mi_speckle.problem.problem import Problem
from mi_speckle.run.flaws import warn_of_limits

# The standard deviations by which a window of W pixels blurs: times W in pixels, and over W in cycles per pixel.
_PIXEL_BLUR, _FREQUENCY_BLUR = 0.23, 0.58
_NOTABLE_BLUR = 0.2  # transport lengths
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True, kw_only=True)
class MixedImages(Mixtures):
    """Sums of the beamlets of one grid of pixels. The layout is as in ``Images``."""

    across: Array
    step: float
    is_pupil: bool
    spot: float


def _window(images: MixedImages, problem: Problem) -> tuple[int, float, float]:
    """The even width in pixels that blurs least where the light first scatters, that blur, and the transport length."""
    rays, pixels = FreeRays(images.take(slice(1)).reversed(), problem), images.beamlets.pixels
    lit, distance, transport = first_collisions(problem, emitter_of(rays), rays)[0], 0.0, np.inf
    if lit is not None:
        transport = 1 / max(np.median(coefficients_at(problem, lit.points)[3]), 1e-30)
        distance = np.median(np.abs((lit.points - images.focus[0]) @ images.vectors[0]))
    distance += min(transport, problem.boundary.clear_radius)
    by_pixel = _PIXEL_BLUR * images.step * (distance if images.is_pupil else 1)
    by_frequency = _FREQUENCY_BLUR * problem.settings.wavelength / images.step * (1 if images.is_pupil else distance)
    width = max(4, 2 * round(min(np.sqrt(by_frequency / by_pixel), np.ptp(np.asarray(pixels), axis=0).max()) / 2))
    return width, float(np.hypot(by_pixel * width, by_frequency / width)), transport


def _orders(size: int, spot: float) -> tuple[Array, Array]:
    """For each frequency of a transform: those of its diffraction orders, and a Gaussian pixel's power in each."""
    frequencies = fftfreq(size)[:, None] + np.arange(-np.ceil(1 / spot), np.ceil(1 / spot) + 1)
    return frequencies, np.sqrt(2 * np.pi) * spot * np.exp(-2 * (np.pi * spot * frequencies) ** 2)


@rays_of.register(MixedImages)
class _SpectrogramRays:
    def __init__(self, images: MixedImages, problem: Problem):
        width, pixels = _window(images, problem)[0], np.asarray(images.beamlets.pixels)
        # The margin holds the spots' tails. The squares of the half-overlapping sine windows add up to 1 within it.
        hop, margin = width // 2, int(np.ceil(2 * images.spot))
        pixels = pixels - pixels.min(axis=0) + hop + margin
        counts = (pixels.max(axis=0) + margin) // hop + 1
        shape, taper = (counts + 1) * hop, np.sin(np.pi * (np.arange(width) + 0.5) / width)
        envelope = np.sqrt(np.outer(*(_orders(size, images.spot)[1].sum(axis=1) for size in shape)))
        table = np.empty((len(images), counts.prod() * width**2), np.float32)
        some = 1 + _ENTRIES_AT_ONCE // table.shape[1]
        for first in range(0, len(images), some):
            values = images.mixing[first : first + some].toarray() * images.beamlets.waist * np.sqrt(np.pi / 2)
            fields = np.zeros((len(values), *shape), complex)
            fields[:, pixels[:, 0], pixels[:, 1]] = values
            windows = sliding_window_view(ifft2(fft2(fields) * envelope), (width, width), (1, 2))[:, ::hop, ::hop]
            spectra = fft2(windows * np.outer(taper, taper), norm="ortho")
            table[first : first + some] = power(spectra).reshape(len(values), -1)
        self.powers, self._cells = table.sum(axis=1, dtype=float), RowSampler(table)
        frequencies, strengths = _orders(width, images.spot)
        self._orders, self._lowest = RowSampler(strengths + 1e-30), Column(mi.Float64, frequencies[:, 0])
        beamlet = images.beamlets.vectors[0] if images.is_pupil else images.beamlets.focus[0] - images.focus[0]
        first_window = images.across @ beamlet + (hop - 0.5 - pixels[0, ::-1]) * images.step
        self._start, self._centre, self._axis, self._middle, *self._across = (
            upload_vectors(row[None])
            for row in (
                first_window @ images.across,
                images.focus[0],
                images.vectors[0],
                problem.boundary.bounding_sphere[0],
                *images.across,
            )
        )
        sizes = hop * images.step, problem.settings.wavelength / images.step, problem.boundary.clear_radius
        self._hop, self._cycle, self._run_up = (dr.opaque(mi.Float64, float(size)) for size in sizes)
        self._is_pupil, self._width, self._columns = images.is_pupil, width, int(counts[1])

    def draw(self, image: mi.UInt32, rng: mi.PCG32) -> tuple[mi.Vector3d, mi.Vector3d, mi.Float]:
        width, cell = self._width, self._cells.sample(image, rng)
        windows = cell // width**2 % self._columns, cell // width**2 // self._columns
        pixel, frequency = mi.Vector3d(self._start), mi.Vector3d(0)
        for axis, window, number in zip(self._across, windows, (cell % width, cell // width % width), strict=True):
            cycles = self._lowest[number] + mi.Float64(self._orders.sample(number, rng))
            pixel += axis * self._hop * (mi.Float64(window) + rng.next_float64() - 0.5)
            frequency += axis * self._cycle * (cycles + (rng.next_float64() - 0.5) / width)
        place, tilt = (-frequency, pixel) if self._is_pupil else (pixel, frequency)
        cosine = dr.safe_sqrt(1 - dr.squared_norm(tilt))
        point, direction = self._centre + place, dr.normalize(self._axis * cosine + tilt)
        point -= direction * (dr.dot(point - self._middle, direction) + self._run_up)
        # A pupil's beamlets have the cosine in their waists.
        return point, direction, mi.Float(1 if self._is_pupil else cosine)

    def path_at(self, image: mi.UInt32, origin: mi.Vector3d, direction: mi.Vector3d) -> mi.Float64:
        """An image's phase delays nothing, so paths count from its plane, or from a pupil's focus."""
        if self._is_pupil:
            return dr.dot(origin - self._centre, direction)
        return dr.dot(origin - self._centre, self._axis) / dr.maximum(dr.dot(direction, self._axis), 1e-6)


@warn_of_limits.register(MixedImages)
def _warn_of_limits(images: MixedImages, problem: Problem) -> None:
    if not problem.adds_powers:
        warn_of_limits.dispatch(Mixtures)(images, problem)
        return
    _, blur, transport = _window(images, problem)
    if blur > _NOTABLE_BLUR * transport:
        warn(
            f"wavefront: its rays blur the light by {blur:.2g}, which is not small against the transport length of "
            f"{transport:.2g}. Views within a few such blurs of the light may be wrong. Give the image more pixels, "
            "and put its plane or focus near the surface."
        )
