"""The boundaries that the first release may have made of a scene, by which its files are recognised.

It took the shapes as the loader gave them: in the file's order, or with meshes of equal materials merged into one and
those in any order.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, permutations
from typing import TypeVar

import numpy as np

from mi_speckle.errors import SpeckleError, SpeckleWarning
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.repair import Mesh
from mi_speckle.geometry.section import section
from mi_speckle.geometry.shells import find_parents
from mi_speckle.scene.bodies import Bodies, assemble, shells_of
from mi_speckle.scene.shapes import Mask, Solid

Shape = TypeVar("Shape", Solid, Mask)


def former_boundaries(bodies: Bodies, dimension: int) -> Iterator[Boundary]:
    for solids in _orders(bodies.solids, _merged_solids):
        for masks in _orders(bodies.masks, _merged_masks):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", SpeckleWarning)  # they were given when the scene was read
                    owned = [(shell, solid) for solid in solids for shell in shells_of(solid, tidy=False)]
                boundary = assemble(owned, find_parents([shell for shell, _ in owned]), bodies.media, list(masks))
            except SpeckleError:
                continue  # that release refused this order too
            yield section(boundary) if dimension == 2 else boundary


def _orders(shapes: list[Shape], merged: Callable[[list[Shape]], Shape]) -> Iterator[Sequence[Shape]]:
    alike: dict[object, list[Shape]] = {}
    for shape in shapes:
        alike.setdefault(shape.materials or id(shape), []).append(shape)
    if len(alike) == len(shapes):
        return permutations(shapes)
    return chain(permutations([merged(group) for group in alike.values()]), [shapes])


def _merged_masks(group: list[Mask]) -> Mask:
    return replace(group[0], triangles=np.concatenate([mask.triangles for mask in group]))


def _merged_solids(group: list[Solid]) -> Solid:
    meshes = [solid.form for solid in group if isinstance(solid.form, Mesh)]
    if len(meshes) < 2:
        return group[0]
    starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
    normals = [mesh.normals for mesh in meshes if mesh.normals is not None]
    vertices, faces = [mesh.vertices for mesh in meshes], [m.faces + n for m, n in zip(meshes, starts, strict=False)]
    form = Mesh(np.concatenate(vertices), np.concatenate(faces), np.concatenate(normals) if normals else None)
    return replace(group[0], form=form)
