"""From the far field in a camera's pupil to its image.

By Weyl's expansion, the field at p is i conj(c) times the integral of far field x e^(ik v.p) over the directions v.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.endpoints.camera.stops import pupil_of
from mi_speckle.mean.fourier import kirchhoff_factor
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.factors import Factors

_ENTRIES_IN_MEMORY = 2**22


class Lens:
    def __init__(self, problem: Problem):
        directions = problem.before_optics.views
        self._settings, self._sources, self._pupil = (
            problem.settings,
            len(problem.before_optics.sources),
            pupil_of(problem),
        )
        self._paths = (directions.vectors @ self._pupil.camera.centre).reshape(self._pupil.areas.shape)

    def image(self, far_fields: Array, wavelength: float) -> Array:
        """The last axis goes from the directions to the pixels."""
        grid, (x, y) = self._pupil.camera.grid, self._pupil.cosines
        weights, along_x, along_y = self._matrices(wavelength)
        pupils = far_fields.reshape(-1, len(y), len(x))
        images = np.zeros((len(pupils), *grid.shape), far_fields.dtype)
        lit = np.flatnonzero(pupils.any(axis=(1, 2)))
        for rows in np.array_split(
            lit, 1 + len(lit) * (weights.size + grid.x.size * grid.y.size) // _ENTRIES_IN_MEMORY
        ):
            halfway = ((pupils[rows] * weights).reshape(-1, len(x)) @ along_x).reshape(len(rows), len(y), len(grid.x))
            images[rows] = along_y @ halfway
        return images.reshape(*far_fields.shape[:-1], grid.x.size * grid.y.size)

    def pairs(self, far_fields: Array, wavelength: float) -> Array:
        """The last axis goes from sources x directions to the pairs."""
        rest = far_fields.shape[:-1]
        images = self.image(far_fields.reshape(*rest, self._sources, self._paths.size), wavelength)
        if self._settings.paired:
            return images.diagonal(axis1=-2, axis2=-1).copy()
        return images.reshape(*rest, self._sources * images.shape[-1])

    def terms(self, traced: Factors, wavelength: float) -> Factors:
        """With the pixels as their views."""
        view, single = self.image(traced.view, wavelength), self.pairs(traced.single, wavelength)
        return replace(traced, paired=self._settings.paired, view=view, single=single)

    def transposed(self, view: Array, single: Array, wavelength: float) -> tuple[Array, Array]:
        weights, along_x, along_y = self._matrices(wavelength)
        single = single[:, :, None] * np.eye(self._sources, dtype=np.float32) if self._settings.paired else single
        view, single = (
            along_y.T @ part.reshape(-1, *self._pupil.camera.grid.shape) @ along_x.T * weights
            for part in (view, single)
        )
        return view.reshape(-1, weights.size), single.reshape(-1, self._sources * weights.size)

    def _matrices(self, wavelength: float) -> list[Array]:
        """The weight of each direction, and the waves along x and y."""
        k, grid, (x, y) = 2 * np.pi / wavelength, self._pupil.camera.grid, self._pupil.cosines
        factor = 1j * np.conj(kirchhoff_factor(k, self._settings.dimension))
        weights = factor * self._pupil.areas * np.exp(1j * k * self._paths)
        waves = np.exp(1j * k * np.outer(x, grid.x)), np.exp(1j * k * np.outer(grid.y, y))
        return [part.astype(np.complex64) for part in (weights, *waves)]
