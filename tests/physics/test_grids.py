"""Media that vary in space."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

import mi_speckle
from helpers import (
    TRANSPORT,
    assert_agrees,
    assert_covariance,
    blend,
    box,
    far,
    grid,
    medium,
    relative_distance,
    render,
    ring,
    slab,
    slab_totals,
    slow,
    transform,
    uneven,
    unit,
    waves,
)
from mi_speckle.media.grids import bounds_of, read_volume
from mi_speckle.media.voxels import VoxelField
from quadrature import box_nodes, distance_to_wall, henyey_greenstein, single_scattering
from test_transport import assert_matches_volpath


def lumps(shape=(5, 4, 6), seed=0):
    return 6 * np.random.default_rng(seed).random(shape) ** 3


@settings(max_examples=16)
@given(st.sampled_from(["nearest", "trilinear"]), st.sampled_from([0.0, 35.0]), st.integers(0, 1000))
def test_marching_is_the_integral_of_mitsubas_own_lookup(filter_type, angle, seed):
    rng = np.random.default_rng(seed)
    volume = mi.load_dict(grid(lumps(seed=seed), (1, 0.7, 1.2), filter_type, transform().rotate([0.6, 0, 0.8], angle)))
    bounds = bounds_of(volume)
    field = VoxelField(read_volume(volume, "grid", bounds))
    origin, direction = rng.uniform(-0.6, 0.6, 3), unit(rng.normal(size=3) * [1, seed % 2, 1])
    distances = (np.arange(30_000) + 0.5) * 1e-4
    points = origin + distances[:, None] * direction
    interaction = dr.zeros(mi.Interaction3f)
    interaction.p = mi.Point3f(points.T)
    inside = ((points >= bounds[0]) & (points <= bounds[1])).all(axis=1)
    depths = np.cumsum(volume.eval_1(interaction).numpy() * inside, dtype=float) * 1e-4
    ray = mi.Vector3d(origin.tolist()), mi.Vector3d(direction.tolist()), mi.Float64(3), bounds
    assert field.march(*ray, mi.Float(dr.inf), mi.Bool(True))[0][0] == pytest.approx(depths[-1], abs=2e-3)
    halfway = field.march(*ray, mi.Float(float(depths[-1] / 2)), mi.Bool(True))[1][0]
    assert np.interp(halfway, distances, depths) == pytest.approx(depths[-1] / 2, abs=2e-3)


def test_a_constant_grid_is_a_homogeneous_medium():
    ends = waves(ring([0, 10])), far(ring([0, 5, 170]))
    plain, gridded = (
        render(box((1, 1, 1), interior), *ends, wavelength=0.1, samples=5000)
        for interior in (medium(1.5, 0.8, 0.3), uneven(grid(np.full((3, 4, 5), 1.5), (1, 1, 1)), 0.8, 0.3))
    )
    for name in ("covariance", "mean"):
        np.testing.assert_allclose(gridded[name], plain[name], atol=2e-3 * float(abs(plain[name]).max()))


@pytest.mark.parametrize(
    ("case", "filter_type"), [(TRANSPORT["slab_totals"][0], "trilinear"), slow(TRANSPORT["slab_totals"][1], "nearest")]
)
def test_slab_totals_do_not_depend_on_the_layering(case, filter_type):
    layers = np.array([0, 5, 0, 0, 1, 2]) * 6 / 8 * case["sigma_t"]
    interior = uneven(grid(layers[None, None], (300, 300, 0.5), filter_type), case["albedo"], case["g"])
    totals = slab_totals(slab(interior, index=case["index"]), 600**2, nodes=10, samples=250_000)
    expected = [case["scattered_reflectance"], case["scattered_transmittance"]]
    assert_agrees(*totals, expected, reference_error=0.001, limit=0.015)


@pytest.mark.slow
def test_lumpy_extinction_and_albedo_match_volpath():
    interior = uneven(grid(lumps(), (1, 1, 1)), grid(1 - lumps(seed=1) / 9, (1, 1, 1), "nearest"), 0.3)
    assert_matches_volpath({"shape": box((1.2, 1, 1), interior)})


@pytest.mark.slow
def test_varying_albedo_and_blend_in_a_homogeneous_medium_match_volpath():
    phase = blend(grid(lumps((2, 2, 2), 3) / 6, (1, 1, 1)), {"type": "hg", "g": 0.6}, {"type": "rayleigh"})
    assert_matches_volpath({"shape": box((1, 1, 1), medium(1.5, grid(1 - lumps() / 6, (1, 1, 1)), phase=phase))})


def test_single_scattering_in_a_lumpy_grid_against_quadrature():
    values, half_size = lumps((3, 3, 3)) / 2, (1, 1, 1)

    def sigma_t(points):
        return map_coordinates(values, ((points + 1) * 1.5 - 0.5).T, order=1, mode="nearest")

    def legs_to(direction):
        length = distance_to_wall(points, direction, half_size)
        depth = length * np.mean([sigma_t(points + (n + 0.5) / 24 * length[:, None] * direction) for n in range(24)], 0)
        return [(np.exp(-2j * np.pi * points @ direction / 0.1 - depth / 2), direction)]

    points, volume = box_nodes(half_size, (36, 36, 36))
    sources, views = ring([20.0, 21]), ring([60.0, 61.5])
    expected = single_scattering(legs_to, -sources, views, sigma_t(points) * volume, henyey_greenstein(0.2))
    shape = box(half_size, uneven(grid(values, half_size), g=0.2))
    result = render(shape, waves(sources), far(views), wavelength=0.1, max_depth=1, samples=100_000)
    assert_covariance(result, expected, reference_error=0.002)


def test_the_mean_sees_a_small_dense_voxel():
    values = np.zeros((8, 8, 2))
    values[5, 2, 0] = 2.0
    views = ring(np.linspace(0, 0.1, 6))
    result = render(box((1, 1, 1), uneven(grid(values, (1, 1, 1), "nearest"))), waves(), far(views), samples=2)
    turns = views[:, 0] / 0.0005
    expected = 1j / 0.0005 / 16 * -np.expm1(-1) * np.sinc(turns / 4) * np.exp(-2j * np.pi * turns * 0.375)
    assert relative_distance(result["mean"].values[0], expected) < 0.03


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("heterogeneous", lambda: medium(grid(lumps(), (1, 1, 1)))),
        ("negative", lambda: uneven(grid(lumps() - 1, (1, 1, 1)))),
        ("albedo is 5", lambda: medium(1.0, grid(lumps(), (1, 1, 1)))),
        ("repeats", lambda: medium(1.0, grid(lumps() / 6, (0.3, 0.3, 0.3), wrap_mode="repeat"))),
        ("coloured", lambda: uneven({"type": "gridvolume", "data": mi.TensorXf(lumps((2, 2, 2, 3)))})),
    ],
)
def test_bad_grids_are_refused(message, make):
    with pytest.raises(mi_speckle.SpeckleError, match=message):
        render(box((1, 1, 1), make()))
