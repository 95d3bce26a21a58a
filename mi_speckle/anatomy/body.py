"""A label volume as a body: a smooth outer surface, and one medium whose particles follow the labels."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np
from scipy import ndimage

from mi_speckle.anatomy.labels import USE_COARSER, import_extra, read_labels
from mi_speckle.anatomy.tissues import Tissue, read_tissues
from mi_speckle.arrays import Array
from mi_speckle.errors import warn
from mi_speckle.inputs.properties import Reader
from mi_speckle.media.grids import Voxels
from mi_speckle.media.medium import Medium, ParticleType
from mi_speckle.media.motion import Motion

_SMOOTHING = 2.0  # the standard deviation, in voxels, of the Gaussian that smooths the surface
_NOTABLE_LOSS = 0.03  # a warning is given if smoothing removes more than this share of the volume
_CLEAR = Tissue(0.0, 0.0, 0.0, 0.0, None)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The body that a ``labelvolume`` describes: its surface, its medium and its tissues."""

    vertices: Array  # n x 3, in scene units
    faces: Array  # triangles x 3 numbers of vertices
    medium: Medium
    tissues: dict[int, Tissue]  # by label, in the order in which they were given
    labels: list[int]  # the labels that occur in the volume, in the order of the medium's particle types
    numbers: Voxels  # the position of each voxel's label in labels, or len(labels) in a cavity

    def warn_of_indices(self, name: str, index: float) -> None:
        """Warn if the table of tissues states refractive indices other than the body's ``index``."""
        stated = {label: self.tissues[label].index for label in self.labels}
        if others := {label: own for label, own in stated.items() if own is not None and abs(own / index - 1) > 0.005}:
            warn(
                f"{name} has the index {index:.4g} throughout, from its BSDF, but its table gives these labels "
                f"others: {others}. Only the outer surface refracts. Set int_ior, or remove the table's n."
            )


def read_anatomy(props: mi.Properties) -> Anatomy:
    """The body that the parameters of a ``labelvolume`` describe."""
    reader = Reader(props)
    try:
        return _anatomy(reader)
    except MemoryError:  # some files do not state their size before they are loaded
        raise reader.error(f"its volume does not fit in memory. {USE_COARSER}") from None


def _anatomy(reader: Reader) -> Anatomy:
    labels = read_labels(reader)
    present, numbers, to_world = labels.present, labels.numbers, labels.to_world
    tissues = read_tissues(reader, present)
    counts = np.sum([np.bincount(plane.ravel(), minlength=len(present) + 1) for plane in numbers], axis=0)[:-1]
    inside = ndimage.binary_fill_holes(numbers < len(present))
    vertices, faces = _surface(reader, inside)
    faces = faces if np.linalg.det(to_world) > 0 else faces[:, ::-1]
    # The smooth surface crosses voxels of the outside, so each of those takes the label of the nearest tissue.
    numbers = numbers[tuple(ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))]
    rows = [tissues[label] for label in present] + [_CLEAR]
    vertices = vertices @ to_world[:3, :3].T + to_world[:3, 3]
    medium = _medium(reader.name, rows, counts / counts.sum(), numbers, to_world, vertices)
    return Anatomy(vertices, faces, medium, tissues, present, Voxels(numbers, np.linalg.inv(to_world)[:3], False))


def _surface(reader: Reader, inside: Array) -> tuple[Array, Array]:
    """The vertices, in voxel indices, and the faces of a smooth surface around the voxels that are ``inside``."""
    marching_cubes = import_extra("skimage.measure", "labelvolume").marching_cubes
    blurred = ndimage.gaussian_filter(inside.astype(np.float32), _SMOOTHING)
    blurred = 2 * blurred - ndimage.gaussian_filter(blurred, _SMOOTHING)  # a single blur would shrink convex parts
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


def _medium(name: str, rows: list[Tissue], shares: Array, numbers: Array, to_world: Array, vertices: Array) -> Medium:
    """A medium with one particle type for each tissue. The last of ``rows`` is for cavities, and has no type."""
    to_index = np.linalg.inv(to_world)[:3]

    def by_voxel(values: list[float], dtype: type = np.float32) -> Voxels:
        return Voxels(np.array(values, dtype)[numbers], to_index, trilinear=False)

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
