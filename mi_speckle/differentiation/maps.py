"""The axes of a sensitivity: those of its parameter, or of a grid that is laid over the scene."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array
from mi_speckle.differentiation.parameters.parameter import Parameter
from mi_speckle.differentiation.variations import Variation, Voxelwise
from mi_speckle.errors import SpeckleError
from mi_speckle.media.grids import Voxels
from mi_speckle.problem.problem import Problem

_AXES = ("x", "y", "z")


@dataclass(frozen=True)
class Map:
    variations: list[Variation]
    axes: tuple[str, ...]
    coordinates: dict[str, Any]
    shaped: Callable[[list[Array]], Array]  # makes the map from each variation's gradients by group


def map_for(
    parameters: Sequence[Parameter], problem: Problem, shape: int | Sequence[int] | None, bounds: ArrayLike | None
) -> Map:
    if shape is not None:
        return _laid_over(parameters, problem, shape, bounds)
    (parameter,) = parameters
    if parameter.is_number or bounds is not None:
        raise SpeckleError(
            f"A map of {parameter.name} needs voxels. Give shape, such as (40, 1, 20); or use derivatives."
        )
    variations = [parameter.variation(problem)]
    if parameter.voxels is None:
        is_table = parameter.name.endswith("values")
        axis = {"cosine": np.linspace(-1, 1, len(parameter.value))} if is_table else {}
        name = "cosine" if is_table else "xyz"
        return Map(variations, (name,), axis, lambda found: parameter.shaped(found[0], problem))
    return _on_grid(variations, parameter.voxels)


def _laid_over(
    parameters: Sequence[Parameter], problem: Problem, shape: int | Sequence[int], bounds: ArrayLike | None
) -> Map:
    sizes = np.full(3, shape) if isinstance(shape, Integral) else np.asarray(shape)
    faces = problem.boundary.faces
    around = [(faces.corners + side * faces.radius[:, None, None]).reshape(-1, 3) for side in (-1, 1)]
    corners = np.array([around[0].min(axis=0), around[1].max(axis=0)]) if bounds is None else np.array(bounds, float)
    if bounds is None and problem.settings.dimension == 2:
        corners[:, 1] = -1, 1
    if sizes.shape != (3,) or sizes.dtype.kind not in "iu" or sizes.min() < 1 or sizes.prod(dtype=float) > 2**24:
        raise SpeckleError(f"shape is {shape}. Give one or three whole numbers of voxels, 256^3 in all at most.")
    if corners.shape != (2, 3) or not (np.isfinite(corners).all() and (corners[1] > corners[0]).all()):
        raise SpeckleError(f"bounds is {bounds!r}. Give the lower corner's x, y and z, and then the upper one's.")
    rates = sizes / (corners[1] - corners[0])
    to_index = np.column_stack([np.diag(rates), -corners[0] * rates - 0.5])
    voxels = Voxels(np.empty(sizes, bool), to_index, trilinear=False)
    variations = []
    for parameter in _outermost(parameters):
        if not parameter.can_be_mapped:
            raise SpeckleError(f"{parameter.name} cannot vary from voxel to voxel of a map. Leave shape out.")
        support = problem.boundary.media[parameter.medium].bounds
        basis = Voxelwise(voxels, corners if support is None else np.clip(corners, *support))
        variations.append(parameter.variation(problem, basis))
    return _on_grid(variations, voxels)


def _outermost(parameters: Sequence[Parameter]) -> list[Parameter]:
    """The parameters without those of single tissues, where a parameter of the whole medium covers them."""
    depths = [(parameter.medium, parameter.name.count(".")) for parameter in parameters]
    return [p for p, own in zip(parameters, depths, strict=True) if own == min(d for d in depths if d[0] == p.medium)]


def _on_grid(variations: list[Variation], voxels: Voxels) -> Map:
    shape, linear = voxels.values.shape, voxels.to_index[:, :3]
    is_vector = variations[0].size > voxels.values.size
    coordinates = {}
    if np.count_nonzero(linear) == np.count_nonzero(linear.diagonal()):
        for number, (axis, size) in enumerate(zip(_AXES, shape, strict=True)):
            centres = (np.arange(size) - voxels.to_index[number, 3]) / linear[number, number]
            coordinates[axis] = (axis, centres, {"units": "scene units"})

    def shaped(gradients: list[Array]) -> Array:
        total = np.sum(gradients, axis=0)
        return np.moveaxis(total.reshape(-1, 3, *shape), 1, -1) if is_vector else total.reshape(-1, *shape)

    return Map(variations, (*_AXES, "xyz") if is_vector else _AXES, coordinates, shaped)
