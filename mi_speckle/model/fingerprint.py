"""A digest of everything that decides what a render converges to.

Checkpoints and results of earlier releases hold it, so it must not change for a scene that they could render:
a new parameter enters only when it differs from its default.
"""

from __future__ import annotations

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np

from .grids import Voxels

if TYPE_CHECKING:
    from .problem import Problem


def fingerprint(problem: Problem) -> str:
    digest, settings, boundary = hashlib.sha256(), problem.settings, problem.boundary

    def add(*items: Any) -> None:
        for item in items:
            if isinstance(item, Voxels):
                add(item.values, item.to_index, item.trilinear)
            elif item is None or isinstance(item, str):
                digest.update(repr(item).encode())
            else:
                values = np.asarray(item)
                # Nine digits: the last ones of a sine differ from one machine's library to the next.
                for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
                    scale = float(np.abs(part).max(initial=0)) or 1
                    digest.update(f"{values.shape}{scale:.8e}".encode())
                    digest.update(np.rint(part.astype(float) / scale * 2**30).astype("<i8").tobytes())

    add(settings.integrator, settings.wavelength, settings.dimension, settings.reverse_paths, settings.paired)
    add(settings.min_depth, settings.max_depth, settings.leg_threshold, settings.entries, settings.include_mean)
    for endpoints in (problem.sources, problem.views):
        add(endpoints.vectors, endpoints.is_point, endpoints.amplitude)
        if endpoints.waist is not None:
            add("beams", endpoints.waist, endpoints.focus)
        if endpoints.camera is not None:
            add("camera", endpoints.camera.numerical_aperture, endpoints.camera.grid.axes)
    add(boundary.faces.corners, boundary.faces.radius, boundary.faces.sides, boundary.faces.normals, boundary.indices)
    add(*(boundary.masks.triangles if boundary.masks else ()))
    if boundary.finishes:
        add("rough", boundary.faces.finish, *(part for rough in boundary.finishes for part in vars(rough).values()))
    for region in boundary.regions:
        add("region")
        if region.medium is not None:
            add(region.medium.sigma_t, region.medium.albedo, region.medium.bounds, region.medium.delay)
            for kind in region.medium.types:
                add(
                    kind.share,
                    *kind.share_grids,
                    *((kind.amplitude.values,) if kind.amplitude else kind.stock.values()),
                )
                if kind.motion:
                    add("motion", kind.motion.diffusion, kind.motion.velocity)
    for name, values in (("times", settings.times), ("wavelengths", settings.wavelengths)):
        if values:
            add(name, repr(values))
    return digest.hexdigest()[:32]
