"""A volume of labels, from a file or an array."""

from __future__ import annotations

import importlib
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.properties import Reader

_MOST_TISSUES = 255


def needed(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SpeckleError(f'{purpose} needs the "anatomy" extra. Run `pip install scikit-image nibabel`.') from None


def read_labels(reader: Reader) -> tuple[Array, Array]:
    """The labels by x, y, z, and the 4 x 4 matrix that takes a voxel's indices to its centre in the world."""
    given, affine = reader.one_of("filename", "labels"), None
    if given == "labels":
        values = reader.numbers("labels")
    else:
        path = reader.path("filename")
        try:
            values, affine = _from_file(path, reader)
        except SpeckleError:
            raise
        except (OSError, ValueError, EOFError, zlib.error, scipy.io.matlab.MatReadError) as error:
            raise reader.error(f"cannot read {path}: {error}. Save the volume again.") from None
    values = values.reshape(values.shape[:3]) if values.ndim > 3 and values[0, 0, 0].size == 1 else values
    if values.ndim != 3 or values.dtype.kind not in "biuf":
        raise reader.error(f"its labels are a {values.shape} array of {values.dtype}. Give numbers by x, y and z.")
    if not (values.min() >= 0 and 0 < values.max() <= _MOST_TISSUES and (values.astype(np.uint8) == values).all()):
        raise reader.error(
            f"its labels run from {values.min():g} to {values.max():g}. Give whole numbers up to {_MOST_TISSUES}, "
            "with 0 outside; for densities, use a gridvolume."
        )
    return values.astype(np.uint8), reader.to_world() @ _placement(reader, affine)


def _placement(reader: Reader, affine: Array | None) -> Array:
    if reader.choice("coordinates", "voxels", "header") == "header":
        if affine is None or "voxel_size" in reader:
            raise reader.error("coordinates is header, which needs a NIfTI file and no voxel_size. Remove one of them.")
        return affine
    sizes = np.ones(1) if affine is None else np.linalg.norm(affine[:3, :3], axis=0)
    sizes = reader.numbers("voxel_size").ravel() if "voxel_size" in reader else sizes
    if len(sizes) not in (1, 3) or sizes.min() <= 0:
        raise reader.error(f"voxel_size is {sizes}. Give one length above 0, or three.")
    placement = np.diag([*np.broadcast_to(sizes, 3), 1.0])
    placement[:3, 3] = sizes / 2
    return placement


def _from_file(path: Path, reader: Reader) -> tuple[Array, Array | None]:
    name = path.name.lower()
    if name.endswith(".npy"):
        return np.load(path, allow_pickle=False), None
    if name.endswith((".nii", ".nii.gz")):
        nibabel = needed("nibabel", "A NIfTI file")
        try:
            image = nibabel.load(path)
        except nibabel.filebasedimages.ImageFileError as error:
            raise ValueError(error) from None
        return np.asarray(image.dataobj), image.affine
    if not name.endswith(".mat"):
        raise reader.error(f"cannot tell the format of {path}. Give a .mat, .npy, .nii or .nii.gz file.")
    volumes = {key: value for key, value in _mat_arrays(path).items() if np.ndim(value) >= 3}
    (chosen,) = reader.titles("variable") or (next(iter(volumes)) if len(volumes) == 1 else "",)
    if chosen not in volumes:
        raise reader.error(f"{path} holds the volumes {sorted(volumes)}. Set variable to the name of one.")
    return volumes[chosen], None


def _mat_arrays(path: Path) -> dict[str, Any]:
    """With the fields of structs, as in MCXLAB's ``cfg.vol``."""
    import h5py  # slow to import

    found: dict[str, Any] = {}
    if h5py.is_hdf5(path):  # MATLAB's -v7.3 has the axes in reverse

        def note(key: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.ndim >= 3:
                found[key.replace("/", ".")] = item[()].T

        with h5py.File(path) as file:
            file.visititems(note)
        return found
    for key, value in scipy.io.loadmat(str(path), simplify_cells=True).items():
        found |= {f"{key}.{field}": part for field, part in value.items()} if isinstance(value, dict) else {key: value}
    return {key: value for key, value in found.items() if isinstance(value, np.ndarray)}
