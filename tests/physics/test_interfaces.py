"""Refraction: phases, layers, masks and conservation."""

import iadpython
import numpy as np
import pytest

import mi_speckle
from helpers import (
    assert_agrees,
    assert_covariance,
    assert_same_variance,
    band_directions,
    box,
    channel,
    far,
    integrate,
    intensity,
    lamp,
    load,
    matrix,
    medium,
    mesh,
    near,
    render,
    ring,
    slab,
    slab_totals,
    sphere,
    transform,
    unit,
    waves,
)
from meshes import cut_box, read_boundary, uv_sphere
from quadrature import box_nodes, fresnel_reflectance, henyey_greenstein, single_scattering, slab_legs

BLACK = {"type": "diffuse", "reflectance": 0.0}


def black_rectangle(centre, half_width, half_height):
    return {
        "type": "rectangle",
        "bsdf": BLACK,
        "to_world": transform().translate(centre).scale([half_width, half_height, 1]),
    }


@pytest.mark.slow
def test_glass_tissue_glass_against_adding_doubling():
    sample = iadpython.Sample(a=0.9, b=2.0, g=0.6, n=1.4, n_above=1.5, n_below=1.5, quad_pts=24)
    expected = np.array(sample.rt()[:2]) - sample.unscattered_rt()
    # Each slide is an etalon. A quarter-wave step between them and a coherent sum gives the incoherent one.
    thickness = 0.125 + 0.0005 / 1.5 / 8
    slides = [
        box((300, 300, thickness / 2), None, centre=(0, 0, z * (0.5 + thickness / 2)), index=1.5) for z in (-1, 1)
    ]
    totals = slab_totals([slab(medium(2.0, 0.9, 0.6), index=1.4), *slides], 600**2, nodes=8, samples=120_000)
    assert_agrees(*totals, expected, reference_error=0.002, limit=0.02)


@pytest.mark.slow
def test_single_scattering_in_a_slab_between_plane_waves():
    """Pairs with the same sideways momentum transfer are correlated, by a number that depends on depth alone."""
    sources = ring([35.0, 35.3, 35.6])
    sines = np.sin(np.radians(-20)) + sources[:, 0] - sources[0, 0]
    views = np.column_stack([sines, 0 * sines, np.sqrt(1 - sines**2)])
    points, length = box_nodes((0, 0, 0.5), (1, 1, 20_000))
    terms = single_scattering(
        lambda end: slab_legs(points, end, 1.5, 0.6, 0.01),
        [("far", -source) for source in sources],
        [("far", view) for view in views],
        0.6 * length * 2000**2 / 1.5**2,
        henyey_greenstein(0.3),
    )
    shape = slab(medium(0.6, g=0.3), 2000, index=1.5)
    result = render(shape, waves(sources), far(views), wavelength=0.01, paired=True, max_depth=1, samples=100_000)
    expected = terms[::4, ::4]
    assert abs(expected[0, 2].imag) > 0.1 * abs(expected[0, 0])
    assert_covariance(result, expected, reference_error=0.002)


@pytest.mark.slow
def test_single_scattering_in_a_slab_between_points():
    """A small scattering block lies inside a wide sheet of glass of its own index."""
    ends = [np.array([-1.5, 0.2, -2.5])], [np.array([1.0 + x, 0, 2.0]) for x in (0, 0.04, 0.16)]
    points, volume = box_nodes((0.2, 0.2, 0.2), (36, 36, 36))
    expected = single_scattering(
        lambda end: slab_legs(points, end, 1.5, 0, 0.1),
        *([("point", position) for position in end] for end in ends),
        1e-3 * volume / 1.5**2,
        henyey_greenstein(0.3),
    )
    shapes = [slab(None, 8, index=1.5), box((0.2, 0.2, 0.2), medium(1e-3, g=0.3))]
    result = render(shapes, lamp(ends[0][0].tolist()), near(ends[1]), wavelength=0.1, max_depth=1, samples=38_000)
    assert abs(expected[0, 2].imag) > 0.1 * abs(expected[0, 0])
    assert_covariance(result, expected, reference_error=0.001)


def test_multiple_scattering_is_doubled_at_backscatter_behind_an_interface():
    source = ring(20.0)
    with_twins, without = (
        render(
            slab(medium(5.0, 0.9, 0.5), index=1.4),
            waves([source]),
            far([-source]),
            min_depth=2,
            samples=100_000,
            reverse_paths=flag,
        )
        for flag in (True, False)
    )
    assert_same_variance(with_twins, 2 * without)


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
def test_reciprocity_on_a_mesh(curved, tmp_path):
    interior = medium(1.5, 0.9, 0.4)
    ball = mesh(tmp_path / "ball.obj", *uv_sphere(1, 24, 24), interior, face_normals=False, index=1.33)
    source, view = unit([0.3, 0.5, 1]), unit([1, -0.2, 0.1])
    ends = waves([source, -view]), far([view, -source])
    shape = ball if curved else channel(interior, index=1.4)
    there, back = render(shape, *ends, integrator="speckle_field", paired=True, samples=2000)["field"].values[0]
    assert abs(there - back) < 0.02 * abs(there)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("curved", [False, True])
def test_an_index_near_one_is_no_interface(curved, dimension):
    interior = medium(1.5, 0.9, 0.4)
    views = far(ring([20, 20.01, 20.02, 150]))
    matched, nearly = (
        render(
            sphere(1.0, interior, index=index) if curved else box((1, 0.7, 0.5), interior, index=index),
            waves(ring([20.0])),
            views,
            dimension=dimension,
            samples=4000,
        )
        for index in (1.0, 1.000001)
    )
    # The same seed starts the same walks, but a draw at each interface sends them different ways.
    difference = np.abs(matrix(nearly) - matrix(matched))
    assert (difference < 4 * np.hypot(*(matrix(r, "covariance_stderr") for r in (nearly, matched)))).all()
    np.testing.assert_allclose(nearly["mean"], matched["mean"], atol=0.02 * float(abs(matched["mean"]).max()))


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
def test_single_scattering_goes_to_the_matched_result_walk_for_walk(curved):
    interior, views = medium(1.5, 0.9, 0.4), far(ring([20, 20.01, 20.02, 150]))
    shapes = [sphere(1.0, interior, index=n) if curved else channel(interior, index=n) for n in (1.0, 1.000001)]
    matched, nearly = (render(shape, waves(ring([20.0])), views, max_depth=1, samples=20_000) for shape in shapes)
    scale = np.sqrt(matched["variance"].values.ravel())
    assert (np.abs(matrix(nearly) - matrix(matched)) < 0.03 * np.outer(scale, scale)).all()


@pytest.mark.slow
def test_power_is_conserved_on_a_non_convex_mesh():
    """At normal incidence on the closed side, the unscattered beam runs straight through sheets of glass."""
    reflectance = fresnel_reflectance(1.0, 1.4)
    thickness, area = np.array([2.0, 0.7]), np.array([3.2, 2.8])
    fading = np.exp(-3.0 * thickness)
    # The channel's floor is an etalon; this wavelength puts it in quadrature, where it adds as power does.
    wavelength = 2 * 1.4 * float(np.float32(-0.3) + 1.0) / 3920.25
    scattered = area @ ((1 - reflectance) * (1 - fading) / (1 - reflectance * fading))
    directions, weights = band_directions([-1, 1], 14, 10, axis=unit([0.3, 0.4, 1]))
    result = intensity(channel(medium(3.0), index=1.4), waves(), far(directions), wavelength=wavelength, samples=5000)
    power, _ = integrate(result, weights)
    assert abs(power[0] / scattered - 1) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [box((1, 1, 0.6), medium(2.0, g=0.3), index=1.4), sphere(1.0, medium(2.0, g=0.3), index=1.4)]
)
def test_a_lamp_inside_glass_loses_no_power_in_2d(shape):
    views = {"type": "farfield", "count": 90, "start": 1.0}
    result = intensity(shape, lamp((0.2, 0, 0.1)), views, dimension=2, wavelength=1e-5, samples=6000)
    unscattered = float((abs(result["mean"]) ** 2).mean())
    assert abs(float(result["variance"].mean()) + unscattered - 1) < 0.03


@pytest.mark.slow
def test_a_view_inside_the_glass_sees_the_fluence():
    """Swapping a lamp in the glass with a view outside scales the result by the square of the index."""
    shape, a, b = box((1, 1, 1), medium(1.5, 0.9, 0.4), index=1.4), (0.2, 0.1, 0.3), (0.5, -0.4, 3.0)
    outwards, inwards = (render(shape, lamp(s), near([v]), samples=60_000) for s, v in ((a, b), (b, a)))
    assert_same_variance(inwards, 1.4**2 * outwards)
    np.testing.assert_allclose(inwards["mean"], 1.4 * outwards["mean"], rtol=0.02)


@pytest.mark.slow
def test_two_layers_of_one_index_make_one_slab():
    ends = waves(ring([30.0])), far(ring([10.0, 160]))
    layers = [box((50, 50, 0.25), medium(s, 0.9, 0.5), centre=(0, 0, z), index=1.4) for s, z in ((1, -0.25), (5, 0.25))]
    whole = slab(medium(3, 0.9, 0.5), 100, index=1.4)
    assert_same_variance(intensity(layers, *ends, samples=100_000), intensity(whole, *ends, samples=100_000, seed=1))


def test_a_cuvette_is_nested_or_hollow(tmp_path):
    suspension = box((1, 1, 1), medium(1.0, 0.9)) | {"bsdf": {"type": "dielectric", "int_ior": 1.33, "ext_ior": 1.5}}
    nested = read_boundary(load([box((1.2, 1.2, 1.2), None, index=1.5), suspension]))
    (outer, faces), (inner, _) = cut_box((1.2, 1.2, 1.2), 1), cut_box((1, 1, 1), 1)
    glass = mesh(tmp_path / "glass.obj", [*outer, *inner], [*faces, *faces[:, ::-1] + len(outer)], None, index=1.5)
    hollow = read_boundary(load([glass, box((1, 1, 1), medium(1.0, 0.9), index=1.33)]))
    for boundary in (nested, hollow):
        steps = np.sort(boundary.indices[boundary.faces.sides], axis=1).round(5)
        areas = {tuple(step): boundary.measures[(steps == step).all(axis=1)].sum() for step in steps}
        assert areas == pytest.approx({(1, 1.5): 6 * 2.4**2, (1.33, 1.5): 24})


@pytest.mark.slow
@pytest.mark.parametrize(("index", "height"), [(1.0, -2.0), (1.4, -0.5)], ids=["in front", "on the face"])
def test_a_slit_lets_in_its_share_of_the_light(index, height):
    shape = slab(medium(8.0, 0.7), 100, index=index)
    slit = [black_rectangle([x, 0, height], 30, 60) for x in (-30.5, 30.5)]
    ends = waves(), far([(0, 0, -1)])
    masked, whole = (intensity(s, *ends, max_depth=1, samples=60_000, seed=len(s)) for s in ([shape, *slit], [shape]))
    assert_same_variance(masked, whole / 100)


def test_a_mask_in_the_medium_absorbs_like_its_edge():
    ends = waves(), far(ring([150.0]))
    masked = intensity([slab(medium(2.0), 100), black_rectangle([0, 0, 0], 60, 60)], *ends, samples=100_000)
    assert_same_variance(masked, intensity(box((50, 50, 0.25), medium(2.0)), *ends, samples=100_000, seed=1))


def test_a_box_with_smoothed_corners_is_still_a_box(tmp_path):
    vertices, faces = cut_box((1, 1, 1), 3)
    vertices, merged = np.unique(vertices.round(9) + 0.0, axis=0, return_inverse=True)
    shape = mesh(tmp_path / "box.obj", vertices, merged.ravel()[faces], medium(), face_normals=False, index=1.4)
    with pytest.warns(mi_speckle.SpeckleWarning, match="treated as sharp"):
        boundary = read_boundary(load(shape))
    assert not boundary.has_curved_interfaces
    assert len(np.unique(boundary.faces.surface)) == 6


def test_legs_through_a_faceted_ball_are_refused(tmp_path):
    with pytest.raises(mi_speckle.SpeckleError, match="method to photons"):
        render(mesh(tmp_path / "ball.obj", *uv_sphere(1, 100, 100), medium(), index=1.33), method="legs")


def test_an_outer_index_that_is_not_the_surroundings_is_pointed_out():
    shape = slab(medium(), 10) | {"bsdf": {"type": "dielectric", "int_ior": 1.5, "ext_ior": "water"}}
    with pytest.warns(mi_speckle.SpeckleWarning, match="ext_ior 1.333"):
        render(shape, samples=2)


@pytest.mark.filterwarnings("ignore:.*removes an echo")
def test_missed_legs_are_counted_and_warned_of():
    shape = box((1, 1, 1), medium(1.0), index=1.5)
    with pytest.warns(mi_speckle.SpeckleWarning, match="too low"):
        result = render(shape, waves([(1, 2, 3)]), leg_threshold=0.3, samples=2)
    assert 0.01 < result.attrs["legs_missed"] / result.attrs["legs_checked"] < 0.08
