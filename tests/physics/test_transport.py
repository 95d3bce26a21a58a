"""Absolute intensities and correlations against radiative transfer."""

import mitsuba as mi
import numpy as np
import pytest

from helpers import (
    TRANSPORT,
    assert_agrees,
    band_directions,
    box,
    channel,
    correlation_with_first,
    far,
    integrate,
    intensity,
    lamp,
    medium,
    mesh,
    near,
    render,
    ring,
    slab,
    slab_totals,
    slow,
    sphere,
    text,
    transform,
    unit,
    volpath_intensity,
    waves,
)
from meshes import cut_box, uv_sphere

AREA = 600.0**2
MONTE_CARLO_ERROR = 0.005
MATCHED_BALL, DROP, BLOCK = TRANSPORT["bodies"]


def entries(name):
    first, *others = TRANSPORT[name]
    return pytest.mark.parametrize("case", [first, *map(slow, others)])


def medium_of(case):
    return medium(case["sigma_t"], case["albedo"], case["g"])


@entries("slab_totals")
def test_slab_totals(case):
    totals = slab_totals(slab(medium_of(case), index=case["index"]), AREA, samples=250_000)
    expected = [case["scattered_reflectance"], case["scattered_transmittance"]]
    assert_agrees(*totals, expected, reference_error=0.001, limit=0.015)


@entries("slab_memory")
def test_memory_curve(case):
    tilts = ring(case["tilt_degrees"])
    shape = slab(medium_of(case), index=case["index"])
    result = render(shape, waves(tilts), far(tilts), paired=True, samples=150_000)
    assert np.abs(correlation_with_first(result) - case["intensity_correlation"]).max() < 0.02
    assert_agrees(
        result["variance"][0],
        result["variance_stderr"][0],
        case["intensity_per_area"] * AREA,
        MONTE_CARLO_ERROR,
    )


@entries("slab_cone")
def test_backscatter_cone(case):
    views = far(ring(180 + np.array(case["degrees_from_backscatter"])))
    result = render(slab(medium_of(case)), waves(), views, entries="diagonal", samples=100_000)
    expected = np.array(case["intensity_per_area"]) * AREA
    assert_agrees(result["variance"][0], result["variance_stderr"][0], expected, MONTE_CARLO_ERROR, limit=0.02)


def assert_bands(shape, case, samples, limit, turn=None):
    rotation = np.eye(3) if turn is None else np.array(turn.matrix)[:3, :3]
    azimuths = 6 if case["shape"] == "box" else 1
    directions, weights = band_directions(np.linspace(-1, 1, 9), 2, azimuths, case["source"])
    result = intensity(
        shape, waves([rotation @ case["source"]]), far(directions @ rotation.T), samples=samples, method="legs"
    )
    assert_agrees(*integrate(result, weights), case["band_power"], MONTE_CARLO_ERROR, limit=limit)
    if case["index"] != 1:
        assert result.attrs["legs_missed"] / result.attrs["legs_checked"] <= 0.005


@pytest.mark.parametrize(("case", "samples", "limit"), [(MATCHED_BALL, 100_000, 0.03), slow(DROP, 40_000, 0.04)])
def test_bands_of_a_sphere(case, samples, limit):
    assert_bands(sphere(1.0, medium_of(case), index=case["index"]), case, samples, limit)


@pytest.mark.slow
@pytest.mark.usefixtures("threads")  # the longest test, which may outlast the other worker
def test_bands_of_a_smooth_mesh(tmp_path):
    shape = mesh(tmp_path / "ball.obj", *uv_sphere(1, 51, 50), medium_of(DROP), face_normals=False, index=1.33)
    assert_bands(shape, DROP, 40_000, 0.05)


@pytest.mark.slow
def test_bands_of_a_box():
    assert_bands(box(BLOCK["half_size"], medium_of(BLOCK), index=1.5), BLOCK, 30_000, 0.04)


@pytest.mark.slow
def test_bands_of_a_subdivided_and_rotated_box(tmp_path):
    turn = transform().rotate([0.36, 0.48, 0.8], 50)
    shape = mesh(tmp_path / "box.obj", *cut_box(BLOCK["half_size"], 20), medium_of(BLOCK), index=1.5, to_world=turn)
    assert_bands(shape, BLOCK, 30_000, 0.04, turn)


@pytest.mark.parametrize("reverse_paths", [False, True])
def test_half_space_backscatter_follows_chandrasekhar(reverse_paths):
    h = 1.85010
    expected = 0.9 * h**2 / (8 * np.pi) * (2 - h**-2 if reverse_paths else 1)
    result = render(slab(medium(40, 0.9)), waves(), far([(0, 0, -1)]), reverse_paths=reverse_paths, samples=100_000)
    assert_agrees(result["variance"], result["variance_stderr"], expected * AREA)


@pytest.mark.parametrize("sigma_t", [1e-4, 0.3, 3.0])
def test_scattered_power_is_what_the_beam_loses_in_2d(sigma_t):
    views = {"type": "farfield", "count": 90, "start": 1.0}
    result = intensity(box((2, 1, 0.5), medium(sigma_t, g=0.5)), waves(), views, dimension=2, samples=100_000)
    assert_agrees(*integrate(result, np.full(90, 2 * np.pi / 90)), -4 * np.expm1(-sigma_t))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_lamp_inside_loses_no_power(dimension):
    directions, weights = band_directions([-1, 1], 6) if dimension == 3 else (ring([0, 100]), np.full(2, np.pi))
    shape = sphere(1.0, medium(1.5, g=0.4))
    result = intensity(shape, lamp((0, 0, 0), 2.0), far(directions), dimension=dimension, samples=50_000)
    emitted = 2.0 * weights.sum()
    assert_agrees(*integrate(result, weights), emitted * -np.expm1(-1.5))
    np.testing.assert_allclose(np.abs(result["mean"]) ** 2, 2.0 * np.exp(-1.5), rtol=1e-5)


def assert_matches_volpath(shapes, samples=150_000):
    source, views = unit([0.8, 0.2, -0.5]), unit([[0.1, 0.3, 1], [1, -0.2, -0.4], [-1, 0.1, 0.2]])
    expected, errors = np.transpose([volpath_intensity(shapes, source, view) for view in views])
    scene = {
        "type": "scene",
        "integrator": {"type": "speckle_cov", "wavelength": 5e-4, "reverse_paths": False, "samples": samples},
        "emitter": {"type": "planewave", "direction": text(source)},
        "sensor": far(views),
    }
    variance = mi_render_variance(scene | shapes)
    assert_agrees(variance[0], np.hypot(variance[1], errors), expected)


def mi_render_variance(scene):
    loaded = mi.load_dict(scene)
    mi.render(loaded)
    result = loaded.sensors()[0].film().result
    return result["variance"].values[0], result["variance_stderr"].values[0]


@pytest.mark.slow
def test_non_convex_mesh_matches_volpath():
    assert_matches_volpath({"shape": channel(medium(2.0, 0.9, 0.3))})


@pytest.mark.slow
def test_nested_and_separate_bodies_match_volpath():
    around = {"type": "ref", "id": "around"}
    assert_matches_volpath(
        {
            "around": medium(1.0, 0.8, 0.5),
            "outer": box((0.9, 0.9, 0.9), around, centre=(-0.4, 0, 0)),
            "core": sphere(0.6, medium(4.0, 0.95, -0.3), centre=(-0.4, 0.1, 0), exterior=around),
            "apart": sphere(0.5, medium(2.0, 0.6), centre=(1.3, 0, -0.6)),
        }
    )


@pytest.mark.slow
def test_a_very_thick_conservative_slab_reflects_as_a_half_space():
    result = intensity(slab(medium(1000.0)), waves(), far([(0, 0, -1)]), samples=6000)
    assert result.attrs["cut_walks"] == 0
    assert abs(result["variance"].item() - 2.90781**2 / (8 * np.pi) * AREA) < 4 * result["variance_stderr"].item()
    assert result["variance_stderr"].item() < 0.025 * result["variance"].item()


def test_grazing_views_and_points_on_the_boundary_are_like_their_neighbours():
    for sensor in (far(ring([90, 90.001])), near([(0.2, 0, 1), (0.2, 0, 1.00001)])):
        for method in ("auto", "direct"):
            result = intensity(box((1, 1, 1), medium(1.0)), waves(), sensor, samples=5000, method=method)
            assert result["variance"][0, 0] == pytest.approx(float(result["variance"][0, 1]), rel=0.01)
            assert np.isfinite(result["mean"]).all()
