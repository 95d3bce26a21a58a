"""Meshes as files have them, and scenes however they are loaded."""

import itertools

import mitsuba as mi
import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

import mi_speckle
from helpers import body, box, describe_scene, far, load, medium, mesh, ring, sphere, transform, waves
from meshes import cut_box, read_boundary, uv_sphere
from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.rendering import prepare

ELL = np.array([(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)], float)


def measures(shapes):
    boundary = prepare(load(shapes))[0].boundary
    return boundary.volumes.sum(), boundary.measures.sum()


def prism_polygons(outline):
    n = len(outline)
    vertices = [(*corner, z) for z in (0, 1) for corner in outline]
    sides = [[a, (a + 1) % n, (a + 1) % n + n, a + n] for a in range(n)]
    return vertices, [[0, *range(n - 1, 0, -1)], list(range(n, 2 * n)), *sides]


def write_polygons(path, vertices, polygons):
    if path.suffix == ".obj":
        lines = [f"v {x} {y} {z}" for x, y, z in vertices] + ["f " + " ".join(str(n + 1) for n in p) for p in polygons]
    else:
        lines = ["ply", "format ascii 1.0", f"element vertex {len(vertices)}", *(f"property float {c}" for c in "xyz")]
        lines += [f"element face {len(polygons)}", "property list uchar int vertex_indices", "end_header"]
        lines += [f"{x} {y} {z}" for x, y, z in vertices] + [" ".join(map(str, [len(p), *p])) for p in polygons]
    path.write_text("\n".join(lines) + "\n")
    return str(path)


@pytest.mark.parametrize(("plugin", "suffix"), [("obj", "obj"), ("meshfile", "obj"), ("meshfile", "ply")])
@pytest.mark.parametrize("first", range(6))
def test_concave_polygons_and_quads_from_any_corner(plugin, suffix, first, tmp_path):
    filename = write_polygons(tmp_path / f"ell.{suffix}", *prism_polygons(np.roll(ELL, first, axis=0)))
    assert measures(body(medium(), type=plugin, filename=filename, face_normals=True)) == pytest.approx((3, 14))


@settings(max_examples=25)
@given(st.lists(st.floats(0.2, 1), min_size=5, max_size=12))
def test_any_star_shaped_prism_keeps_its_volume(tmp_path_factory, radii):
    turn = 2 * np.pi * np.arange(len(radii)) / len(radii)
    outline = np.round(np.array(radii)[:, None] * np.column_stack([np.cos(turn), np.sin(turn)]), 4)
    area = np.linalg.det(np.stack([outline, np.roll(outline, -1, axis=0)], axis=1)).sum() / 2
    sides = np.linalg.norm(outline - np.roll(outline, 1, axis=0), axis=1).sum()
    filename = write_polygons(tmp_path_factory.mktemp("star") / "star.obj", *prism_polygons(outline))
    found = measures(body(medium(), type="obj", filename=filename, face_normals=True))
    assert found == pytest.approx((area, 2 * area + sides), rel=1e-4)


def test_a_ply_of_quads_is_pointed_to_meshfile(tmp_path):
    with pytest.raises(RuntimeError, match='type="meshfile"'):
        load(body(medium(), type="ply", filename=write_polygons(tmp_path / "ell.ply", *prism_polygons(ELL))))


@pytest.mark.parametrize("file_type", ["stl", "stl_ascii"])
def test_stl_is_flat_unless_asked_and_takes_a_transform(file_type, tmp_path):
    ball = trimesh.Trimesh(*uv_sphere(1, 24, 24))
    ball.export(tmp_path / "ball.stl", file_type=file_type)
    shape = body(medium(), index=1.4, type="stl", filename=str(tmp_path / "ball.stl"), to_world=transform().scale(2))
    flat, smooth = read_boundary(load(shape)), read_boundary(load(shape | {"face_normals": False}))
    assert flat.volumes[1] == pytest.approx(8 * ball.volume, rel=1e-5)
    assert not flat.has_curved_interfaces
    np.testing.assert_allclose(smooth.faces.normals, smooth.faces.corners / 2, atol=0.02)


@pytest.mark.parametrize(
    ("name", "text", "cause"), [("a.stl", "solid\nendsolid", "no faces"), ("a.step", "", "format")]
)
def test_an_unreadable_mesh_file_is_refused(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(SpeckleError, match=cause):
        load(body(medium(), type="meshfile", filename=str(tmp_path / name)))


@given(st.lists(st.integers(1, 5), min_size=6, max_size=6), st.floats(0, 180))
@settings(max_examples=20)
def test_t_junctions_between_sides_that_are_cut_differently(tmp_path_factory, cuts, angle):
    vertices, faces = [], []
    for side, count in enumerate(cuts):
        points, triangles = cut_box((1, 2, 3), count)
        own = np.array_split(triangles, 6)[side]
        faces.append(own + sum(map(len, vertices)))
        vertices.append(points)
    shape = mesh(tmp_path_factory.mktemp("t") / "box.obj", np.concatenate(vertices), np.concatenate(faces), medium())
    assert measures(shape | {"to_world": transform().rotate([0.6, 0, 0.8], angle)}) == pytest.approx((48, 88), rel=1e-4)


def test_repeated_and_flipped_faces_are_mended_and_a_hole_is_located(tmp_path):
    vertices, faces = cut_box((1, 1, 1), 2)
    assert measures(mesh(tmp_path / "a.obj", vertices, [*faces, faces[3]], medium())) == pytest.approx((8, 24))
    with pytest.warns(SpeckleWarning, match="1 faces the wrong way"):
        assert measures(mesh(tmp_path / "b.obj", vertices, [faces[0, ::-1], *faces[1:]], medium())) == pytest.approx(
            (8, 24)
        )
    with pytest.raises(SpeckleError, match=r"is open: 3 edges border a hole.*one at \[ 1\..*Close the mesh"):
        measures(mesh(tmp_path / "c.obj", vertices, faces[1:], medium()))


def test_bodies_that_share_an_edge_in_any_order_of_faces(tmp_path):
    vertices, faces = cut_box((1, 1, 1), 1)
    both = np.random.default_rng(0).permutation(np.concatenate([faces, faces + len(vertices)]))
    shape = mesh(tmp_path / "two.obj", [*vertices, *(vertices + np.array([2, 2, 0]))], both, medium(), index=1.4)
    assert measures(shape) == pytest.approx((16, 48))


def test_a_cylinder_is_closed_by_flat_caps():
    shape = body(medium(), index=1.4, type="cylinder", radius=2.0, p0=[1, 0, 0], p1=[1, 3, 4])
    assert measures(shape) == pytest.approx((20 * np.pi, 28 * np.pi), rel=1e-4)


def layers(count=3):
    return [box((2, 2, 0.25), medium(1.0 + n % 2), centre=(0, 0, n / 2), index=1.4) for n in range(count)]


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
def test_one_scene_has_one_fingerprint_and_result_however_it_is_loaded():
    black = {"type": "rectangle", "bsdf": {"type": "diffuse", "reflectance": 0.0}}
    masks = [black | {"to_world": transform().translate([x, 0, -1])} for x in (-2, 2)]
    shapes, loaders = [*layers(), *masks], [mi.load_dict, mi.load_dict.__wrapped__]
    loaders.append(lambda description: mi.load_dict(description, optimize=False))
    scenes = [
        loader(describe_scene([shapes[n] for n in order], waves(), far(ring([20])), samples=300))
        for loader, order in zip(itertools.cycle(loaders), list(itertools.permutations(range(5)))[::11], strict=False)
    ]
    assert len({prepare(scene)[0].fingerprint for scene in scenes}) == 1
    first, *others = (mi_speckle.render(scene)["variance"].item() for scene in scenes[:3])
    assert others == pytest.approx([first] * 2, rel=1e-5)


def test_equal_touching_layers_have_no_face_between_them_that_refracts():
    halves = [box((1, 1, 0.25), medium(2.0), centre=(0, 0, z), index=1.4) for z in (-0.25, 0.25)]
    for loader in (mi.load_dict, mi.load_dict.__wrapped__):
        boundary = read_boundary(loader(describe_scene(halves)))
        assert boundary.measures[boundary.refracts].sum() == pytest.approx(16)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_core_fills_its_cavity_in_either_order(order, tmp_path):
    (outer, faces), (inner, _) = cut_box((1.5, 1.5, 1), 1), cut_box((1, 1, 0.5), 1)
    shell = mesh(tmp_path / "hollow.obj", [*outer, *inner], [*faces, *faces[:, ::-1] + len(outer)], medium(0.5))
    boundary = read_boundary(load([box((1, 1, 0.5), medium(2.0)), shell][order]))
    assert boundary.sigma_t @ boundary.volumes == pytest.approx(0.5 * 14 + 2 * 4)


def test_a_mirrored_twin_is_named_and_its_mend_works():
    twins = [box((1, 1, 0.5), medium(), centre=(2, 0, 0)), box((-1, 1, 0.5), medium(), centre=(-2, 0, 0))]
    with pytest.raises(SpeckleError, match=r"'shape1'.*inside out"):
        measures(twins)
    assert measures([twins[0], twins[1] | {"flip_normals": True}]) == pytest.approx((8, 32))


def test_an_exterior_may_be_a_copy_of_the_medium_around_it():
    shapes = [box((1, 1, 1), medium(2.0)), sphere(0.5, medium(3.0), exterior=medium(2.0))]
    assert len(read_boundary(mi.load_dict(describe_scene(shapes), optimize=False)).regions) == 3


@pytest.mark.parametrize("kind", ["stl", "stl_ascii", "ply", "obj", "off", "glb", "gltf"])
def test_a_mesh_that_would_not_fit_in_memory_is_refused_before_it_is_parsed(kind, tmp_path, monkeypatch):
    ball, path = trimesh.creation.icosphere(1), tmp_path / f"ball.{kind.removesuffix('_ascii')}"
    if kind == "gltf":
        path.write_bytes(trimesh.exchange.gltf.export_gltf(ball, embed_buffers=True)["model.gltf"])
    else:
        ball.export(path, file_type=kind)
    assert mi.load_dict({"type": "meshfile", "filename": str(path)}).face_count() == 80
    monkeypatch.setattr(mi_speckle.memory, "memory_at_hand", lambda: 10**5)
    monkeypatch.delattr(trimesh, "load_mesh")
    with pytest.raises(SpeckleError, match="with 80 faces, needs about"):
        mi.load_dict({"type": "meshfile", "filename": str(path)})
