"""A label volume as a body: a smooth outer surface, and one medium whose particles follow the labels."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np
from scipy import ndimage

from mi_speckle.anatomy.labels import needed, read_labels
from mi_speckle.anatomy.tissues import Tissue, read_tissues
from mi_speckle.arrays import Array
from mi_speckle.errors import warn
from mi_speckle.inputs.properties import Reader
from mi_speckle.media.grids import Voxels
from mi_speckle.media.medium import Medium, ParticleType
from mi_speckle.media.motion import Motion

_SMOOTHING = 2.0  # voxels: the Gaussian's deviation that takes the steps out of the surface
_MARGIN = 8  # voxels
_NOTABLE_LOSS = 0.03  # of the volume, to that smoothing
_CLEAR = Tissue(0.0, 0.0, 0.0, 0.0, None)


@dataclass(frozen=True, eq=False)
class Anatomy:
    vertices: Array
    faces: Array
    medium: Medium
    tissues: dict[int, Tissue]  # by label, in the order in which they were given
    labels: list[int]  # that the volume has, in the order of the medium's types
    numbers: Voxels  # each voxel's place among those; after the last in a cavity

    def warn_of_indices(self, name: str, index: float) -> None:
        stated = {label: self.tissues[label].index for label in self.labels}
        if others := {label: own for label, own in stated.items() if own is not None and abs(own / index - 1) > 0.005}:
            warn(
                f"{name} has the index {index:.4g} throughout, from its BSDF, but its table gives these labels "
                f"others: {others}. Only the outer surface refracts. Set int_ior, or remove the table's n."
            )


def read_anatomy(props: mi.Properties) -> Anatomy:
    reader = Reader(props)
    (labels, to_world), tissues = read_labels(reader), read_tissues(reader)
    counts = np.bincount(labels.ravel())
    present = [int(label) for label in np.flatnonzero(counts) if label]
    if missing := sorted(set(present) - set(tissues)):
        raise reader.error(f"its volume has the labels {missing}, which are none of its tissues. Add them.")
    (box,) = ndimage.find_objects((labels > 0).view(np.uint8))
    labels = np.pad(labels[box], _MARGIN)
    to_world = to_world.copy()
    to_world[:3, 3] += to_world[:3, :3] @ [side.start - _MARGIN for side in box]
    inside = ndimage.binary_fill_holes(labels > 0)
    vertices, faces = _surface(reader, inside)
    faces = faces if np.linalg.det(to_world) > 0 else faces[:, ::-1]
    # The smooth surface cuts across the voxels, so each tissue reaches out to it.
    labels = labels[tuple(ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))]
    rows, numbers = [tissues[label] for label in present] + [_CLEAR], np.full(len(counts), len(present), np.uint8)
    numbers[present] = np.arange(len(present))
    vertices = vertices @ to_world[:3, :3].T + to_world[:3, 3]
    kinds = numbers[labels]
    medium = _medium(reader.name, rows, counts[present] / counts[present].sum(), kinds, to_world, vertices)
    return Anatomy(vertices, faces, medium, tissues, present, Voxels(kinds, np.linalg.inv(to_world)[:3], False))


def _surface(reader: Reader, inside: Array) -> tuple[Array, Array]:
    marching_cubes = needed("skimage.measure", "labelvolume").marching_cubes
    blurred = ndimage.gaussian_filter(inside.astype(np.float32), _SMOOTHING)
    blurred = 2 * blurred - ndimage.gaussian_filter(blurred, _SMOOTHING)  # one blur alone shrinks what is convex
    loss = np.count_nonzero(inside & (blurred < 0.5)) / np.count_nonzero(inside)
    finding = f"smoothing its surface takes off {loss:.0%} of its voxels, at edges and in parts under about 3 thick"
    if blurred.max() <= 0.5:
        raise reader.error(f"{finding}. Use finer voxels.")
    if loss > _NOTABLE_LOSS:
        warn(f"{reader.name}: {finding}. Use finer voxels if those matter.")
    # A vertex on a voxel's centre would give faces without area.
    offset = blurred - 0.5
    vertices, faces, *_ = marching_cubes(np.copysign(np.maximum(np.abs(offset), 0.002), offset), 0)
    return vertices.astype(float), faces[:, ::-1]


def _medium(name: str, rows: list[Tissue], shares: Array, kinds: Array, to_world: Array, vertices: Array) -> Medium:
    """The last of the ``rows`` is a cavity's, which has no particles."""
    to_index = np.linalg.inv(to_world)[:3]

    def by_voxel(values: list[float], dtype: type = np.float32) -> Voxels:
        return Voxels(np.array(values, dtype)[kinds], to_index, trilinear=False)

    types = [
        ParticleType({"type": "hg", "g": row.g}, share=share, motion=Motion(row.diffusion))
        for row, share in zip(rows, shares.tolist(), strict=False)
    ]
    margin = np.abs(to_world[:3, :3]).sum(axis=1)
    return Medium(
        name=f"the tissue of {name}",
        sigma_t=by_voxel([row.mu_a + row.mu_s for row in rows]),
        albedo=by_voxel([row.mu_s / (row.mu_a + row.mu_s) if row.mu_s else 0 for row in rows]),
        types=types,
        bounds=np.array([vertices.min(axis=0) - margin, vertices.max(axis=0) + margin]),
        is_uniform=False,
        type_numbers=by_voxel([*range(len(types)), 0], np.uint8),
    )
