"""Complex covariances: signs, near and far ends, and the symmetries of the wave equation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import (
    assert_agrees,
    assert_covariance,
    box,
    channel,
    far,
    lamp,
    matrix,
    medium,
    near,
    render,
    ring,
    unit,
    waves,
)
from quadrature import box_covariance, henyey_greenstein


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("far_views", [True, False])
def test_single_scattering_against_quadrature(dimension, far_views):
    half_size = np.array([3.0, 2.0 * (dimension - 2), 2.5])
    direction, position = ring(20.0), np.array([-3.0, 0, -9])
    views = ring([50.0, 53, 56]) * (1 if far_views else 12)
    expected = box_covariance(
        half_size,
        (60, 40 if dimension == 3 else 1, 50),
        [("far", -direction), ("point", position)],
        [("far" if far_views else "point", view) for view in views],
        0.3,
        0.7,
        henyey_greenstein(0.5, dimension),
        wavelength=1.0,
    )
    result = render(
        box((3, 2, 2.5), medium(0.3, 0.7, 0.5)),
        [waves([direction]), lamp(position)],
        (far if far_views else near)(views),
        wavelength=1.0,
        dimension=dimension,
        max_depth=1,
        samples=100_000,
    )
    assert np.abs(expected.imag).max() > 0.1 * np.abs(expected).max()
    assert_covariance(result, expected, reference_error=0.001)


def test_points_a_thousand_units_away_keep_their_phase():
    half_size, points = (0.5, 0.5, 0.5), np.array([[600 + x, 0, 800] for x in (0, 0.15, 0.3, 0.6)])
    ends = [("far", np.array([0, 0, -1.0]))], [("point", point) for point in points]
    expected = box_covariance(half_size, (50,) * 3, *ends, 2.0, 1.0, henyey_greenstein(0), wavelength=0.0005)
    result = render(box(half_size, medium(2.0)), waves(), near(points), max_depth=1, samples=100_000)
    assert 0.2 < abs(expected[0, 2] / expected[0, 0]) < 0.9
    assert_covariance(result, expected, reference_error=0.001)


def test_a_view_inside_the_medium():
    """At the centre of a cube the integral over each ray is closed, so the 1/r^2 needs no quadrature."""
    cos, weight = np.polynomial.legendre.leggauss(200)
    phi = (np.arange(400) + 0.5) * 2 * np.pi / 400
    sin = np.sqrt(1 - cos**2)[:, None]
    reach = 1 / np.maximum(np.abs(cos)[:, None], sin * np.maximum(np.abs(np.cos(phi)), np.abs(np.sin(phi))))
    rate = 1 + cos[:, None]
    expected = np.exp(-1) * weight @ (-np.expm1(-rate * reach) / rate).mean(axis=1) / 2
    result = render(box((1, 1, 1), medium(1.0)), waves(), near([(0, 0, 0)]), max_depth=1, samples=100_000)
    assert_agrees(result["variance"], result["variance_stderr"], expected)


def test_a_point_source_and_a_point_view_are_reciprocal():
    a, b, shape = (1.1, 0.2, 0.5), (-0.2, 0.1, 2.0), channel(medium(1.5, 0.9, 0.4))
    there, back = (render(shape, lamp(s), near([v]), samples=200_000) for s, v in ((a, b), (b, a)))
    errors = np.hypot(there["variance_stderr"], back["variance_stderr"]).values
    assert_agrees(there["variance"].values, errors, back["variance"].values)
    np.testing.assert_allclose(there["mean"], back["mean"], rtol=1e-2)


def test_moving_the_scene_only_turns_the_phases():
    shift, views = np.array([700.0, -300.0, 200.0]), ring([30, 30.01, 30.02])
    here, there = (
        render(box((0.5, 0.5, 0.5), medium(3.0), centre=centre), waves(), far(views), samples=20_000)
        for centre in ((0, 0, 0), shift.tolist())
    )
    phase = np.exp(2j * np.pi / 0.0005 * ((0, 0, 1) - views) @ shift)
    scale = float(here["variance"].max())
    np.testing.assert_allclose(matrix(there), matrix(here) * np.outer(phase, phase.conj()), atol=2e-3 * scale)


directions = st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda v: np.linalg.norm(v) > 0.1).map(unit)


@settings(max_examples=12)
@given(directions, directions, st.integers(0, 2**32))
def test_fields_are_reciprocal(source, view, seed):
    shape, ends = channel(medium(1.5, 0.9, 0.4)), (waves([source, -view]), far([view, -source]))
    result = render(shape, *ends, integrator="speckle_field", paired=True, samples=300, seed=seed)
    forward, backward = result["field"].values[0]
    assert abs(forward) > 0
    assert abs(forward - backward) < 1e-4


@settings(max_examples=12)
@given(st.lists(directions, min_size=3, max_size=3), st.booleans(), st.integers(0, 2**32))
def test_covariance_is_hermitian_and_positive(views, reverse_paths, seed):
    shape, sources = channel(medium(1.5, 0.9, 0.4)), [waves(), lamp((0, 0, 0.5))]
    result = render(shape, sources, far(views), wavelength=3.0, reverse_paths=reverse_paths, samples=300, seed=seed)
    covariance = matrix(result)
    np.testing.assert_array_equal(covariance, covariance.conj().T)
    eigenvalues = np.linalg.eigvalsh(covariance)
    assert eigenvalues[0] > -1e-5 * eigenvalues[-1]
