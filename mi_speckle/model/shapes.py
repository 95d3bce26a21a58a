"""Mitsuba's shapes as closed shells with a medium and an index inside, and as black masks."""

from __future__ import annotations

from dataclasses import replace

import mitsuba as mi
import numpy as np

from ..arrays import Array
from ..errors import SpeckleError, warn
from ..geometry import facets
from ..geometry.boundary import Boundary, Region
from ..geometry.labelling import label_faces
from ..geometry.masks import Masks
from ..geometry.shells import Shell, find_parents, split_mesh
from .introspection import describe, members
from .media import Medium, read_medium
from .surfaces import is_black, relative_index, roughness

_ROUND_MASKS = {"Sphere": facets.sphere, "Disk": facets.disk, "Cylinder": facets.cylinder}


def read_boundary(
    scene: mi.Scene, dimension: int = 3, declared_indices: tuple[tuple[float, float], ...] = ()
) -> Boundary:
    """``declared_indices`` are the (int_ior, ext_ior) of the dielectrics, where the loader has seen them."""
    masks = [shape for shape in scene.shapes() if is_black(shape)]
    others = [(shape, relative_index(shape)) for shape in scene.shapes() if not is_black(shape)]
    bodies = [(shape, eta) for shape, eta in others if eta != 1 or shape.is_medium_transition()]
    owned = [(shell, shape, eta) for shape, eta in bodies for shell in _read_shells(shape, refracts=eta != 1)]
    finishes = sorted({rough for shape, _ in bodies if (rough := roughness(shape))})
    if not finishes and not any(shape.interior_medium() for shape, _ in bodies):
        raise SpeckleError(
            'The scene has no medium. Give a closed shape <bsdf type="null"/> or "dielectric", and '
            '<medium type="homogeneous" name="interior">.'
        )
    shells = [replace(shell, finish=[None, *finishes].index(roughness(shape))) for shell, shape, _ in owned]
    parents = find_parents(shells)

    # An inward-facing shell is a cavity: what its shape calls the exterior lies within it.
    inside = [None] + [s.exterior_medium() if shell.inverted else s.interior_medium() for shell, s, _ in owned]

    def index_of(region: int) -> float:
        if region == 0:
            return 1.0
        shell, _, eta = owned[region - 1]
        return index_of(parents[parents[region]]) if shell.inverted else eta * index_of(parents[region])

    media: dict[int, Medium] = {}
    regions = [Region("the outside", None)]
    for region, (shell, shape, eta) in enumerate(owned, 1):
        parent = parents[region]
        if shell.inverted and (parent == 0 or owned[parent - 1][1] is not shape):
            raise SpeckleError(
                f"{shell.name} is inside out: its normals point inwards. Reverse its faces, or set "
                "flip_normals; a to_world that mirrors also turns a mesh inside out."
            )
        if not shell.inverted:
            _check_exterior(shell, shape.exterior_medium(), inside, parents, region)
            _check_outer_index(shell, eta, index_of(parent), declared_indices)
        medium = inside[region]
        if medium is not None and medium.ptr not in media:
            filled = np.concatenate([s.bounds for s, m in zip(shells, inside[1:], strict=True) if m is medium])
            media[medium.ptr] = read_medium(medium, shell.name, np.array([filled.min(0), filled.max(0)]), dimension)
        regions.append(Region(shell.name, None if medium is None else media[medium.ptr], index_of(region)))
    boundary = label_faces(shells, parents, _share_indices(regions))
    return replace(boundary, masks=_read_masks(masks), finishes=tuple(finishes))


def _read_shells(shape: mi.Shape, refracts: bool) -> list[Shell]:
    name = describe(shape, "shape")
    if shape.is_mesh():
        vertices, faces = _mesh_arrays(shape)
        faces = faces[:, ::-1] if shape.has_flipped_normals() else faces
        smooth = refracts and shape.has_vertex_normals() and not shape.has_face_normals()
        normals = np.array(shape.vertex_normals_buffer(), float).reshape(-1, 3)[faces] if smooth else None
        return split_mesh(name, vertices, faces, normals)
    if shape.class_name() not in ("Sphere", "Cylinder"):
        raise SpeckleError(f"{name} is not supported. Use cube, sphere, cylinder, or a closed mesh.")
    linear, centre = _placement(shape)
    if shape.class_name() == "Cylinder":
        return [_capped_cylinder(name, linear, centre, refracts, shape.has_flipped_normals())]
    radius = float(np.linalg.norm(linear[:, 0]))
    if not (0 < radius < np.inf and np.allclose(linear.T @ linear / radius**2, np.eye(3), atol=1e-4)):
        raise SpeckleError(f"{name} is stretched or has no size. Scale it evenly, or use a mesh.")
    return [Shell.sphere(name, centre, radius, inverted=shape.has_flipped_normals())]


def _capped_cylinder(name: str, linear: Array, start: Array, refracts: bool, inverted: bool) -> Shell:
    """A fine prism, whose sides refract with the round cylinder's own normals."""
    sizes = np.linalg.norm(linear, axis=0)
    if not (
        sizes.all()
        and np.allclose(linear.T @ linear, np.diag(sizes[[0, 0, 2]] ** 2), atol=1e-4 * np.outer(sizes, sizes))
    ):
        raise SpeckleError(f"{name} is stretched, sheared or has no size. Keep its section round, or use a mesh.")
    vertices, faces, normals = facets.capped_cylinder()
    order = slice(None, None, 1 if np.linalg.det(linear) > 0 else -1)
    normals = normals[:, order] @ (linear / sizes).T if refracts else None
    return Shell(name, vertices @ linear.T + start, faces[:, order], inverted=inverted, normals=normals)


def _read_masks(shapes: list[mi.Shape]) -> Masks | None:
    if not shapes:
        return None
    plain, triangles, sag = [], [], 0.0
    for shape in shapes:
        if shape.is_mesh():
            vertices, faces = _mesh_arrays(shape)
            triangles.append(vertices[faces])
            plain.append(("mesh", triangles[-1]))
        elif shape.class_name() in _ROUND_MASKS:
            linear, centre = _placement(shape)
            triangles.append(_ROUND_MASKS[shape.class_name()]() @ linear.T + centre)
            plain.append((shape.class_name().lower(), np.vstack([np.column_stack([linear, centre]), (0, 0, 0, 1)])))
            sag = max(sag, 0 if shape.class_name() == "Disk" else 4e-3 * float(np.linalg.norm(linear[:, 0])))
        else:
            raise SpeckleError(f"{describe(shape, 'mask')} is not supported. Use a mesh, disk, sphere or cylinder.")
    return Masks(plain, triangles, sag)


def _mesh_arrays(shape: mi.Mesh) -> tuple[Array, Array]:
    vertices = np.array(shape.vertex_positions_buffer(), float).reshape(-1, 3)
    return vertices, np.array(shape.faces_buffer(), np.int64).reshape(-1, 3)


def _placement(shape: mi.Shape) -> tuple[Array, Array]:
    to_world = np.array(members(shape)["to_world"].matrix, float).reshape(4, 4)
    return to_world[:3, :3], to_world[:3, 3]


def _share_indices(regions: list[Region]) -> list[Region]:
    """Products of single-precision ratios leave equal indices a rounding apart, which would be an interface."""
    indices = [region.index for region in regions]
    return [replace(r, index=next(n for n in indices if abs(n / r.index - 1) < 3e-7)) for r in regions]


def _check_outer_index(shell: Shell, eta: float, around: float, declared: tuple[tuple[float, float], ...]) -> None:
    stated = [outer for inner, outer in declared if abs(inner / outer / eta - 1) < 1e-6]
    if eta != 1 and stated and not any(abs(outer / around - 1) < 2e-3 for outer in stated):
        warn(
            f"{shell.name} has ext_ior {stated[0]:.4g} but lies in index {around:.4g}. Mitsuba keeps only the "
            f"ratio, so the index inside is taken as {eta * around:.4g}. Set ext_ior to the index around it. The "
            "outside has index 1: for a body in a bath, divide the indices and the wavelength by the bath's."
        )


def _check_exterior(
    shell: Shell, declared: mi.Medium | None, inside: list[mi.Medium | None], parents: list[int], region: int
) -> None:
    """The declared exterior must be the enclosing medium, or that of a neighbour which may touch."""
    parent = parents[region]
    neighbours = [inside[r] for r in range(1, len(inside)) if parents[r] == parent and r != region]
    if declared is inside[parent] or (declared is not None and any(declared is m for m in neighbours)):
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
