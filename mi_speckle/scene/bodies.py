"""Turns nested solids into regions with a medium and an index. The result does not depend on the solids' order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import mitsuba as mi
import numpy as np

from mi_speckle.errors import SpeckleError, warn
from mi_speckle.geometry.boundary import Boundary, Masks, Region
from mi_speckle.geometry.labelling import label_faces
from mi_speckle.geometry.shells import Shell, find_parents, split_mesh
from mi_speckle.inputs.introspection import are_alike
from mi_speckle.media.medium import Medium, read_medium
from mi_speckle.scene.loaders import Declarations
from mi_speckle.scene.shapes import Mask, Solid, read_shapes

ShellsWithSolids = list[tuple[Shell, Solid]]  # shell n bounds region n + 1


@dataclass(frozen=True, eq=False)
class Bodies:
    """The solids and masks that a boundary is made from, and their media by address."""

    solids: list[Solid]
    masks: list[Mask]
    media: dict[int, Medium]


def read_bodies(scene: mi.Scene, dimension: int, declared: Declarations) -> tuple[Boundary, Bodies]:
    """The 3D boundary of a scene, and the bodies that it is made from."""
    solids, masks, loaded = read_shapes(scene)
    if not any(solid.interior is not None or solid.roughness for solid in solids):
        raise SpeckleError(
            'The scene has no medium. Give a closed shape <bsdf type="null"/> or "dielectric", and '
            '<medium type="homogeneous" name="interior">.'
        )
    owned = sorted(((shell, solid) for solid in solids for shell in shells_of(solid)), key=lambda pair: pair[0].rank)
    parents, inside = find_parents([shell for shell, _ in owned]), _media_inside(owned)

    def same(first: int | None, second: int | None) -> bool:
        stock = [loaded[key] for key in (first, second) if key is not None and not isinstance(loaded[key], Medium)]
        return first == second or (len(stock) == 2 and are_alike(*stock))

    for region, (shell, solid) in enumerate(owned, 1):
        parent = parents[region]
        if shell.inverted and (parent == 0 or owned[parent - 1][1] is not solid):
            raise SpeckleError(
                f"{shell.name} is inside out: its normals point inwards. Reverse its faces, or set "
                "flip_normals; a to_world that mirrors also turns a mesh inside out."
            )
        if not shell.inverted:
            _check_exterior(shell, solid.exterior, inside, parents, region, same)
            _check_outer_index(shell, solid, _index_of(parent, owned, parents), declared.indices)
    media = {}
    for key in dict.fromkeys(key for key in inside if key is not None):
        filled = [shell for (shell, _), own in zip(owned, inside[1:], strict=True) if own == key]
        corners = np.concatenate([shell.bounds for shell in filled])
        given, bounds = loaded[key], np.array([corners.min(0), corners.max(0)])
        media[key] = given if isinstance(given, Medium) else read_medium(given, filled[0].name, bounds, dimension)
    ranked = sorted(masks, key=lambda mask: mask.triangles.min(axis=(0, 1)).tolist())
    boundary = assemble(owned, parents, media, ranked)
    regions = [
        replace(region, group_excess=_group_excess(number, owned, parents, declared))
        for number, region in enumerate(boundary.regions)
    ]
    return replace(boundary, regions=regions), Bodies(solids, masks, media)


def shells_of(solid: Solid, tidy: bool = True) -> list[Shell]:
    return (
        [solid.form]
        if isinstance(solid.form, Shell)
        else split_mesh(solid.name, solid.form, tidy, solid.warns_of_creases)
    )


def assemble(owned: ShellsWithSolids, parents: list[int], media: dict[int, Medium], masks: list[Mask]) -> Boundary:
    """The boundary of the given shells and masks. ``parents`` gives the region around each region."""
    finishes = sorted({solid.roughness for _, solid in owned if solid.roughness})
    shells = [replace(shell, finish=finishes.index(s.roughness) + 1) if s.roughness else shell for shell, s in owned]
    regions = [Region("the outside", None)] + [
        Region(shell.name, None if key is None else media[key], _index_of(region, owned, parents))
        for region, (shell, key) in enumerate(zip(shells, _media_inside(owned)[1:], strict=True), 1)
    ]
    boundary = replace(label_faces(shells, parents, _share_indices(regions)), finishes=tuple(finishes))
    if not masks:
        return boundary
    plain = [(mask.plugin, mask.triangles if mask.to_world is None else mask.to_world) for mask in masks]
    return replace(boundary, masks=Masks(plain, [mask.triangles for mask in masks], max(mask.sag for mask in masks)))


def _media_inside(owned: ShellsWithSolids) -> list[int | None]:
    """The address of each region's medium. An inverted shell is a cavity, which holds its shape's exterior medium."""
    return [None, *(solid.exterior if shell.inverted else solid.interior for shell, solid in owned)]


def _index_of(region: int, owned: ShellsWithSolids, parents: list[int]) -> float:
    """A region's refractive index: the product of the relative indices of the surfaces around it."""
    if region == 0:
        return 1.0
    shell, solid = owned[region - 1]
    if shell.inverted:
        return _index_of(parents[parents[region]], owned, parents)
    return solid.eta * _index_of(parents[region], owned, parents)


def _group_excess(region: int, owned: ShellsWithSolids, parents: list[int], declared: Declarations) -> float:
    """A region's group index minus its refractive index. An index-matched body takes the value around it."""
    if region == 0:
        return 0.0
    shell, solid = owned[region - 1]
    stated = [
        index for ratio, index in declared.group_indices if solid.is_dielectric and abs(ratio / solid.eta - 1) < 1e-6
    ]
    if shell.inverted or (solid.eta == 1 and not stated):
        return _group_excess(parents[parents[region]] if shell.inverted else parents[region], owned, parents, declared)
    index = _index_of(region, owned, parents)
    if stated and index == 1:
        raise SpeckleError(f"{shell.name} has a group_index, but the index of the outside. Remove it, or give int_ior.")
    return stated[0] - index if stated else 0.0


def _share_indices(regions: list[Region]) -> list[Region]:
    """Makes indices equal that differ only by rounding in single precision, so that no false interface remains."""
    indices = [region.index for region in regions]
    return [replace(r, index=next(n for n in indices if abs(n / r.index - 1) < 3e-7)) for r in regions]


def _check_outer_index(shell: Shell, solid: Solid, around: float, declared: tuple[tuple[float, float], ...]) -> None:
    """Warns if a dielectric's ext_ior differs from the index ``around`` it."""
    stated = [outer for inner, outer in declared if solid.is_dielectric and abs(inner / outer / solid.eta - 1) < 1e-6]
    if stated and not any(abs(outer / around - 1) < 2e-3 for outer in stated):
        warn(
            f"{shell.name} has ext_ior {stated[0]:.4g} but lies in index {around:.4g}. Mitsuba keeps only the "
            f"ratio, so the index inside is taken as {solid.eta * around:.4g}. Set ext_ior to the index around it. The "
            "outside has index 1: for a body in a bath, divide the indices and the wavelength by the bath's."
        )


def _check_exterior(
    shell: Shell,
    declared: int | None,
    inside: list[int | None],
    parents: list[int],
    region: int,
    same: Callable[[int | None, int | None], bool],
) -> None:
    """Refuses a shape whose exterior medium is neither the enclosing medium nor the medium of a neighbour."""
    parent = parents[region]
    neighbours = [inside[r] for r in range(1, len(inside)) if parents[r] == parent and r != region]
    if same(declared, inside[parent]) or (declared is not None and any(same(declared, m) for m in neighbours)):
        return
    if inside[parent] is None:
        raise SpeckleError(
            f"{shell.name} has an exterior medium, but no shape around it holds that medium. "
            "Remove the exterior, or enclose the medium in a shape."
        )
    raise SpeckleError(
        f"{shell.name} overlaps the medium of another shape. If it lies wholly inside and replaces that "
        'medium, say so with <ref name="exterior" id="..."/>; otherwise move the two apart.'
    )
