"""Light followed out as photons, against waves, legs, stock Mitsuba and closed forms."""

import json

import numpy as np
import pytest
from mi_speckle.scenes.bumpy import bumpy_body

import mi_speckle
from helpers import (
    DATA,
    assert_agrees,
    assert_covariance,
    assert_same_variance,
    beam,
    body,
    box,
    camera,
    far,
    image,
    intensity,
    lamp,
    load,
    matrix,
    medium,
    mesh,
    moving,
    near,
    pooled,
    relative_distance,
    render,
    repeated,
    ring,
    slab,
    slow,
    sphere,
    unit,
    volpath_intensity,
    waves,
)
from meshes import tube_mesh, uv_sphere
from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.cli.description import describe_problem
from mi_speckle.estimators.photons import estimator as transport
from mi_speckle.rendering import prepare
from quadrature import fresnel_reflectance

DISK = json.loads((DATA / "disk.json").read_text())
DROP = sphere(1.0, medium(1.5, 0.95, 0.5), index=1.33)
BLOCK = box(
    (1, 0.8, 0.6),
    medium(2.5, 0.9, phase=moving({"type": "hg", "g": 0.4}, diffusion=1e-9, velocity=(5e-5, 0, 0))),
    index=1.4,
)


def ground(alpha, index=1.5, **more):
    return {"bsdf": {"type": "roughdielectric", "int_ior": index, "ext_ior": 1.0, "alpha": alpha} | more}


@pytest.fixture(scope="module")
def bumpy(tmp_path_factory):
    shape = bumpy_body(2000)
    return mesh(
        tmp_path_factory.mktemp("mesh") / "bumpy.obj", shape.vertices, shape.faces, medium(0.4, 0.9, 0.5), index=1.4
    )


@pytest.mark.filterwarnings("ignore:.*creep round")
@pytest.mark.parametrize("method", ["photons", slow("legs")])
def test_a_dielectric_disk_against_exact_waves(method):
    tilts = np.array(DISK["source_degrees"])
    sources, views = np.tile(tilts, 6), np.add.outer(DISK["view_degrees"], tilts).ravel()
    disk = sphere(DISK["radius"], medium(DISK["sigma_t"]), index=DISK["index"])
    options = {"dimension": 2, "wavelength": 1.0, "paired": True, "method": method, "samples": 60_000}
    result = render(disk, waves(ring(sources)), far(ring(views)), **options)
    variance, rows = np.array(DISK["variance"]), 3 * np.arange(6)[:, None]
    assert np.sqrt(np.mean((result["variance"].values.reshape(6, 3) / variance - 1) ** 2)) < 0.04
    expected = np.array(DISK["with_first"]) @ (1, 1j)
    assert (
        relative_distance(matrix(result)[rows, rows + np.array([1, 2])] / variance[:, :1], expected / variance[:, :1])
        < 0.04
    )


@pytest.mark.slow
def test_photons_and_legs_agree_on_a_sphere_backscatter_included():
    scene = DROP, waves(), far(ring([30, 90, 150, 179, 179.99, 180]))
    legs, photons = (render(*scene, method=m, samples=n) for m, n in (("legs", 50_000), ("photons", 150_000)))
    assert legs["variance"][0, 5] > 1.5 * legs["variance"][0, 3]
    errors = np.hypot(photons["variance_stderr"], legs["variance_stderr"])
    assert_agrees(photons["variance"], errors, legs["variance"].values, limit=0.025)


ENDS = {
    "times and wavelengths": (
        waves(ring([25])),
        far(ring([60])),
        {"times": "0 1 3", "wavelength": None, "wavelengths": "0.0005 0.00050002 0.0005001"},
    ),
    "a point source": (lamp((0.3, 0.2, -2)), far(ring([60, 60.01])), {}),
    "points in and beside the body": (waves(ring([25])), near([(0.2, 0.1, 0.1), (0.2001, 0.1, 0.1), (3, 0, 4)]), {}),
    "points at both ends": (lamp((0.2, 0.1, 0.1)), near([(1, 0, 3), (1.0005, 0, 3)]), {}),
    "tilted beams": (
        beam(0.1, direction=ring(25), tilts="0 0.01 0.03"),
        far(ring([25, 25.01, 25.03])),
        {"paired": True},
    ),
    "shifted foci": (
        beam(0.002, focus=[(0, 0, -0.3), (0.001, 0, -0.3)], direction=ring(10)),
        far(ring([60])),
        {"tolerance": 0.03},
    ),
    "a camera": (waves(ring([25])), camera(0.01, 0.01, 2, 1, centre=(0, 0, 0.5)), {"dimension": 2}),
    "a beam and a camera": (
        beam(0.2, direction=ring(25)),
        camera(0.01, 0.01, 2, 1, centre=(0, 0, 0.5)),
        {"dimension": 2},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("ends", ENDS)
def test_photons_and_legs_agree_on_a_glass_block(ends):
    *scene, options = ENDS[ends]
    legs = render(BLOCK, *scene, method="legs", target_error=0.006, **options)
    photons = render(BLOCK, *scene, method="photons", target_error=0.0105, **options)
    deviation = np.sqrt(legs["variance"].values.ravel())
    for name in {"covariance", "temporal_covariance", "spectral_covariance"} & set(legs):
        ours, expected = (result[name].values.reshape(len(deviation), len(deviation), -1) for result in (photons, legs))
        errors = np.hypot(photons[f"{name}_stderr"], legs[f"{name}_stderr"]).values.reshape(ours.shape)
        assert_agrees(ours, errors, expected, scale=np.outer(deviation, deviation)[..., None])
        assert np.abs(expected.imag).max() > 0.02 * deviation.min() ** 2 or "camera" in ends or expected.size == 1


@pytest.mark.slow
def test_reversed_paths_double_the_multiple_scattering_at_backscatter(bumpy):
    """The doubling holds in cones of any width, and wide ones need few photons."""
    scene = bumpy, waves(), far([(0, 0, -1)])
    with_twins, without = (
        render(*scene, min_depth=2, samples=120_000, tolerance=0.3, reverse_paths=flag) for flag in (True, False)
    )
    assert_same_variance(with_twins, 2 * without)


@pytest.mark.slow
def test_errors_match_the_scatter_over_seeds_on_a_bumpy_mesh(bumpy):
    scene = bumpy, waves(ring([0, 0.002])), far(ring([40, 40.002, 120]))
    runs = repeated(load(*scene, samples=2000, tolerance=0.05), range(30))
    scatter = np.std([matrix(run) for run in runs], axis=0, ddof=1)
    stated = np.mean([matrix(run, "covariance_stderr") for run in runs], axis=0)
    assert np.mean(scatter[stated > 0] / stated[stated > 0]) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_fields_have_the_rendered_covariance_on_a_bumpy_mesh(bumpy):
    scene = bumpy, waves(ring([0, 0.002])), far(ring([40, 40.002, 180]))
    expected = matrix(render(*scene, samples=200_000, tolerance=0.3))
    result = render(*scene, integrator="speckle_field", samples=5, realizations=36_000, tolerance=0.3)
    fields = result["field"].values.reshape(36_000, -1)
    products, deviation = fields[:, :, None] * fields[:, None].conj(), np.sqrt(expected.diagonal().real)
    errors = products.std(axis=0) / np.sqrt(len(fields))
    assert abs(expected[0, 4]) > 0.3 * deviation[0] * deviation[4]
    assert_agrees(products.mean(axis=0), errors, expected, 0.004, scale=np.outer(deviation, deviation))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*creep round")
def test_an_image_is_the_same_by_fft_and_shifts_with_the_tilt():
    scene = sphere(1.0, medium(0.3, g=0.7), index=1.01), waves(ring([0, 0.02])), image(0.32, 32)
    fast, direct = (
        render(*scene, integrator="speckle_field", samples=3000, tolerance=0.05, method=method)
        for method in ("auto", "direct")
    )
    assert (fast.attrs["estimator"], fast.attrs["method"], direct.attrs["method"]) == ("photons", "fourier", "direct")
    assert relative_distance(fast["field"], direct["field"].values) < 0.05
    first, second = fast["field"].values[0]
    likeness = [abs(np.vdot(first[:, :28], second[:, shift : 28 + shift])) for shift in range(5)]
    assert np.argmax(likeness) == 2


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["speckle_cov", "speckle_field"])
def test_many_views_are_summed_sparsely_to_the_same_result(integrator, monkeypatch):
    scene = DROP, waves(ring([0, 0.01])), far(ring(np.arange(20, 340, 2.5)))
    options = {"integrator": integrator, "method": "photons", "samples": 300, "tolerance": 0.1, "dimension": 2}
    monkeypatch.setattr(transport, "_FEWEST_CONES_FOR_SPARSITY", 1)
    sparse = render(*scene, **options)
    monkeypatch.setattr(transport, "_FEWEST_CONES_FOR_SPARSITY", np.inf)
    dense = render(*scene, **options)
    for name in {"field", "covariance", "covariance_bias"} & set(dense):
        assert relative_distance(sparse[name], dense[name].values) < 1e-4


def test_the_bias_is_measured_and_held():
    """Single scattering in a thin, matched ball is the phase function, which the cone smooths."""
    angles, g = np.array([0.0, 12, 60]), 0.8
    exact = 4 / 3 * np.pi * 0.05 * (1 - g * g) / (4 * np.pi * (1 + g * g - 2 * g * np.cos(np.radians(angles))) ** 1.5)
    scene = sphere(1.0, medium(0.05, g=g)), waves(), far(ring(angles))
    exact *= float(intensity(*scene, max_depth=1, samples=100_000)["variance"][0, 0]) / exact[0]
    loose, tight = (intensity(*scene, max_depth=1, method="photons", tolerance=t, samples=8000) for t in (0.3, 0.03))
    off, stated = (float(part[0, 0]) / exact[0] for part in (loose["variance"] - exact, loose["variance_bias"]))
    assert off < -0.15
    assert stated == pytest.approx(off, rel=0.35)
    assert tight.attrs["cone_degrees"] < loose.attrs["cone_degrees"] / 2
    assert (
        abs(float(tight["variance"][0, 0]) / exact[0] - 1) < 0.03 + 3 * float(tight["variance_stderr"][0, 0]) / exact[0]
    )


def patch(middle):
    """5 x 5 directions, 4 degrees apart."""
    middle, steps = unit(middle), np.radians(4) * np.arange(-2, 3)
    aside = unit(np.cross((0, 1, 0), middle))
    return unit([middle + a * aside + b * np.cross(middle, aside) for a in steps for b in steps])


@pytest.mark.slow
@pytest.mark.parametrize("distribution", ["beckmann", "ggx"])
def test_a_rough_body_matches_volpath(distribution):
    """Both average over the same patches of views, whose errors are independent as their cones hardly overlap."""
    shape = box((1, 0.8, 0.6), medium(1.5, 0.9, 0.4)) | ground(0.4, distribution=distribution)
    source, patches = unit([0.8, 0.2, -0.5]), [patch(v) for v in ([0.1, 0.3, 1], [1, -0.2, -0.4], [-1, 0.1, 0.2])]
    expected, errors = np.transpose([volpath_intensity({"a": shape}, source, p, 1.6, spp=128) for p in patches])
    result = intensity(shape, waves([source]), far(patches), samples=4000, tolerance=0.02)
    found, own_errors = np.hstack([pooled(result.isel(view=views)) for views in np.arange(75).reshape(3, 25)])
    assert_agrees(found, np.hypot(own_errors, errors), expected)


@pytest.mark.parametrize("dimension", [2, slow(3)])
def test_ground_glass_reflects_the_speckle_of_its_lit_spot(dimension):
    """The first surface alone: Beckmann's lobe, and van Cittert and Zernike's grain for a Gaussian spot."""
    alpha, waist, step = 0.2, 0.5, 0.02
    scene = slab(None, 10) | ground(alpha), beam(waist), far(ring([180, 180 + step]))
    result = render(*scene, max_depth=1, dimension=dimension, samples=100_000)
    peak = fresnel_reflectance(1.0, 1.5) * (np.sqrt(np.pi / 2) * waist / (2 * np.sqrt(np.pi) * alpha)) ** (
        dimension - 1
    )
    coherence = np.exp(-((2 * np.pi / 0.0005 * np.radians(step) * waist) ** 2) / 8)
    result["covariance"] = abs(result["covariance"])
    assert_covariance(result, peak * np.array([[1, coherence], [coherence, 1]]), reference_error=0.003)
    assert "rough" in result.attrs["mean_not_computed"]
    assert np.isnan(result["mean"]).all()


@pytest.mark.slow
def test_a_cylinder_agrees_with_its_own_fine_mesh_under_a_beam(tmp_path):
    inside, scene = medium(0.5, 0.95, 0.5), (beam(0.5, focus=(0.5, 0, 0)), far(ring([40, 40.005, 100])))
    stock = body(inside, index=1.4, type="cylinder", radius=2.0, p0=[0, -3, 0], p1=[0, 3, 0])
    meshed = mesh(tmp_path / "tube.obj", *tube_mesh(2.0, 3.0, 1000), inside, index=1.4)
    # Both get the widest cones, so the bias is the same in both.
    first, second = (
        render(shape, *scene, samples=200_000, seed=n, tolerance=0.3) for n, shape in enumerate((stock, meshed))
    )
    assert first.attrs["cone_degrees"] == second.attrs["cone_degrees"]
    deviation = np.sqrt(first["variance"].values.ravel())
    errors = np.hypot(*(matrix(result, "covariance_stderr") for result in (first, second)))
    assert_agrees(matrix(first), errors, matrix(second), scale=np.outer(deviation, deviation))


def chosen(*scene, **settings):
    return next(
        line for line in describe_problem(prepare(load(*scene, **settings))[0]).splitlines() if "estimator" in line
    )


def test_auto_keeps_legs_for_slabs_and_follows_photons_through_facets(tmp_path):
    assert chosen(slab(medium(5.0), index=1.4)) == "estimator: legs, as the interfaces are few and flat"
    ball = mesh(tmp_path / "ball.obj", *uv_sphere(1, 40, 40), medium(), index=1.33)
    assert "photons, as legs cannot be found through 1,600 flat faces" in chosen(ball, waves(), far(ring([60])))


@pytest.mark.slow
def test_auto_chooses_by_validity_and_then_by_cost():
    many = far(ring(np.linspace(20, 160, 480)))
    assert "photons, as legs would take" in chosen(DROP, waves(), many, entries="diagonal")
    assert "legs, as parallel faces put fringes" in chosen(slab(medium(0.1), index=1.5), waves(), many)
    assert "legs, as the bodies are too few wavelengths" in chosen(DROP, waves(), far(ring([60])), wavelength=0.02)
    assert "photons, as a beam meets a curved" in chosen(DROP, beam(0.1), far(ring([60])))


@pytest.mark.slow
def test_what_photons_leave_out_is_warned_of():
    with pytest.warns(SpeckleWarning, match="parallel faces put fringes"):
        render(slab(medium(0.1), index=1.5), waves(), far(ring([60])), method="photons", samples=10, tolerance=0.04)
    with pytest.warns(SpeckleWarning, match="correlated between sources degrees apart"):
        render(slab(None, 2) | ground(0.3), waves(ring([0, 5])), far(ring([10])), samples=10, tolerance=0.2)
    with pytest.warns(SpeckleWarning, match="cusp"):
        render(DROP, waves(), far(ring([180])), method="photons", max_depth=1, samples=10, tolerance=0.1)


def test_a_mean_that_is_not_computed_stops_nothing(bumpy):
    options = {"integrator": "speckle_field", "include_mean": True, "samples": 50, "tolerance": 0.1}
    with pytest.warns(SpeckleWarning, match="its speckle alone"):
        result = render(bumpy, waves(), far(ring([60])), **options)
    assert np.isfinite(result["field"]).all()
    assert np.isnan(result["mean"]).all()
    assert not result.attrs["include_mean"]


def test_legs_are_refused_where_there_are_none():
    with pytest.raises(SpeckleError, match=r"no legs through curved.*method to auto"):
        render(DROP, beam(0.1), camera(0.01, 0.1, 2), method="legs")
    with pytest.raises(SpeckleError, match=r"rough.*max_depth=1"):
        mi_speckle.single_scattering(load(slab(None) | ground(0.2)))
