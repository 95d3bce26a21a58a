"""Analysis functions, and single scattering by quadrature."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mi_speckle
from helpers import (
    assert_covariance,
    blend,
    box,
    channel,
    far,
    image,
    load,
    matrix,
    medium,
    moving,
    near,
    relative_distance,
    render,
    ring,
    slab,
    text,
    transform,
    waves,
)
from mi_speckle import analysis
from quadrature import henyey_greenstein


@pytest.fixture(scope="module")
def result():
    return render(
        box((2, 2, 2), medium(0.3)), waves(ring([0, 4])), far(ring([10, 14, 18])), wavelength=1.0, samples=3000
    )


def test_gaussian_fields_have_the_field_and_intensity_covariance(result):
    count = 200_000
    fields = analysis.gaussian_fields(result, count, include_mean=True).values.reshape(count, -1)
    for samples, expected in (
        (fields, result["covariance"]),
        (np.abs(fields) ** 2, analysis.intensity_covariance(result)),
    ):
        assert relative_distance(np.cov(samples.T), expected.values.reshape(6, 6)) < 8 / np.sqrt(count)
    assert analysis.contrast(analysis.gaussian_fields(result, count), axis=0) == pytest.approx(
        1, abs=4 / np.sqrt(count)
    )


def test_correlation_is_normalised(result):
    scaled = analysis.correlation(result).values.reshape(6, 6)
    assert scaled[1, 5] == pytest.approx(matrix(result)[1, 5] / np.sqrt(matrix(result)[1, 1] * matrix(result)[5, 5]))


def test_the_diffusion_formula_has_its_known_half_width():
    tilts = np.linspace(0, 0.02, 400)
    curve = xr.DataArray(analysis.diffusion_memory(tilts, 0.0005, 1.0), {"tilt": tilts})
    assert np.radians(analysis.half_width(curve)) * 2 * np.pi / 0.0005 == pytest.approx(1.49143, rel=1e-4)
    with pytest.raises(mi_speckle.SpeckleError, match="larger tilts"):
        analysis.half_width(curve[:20])


@settings(max_examples=20)
@given(st.integers(-5, 5), st.integers(-5, 5))
def test_correlation_peaks_at_the_shift(right, up):
    image = np.random.default_rng(0).exponential(size=(60, 80))
    peaks = analysis.autocorrelation(image, np.roll(image, (up, right), axis=(0, 1)), reach=6)
    assert np.unravel_index(peaks.argmax(), peaks.shape) == (6 + up, 6 + right)
    assert peaks.max() == pytest.approx(1, abs=0.1)


def test_quadrature_gives_the_slabs_closed_form():
    sources = ring([10.0, 10.01, 10.02])
    sines = sources[:, 0] + 0.4
    views = np.column_stack([sines, 0 * sines, -np.sqrt(1 - sines**2)])
    result = mi_speckle.single_scattering(
        load(slab(medium(3.0, 0.8, 0.5), 5000), waves(sources), far(views), paired=True)
    )
    rate = 1.5 * (1 / sources[:, 2] - 1 / views[:, 2]) - 2j * np.pi / 0.0005 * (sources - views)[:, 2]
    at_entry = henyey_greenstein(0.5)(np.sum(sources * views, axis=1)) * np.exp(0.5j * rate.imag)
    both = rate[:, None] + rate.conj()
    expected = 2.4 * 5000**2 * np.outer(at_entry, at_entry.conj()) * -np.expm1(-both) / both
    assert np.abs(matrix(result) - expected).max() < 0.005 * np.abs(expected).max()


@pytest.mark.slow
def test_quadrature_agrees_with_walks_of_depth_one():
    shape = channel(medium(1.0, 0.9, phase=blend(0.3, {"type": "hg", "g": 0.5}, {"type": "rayleigh"})), index=1.2)
    scene = load(shape, waves(ring([20, 21])), far(ring([70, 71])), wavelength=0.2, max_depth=1, samples=100_000)
    exact, walked = mi_speckle.single_scattering(scene, tolerance=0.015), mi_speckle.render(scene)
    assert {name: v.dims for name, v in exact.items()} == {name: v.dims for name, v in walked.items()}
    assert_covariance(walked, matrix(exact), reference_error=0.005)


def test_quadrature_says_when_it_is_not_accurate():
    with pytest.warns(mi_speckle.SpeckleWarning, match="good to only"):
        mi_speckle.single_scattering(load(box((1, 1, 1), medium()), waves(), near([(0.1, 0, 0)])))


def scattered_once(times, **options):
    """Straight back, so that g1 is e^(-t)."""
    shape = box((1, 1, 1), medium(0.5, phase=moving(diffusion=(0.0005 / (4 * np.pi)) ** 2)))
    return render(shape, waves(), options.pop("sensor", far([(0, 0, -1)])), max_depth=1, times=text(times), **options)


def exponential_contrast(exposure):
    return np.sqrt((np.expm1(-2 * exposure) + 2 * exposure) / (2 * exposure**2))


def test_g2_and_the_contrast_against_exposure_of_an_exponential_decay():
    times, exposures = np.append(0, np.geomspace(0.02, 100, 40)), np.array([0.1, 1, 10, 100])
    result = scattered_once(times, samples=100)
    np.testing.assert_allclose(analysis.g2(result, beta=0.5)[0, 0], 1 + 0.5 * np.exp(-2 * times), rtol=1e-4)
    contrast = analysis.exposure_contrast(result, exposures)
    assert contrast.dims == ("source", "view", "exposure")
    np.testing.assert_allclose(contrast[0, 0], exponential_contrast(exposures), rtol=0.002)
    with pytest.raises(mi_speckle.SpeckleError, match="at most the 100"):
        analysis.exposure_contrast(result, 101)
    with pytest.raises(mi_speckle.SpeckleError, match="no wavelength axis"):
        analysis.spectral_correlation(result)


@pytest.mark.slow
def test_a_movie_blurs_as_its_g1_says():
    times, sensor = np.linspace(0, 2, 21), image(2.0, 160, to_world=transform().rotate([0, 1, 0], 180))
    movie = scattered_once(times, integrator="speckle_field", sensor=sensor)
    np.testing.assert_allclose(analysis.g1(movie)[0], np.exp(-times), atol=0.03)
    for exposure in (0.5, 2.0):
        exposed = analysis.expose(movie, exposure)
        assert float(exposed.mean()) == pytest.approx(float((abs(movie["field"]) ** 2).mean()), rel=0.02)
        assert analysis.contrast(exposed) == pytest.approx(exponential_contrast(exposure), rel=0.03)


def test_local_contrast_is_that_of_each_window():
    images = np.random.default_rng(0).exponential(size=(2, 9, 9))
    assert analysis.local_contrast(images, 5)[1, 3, 5] == pytest.approx(analysis.contrast(images[1, 1:6, 3:8]))


def test_dynamics_that_would_mislead_are_refused_or_warned_of():
    with pytest.warns(mi_speckle.SpeckleWarning, match="more times over its decay"):
        analysis.exposure_contrast(scattered_once([0, 50], samples=100), 10)
    result = scattered_once(np.linspace(0, 1, 21), samples=100)
    assert analysis.half_width(abs(analysis.g1(result)[0, 0])) == pytest.approx(np.log(2), rel=0.002)
    with pytest.raises(mi_speckle.SpeckleError, match="lost its first time"):
        analysis.exposure_contrast(result.isel(time=slice(1, None)), 0.5)
    with pytest.raises(mi_speckle.SpeckleError, match="one value at each time"):
        analysis.g1(scattered_once([0, 1], integrator="speckle_field"))
    with pytest.raises(mi_speckle.SpeckleError, match="has no field"):
        mi_speckle.plots.plot_field(result)
