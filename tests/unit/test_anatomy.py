"""Label volumes and their tissues, as people save them; and where fibres come to lie."""

import h5py
import mitsuba as mi
import nibabel
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import far, load, sphere, unit, waves
from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.geometry.nearest import nearest_on_surface
from mi_speckle.rendering import prepare
from tissues import fibres, tissue

CENTRE, RADIUS = np.array([16, 17, 18]), 14
DISTANCES = np.linalg.norm(np.moveaxis(np.indices((32, 34, 36)), 0, -1) + 0.5 - CENTRE, axis=-1)
BALL = ((DISTANCES < RADIUS) * (1 + (np.indices(DISTANCES.shape)[0] >= 20))).astype(np.uint8)
GLASS = {"bsdf": {"type": "dielectric", "int_ior": 1.4, "ext_ior": 1.0}}
LISTS = {"mu_a": [0.02, 0.01], "mu_s_reduced": [1.0, 0.5], "g": [0.9, 0.5], "diffusion": [1e-6, 6e-6]}


def volume(**given):
    return {"type": "labelvolume"} | GLASS | ({} if "filename" in given else {"labels": BALL}) | given


def anatomy(**given):
    return mi.load_dict(volume(**given)).anatomy


def test_the_surface_is_smooth_and_the_tissues_reach_it():
    problem = prepare(load(volume(voxel_size=0.5, **LISTS), waves(), far([(0, 0, 1)])))[0]
    directions = unit(np.random.default_rng(0).normal(size=(50, 3)))
    points, normals = nearest_on_surface(problem.boundary, (CENTRE + 15 * directions) / 2)
    assert np.abs(np.linalg.norm(2 * points - CENTRE, axis=1) - RADIUS).max() < 0.35
    assert np.degrees(np.arccos(np.sum(normals * unit(2 * points - CENTRE), axis=1))).max() < 5
    (medium,) = problem.boundary.media
    is_second = points[:, 0] > 10
    np.testing.assert_allclose(medium.sigma_t.at(points), np.where(is_second, 1.01, 10.02), rtol=1e-6)
    kinds = [medium.types[number] for number in medium.type_numbers.at(points)]
    assert [kind.motion.diffusion for kind in kinds] == np.where(is_second, 6e-6, 1e-6).tolist()


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["cfg/vol"] = BALL.T


FILES = {
    "ball.npy": lambda path: np.save(path, BALL),
    "ball.mat": lambda path: scipy.io.savemat(path, {"vol": BALL.astype(float), "size": 1.0}),
    "struct.mat": lambda path: scipy.io.savemat(path, {"cfg": {"vol": BALL, "nphoton": 1e6}}),
    "large.mat": save_hdf5,
    "ball.nii.gz": lambda path: nibabel.save(nibabel.Nifti1Image(BALL[..., None], np.eye(4)), path),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_body(name, tmp_path):
    FILES[name](tmp_path / name)
    found, expected = anatomy(filename=str(tmp_path / name), **LISTS), anatomy(**LISTS)
    np.testing.assert_array_equal(found.vertices, expected.vertices)
    np.testing.assert_array_equal(found.medium.sigma_t.values, expected.medium.sigma_t.values)


def test_a_header_may_mirror_the_body(tmp_path):
    nibabel.save(nibabel.Nifti1Image(BALL, np.diag([-2.0, 2, 2, 1])), tmp_path / "ball.nii")
    shape = volume(filename=str(tmp_path / "ball.nii"), coordinates="header", **LISTS)
    boundary = prepare(load(shape))[0].boundary
    np.testing.assert_allclose(boundary.bounding_sphere[0], (CENTRE - 0.5) * (-2, 2, 2), atol=0.01)
    assert boundary.volumes[1] == pytest.approx(8 * np.count_nonzero(BALL), rel=0.05)


TABLES = {
    "titled": "label,name,μa (1/mm),μs' (1/mm),g,BFi\n2,brain,0.01,0.5,0.5,6e-6\n1,scalp,0.02,1,0.9,1e-6",
    "plain": "mua mus g Db\n0.02 10 0.9 1e-6\n0.01 1 0.5 6e-6",
    "MCX's": "0 0 1 1\n0.02 10 0.9 1.4\n0.01 1 0.5 1.4",
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_of_tissues(name, tmp_path):
    (tmp_path / "tissues.csv").write_text(TABLES[name], encoding="utf-8")
    more = {"diffusion": LISTS["diffusion"]} if name == "MCX's" else {}
    found, expected = anatomy(tissues=str(tmp_path / "tissues.csv"), **more).medium, anatomy(**LISTS).medium
    np.testing.assert_allclose(found.albedo.values, expected.albedo.values)
    np.testing.assert_allclose(found.sigma_t.values, expected.sigma_t.values)
    assert [(kind.stock, kind.motion) for kind in found.types] == [(kind.stock, kind.motion) for kind in expected.types]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"labels": BALL * 2}, r"labels \[4\], which are none of its tissues"),
        ({"labels": BALL / 3}, "whole numbers"),
        ({"labels": np.arange(512).reshape(8, 8, 8)}, "511 different labels"),
        ({"labels": BALL * 0}, "all its labels are 0"),
        ({"labels": BALL[0]}, "by x, y and z"),
        ({"labels": BALL[:, :, 17:18]}, "finer voxels"),
        ({"mu_s": [1, 2]}, "one of mu_s and mu_s_reduced"),
        ({"g": [0.9, 1]}, "-1 < g < 1"),
        ({"mu_a": [1, 2, 3]}, "2 entries for 3 tissues"),
        ({"voxel_size": [1, 2]}, "voxel_size"),
        ({"coordinates": "header"}, "needs a NIfTI file"),
        ({"interior": tissue()}, "Remove its interior"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(SpeckleError, match=cause):
        prepare(load(volume(**LISTS | changes)))


def test_labels_may_have_any_value_and_be_stored_with_a_scale(tmp_path):
    image = nibabel.Nifti1Image(np.choose(BALL, [0.0, 7, 500]), np.eye(4))
    image.set_data_dtype(np.int16)
    nibabel.save(image, tmp_path / "scaled.nii")
    assert (np.asarray(nibabel.load(tmp_path / "scaled.nii").dataobj) % 1).any()
    found = anatomy(filename=str(tmp_path / "scaled.nii"), mu_a=0.01, mu_s_reduced=1.0)
    assert found.labels == list(found.tissues) == [7, 500]
    np.testing.assert_array_equal(found.numbers.values, anatomy(**LISTS).numbers.values)


@pytest.mark.parametrize("name", ["huge.nii", "huge.npy", "huge.mat"])
def test_a_volume_that_cannot_fit_is_refused_from_its_header(name, tmp_path):
    shape = (30_000,) * 3
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    (tmp_path / "huge.nii").write_bytes(header.binaryblock + bytes(100))
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "u1", "fortran_order": False, "shape": shape})
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("vol", shape, "u1", chunks=True)
    with pytest.raises(SpeckleError, match="30000 x 30000 x 30000 voxels needs about"):
        anatomy(filename=str(tmp_path / name), **LISTS)


def test_a_body_that_cannot_fit_is_refused_before_it_is_smoothed(monkeypatch):
    monkeypatch.setattr("mi_speckle.memory.memory_at_hand", lambda: 10**6)
    with pytest.raises(SpeckleError, match="a body of 28 x 28 x 28 voxels needs about"):
        anatomy(**LISTS)


def test_other_indices_do_not_pass_in_silence(tmp_path):
    (tmp_path / "n.csv").write_text("mua,musp,n\n0.02,1,1.4\n0.01,0.5,1.33")
    with pytest.warns(SpeckleWarning, match=r"\{2: 1.33\}"):
        prepare(load(volume(tissues=str(tmp_path / "n.csv"))))


@settings(max_examples=10)
@given(st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda v: np.linalg.norm(v) > 0.1), st.floats(4.6, 5.4))
def test_a_fibre_snaps_along_the_normal_from_either_side(direction, distance):
    tip = [unit(direction) * distance + 1]
    problem = prepare(load(sphere(5.0, tissue(), (1, 1, 1)), fibres(tip, kind="fibersource"), fibres(tip)))[0]
    np.testing.assert_allclose(problem.views.places, [unit(direction) * 5 + 1], atol=1e-6)
    np.testing.assert_allclose(
        [problem.views.vectors[0], -problem.sources.vectors[0]], [unit(direction)] * 2, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
def test_a_large_smooth_body_has_one_fingerprint():
    """Mitsuba's threads give it other normals in about one load of ten."""
    ball = np.linalg.norm(np.indices((50, 50, 50)) - 24.3, axis=0) < 23
    scenes = (load(volume(labels=ball.astype(np.uint8), mu_a=0.01, mu_s_reduced=1.0)) for _ in range(20))
    assert len({prepare(scene)[0].fingerprint for scene in scenes}) == 1
