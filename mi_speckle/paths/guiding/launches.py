"""Where guided photons begin. Of a plane wave's, most fall on that part of the bodies which matters to the views."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.ndimage import maximum_filter

from mi_speckle import tuning
from mi_speckle.arrays import Column, download, upload, upload_vectors
from mi_speckle.geometry.sampling import DiscreteSampler
from mi_speckle.paths.flight import Photon, flight_of, launched
from mi_speckle.paths.free_waves import FreeRays, rays_of
from mi_speckle.paths.guiding.guide import Guide
from mi_speckle.paths.probe import probe
from mi_speckle.problem.problem import Problem

_MOST_PATCHES = 2**17  # of all the waves' cross-sections


class GuidedLaunches:
    """Each source gets as many."""

    def __init__(self, problem: Problem, guide: Guide):
        sources = problem.sources
        self.rays, self._count = rays_of(sources, problem), len(sources)
        stand_ins = sources.nearest_among(sources.guiding_rows)
        self.tables = Column(mi.UInt32, guide.groups[stand_ins])
        is_endless = sources.centres is None and not sources.is_point.any()
        self._side = int((_MOST_PATCHES / len(sources)) ** 0.5) if is_endless else 0
        if self._side:
            patches = np.arange(len(sources) * self._side**2)
            probed = probe(problem.built(flight_of), self._emit, patches, mi.PCG32(patches.size))
            tables = self.tables[upload(mi.UInt32, patches // self._side**2)]
            importance = guide.importance_at(tables, mi.Vector3f(upload_vectors(probed.position)), None)
            found = np.where(probed.found, download(importance, patches.size), 0).astype(float)
            importances = maximum_filter(found.reshape(-1, self._side, self._side), (1, 3, 3)).reshape(len(sources), -1)
            importances = np.maximum(
                importances / np.maximum(importances.mean(axis=1, keepdims=True), 1e-300), tuning.DEFENSIVE_SHARE
            )
            importances /= importances.mean(axis=1, keepdims=True)
            self._sampler, self._weights = (
                DiscreteSampler(importances.ravel()),
                Column(mi.Float, 1 / importances.ravel()),
            )

    def draw(self, rng: mi.PCG32) -> tuple[mi.UInt32, mi.Vector3d, mi.Vector3d, mi.Float]:
        """A source, and its ray's origin, direction and weight."""
        if self._side:
            patch = self._sampler.sample(rng)
            return *self._through(patch, rng), self._weights[patch]
        source = rng.next_uint32() % dr.opaque(mi.UInt32, self._count)
        return source, *self.rays.draw(source, rng)

    def _emit(self, patch: mi.UInt32, rng: mi.PCG32) -> tuple[Photon, mi.Bool]:
        return launched(*self._through(patch, rng)[1:], rng), mi.Bool(True)

    def _through(self, patch: mi.UInt32, rng: mi.PCG32) -> tuple[mi.UInt32, mi.Vector3d, mi.Vector3d]:
        assert isinstance(self.rays, FreeRays)
        side = self._side
        place = [(mi.Float64(number % side) + rng.next_float64()) / side for number in (patch, patch // side)]
        origin, direction, _ = self.rays.draw(patch // side**2, rng, place)
        return patch // side**2, origin, direction
