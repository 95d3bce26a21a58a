"""Mitsuba's shapes as closed shells with a medium inside."""

from __future__ import annotations

import mitsuba as mi
import numpy as np

from ..errors import SpeckleError
from ..geometry.boundary import Boundary, Region
from ..geometry.labelling import label_faces
from ..geometry.shells import Shell, find_parents, split_mesh
from .introspection import describe, members
from .media import Medium, read_medium


def read_boundary(scene: mi.Scene) -> Boundary:
    shapes = [shape for shape in scene.shapes() if _is_seen_by_light(shape)]
    owned = [(shell, shape) for shape in shapes for shell in _read_shells(shape)]
    if not any(shape.interior_medium() for shape in shapes):
        raise SpeckleError(
            'The scene has no medium. Give a closed shape <bsdf type="null"/> and '
            '<medium type="homogeneous" name="interior">.'
        )
    shells, owners = [shell for shell, _ in owned], [shape for _, shape in owned]
    parents = find_parents(shells)

    # An inward-facing shell is a cavity: what its shape calls the exterior lies within it.
    inside = [None] + [s.exterior_medium() if shell.inverted else s.interior_medium() for shell, s in owned]
    media: dict[int, Medium] = {}
    regions = [Region("the outside", None)]
    for region, (shell, shape) in enumerate(owned, 1):
        parent = parents[region]
        if shell.inverted and (parent == 0 or owners[parent - 1] is not shape):
            raise SpeckleError(
                f"{shell.name} is inside out: its normals point inwards. Reverse its faces, or set "
                "flip_normals; a to_world that mirrors also turns a mesh inside out."
            )
        if not shell.inverted:
            _check_exterior(shell, shape.exterior_medium(), inside, parents, region)
        medium = inside[region]
        if medium is not None and medium.ptr not in media:
            media[medium.ptr] = read_medium(medium, shell.name)
        regions.append(Region(shell.name, None if medium is None else media[medium.ptr]))
    return label_faces(shells, parents, regions)


def _is_seen_by_light(shape: mi.Shape) -> bool:
    name, bsdf = describe(shape, "shape"), shape.bsdf()
    if shape.class_name() == "Instance" or not (shape.is_mesh() or shape.class_name() == "Sphere"):
        raise SpeckleError(f"{name} is not supported. Use cube, sphere, or a closed obj or ply mesh.")
    if bsdf.class_name() != "Null":
        raise SpeckleError(
            f"{name} has a {bsdf.class_name()} BSDF (a shape without one is opaque diffuse). "
            'Give it <bsdf type="null"/> for an index-matched boundary.'
        )
    return shape.is_medium_transition()


def _read_shells(shape: mi.Shape) -> list[Shell]:
    name = describe(shape, "shape")
    if shape.is_mesh():
        vertices = np.array(shape.vertex_positions_buffer(), float).reshape(-1, 3)
        faces = np.array(shape.faces_buffer(), np.int64).reshape(-1, 3)
        return split_mesh(name, vertices, faces[:, ::-1] if shape.has_flipped_normals() else faces)
    to_world = np.array(members(shape)["to_world"].matrix, float).reshape(4, 4)
    linear = to_world[:3, :3]
    radius = float(np.linalg.norm(linear[:, 0]))
    if not (0 < radius < np.inf and np.allclose(linear.T @ linear / radius**2, np.eye(3), atol=1e-4)):
        raise SpeckleError(f"{name} is stretched or has no size. Scale it evenly, or use a mesh.")
    return [Shell.sphere(name, to_world[:3, 3], radius, inverted=shape.has_flipped_normals())]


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
