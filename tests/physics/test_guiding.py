"""Guided walks with legs, against unguided ones, adding-doubling and analog photons."""

import iadpython
import numpy as np
import pytest

from helpers import (
    assert_agrees,
    assert_covariance,
    band_directions,
    beam,
    far,
    integrate,
    intensity,
    matrix,
    medium,
    near,
    render,
    ring,
    slab,
    waves,
)
from mi_speckle import SpeckleWarning, analysis, tuning
from tissues import CASES, layer, tissue


@pytest.mark.slow
def test_transmission_through_a_thick_dark_slab_against_adding_doubling():
    sample = iadpython.Sample(a=0.97, b=40.0, g=0.3, quad_pts=24)
    expected, (directions, weights) = sample.rt()[1], band_directions((0, 1), 4)
    result = intensity(slab(medium(40.0, 0.97, 0.3)), beam(0.05), far(directions), target_error=0.011)
    assert result.attrs["guided"] and expected < 1e-4
    assert_agrees(*integrate(result, weights / (np.pi * 0.05**2 / 2)), expected, reference_error=0.003)


def test_the_light_from_a_wide_slabs_side_wall_is_not_overlooked():
    """It outshines what comes through, but few walks begin beside the wall."""
    with pytest.warns(SpeckleWarning, match="undersampled"):
        result = intensity(slab(medium(40.0, 0.97, 0.3)), waves(), far(ring([0, 70])), samples=1500)
    assert result["undersampled"][0, 1]


@pytest.mark.slow
def test_guiding_changes_no_covariance(monkeypatch):
    ends = beam(0.2, focus=[(0, 0, 0), (0.05, 0, 0)]), near([(4, 0, -0.5), (4.0001, 0, -0.5)])
    scene, results = (layer(tissue(1.0, 0.1, diffusion=1e-6), index=1.0), *ends), []
    for gain in (0, np.inf):
        monkeypatch.setattr(tuning, "LEAST_GUIDED_GAIN", gain)
        results.append(render(*scene, times="0 3e-5", target_error=0.008))
    guided, plain = results
    assert (guided.attrs["guided"], plain.attrs["guided"]) == (1, 0)
    assert_covariance(guided, matrix(plain), 0.008)
    assert np.abs(analysis.g1(guided) - analysis.g1(plain)).max() < 0.01


@pytest.mark.slow
def test_a_point_30_transport_lengths_away_is_right():
    """Analog photons give a variance of 6e-8 to 7e-8. Its g1 is about a fibre's, at the same transport length."""
    scene = layer(tissue(10.0, g=0.9, diffusion=1e-6)), beam(0.2), near([(30, 0, -0.1)])
    result = render(*scene, wavelength=785e-6, times="0 5e-5", entries="diagonal", target_error=0.05)
    error = 3 * result["variance_stderr"].item()
    assert 6e-8 - error < result["variance"].item() < 7e-8 + error
    assert analysis.g1(result)[0, 0, 1].real == pytest.approx(CASES[0]["fibres"][2]["g1"][5], abs=0.015)


@pytest.mark.slow
def test_guided_fields_have_the_guided_covariance():
    scene = slab(medium(20.0, 0.97), 20), waves(ring([0, 0.01])), far(ring([0, 0.01]))
    expected = matrix(render(*scene, target_error=0.006))
    result = render(*scene, integrator="speckle_field", samples=100, realizations=18_000)
    fields = result["field"].values.reshape(18_000, -1)
    products, deviation = fields[:, :, None] * fields[:, None].conj(), np.sqrt(expected.diagonal().real)
    assert result.attrs["guided"] and abs(expected[0, 3]) > 0.2 * deviation[0] * deviation[3]
    errors = products.std(axis=0) / np.sqrt(len(fields))
    assert_agrees(products.mean(axis=0), errors, expected, 0.006, scale=np.outer(deviation, deviation))
