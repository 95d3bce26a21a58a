"""Mitsuba's shapes as plain data: solids with a medium and an index inside, and black masks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.geometry import facets
from mi_speckle.geometry.boundary import Roughness
from mi_speckle.geometry.mitsuba_shapes import mesh_arrays, vertex_normals
from mi_speckle.geometry.repair import Mesh
from mi_speckle.geometry.shells import Shell
from mi_speckle.inputs.introspection import describe, grey_texture, members, scalar
from mi_speckle.media.medium import Medium

_ROUND_MASKS = {"Sphere": facets.sphere, "Disk": facets.disk, "Cylinder": facets.cylinder}
_LEAST_ROUGHNESS = 0.005
_KINDS = (
    'Give it <bsdf type="null"/> for an index-matched boundary, "dielectric" for a smooth interface, '
    '"roughdielectric" for a ground one, or "diffuse" with reflectance 0 for a black mask.'
)


@dataclass(frozen=True, eq=False)
class Solid:
    """A shape that has a medium or a refractive index inside.

    Attributes:
        name: Its name in messages.
        form: Its surface as the scene gives it. A ``Mesh`` is not yet known to be closed.
        is_dielectric: Whether its BSDF is a dielectric, and not null.
        eta: The refractive index inside divided by the index outside.
        roughness: Its microfacet model; None if it is smooth.
        interior: The address of the medium inside, if there is one.
        exterior: The address of the medium outside, if there is one.
        materials: A key that is equal for the meshes that Mitsuba's loader would merge.
        warns_of_creases: Whether to warn of smoothed sharp edges. It is false for a surface that this package
            generates.
    """

    name: str
    form: Mesh | Shell
    is_dielectric: bool
    eta: float
    roughness: Roughness | None
    interior: int | None
    exterior: int | None
    materials: tuple[Any, ...] | None
    warns_of_creases: bool = True


@dataclass(frozen=True, eq=False)
class Mask:
    """A black shape.

    Attributes:
        plugin: "mesh", or the name of a round shape's plugin.
        to_world: The 4 x 4 transform of a round shape.
        triangles: n x 3 x 3 corners. A round shape is approximated by facets.
        sag: The largest distance between a round shape and its facets, in scene units.
        materials: A key that is equal for the meshes that Mitsuba's loader would merge.
    """

    plugin: str
    to_world: Array | None
    triangles: Array
    sag: float
    materials: tuple[Any, ...] | None


def read_shapes(scene: mi.Scene) -> tuple[list[Solid], list[Mask], dict[int, mi.Medium | Medium]]:
    """The scene's solids and masks in the scene's order, and the solids' media by address."""
    solids, masks = [], []
    media: dict[int, mi.Medium | Medium] = {}
    for shape in scene.shapes():
        _warn_of_sensor(shape)
        if _is_black(shape):
            masks.append(_read_mask(shape))
            continue
        eta, sides = _relative_index(shape), (shape.interior_medium(), shape.exterior_medium())
        if eta != 1 or shape.is_medium_transition() or hasattr(shape, "anatomy"):
            media |= {medium.ptr: medium for medium in sides if medium is not None}
            interior, exterior = (None if medium is None else medium.ptr for medium in sides)
            if hasattr(shape, "anatomy"):
                interior, media[shape.ptr] = shape.ptr, _medium_of_tissues(shape, eta)
            form = _read_form(shape, refracts=eta != 1)
            surface = (shape.bsdf().class_name() != "Null", eta, _roughness(shape))
            name, is_generated = describe(shape, "shape"), hasattr(shape, "anatomy")
            solids.append(Solid(name, form, *surface, interior, exterior, _materials(shape), not is_generated))
    return solids, masks, media


def _medium_of_tissues(shape: mi.Shape, eta: float) -> Medium:
    """The medium of a ``labelvolume``."""
    name = describe(shape, "shape")
    if shape.interior_medium() is not None:
        raise SpeckleError(f"{name} is a labelvolume, whose tissues are its medium. Remove its interior.")
    shape.anatomy.warn_of_indices(name, eta)
    return shape.anatomy.medium


def _warn_of_sensor(shape: mi.Shape) -> None:
    if shape.class_name() != "Instance" and shape.is_sensor():
        warn(f"{describe(shape, 'shape')} holds a sensor, but does not place it. Move that out, and give it to_world.")


def _read_form(shape: mi.Shape, refracts: bool) -> Mesh | Shell:
    name = describe(shape, "shape")
    if shape.is_mesh():
        vertices, faces = mesh_arrays(shape)
        faces = faces[:, ::-1] if shape.has_flipped_normals() else faces
        smooth = refracts and shape.has_vertex_normals() and not shape.has_face_normals()
        normals = vertex_normals(shape)[faces] if smooth else None
        return Mesh(vertices, faces, normals)
    if shape.class_name() not in ("Sphere", "Cylinder"):
        raise SpeckleError(f"{name} is not supported. Use cube, sphere, cylinder, or a closed mesh.")
    linear, centre = _placement(shape)
    radius, length = (
        float(np.linalg.norm(linear[:, axis])) for axis in (0, 0 if shape.class_name() == "Sphere" else 2)
    )
    sizes = np.array([radius, radius, length])
    if not (0 < sizes.prod() < np.inf and np.allclose((linear / sizes).T @ (linear / sizes), np.eye(3), atol=1e-4)):
        raise SpeckleError(f"{name} is stretched or has no size. Scale it uniformly, or use a mesh.")
    if shape.class_name() == "Sphere":
        return Shell.sphere(name, centre, radius, inverted=shape.has_flipped_normals())
    # A cylinder becomes a prism with many sides, which refract with the normals of the round cylinder.
    vertices, faces, normals = facets.capped_cylinder()
    order = slice(None, None, 1 if np.linalg.det(linear) > 0 else -1)
    normals = normals[:, order] @ (linear / sizes).T if refracts else None
    return Shell(name, vertices @ linear.T + centre, faces[:, order], 0.0, shape.has_flipped_normals(), normals)


def _read_mask(shape: mi.Shape) -> Mask:
    kind = shape.class_name()
    if shape.is_mesh():
        vertices, faces = mesh_arrays(shape)
        return Mask("mesh", None, vertices[faces], 0.0, _materials(shape))
    if kind not in _ROUND_MASKS:
        raise SpeckleError(f"{describe(shape, 'mask')} is not supported. Use a mesh, disk, sphere or cylinder.")
    linear, centre = _placement(shape)
    to_world = np.vstack([np.column_stack([linear, centre]), (0, 0, 0, 1)])
    sag = 0 if kind == "Disk" else 4e-3 * float(np.linalg.norm(linear[:, 0]))
    return Mask(kind.lower(), to_world, _ROUND_MASKS[kind]() @ linear.T + centre, sag, None)


def _materials(shape: mi.Shape) -> tuple[Any, ...] | None:
    if not shape.is_mesh():
        return None
    parts = (shape.bsdf(), shape.interior_medium(), shape.exterior_medium())
    flags = (shape.has_vertex_normals(), shape.has_vertex_texcoords(), shape.has_face_normals())
    return *(None if part is None else part.ptr for part in parts), *flags


def _placement(shape: mi.Shape) -> tuple[Array, Array]:
    """The linear part (3 x 3) and the translation of a shape's to_world."""
    to_world = np.array(members(shape)["to_world"].matrix, float).reshape(4, 4)
    return to_world[:3, :3], to_world[:3, 3]


def _is_black(shape: mi.Shape) -> bool:
    """Whether a shape is a mask: diffuse, with reflectance 0. Any other diffuse shape raises an error."""
    name = describe(shape, "shape")
    if shape.class_name() == "Instance":
        raise SpeckleError(f"{name} is not supported. Place each shape by itself, with its own to_world.")
    bsdf = shape.bsdf()
    sides = list(members(bsdf).values()) if bsdf.class_name() == "TwoSidedBRDF" else [bsdf]
    if not all(side.class_name() == "SmoothDiffuse" for side in sides):
        return False
    if any(grey_texture(members(side)["reflectance"], f"{name}: reflectance") for side in sides):
        raise SpeckleError(f"{name} reflects diffusely (a shape without a BSDF is opaque diffuse). {_KINDS}")
    if shape.interior_medium() is not None:
        raise SpeckleError(f"{name} is black, so no light reaches its medium. {_KINDS}")
    return True


def _relative_index(shape: mi.Shape) -> float:
    """A shape's eta: the refractive index inside divided by the index outside."""
    name, bsdf = describe(shape, "shape"), shape.bsdf()
    if bsdf.class_name() == "Null":
        return 1.0
    if bsdf.class_name() not in ("SmoothDielectric", "RoughDielectric"):
        raise SpeckleError(f"{name} has a {bsdf.class_name()} BSDF, which is not supported. {_KINDS}")
    parameters = members(bsdf)
    eta = scalar(parameters.pop("eta"))
    for key, texture in parameters.items():
        if not key.startswith("alpha") and abs(grey_texture(texture, f"{name}: {key}") - 1) > 1e-4:
            raise SpeckleError(f"{name} has a {key}, but only Fresnel's factors are modelled. Remove it.")
    if not 0 < eta < float("inf"):
        raise SpeckleError(f"{name} has a relative index of {eta}. Give int_ior and ext_ior above 0.")
    return eta


def _roughness(shape: mi.Shape) -> Roughness | None:
    name, bsdf = describe(shape, "shape"), shape.bsdf()
    if bsdf.class_name() != "RoughDielectric":
        return None
    alphas = {grey_texture(value, f"{name}: {key}") for key, value in members(bsdf).items() if key.startswith("alpha")}
    if len(alphas) > 1:
        raise SpeckleError(f"{name} is rougher one way than the other, which is not supported. Give one alpha.")
    alpha = alphas.pop()
    if alpha < _LEAST_ROUGHNESS:
        raise SpeckleError(
            f"{name} has alpha {alpha:g}. So smooth a surface would keep most of the wave, but a rough one is taken to "
            f'scatter all of it. Use "dielectric", or give {_LEAST_ROUGHNESS} or more.'
        )
    # Mitsuba gives the distribution only as printed text.
    return Roughness("ggx" if "distribution = ggx" in str(bsdf) else "beckmann", alpha)
