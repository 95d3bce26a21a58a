"""The mean field against closed forms and brute-force quadrature."""

import numpy as np
import pytest
from helpers import (
    box,
    channel,
    far,
    lamp,
    medium,
    near,
    relative_distance,
    render,
    ring,
    slab,
    sphere,
    unit,
    waves,
)
from quadrature import box_nodes, distance_to_wall, henyey_greenstein
from scipy.special import j0


def mean_of(*scene, **settings):
    return render(*scene, entries="diagonal", samples=2, **settings)["mean"].values


def radiated(points, volume, depth, source, views, sigma_t, g, wavelength):
    """The first-order integral over the attenuated incident wave, in 3D."""
    k, s = 2 * np.pi / wavelength, henyey_greenstein(g)
    integral = np.exp(1j * k * (source - views) @ points.T) @ np.exp(-depth / 2) * volume
    return k / (2 * np.pi) * 0.5j * sigma_t * s(views @ source) / s(1) * integral


def test_a_wide_slab_diffracts_like_its_shadow():
    views = ring(np.linspace(0, 0.002, 23))
    expected = 1j / 0.0005 * 600**2 * -np.expm1(-1) * np.sinc(600 * views[:, 0] / 0.0005)
    np.testing.assert_allclose(mean_of(slab(medium(2.0)), waves(), far(views))[0], expected, rtol=1e-4, atol=1)


def test_an_oblique_box_against_quadrature():
    half_size, source = (2.0, 1.5, 1.0), unit([0.5, 0.3, 1])
    views = unit(source + np.outer(np.linspace(0, 0.8, 9), [1, -0.4, 0]))
    points, volume = box_nodes(half_size, (80, 60, 40))
    depth = 0.9 * distance_to_wall(points, -source, half_size)
    expected = radiated(points, volume, depth, source, views, 0.9, 0.6, 1.0)
    mean = mean_of(box(half_size, medium(0.9, g=0.6)), waves([source]), far(views), wavelength=1.0)
    assert relative_distance(mean[0], expected) < 2e-3


def test_a_mesh_that_shadows_itself_against_quadrature():
    points, volume = box_nodes((1.5, 1, 1), (120, 20, 80))
    points = points[(np.abs(points[:, 0]) > 0.7) | (points[:, 2] < -0.3)]
    groove = 1.4 * ((points[:, 0] > 0) & (points[:, 2] > -0.3))
    source, views = ring(90.0), ring(90 + np.linspace(-40, 40, 9))
    expected = radiated(points, volume, 1.2 * (points[:, 0] + 1.5 - groove), source, views, 1.2, 0, 1.0)
    mean = mean_of(channel(medium(1.2)), waves([source]), far(views), wavelength=1.0)
    assert relative_distance(mean[0], expected) < 2e-3


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_sphere_gives_anomalous_diffraction(dimension):
    views, k = ring(np.linspace(0, 0.05, 11)), 2 * np.pi / 0.0005
    b = (np.arange(4000) + 0.5) / 4000
    removed = -np.expm1(-2.0 * np.sqrt(1 - b**2)) / 4000
    if dimension == 3:
        expected = 1j * k * j0(k * np.outer(views[:, 0], b)) @ (b * removed)
    else:
        expected = 2j * np.sqrt(1j * k / (2 * np.pi)) * np.cos(k * np.outer(views[:, 0], b)) @ removed
    mean = mean_of(sphere(1.0, medium(2.0)), waves(), far(views), dimension=dimension)
    assert relative_distance(mean[0], expected) < 5e-3


def test_points_see_the_unscattered_wave():
    points = np.array([[0, 0, 1000.0], [0, 0, 0.25], [0, 0, -3.0]])
    mean = mean_of(
        slab(medium(2.0)),
        [waves() | {"irradiance": 4.0}, lamp((0, 0, -2), 9.0)],
        near(points),
        wavelength=7e-4,
    )
    fading, distance = np.exp(-np.array([1, 0.75, 0])), np.abs(points[:, 2] + 2)
    k = 2 * np.pi / 7e-4
    np.testing.assert_allclose(mean[0], 2 * fading * np.exp(1j * k * points[:, 2]), rtol=1e-5)
    np.testing.assert_allclose(mean[1], 3 * fading * np.exp(1j * k * distance) / distance, rtol=1e-5)


def test_include_mean_adds_it_to_the_field():
    without, included = (
        render(slab(medium(1.0), 4), integrator="speckle_field", wavelength=1.0, samples=2000, include_mean=flag)
        for flag in (False, True)
    )
    assert abs(without["mean"]).min() > 1
    np.testing.assert_allclose(included["field"], without["field"] + without["mean"], rtol=1e-5)
