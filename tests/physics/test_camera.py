"""The camera against the sum of far views that it stands for. Lengths are in wavelengths."""

import numpy as np
import pytest
from scipy.special import j1

import mi_speckle
from helpers import (
    across,
    assert_agrees,
    assert_covariance,
    beads,
    beam,
    box,
    camera,
    estimator_of,
    far,
    lamp,
    load,
    matrix,
    medium,
    moving,
    near,
    relative_distance,
    render,
    ring,
    slow,
    transform,
    waves,
)
from mi_speckle import analysis
from mi_speckle.calibration import selection
from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.endpoints.camera.lens import Lens
from mi_speckle.rendering import prepare

K = 2 * np.pi


def pupil(aperture, degrees, pixels, nodes, dimension=3):
    """Far views by a Gauss rule, and the matrix that takes their fields to the pixels."""
    x, weights = np.polynomial.legendre.leggauss(nodes)
    widest = np.arcsin(aperture)
    if dimension == 2:
        directions, weights = ring(degrees + np.degrees(widest * x)), weights * widest * np.sqrt(1j)
    else:
        polar, bearing = np.meshgrid(widest * (x + 1) / 2, np.arange(2 * nodes) * np.pi / nodes)
        local = np.stack([np.sin(polar) * np.cos(bearing), np.sin(polar) * np.sin(bearing), np.cos(polar)], axis=-1)
        directions = local.reshape(-1, 3) @ across(degrees)
        weights = (1j * np.sin(polar) * weights * widest / 2 * np.pi / nodes).ravel()
    return directions, weights * np.exp(1j * K * pixels.reshape(-1, 3) @ directions.T)


@pytest.mark.slow
@pytest.mark.parametrize(
    "aperture, degrees, index, depth, phase",
    [
        (0.5, 180, 1.0, 0, None),
        (0.15, 25, 1.4, -8, None),
        (0.05, 200, 1.4, 300, None),
        (0.3, 20, 1.0, 0, beads(1.0)),
    ],
)
def test_what_a_vertex_sends_to_a_pixel_is_the_sum_over_the_pupil(aperture, degrees, index, depth, phase):
    shape, source = box((3000, 3000, 10), medium(0.1, 0.3, 0.7, phase), index=index), beam(2.0, (0, 0, -10))
    sensor = camera(aperture, 1 / aperture, 4, centre=depth * ring(degrees), degrees=degrees)
    problem = prepare(load(shape, source, sensor, wavelength=1.0))[0]
    directions, lens = pupil(aperture, degrees, problem.views.vectors, 40)
    terms = next(selection.estimator_of(problem, calibrate(problem).approach).pilot_terms(range(100), seed=1))
    summed = terms.on_host(estimator_of(load(shape, source, far(directions), wavelength=1.0)).views)
    imaged = Lens(problem).terms(terms.on_host(), 1.0)
    assert relative_distance(imaged.single, summed.single @ lens.T) < 0.02
    assert relative_distance(imaged.view[terms.rows.singles], summed.view[terms.rows.singles] @ lens.T) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("index", [1.0, 1.4])
def test_the_covariance_is_that_of_the_coherent_sum(index):
    scene = box((300, 1, 3), medium(0.2, 0.8, g=0.5), index=index), beam(5.0)
    options = {"wavelength": 1.0, "dimension": 2, "samples": 300_000, "leg_threshold": 0.05}
    result = render(*scene, camera(0.3, 1.5, 3, 1, (0.5, 0, -2), 180), **options)
    directions, lens = pupil(0.3, 180, result["views"].values, 64, dimension=2)
    summed = lens @ matrix(render(*scene, far(directions), **options)) @ lens.conj().T
    errors, scale = np.sqrt(2) * matrix(result, "covariance_stderr"), summed[0, 0].real
    assert_agrees(matrix(result), errors, summed, limit=0.02, scale=scale)


@pytest.mark.parametrize("defocus, dimension", [(0, 2), slow(400, 3)])
def test_an_even_glow_gives_its_radiance_over_the_aperture_and_airys_grain(defocus, dimension):
    """A thin, wide, isotropic layer: each pixel's variance is radiance x solid angle, whatever the focus."""
    aperture, depth = 0.1, 1e-3
    shape, sensor = box((1e4, 1e4, 5), medium(depth / 10)), camera(aperture, 6.0, 6, 1, (0, 0, defocus))
    result = render(
        shape, waves(ring([30])), sensor, wavelength=1.0, dimension=dimension, samples=150_000 if defocus else 400_000
    )
    x = K * aperture * np.abs(result["x"].values - result["x"].values[:, None]) + 1e-9
    assert_covariance(result, depth * (aperture**2 * j1(x) / 2 if dimension == 3 else aperture * np.sin(x) / np.pi) / x)


@pytest.mark.slow
def test_image_plane_speckle_has_the_grain_of_its_aperture():
    shape, aperture = box((2000, 2000, 50), medium(0.03, g=0.7), index=1.4), 0.04
    result = render(
        shape,
        waves(ring([20])),
        camera(aperture, 300.0, 128, centre=(0, 0, -40), degrees=180),
        integrator="speckle_field",
        wavelength=1.0,
    )
    assert result.attrs["method"] == "fourier" and 100 < result["effective_terms"].item() < 250
    field = result["field"].values[0, 0]
    x = K * aperture * np.arange(-6, 7) * 600 / 128 + 1e-9
    np.testing.assert_allclose(analysis.autocorrelation(field, reach=6)[6], (2 * j1(x) / x) ** 2, atol=0.05)
    assert analysis.contrast(field) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_the_effective_terms_tell_how_far_a_pixel_is_from_gaussian():
    """For N terms of random phase, the mean of I^2 is (2 + 1 / N) times the square of the mean of I."""
    shape, sensor = box((1e4, 1e4, 5), medium(1e-3)), camera(0.1, 1500.0, 600)
    result = render(shape, waves(ring([30])), sensor, integrator="speckle_field", wavelength=1.0, samples=600_000)
    excess = analysis.contrast(result["field"].values) ** 2 - 1
    assert excess == pytest.approx(1 / result["effective_terms"].item(), rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled")
def test_fourier_movies_equal_the_direct_sum_and_follow_the_flow():
    shape = box((3000, 3000, 20), medium(0.005, phase=moving(velocity=(20, 0, 0))))
    scene = shape, [waves(), beam(30.0)], camera(0.05, 80.0, 16, degrees=180)
    options = {"integrator": "speckle_field", "times": "0, 1", "wavelength": 1.0, "samples": 1500}
    fast, direct = (render(*scene, **options, method=method) for method in ("auto", "direct"))
    assert fast.attrs["method"] == "fourier"
    assert relative_distance(fast["field"], direct["field"].values) < 0.01
    before, after = fast["field"].values[0, :, 0]
    assert relative_distance(after[:, :-2], before[:, 2:]) < 0.02  # the camera's x is the world's -x


@pytest.mark.slow
def test_pixels_can_be_paired_with_beams():
    shape, sources = box((300, 300, 10), medium(0.05, g=0.8)), beam(5.0, [(-3, 0, 0), (3, 0, 0)])
    for integrator, name in (("speckle_cov", "variance"), ("speckle_field", "field")):
        options = {"integrator": integrator, "wavelength": 1.0, "samples": 500}
        paired, product = (render(shape, sources, camera(0.1, 6.0, 2, 1), paired=p, **options) for p in (True, False))
        for part in (name, "mean"):
            np.testing.assert_allclose(paired[part].values.ravel(), product[part].values.ravel()[::3], rtol=1e-3)


@pytest.mark.slow
def test_single_scattering_by_quadrature_agrees():
    scene = load(
        box((4, 1, 2), medium(0.1)),
        beam(2.0),
        camera(0.3, 1.0, 2, 1),
        wavelength=1.0,
        dimension=2,
        max_depth=1,
        samples=100_000,
    )
    assert_covariance(mi_speckle.render(scene), matrix(mi_speckle.single_scattering(scene)), reference_error=0.002)


@pytest.mark.parametrize("source", [waves(ring([5])), beam(200.0, (30, 0, 0), ring(5)), beam(8.0, (3, 0, 0), ring(5))])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_mean_within_the_aperture_is_the_near_field_behind_the_slab(source, dimension):
    shape = box((3000, 3000, 10), medium(0.02, albedo=0.0), index=1.5)
    imaged = render(shape, source, camera(0.25, 10.0, 4, 1, (0, 0, 40)), wavelength=1.0, dimension=dimension)
    direct = render(shape, source, near(imaged["views"].values), wavelength=1.0, dimension=dimension)
    assert relative_distance(imaged["mean"].values.ravel(), direct["mean"].values.ravel()) < 0.01


def test_the_mean_of_a_point_is_airys_and_light_outside_the_aperture_is_lost():
    shape = box((3000, 3000, 10), medium(0.02, albedo=0.0), centre=(0, 0, 50))
    result = render(shape, [lamp((0, 0, 0)), waves(ring([4]))], camera(0.05, 20.0, 9, 1), wavelength=1.0)
    x = K * 0.05 * np.abs(result["x"].values) + 1e-9
    assert relative_distance(result["mean"][0, 0], 1j * np.pi * 0.05**2 * np.exp(-0.2) * 2 * j1(x) / x) < 0.005
    assert not result["mean"][1].any()


def test_the_mean_of_a_fine_shadow_is_blurred_by_the_aperture():
    shape = box((1, 1, 0.05), medium(1000.0, albedo=0.0))
    result = render(shape, waves(), camera(0.02, 50.0, 5, 1), wavelength=1.0, dimension=2)
    x = K * 0.02 * result["x"].values + 1e-9
    np.testing.assert_allclose(result["mean"].values.ravel(), 1 - 2 * 0.02 * 2 * np.sin(x) / x, atol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*removes an echo")
def test_the_mean_finds_a_small_window_before_a_wide_slab():
    def mean(width):
        shapes = [
            box((width, width, 20), medium(0.01, albedo=0.0), index=1.5),
            box((200, 200, 10), None, (0, 0, 100), index=1.5),
        ]
        return render(shapes, waves(), camera(0.3, 1.0, 1, centre=(0, 0, 150)), wavelength=1.0, leg_threshold=0.1)[
            "mean"
        ].item()

    assert abs(mean(400)) > 0.7 and mean(40_000) == pytest.approx(mean(400), rel=0.01)


@pytest.mark.parametrize(
    "sensor, shape, options, message",
    [
        (camera(0.6, 1.0, 2), None, {}, "numerical_aperture is 0.6"),
        ({"type": "camera", "numerical_aperture": 0.1}, None, {}, "to_world is missing"),
        ({"type": "camera", "to_world": transform()}, None, {}, "numerical_aperture is missing"),
        (camera(0.1, 1.0, 2) | {"to_world": transform().scale([1, 2, 1]).rotate([0, 0, 1], 30)}, None, {}, "shears"),
        (camera(0.1, 1.0, 2) | {"shutter_close": 1.0}, None, {}, "analysis.expose"),
        (camera(0.5, 1e4, 2), None, {}, "4,096 is the limit"),
        (camera(0.1, 1.0, 2), None, {"dimension": 2}, "film of height 1"),
        (camera(0.1, 1.0, 1) | {"to_world": transform().rotate([1, 0, 0], 30)}, None, {"dimension": 2}, "looks out"),
    ],
)
def test_refusals(sensor, shape, options, message):
    with pytest.raises((mi_speckle.SpeckleError, RuntimeError), match=message):
        render(shape or box((9, 9, 9), medium(0.01)), waves(), sensor, wavelength=1.0, **options)
