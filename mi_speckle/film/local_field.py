"""A camera's movie, drawn from the intensity and g1 that each part of the image has.

Speckle is Gaussian, with the pupil's correlation between pixels and the local G1 between frames. So each frame begins
as white noise through the pupil, and the root of G1's matrix then mixes the frames, cell by cell.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft, ndimage, special

from mi_speckle.arrays import Array
from mi_speckle.film.powers import Powers
from mi_speckle.problem.problem import Problem


def lags_between(times: tuple[float, ...]) -> tuple[Array, Array]:
    """The distinct lags between any two times, from 0; and a times x times table of indices into those lags."""
    gaps = np.abs(np.subtract.outer(*[times or (0.0,)] * 2))
    _, first, number = np.unique(np.rint(gaps / (gaps.max() or 1) * 1e10), return_index=True, return_inverse=True)
    return gaps.ravel()[first], number.reshape(gaps.shape)


class LocalField(Powers):
    _without_errors = ("temporal_covariance",)

    def __init__(self, problem: Problem, seed: int):
        self._whole, inner, self._seed = problem.settings, problem.before_optics, seed
        self._pixels: Any = inner.views
        lags, self._lag_of = lags_between(self._whole.times)
        settings = replace(self._whole, integrator="speckle_cov", entries="diagonal", times=tuple(lags.tolist()))
        super().__init__(inner.with_ends(settings, inner.sources, inner.views))

    def details(self) -> dict[str, float]:
        return {"local_cell": self._pixels.cell}

    def results(self) -> dict[str, Array]:
        statistics, cells, cell = super().results(), self._pixels.cells, self._pixels.cell
        variance, error = statistics["variance"], statistics["variance_stderr"]
        height, width = self._pixels.camera.grid.shape
        rows, columns = np.indices((height, width))
        owner = (rows // cell * cells[1] + columns // cell).ravel()
        in_cells = (np.stack([rows, columns]) + 0.5) / cell - 0.5
        smooth = ndimage.map_coordinates(variance.reshape(cells), in_cells, order=1, mode="nearest")
        rng = np.random.default_rng(self._seed)
        field = np.stack([self._through_pupil(rng) for _ in range(self._whole.realizations)])
        pixels_of = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
        for pixels, root in zip(pixels_of, self._roots(statistics["temporal_covariance"], variance), strict=True):
            field[:, :, pixels] = root @ field[:, :, pixels]
        field *= np.sqrt(smooth.ravel(), dtype=np.float32)
        terms = np.square(variance[error > 0] / error[error > 0])
        return {
            "field": field,
            "effective_terms": np.array([np.median(terms) if len(terms) else 0.0]),
            "variance": variance[owner],
            "variance_stderr": error[owner],
        }

    def _roots(self, covariances: Array, variance: Array) -> Iterator[Array]:
        """For each cell, the Hermitian square root of g1's matrix. That root changes little between cells."""
        times = np.array(self._whole.times or (0.0,))
        is_later = times[None, :] >= times[:, None]
        for g1 in (covariances / np.where(variance > 0, variance, 1)).T.astype(np.complex64):
            values, vectors = np.linalg.eigh(np.where(is_later, g1[self._lag_of], g1[self._lag_of].conj()))
            yield (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T

    def _through_pupil(self, rng: np.random.Generator) -> Array:
        """Random fields, frames x pixels, of variance 1 and with Airy's correlation. A margin keeps the edges apart."""
        camera, frames = self._pixels.camera, len(self._lag_of)
        scale = 2 * np.pi * camera.numerical_aperture / self._whole.wavelength
        steps = [scale * pitch for pitch in camera.pitch[::-1]]
        sizes = [
            fft.next_fast_len(n + min(4 * n, int(40 / step))) for n, step in zip(camera.grid.shape, steps, strict=True)
        ]
        y, x = (fft.fftfreq(size, 1 / size) * step for size, step in zip(sizes, steps, strict=True))
        distance = np.maximum(np.hypot(y[:, None], x), 1e-9)
        spectrum = np.maximum(fft.fft2(2 * special.j1(distance) / distance).real, 0)
        pupil = np.sqrt(spectrum / spectrum.mean() / 2).astype(np.float32)
        height, width = camera.grid.shape
        noises = (rng.standard_normal((*sizes, 2), np.float32).view(np.complex64)[..., 0] for _ in range(frames))
        return np.stack([fft.ifft2(noise * pupil, norm="ortho")[:height, :width].ravel() for noise in noises])
