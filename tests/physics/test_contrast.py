"""The contrast of an exposure against closed forms, with and without a Doppler beat."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

import mi_speckle
from helpers import assert_agrees, beam, blend, box, camera, far, load, medium, moving, render, ring, waves
from mi_speckle import SpeckleWarning, tuning
from mi_speckle.film.lag_quadrature import LagQuadrature
from tissues import fibres, layer, tissue

WAVELENGTH, EXPOSURE, VIEW = 0.000785, 0.005, ring(134)
Q = 2 * np.pi / WAVELENGTH * (np.array([0, 0, 1]) - VIEW)


def exponential(x):
    """K^2 where |g1|^2 = e^(-x t / T). For an imaginary x, the real part is that of a cosine."""
    return (2 * (np.expm1(-x) + x) / x**2).real


def beating(turn):
    """K^2 where half of the light is shifted by ``turn`` radians in the exposure."""
    return (1 + exponential(1j * turn)) / 2


def single_scattering(phase):
    """Every path has the same q, within the fibre's small aperture."""
    fibre = fibres([10 * VIEW], 3.0, 0.001, direction=VIEW)
    shape = box((5, 5, 0.5), medium(0.5, phase=phase))
    return load(shape, beam(0.3), fibre, wavelength=WAVELENGTH, exposures=EXPOSURE, max_depth=1, samples=30_000)


def half_flowing(turn):
    return single_scattering(blend(0.5, {"type": "isotropic"}, moving(velocity=(0, 0, turn / EXPOSURE / Q[2]))))


@given(st.floats(0.1, 3000), st.floats(1, 300), st.sampled_from([0, 16, 100]))
def test_a_decay_is_integrated_to_a_part_in_ten_thousand(rate, ratio, added):
    quadrature = LagQuadrature([1.0, ratio], added)
    x, lags = rate * np.array([1, ratio]), quadrature.lags
    np.testing.assert_allclose(quadrature.weights @ np.exp(-rate * lags), exponential(x), rtol=1e-4)
    gaussian = np.sqrt(np.pi) * erf(x) / x + np.expm1(-(x**2)) / x**2
    np.testing.assert_allclose(quadrature.weights @ np.exp(-((rate * lags) ** 2)), gaussian, rtol=1e-4)


@pytest.mark.parametrize("added", [0, 16, 64, 512])
def test_the_roughness_is_the_standard_error_of_a_beat(added):
    """It errs on the safe side for beats that are nearly resolved."""
    quadrature, turns = LagQuadrature([1.0], added), np.geomspace(1, 20_000, 500)
    curves, (weights,) = (1 + np.cos(np.outer(quadrature.lags, turns))) / 2, quadrature.weights
    stated = np.linalg.norm(weights[:, None] * (quadrature.roughness @ curves), axis=0)
    misses, is_fast = weights @ curves - beating(turns), turns > 5000
    assert np.linalg.norm(misses[is_fast]) == pytest.approx(np.linalg.norm(stated[is_fast]), rel=0.25)
    assert np.linalg.norm(misses[~is_fast]) < 1.25 * np.linalg.norm(stated[~is_fast])
    assert stated[turns < added / 2].max(initial=0) < 1e-3


@pytest.mark.parametrize("turn", [5, 45, 90])
def test_a_doppler_beat_is_resolved(turn):
    result = mi_speckle.render(half_flowing(turn))
    found, error = result["contrast"].item(), result["contrast_stderr"].item()
    assert error < 0.003
    assert found == pytest.approx(np.sqrt(beating(turn)), abs=4 * error + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("x", [10, 40])
def test_brownian_decay_has_its_closed_form(x):
    result = mi_speckle.render(single_scattering(moving(diffusion=x / 2 / EXPOSURE / (Q @ Q))))
    assert result["contrast"].item() == pytest.approx(np.sqrt(exponential(x)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("turn", [4, 60])
def test_a_beat_has_its_derivative(turn):
    result = mi_speckle.derivatives(half_flowing(turn), "speed", samples=100_000)
    slope, error = (
        result[name].item() * result["parameter_value"].item() for name in ("d_contrast", "d_contrast_stderr")
    )
    expected = (np.sqrt(beating(turn * 1.0001)) - np.sqrt(beating(turn * 0.9999))) / 0.0002
    assert error < 0.05 * max(abs(expected), 0.2)
    assert slope == pytest.approx(expected, abs=4 * error + 1e-4)


@pytest.mark.slow
def test_a_beat_that_cannot_be_resolved_is_in_the_errors(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_ADDED_LAGS", 16)
    misses = []
    for turn in (150, 300, 450, 600):
        with pytest.warns(SpeckleWarning, match="oscillates too fast.*Shorten"):
            result = mi_speckle.derivatives(half_flowing(turn), "speed")
        misses.append((result["contrast"].item() - np.sqrt(beating(turn))) / result["contrast_stderr"].item())
        misses.append(result["d_contrast"].item() / result["d_contrast_stderr"].item())  # the true slope is about 0
    assert 0.3 < np.sqrt(np.mean(np.square(misses))) < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:g1 oscillates")
def test_merging_does_not_shrink_the_error_from_the_lags(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_ADDED_LAGS", 16)
    merged = mi_speckle.merge(mi_speckle.render(half_flowing(600), seed=seed, samples=5000) for seed in range(9))
    assert 0.03 < abs(merged["contrast"].item() - np.sqrt(beating(600))) < 3 * merged["contrast_stderr"].item()


@pytest.mark.slow
def test_a_camera_over_static_and_flowing_particles_has_the_contrast_of_even_lags():
    phase = blend(0.5, {"type": "isotropic"}, moving(velocity=(0, 0, 1.0)))
    shape, times = box((5, 5, 0.5), medium(1.0, phase=phase), index=1.33), np.linspace(0, EXPOSURE, 801)
    options = {"wavelength": WAVELENGTH, "exposures": EXPOSURE, "times": times, "samples": 100_000}
    result = render(shape, waves(), camera(0.03, 2.0, 1, degrees=180), **options)
    expected = mi_speckle.analysis.exposure_contrast(result, EXPOSURE)
    assert result["contrast"].item() == pytest.approx(expected.item(), abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["legs", "photons"])
def test_a_far_view_resolves_a_beat(method):
    phase = blend(0.5, {"type": "isotropic"}, moving(velocity=(0, 0, 20 / EXPOSURE / Q[2])))
    options = {"wavelength": WAVELENGTH, "exposures": [EXPOSURE / 4, EXPOSURE], "max_depth": 1, "samples": 8000}
    result = render(box((5, 5, 0.5), medium(0.5, phase=phase)), waves(), far([VIEW]), method=method, **options)
    found, error = (result[name].values.ravel() for name in ("contrast", "contrast_stderr"))
    # The cone of photons spreads q, which damps the beat a little.
    assert_agrees(found, error, np.sqrt(beating(np.array([5, 20]))), reference_error=0.002 * (method == "photons"))


def test_a_far_view_has_the_contrast_of_a_decay_but_not_its_derivative():
    shape = box((1, 1, 0.5), medium(0.5, phase=moving(diffusion=5 / EXPOSURE / (Q @ Q))))
    scene = load(shape, waves(), far([VIEW]), wavelength=WAVELENGTH, exposures=EXPOSURE, max_depth=1, samples=500)
    assert mi_speckle.render(scene)["contrast"].item() == pytest.approx(np.sqrt(exponential(10)), rel=1e-4)
    with pytest.raises(mi_speckle.SpeckleError, match="exposures can be differentiated for fiber and camera"):
        mi_speckle.derivatives(scene, "diffusion")


def test_light_that_has_left_two_layers_indexes_no_table():
    """Its position is NaN, which Dr.Jit 1.5 passes through ``clip``."""
    shapes = [layer(tissue(1.0, 0.1, diffusion=1e-6), 0, 1), layer(tissue(2.0, 0.2, diffusion=1e-6), 1, 3)]
    result = render(shapes, waves(), camera(0.1, 2.0, 1, degrees=180), exposures=1e-3, samples=4000)
    assert 0 < result["contrast"].item() < 1
