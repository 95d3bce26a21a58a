"""A digest of everything that decides what a render converges to.

Checkpoints and results of earlier releases hold the digest, so it must stay the same for their scenes. A new parameter
enters only when it differs from its default. Where the digest of a scene has changed, ``io.former_releases`` computes
the old one.
"""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.media.grids import Voxels
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.settings import Settings


def fingerprint(settings: Settings, sources: Endpoints, views: Endpoints, boundary: Boundary) -> str:
    masks = boundary.masks
    # The masks' triangles form one sorted list, so it does not matter which masks were merged.
    rows = [np.concatenate(masks.triangles).reshape(-1, 9)] if masks else []
    ends = digest_of_ends(settings, sources, views)
    return digest_with_bodies(ends, settings, boundary, [part[np.lexsort(part.T)] for part in rows])


def digest_of_ends(settings: Settings, sources: Endpoints, views: Endpoints) -> Any:
    digest = hashlib.sha256()
    _add(digest, settings.integrator, settings.wavelength, settings.dimension, settings.reverse_paths, settings.paired)
    _add(digest, settings.min_depth, settings.max_depth)
    _add(digest, settings.leg_threshold, settings.entries, settings.include_mean)
    _add(digest, *sources.fingerprint_items, *views.fingerprint_items)
    return digest


def digest_with_bodies(digest: Any, settings: Settings, boundary: Boundary, masks: list[Array]) -> str:
    faces = boundary.faces
    _add(digest, faces.corners, faces.radius, faces.sides, faces.normals, boundary.indices, *masks)
    if boundary.finishes:
        _add(digest, "rough", faces.finish, *(part for rough in boundary.finishes for part in vars(rough).values()))
    if boundary.group_excesses.any():
        _add(digest, "group", boundary.group_excesses)
    for region in boundary.regions:
        _add(digest, "region")
        if region.medium is not None:
            _add(digest, region.medium.sigma_t, region.medium.albedo, region.medium.bounds, region.medium.delay)
            if region.medium.type_numbers is not None:
                _add(digest, region.medium.type_numbers)
            for kind in region.medium.types:
                scattering = (kind.amplitude.values,) if kind.amplitude else kind.stock.values()
                _add(digest, kind.share, *kind.share_grids, *scattering)
                if kind.motion:
                    _add(digest, "motion", kind.motion.diffusion, kind.motion.velocity)
                if kind.motion.diffusion_grid or kind.motion.velocity_grids:
                    _add(digest, "grids", kind.motion.diffusion_grid, *kind.motion.velocity_grids)
                if kind.motion.clock.lags:
                    _add(digest, "table", kind.motion.clock.lags, kind.motion.clock.readings)
    for name in ("times", "wavelengths", "gates", "exposures"):
        if values := getattr(settings, name):
            _add(digest, name, repr(values))
    return digest.hexdigest()[:32]


def _add(digest: Any, *items: Any) -> None:
    for item in items:
        if isinstance(item, Voxels):
            _add(digest, item.values, item.to_index, item.trilinear)
        elif item is None or isinstance(item, str):
            digest.update(repr(item).encode())
        else:
            values = np.asarray(item)
            # Only nine digits count, because the last digits of a sine differ between machines.
            for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
                scale = float(np.abs(part).max(initial=0)) or 1
                digest.update(f"{values.shape}{scale:.8e}".encode())
                digest.update(np.rint(part.astype(float) / scale * 2**30).astype("<i8").tobytes())
