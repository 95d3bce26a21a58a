"""A volume of labels, from a file or an array."""

from __future__ import annotations

import importlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.files import mat_variables, note_reading, npy_header, refusing_unreadable
from mi_speckle.inputs.properties import Reader
from mi_speckle.inputs.units import factor
from mi_speckle.memory import refuse_beyond_memory

MARGIN = 8  # voxels of label 0 that are added on each side, so that the surface can be smoothed
USE_COARSER = "Use coarser voxels, or cut the volume down to the part that light reaches."
_MOST_TISSUES = 255
_ROUNDING = 1e-3  # how far a label may be from a whole number
_BYTES_PER_VOXEL = 40  # at the peak, while the surface and the medium are made
_NIFTI_UNITS = {1: "m", 2: "mm", 3: "um"}  # by the lowest three bits of xyzt_units


@dataclass(frozen=True, eq=False)
class Labels:
    """The smallest box of voxels that holds all tissues, with a margin."""

    present: list[int]  # the labels that occur, in rising order, without 0
    numbers: Array  # x by y by z: the position of each voxel's label in present, or len(present) for label 0
    to_world: Array  # the 4 x 4 matrix that takes a voxel's indices to its centre


@dataclass(frozen=True, eq=False)
class _Scan:
    """A volume as its file holds it."""

    values: Array
    affine: Array | None = None  # 4 x 4, from the header of a NIfTI file
    voxel_size: float = 1.0  # used if there is no affine
    unit: str = ""  # of affine or voxel_size; empty if the file states none
    rounding: float = _ROUNDING


def import_extra(module: str, purpose: str) -> Any:
    """Import a module of the "anatomy" extra, or say that ``purpose`` needs that extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SpeckleError(f'{purpose} needs the "anatomy" extra. Run `pip install scikit-image nibabel`.') from None


def read_labels(reader: Reader) -> Labels:
    """The volume that the parameter ``labels`` holds or ``filename`` names."""
    if reader.one_of("filename", "labels") == "labels":
        source, scan = "its labels", _Scan(reader.numbers("labels"))
    else:
        path = reader.path("filename")
        with refusing_unreadable(path, "Save the volume again."):
            source, scan = str(path), _from_file(path, reader)
    values = scan.values
    values = values.reshape(values.shape[:3]) if values.ndim > 3 and math.prod(values.shape[3:]) == 1 else values
    if values.ndim != 3 or values.dtype.kind not in "biuf":
        raise reader.error(f"its labels are a {values.shape} array of {values.dtype}. Give numbers by x, y and z.")
    placement, sizes = _placement(reader, scan, source)
    box = _box_of_labels(reader, values, scan.rounding)
    shape = [side.stop - side.start for side in box]
    needs = _BYTES_PER_VOXEL * math.prod(size + 2 * MARGIN for size in shape) + values.nbytes
    refuse_beyond_memory(f"{reader.name}: a body of {_as_size(shape)} voxels", needs, USE_COARSER)
    present, numbers = _numbered(reader, values[box], scan.rounding)
    if "filename" in reader:
        heading = f"volume {source}: {_as_size(values.shape)} voxels"
        note_reading(heading, sizes, f"labels {', '.join(map(str, present))}")
    to_world = reader.to_world() @ placement
    to_world[:3, 3] += to_world[:3, :3] @ [side.start - MARGIN for side in box]
    return Labels(present, np.pad(numbers, MARGIN, constant_values=len(present)), to_world)


def _box_of_labels(reader: Reader, values: Array, rounding: float) -> tuple[slice, ...]:
    """The slices of the smallest box that holds all labels other than 0."""
    is_tissue = ~((values <= rounding) & (values >= -rounding)) if values.dtype.kind == "f" else values != 0
    along = [np.flatnonzero(is_tissue.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not along[0].size:
        raise reader.error("all its labels are 0, which is the outside. Give whole numbers for the tissues.")
    return tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in along)


def _numbered(reader: Reader, values: Array, rounding: float) -> tuple[list[int], Array]:
    """The labels that occur, and the volume with each label replaced by its position, as in ``Labels``."""
    distinct = np.unique(values)
    whole = np.rint(distinct.astype(float))
    with np.errstate(invalid="ignore"):
        is_whole = np.abs(distinct - whole) <= rounding
    if not is_whole.all():
        raise reader.error(
            f"its labels hold {distinct[~is_whole][0]:g}. Give whole numbers, with 0 outside. Resample labels by the "
            "nearest voxel; for densities, use a gridvolume."
        )
    present = np.unique(whole[whole != 0])
    if len(present) > _MOST_TISSUES:
        raise reader.error(
            f"it has {len(present):,} different labels, and {_MOST_TISSUES} are the most. Merge those of like tissues; "
            "for densities, use a gridvolume."
        )
    numbers = np.where(whole == 0, len(present), np.searchsorted(present, whole)).astype(np.uint8)
    return [int(label) for label in present], np.stack([numbers[np.searchsorted(distinct, one)] for one in values])


def _placement(reader: Reader, scan: _Scan, source: str) -> tuple[Array, str]:
    """The 4 x 4 matrix from a voxel's indices to its centre before to_world, and a phrase for the voxel's size."""
    is_as_header = reader.choice("coordinates", "voxels", "header") == "header"
    if is_as_header and (scan.affine is None or "voxel_size" in reader):
        raise reader.error("coordinates is header, which needs a NIfTI file and no voxel_size. Remove one of them.")
    if "voxel_size" in reader:
        sizes, scale, words = reader.numbers("voxel_size").ravel(), 1.0, "scene units, from voxel_size"
    else:
        sizes = np.full(1, scan.voxel_size) if scan.affine is None else np.linalg.norm(scan.affine[:3, :3], axis=0)
        scale, words = _to_scene_unit(reader, scan, source)
    if len(sizes) not in (1, 3) or not 0 < sizes.min() <= sizes.max() < np.inf:
        raise reader.error(f"voxel_size is {sizes}. Give one length above 0, or three.")
    placement = np.diag([*np.broadcast_to(sizes, 3), 1.0])
    placement[:3, 3] = sizes / 2
    placement = np.diag([scale, scale, scale, 1]) @ (scan.affine if is_as_header else placement)
    return placement, f"each {_as_size(np.broadcast_to(sizes * scale, 3))} {words}"


def _to_scene_unit(reader: Reader, scan: _Scan, source: str) -> tuple[float, str]:
    """The factor that converts the file's lengths, and a phrase for the resulting unit."""
    if not scan.unit:
        if scan.affine is not None and (given := reader.scene_unit().given) not in ("", "mm"):
            warn(f"{source} states no unit, so it is read in {given}, the length_unit. Set voxel_size if it is not.")
        return 1.0, "scene units, as the file states no unit"
    scene, scale = reader.scene_unit(), reader.scale()
    if scene.is_converted_by(scale, scan.unit, scan.voxel_size):
        return 1 / scan.voxel_size, "before to_world, which converts the file's unit"
    target = scene.target_of_scan(source, scan.unit)
    return factor(scan.unit, target), target + ("" if target == scan.unit else f", converted from {scan.unit}")


def _from_file(path: Path, reader: Reader) -> _Scan:
    name = path.name.lower()
    if name.endswith(".npy"):
        _refuse_too_large(path, *npy_header(path))
        return _Scan(np.load(path, allow_pickle=False))
    if name.endswith((".nii", ".nii.gz")):
        return _from_nifti(path)
    if not name.endswith(".mat"):
        raise reader.error(f"cannot tell the format of {path}. Give a .mat, .npy, .nii or .nii.gz file.")
    variables = mat_variables(path)
    volumes = [key for key, (shape, _) in variables.items() if len(shape) >= 3]
    chosen = " ".join(reader.titles("variable")) or (volumes[0] if len(volumes) == 1 else "")
    if chosen not in volumes:
        raise reader.error(f"{path} holds the volumes {sorted(volumes)}. Set variable to the name of one.")
    shape, load = variables[chosen]
    _refuse_too_large(path, shape, 4)  # the list of variables does not say how their numbers are stored
    size_name = "".join(chosen.rpartition(".")[:2]) + "unitinmm"  # MCX's length of a voxel's edge
    if size_name not in variables:
        return _Scan(load())
    size = np.ravel(variables[size_name][1]())
    if size.shape != (1,) or size.dtype.kind not in "iuf" or not 0 < size[0] < np.inf:
        raise reader.error(f"{size_name} in {path} is {size}. Give one length above 0.")
    return _Scan(load(), voxel_size=float(size[0]), unit="mm")


def _from_nifti(path: Path) -> _Scan:
    nibabel = import_extra("nibabel", "A NIfTI file")
    try:
        image = nibabel.load(path)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError) as error:
        raise ValueError(error) from None
    slope, is_scaled = abs(image.dataobj.slope), (image.dataobj.slope, image.dataobj.inter) != (1, 0)
    _refuse_too_large(path, image.shape, 8 if is_scaled else image.get_data_dtype().itemsize)
    # Whole numbers that were stored as scaled integers come back up to half a step off.
    rounding = _ROUNDING + (slope / 2 if slope < 0.1 else 0)
    unit = _NIFTI_UNITS.get(int(image.header["xyzt_units"]) % 8, "")
    return _Scan(np.asarray(image.dataobj), image.affine, unit=unit, rounding=rounding)


def _refuse_too_large(path: Path, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse a volume that does not fit in memory together with a decompressed copy and a mask."""
    needs = (2 * itemsize + 1) * math.prod(map(int, shape))
    refuse_beyond_memory(f"{path}: a volume of {_as_size(shape)} voxels", needs, USE_COARSER)


def _as_size(sizes: Any) -> str:
    """Sizes as text, such as "2 x 3 x 4"."""
    return " x ".join(f"{size:g}" for size in sizes)
