"""Different descriptions of one body give one result."""

import mitsuba as mi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import (
    assert_same_variance,
    body,
    box,
    far,
    intensity,
    load,
    medium,
    mesh,
    ring,
    sphere,
    transform,
    waves,
)
from meshes import cut_box, read_boundary, uv_sphere

TISSUE = medium(1.5, 0.9, 0.4)


def seen(shapes, **more):
    return intensity(shapes, waves(ring([25.0])), far(ring([10.0, 95, 200])), samples=80_000, **more)


@pytest.fixture(scope="module")
def whole_box():
    return seen(box((1, 1, 1), TISSUE))


def test_obj_with_duplicated_vertices(tmp_path, whole_box):
    assert_same_variance(seen(mesh(tmp_path / "box.obj", *cut_box((1, 1, 1), 4), TISSUE), seed=1), whole_box)


def test_ply(tmp_path, whole_box):
    mi.load_dict({"type": "cube"}).write_ply(str(tmp_path / "box.ply"))
    assert_same_variance(seen(body(TISSUE, type="ply", filename=str(tmp_path / "box.ply")), seed=1), whole_box)


@pytest.mark.parametrize("other", [TISSUE, medium(1.5001, 0.9, 0.4)], ids=["merged by the loader", "two media"])
def test_touching_parts_make_the_whole(other, whole_box):
    parts = [
        box((1, 1, 0.25), TISSUE, centre=(0, 0, -0.75)),
        box((0.5, 1, 0.75), other, centre=(-0.5, 0, 0.25)),
        box((0.5, 1, 0.75), TISSUE, centre=(0.5, 0, 0.25)),
    ]
    assert_same_variance(seen(parts, seed=1), whole_box)


def test_a_cavity_in_a_mesh_is_an_empty_body_inside(tmp_path):
    (outer, faces), (inner, _) = cut_box((1, 1, 1), 1), cut_box((0.7, 0.7, 0.7), 1)
    hollow = mesh(tmp_path / "hollow.obj", [*outer, *inner], [*faces, *faces[:, ::-1] + len(outer)], TISSUE)
    nested = [box((1, 1, 1), TISSUE), box((0.7, 0.7, 0.7), None, exterior=TISSUE)]
    assert_same_variance(seen(hollow), seen(nested, seed=1))


def test_2d_is_the_section_even_along_edges(tmp_path):
    on_equator = mesh(tmp_path / "ball.obj", *uv_sphere(0.8, 32, 64), TISSUE)
    off_centre = sphere(1.0, TISSUE, centre=(0, 0.6, 0))
    assert_same_variance(seen(on_equator, dimension=2), seen(off_centre, dimension=2, seed=1))


@settings(max_examples=20)
@given(st.floats(0, 180), st.floats(0.1, 5), st.floats(0.001, 1), st.floats(-0.9, 0.9))
def test_stacked_boxes_keep_their_volumes_and_share_a_face(angle, width, thickness, shift):
    turn = transform().rotate([0.36, 0.48, 0.8], angle)
    lower = box((1, 1, 0.5), medium(1.0), centre=(0, 0, -0.5), turn=turn)
    upper = box((width, 2, thickness), medium(2.0), centre=(shift, 0, thickness), turn=turn)
    boundary = read_boundary(load([lower, upper]))
    np.testing.assert_allclose(
        boundary.volumes[np.argsort(boundary.sigma_t)], [0, 4, 16 * width * thickness], rtol=2e-3
    )
    contact = boundary.measures[(boundary.faces.sides > 0).all(axis=1)].sum()
    assert contact == pytest.approx(2 * (min(1, shift + width) - max(-1, shift - width)), rel=1e-3)
