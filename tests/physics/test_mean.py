"""The mean field against closed forms and brute-force quadrature."""

import miepython
import numpy as np
import pytest
from scipy.special import j0, j1

import mi_speckle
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
    transform,
    unit,
    waves,
)
from quadrature import box_nodes, distance_to_wall, fresnel_reflectance, henyey_greenstein, slab_legs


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


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_glass_slab_is_an_etalon(dimension):
    """Specular and transmitted peaks, against Airy's sums."""
    angle, index, wavelength = np.radians(25), 1.5, 0.0005
    k, cos_in = 2 * np.pi / wavelength, np.sqrt(1 - (np.sin(angle) / index) ** 2)
    reflectance = fresnel_reflectance(cos_in, index)
    crossing = np.exp(1j * k * index * cos_in - 0.2 / cos_in / 2)
    bounces = 1 / (1 - reflectance * crossing**2)
    through = (1 - reflectance) * crossing * bounces
    back = np.sqrt(reflectance) * (-1 + (1 - reflectance) * crossing**2 * bounces)
    c = k / (2 * np.pi) * 600**2 if dimension == 3 else np.sqrt(1j * k / (2 * np.pi)) * 600
    shift = np.exp(-1j * k * np.cos(angle))
    expected = -1j * c * np.cos(angle) * np.array([through * shift - 1, back * shift])
    shape = slab(medium(0.2), index=index)
    mean = mean_of(shape, waves(ring([25.0])), far(ring([25.0, 155])), dimension=dimension, leg_threshold=1e-3)
    np.testing.assert_allclose(mean[0], expected, rtol=0.01)


@pytest.mark.slow
def test_points_behind_glass_see_the_refracted_wave():
    source, points = np.array([-1.0, 0.3, -2.0]), np.array([[0.5, 0, 0.2], [3.0, -1, -0.3], [9.0, 2, 0.4]])
    expected = sum(value for value, _ in slab_legs(points, ("point", source), 1.5, 0.4, 0.01, reflections=14))
    mean = mean_of(
        slab(medium(0.4), 60, index=1.5), lamp(source.tolist()), near(points), wavelength=0.01, leg_threshold=1e-3
    )
    np.testing.assert_allclose(mean[0], expected, rtol=5e-3)


@pytest.mark.filterwarnings("ignore:.*removes an echo")
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_ball_lens_has_the_gouy_phase_beyond_its_focus(dimension):
    """On the axis, against the paraxial ray matrix."""
    index, wavelength, distances = 1.5, 0.01, np.array([2.5, 4.0])
    focal = index / (2 * (index - 1))
    spreading = (1 - distances / focal + 0j) ** -0.5  # -i past each focal line
    path = distances + 2 * (index - 1)
    expected = 0.96 * np.exp(-1.0) * spreading ** (dimension - 1) * np.exp(2j * np.pi * path / wavelength)
    scene = sphere(1.0, medium(1.0, 0.0), index=index), waves(), near([(0, 0, z) for z in distances])
    mean = mean_of(*scene, wavelength=wavelength, dimension=dimension, leg_threshold=0.5)
    np.testing.assert_allclose(mean[0], expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*removes an echo")
def test_a_view_in_a_focus_is_warned_of():
    with pytest.warns(mi_speckle.SpeckleWarning, match="caustic"):
        mean_of(sphere(1.0, medium(1.0, 0.0), index=1.5), waves(), near([(0, 0, 1.49)]), leg_threshold=0.5)


@pytest.mark.parametrize(
    ("index", "wavelength", "angles"),
    [(1.01, 0.01, np.linspace(0, 2, 11)), (1.25, 0.0002, np.linspace(10, 34, 11))],
    ids=["as apertures", "as rays"],
)
def test_a_drop_scatters_as_mie_theory_says(index, wavelength, angles):
    """Rays leave out the waves that creep round the rim, which matter within a few (kR)^(-1/3): here 2 degrees."""
    k, sigma_t = 2 * np.pi / wavelength, 0.5
    s1, s2 = miepython.S1_S2(index - 0.5j * sigma_t / k, k, np.cos(np.radians(angles)), norm="wiscombe")
    mean = mean_of(sphere(1.0, medium(sigma_t, 0.0), index=index), waves(), far(ring(angles)), wavelength=wavelength)
    assert relative_distance(mean[0], 1j / k * np.conj(s1 + s2) / 2) < 0.03


@pytest.mark.slow
def test_a_pinhole_adds_an_airy_pattern():
    """Babinet: a black disk in front of clear glass takes away the light that a hole of its size would pass."""
    views, k = ring(np.linspace(0.001, 0.05, 12)), 2 * np.pi / 0.0005
    disk = {
        "type": "disk",
        "bsdf": {"type": "diffuse", "reflectance": 0.0},
        "to_world": transform().translate([0, 0, -2]),
    }
    for index in (1.0, 1.5):
        shape = slab(medium(2.0), 50, index=index)
        difference = mean_of([shape, disk], waves(), far(views)) - mean_of(shape, waves(), far(views))
        through = (1 - fresnel_reflectance(1.0, index) if index > 1 else 1) * np.exp(-1)
        expected = 1j * through * j1(k * views[:, 0]) / views[:, 0]
        assert relative_distance(difference[0], expected) < 0.03
