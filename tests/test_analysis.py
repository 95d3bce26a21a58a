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
    load,
    matrix,
    medium,
    near,
    relative_distance,
    render,
    ring,
    slab,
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


def test_quadrature_agrees_with_walks_of_depth_one():
    shape = channel(medium(1.0, 0.9, phase=blend(0.3, {"type": "hg", "g": 0.5}, {"type": "rayleigh"})), index=1.2)
    scene = load(shape, waves(ring([20, 21])), far(ring([70, 71])), wavelength=0.2, max_depth=1, samples=100_000)
    exact, walked = mi_speckle.single_scattering(scene, tolerance=0.015), mi_speckle.render(scene)
    assert {name: v.dims for name, v in exact.items()} == {name: v.dims for name, v in walked.items()}
    assert_covariance(walked, matrix(exact), reference_error=0.005)


def test_quadrature_says_when_it_is_not_accurate():
    with pytest.warns(mi_speckle.SpeckleWarning, match="good to only"):
        mi_speckle.single_scattering(load(box((1, 1, 1), medium()), waves(), near([(0.1, 0, 0)])))
