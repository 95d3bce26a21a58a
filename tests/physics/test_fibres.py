"""Fibres, gates and exposures, against analog photons, legs and reciprocity."""

import numpy as np
import pytest
from mi_speckle.scenes.bumpy import bumpy_body

import mi_speckle
from helpers import (
    assert_agrees,
    assert_same_variance,
    beam,
    box,
    far,
    load,
    medium,
    mesh,
    moving,
    render,
    repeated,
    ring,
    sphere,
    transform,
    waves,
)
from mi_speckle import SpeckleWarning, analysis, tuning
from mi_speckle.rendering import prepare
from mi_speckle.run import checkpoint
from tissues import CASES, PENCIL, assert_meets, fibres, layer, load_case, nearest, tissue


def test_power_g1_and_gates_against_analog_photons():
    """Of one layer. Those of two layers are checked with their derivatives."""
    case = nearest(CASES[0], 3)
    assert_meets(mi_speckle.render(load_case(case), target_error=0.0105), case)


@pytest.mark.slow
def test_a_label_volume_is_its_layers():
    case, labels = nearest(CASES[1], 1), np.full((60, 60, 40), 2)
    labels[:, :, :2] = 1
    shape = {"type": "labelvolume", "labels": labels, "to_world": transform().translate([-30, -30, 0])}
    shape |= {"mu_a": case["sigma_a"], "mu_s": case["sigma_s"], "g": case["g"], "diffusion": case["diffusion"]}
    shape["bsdf"] = {"type": "dielectric", "int_ior": 1.4, "ext_ior": 1.0}
    assert_meets(mi_speckle.render(load_case(case, [shape]), target_error=0.011), case)


@pytest.mark.slow
@pytest.mark.parametrize("g", [0.0, 0.9])
@pytest.mark.filterwarnings("ignore:.*undersampled")  # few walks, at which the errors must hold all the same
def test_errors_match_the_scatter_over_seeds_at_30_transport_lengths(g):
    scene = load(layer(tissue(1 / (1 - g), g=g)), PENCIL, fibres([(30, 0, 0), (0, 30, 0), (-30, 0, 0)]))
    runs = repeated(scene, range(20), samples=8000)
    scatter = np.std([result["variance"] for result in runs], axis=0, ddof=1)
    assert scatter.mean() / np.mean([result["variance_stderr"] for result in runs]) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_a_wide_fibre_of_small_aperture_is_a_far_view():
    """With the signs of a flow's phase and of a wavelength's. The fibre's face lies 3 beyond the origin."""
    motion = moving({"type": "hg", "g": 0.4}, diffusion=3e-10, velocity=(5e-5, 0, 0))
    block, view, aperture = box((1, 0.8, 0.6), medium(2.5, 0.9, phase=motion), index=1.4), ring([-20]), 0.08
    source, wavelengths = waves(ring([25])), np.array([0.0005, 0.00050002])
    options = {"times": "0 1 3", "wavelength": None, "wavelengths": wavelengths, "entries": "diagonal"}
    legs = render(block, source, far(view), target_error=0.005, **options)
    taken = render(block, source, fibres(3 * view, 2.0, aperture, direction=view), target_error=0.01, **options)
    delay = np.exp(2j * np.pi * 3 * (1 / wavelengths[0] - 1 / wavelengths))
    for name, factor in (("temporal_covariance", 1), ("spectral_covariance", delay)):
        found, error = (taken[part].values / (np.pi * aperture**2) for part in (name, f"{name}_stderr"))
        expected, scale = legs[name].values * factor, legs["variance"].item()
        assert_agrees(found, np.hypot(error, legs[f"{name}_stderr"].values), expected, scale=scale)
        assert np.abs(expected.imag).max() > 0.15 * scale


@pytest.mark.slow
def test_a_small_fibre_is_its_share_of_a_ring():
    """Light is aimed at the first, and finds the second by itself."""
    shape = layer(tissue(2.0, 0.05, 0.5))
    small = render(shape, PENCIL, fibres([(4, 0, 0)], 0.1, 0.4), target_error=0.0085)
    whole = render(shape, PENCIL, fibres([(0, 0, 0)], 4.2, 0.4, inner_radius=3.8), target_error=0.0085)
    assert_same_variance(small, whole * 0.1**2 / (4.2**2 - 3.8**2))


@pytest.mark.slow
def test_a_ring_on_a_ball_follows_its_surface():
    """By symmetry it takes as much per area as a small tip does. The surface has turned by 30 degrees there."""
    ball, source = sphere(10.0, tissue(1.0, 0.02), index=1.4), fibres([(0, 0, -10)], 0.5, 0.3, kind="fibersource")
    places = -10 * ring(np.degrees([2 * np.arcsin(5.25 / 20)]))
    tip = render(ball, source, fibres(places, 0.25, 0.4), target_error=0.0085)
    whole = render(ball, source, fibres([(0, 0, -10)], 5.5, 0.4, inner_radius=5.0), target_error=0.0085)
    assert_same_variance(tip, whole * 0.25**2 / (5.5**2 - 5**2))


@pytest.mark.parametrize("kind", ["fiber", "fibersource"])
@pytest.mark.parametrize("depth", [-0.1, 0, 0.01])
def test_a_wide_tip_may_not_face_through_a_thin_slab(kind, depth):
    def prepared(way):
        tip = fibres([(0, 0, depth)], 3.0, kind=kind, direction=(0, 0, way if kind == "fibersource" else -way))
        return prepare(
            load(layer(tissue(), 0, 0.5), *((PENCIL, tip) if kind == "fiber" else (tip, fibres([(5, 0, 0)]))))
        )

    prepared(1)
    with pytest.raises(mi_speckle.SpeckleError, match="faces away from it"):
        prepared(-1)


def test_a_ring_says_where_the_surface_bends_too_far():
    def prepared(shape, radius, kind):
        tips = [fibres([(0, 0, -10)], kind=other) for other in ("fibersource", "fiber")]
        tips[kind == "fiber"] |= {"radius": radius, "inner_radius": radius - 1}
        prepare(load(shape, *tips))

    ball = sphere(10.0, tissue(), index=1.4)
    prepared(ball, 12.0, "fiber")
    prepared(box((30, 30, 0.25), tissue(), centre=(0, 0, -9.75)), 12.0, "fiber")
    for radius, kind, message in ((16.0, "fiber", "takes in no light"), (5.0, "fibersource", "at a slant")):
        with pytest.warns(SpeckleWarning, match=message):
            prepared(ball, radius, kind)


@pytest.mark.slow
def test_source_and_detector_can_be_exchanged_on_a_bumpy_mesh(tmp_path):
    """Each takes the power per etendue that the other does."""
    body = bumpy_body(2000)
    shape = mesh(tmp_path / "bumpy.obj", body.vertices, body.faces, tissue(0.8, 0.02, 0.3), index=1.4)
    shape["bsdf"] = shape["bsdf"] | {"type": "roughdielectric"}
    tips = [([(0, 0, 6.5)], 0.8, 0.5, (0, 0, 1)), ([(6.5, 0, 0)], 1.2, 0.7, (1, 0, 0))]
    results = []
    for (*sent, out), (point, radius, aperture, seen) in (tips, tips[::-1]):
        source = fibres(*sent, kind="fibersource", direction=-np.array(out))
        result = render(shape, source, fibres(point, radius, aperture, direction=seen), target_error=0.0085)
        results.append(result[["variance", "variance_stderr"]] / (radius * aperture) ** 2)
    assert_same_variance(*results)


@pytest.mark.slow
def test_each_source_has_its_own_power_and_paired_ones_their_own_fibre():
    shape, places = layer(tissue()), np.array([(0, 0, 0), (22, 0, 0)])
    sources = fibres(places, 0.05, 0.01, kind="fibersource", power=3.0)
    sensor, powers = fibres(places[::-1] - (2, 0, 0)), CASES[0]["fibres"][1]["power"]
    product = render(shape, sources, sensor, target_error=0.011)
    assert_agrees(product["variance"][0, 0], product["variance_stderr"][0, 0], 3 * powers, 0.0045)
    paired = render(shape, sources, sensor, paired=True, target_error=0.02)
    np.testing.assert_allclose(paired["variance"], product["variance"].values.diagonal(), rtol=0.09)


def test_the_contrast_is_that_of_g1_and_has_no_bias_from_noise():
    shape, exposures = layer(tissue(diffusion=1e-6, velocity=(0.3, 0, 0))), [1e-5, 2e-4, 3e-3]
    options = {"times": np.append(0, np.geomspace(1e-7, 3e-3, 60)), "exposures": exposures, "wavelength": 0.000785}
    result = render(shape, PENCIL, fibres([(8, 0, 0)]), samples=60_000, **options)
    expected = analysis.exposure_contrast(result, exposures)
    np.testing.assert_allclose(result["contrast"], expected, rtol=0.015)
    assert 0.0001 < result["contrast_stderr"].min() < result["contrast_stderr"].max() < 0.01

    # A flow leaves each path its modulus, so a plain square would give a contrast as large as the power's error.
    flowing = layer(tissue(velocity=(1, 0, 0)))
    few = render(flowing, fibres([(0, 0, 0)], kind="fibersource"), fibres([(20, 0, 0)]), samples=3000, exposures=0.5)
    assert (few["variance_stderr"] / few["variance"]).item() > 0.06
    assert few["contrast"].item() < 0.04


@pytest.mark.slow
def test_a_table_of_displacements_is_a_clock():
    """With a gel's table over a Brownian layer, each has its own."""
    lags, times = np.geomspace(1e-6, 1e-2, 5), np.array([0, 1e-7, 2e-5, 1e-4])
    ballistic = {"lags": lags, "msd": 6e-6 * lags**2 / 1e-4}

    def g1(upper, lower, times, sensor=None):
        shapes = [layer(tissue(**upper), 0, 2, 1.0), layer(tissue(**lower), 2, 5, 1.0)]
        options = {"times": times, "samples": 3000, "entries": "diagonal"}
        return analysis.g1(
            render(shapes, waves() if sensor else PENCIL, sensor or fibres([(3, 0, 0)]), **options)
        ).values

    brownian = {"diffusion": 1e-6}
    for sensor in (None, far(ring([20]))):
        expected = g1(brownian, brownian, times**2 / 1e-4, sensor)
        np.testing.assert_allclose(g1(ballistic, ballistic, times, sensor), expected, atol=1e-4)
        mixed = g1(ballistic, brownian, times, sensor)[0, 0]
        assert mixed[3] == pytest.approx(g1(brownian, brownian, times, sensor)[0, 0, 3], abs=1e-4)
        assert mixed[2] == pytest.approx(g1({"diffusion": 2e-7}, brownian, times, sensor)[0, 0, 2], abs=1e-4)


@pytest.mark.usefixtures("threads")
def test_a_seed_fixes_the_result_whatever_the_batches_and_the_room(monkeypatch, tmp_path):
    scene = load(
        layer(tissue(diffusion=1e-6)), PENCIL, fibres([(3, 0, 0)], 2.0), times="0 1e-5", gates="0 20 90", exposures=1e-4
    )
    whole = mi_speckle.render(scene, samples=9000)
    monkeypatch.setattr(tuning, "FIBRE_BATCH", 4096)
    monkeypatch.setattr(tuning, "RECORDS_IN_MEMORY", 500)
    parts = mi_speckle.render(scene, samples=9000, checkpoint=tmp_path / "run.ckpt")
    resumed = mi_speckle.render(scene, samples=9000, checkpoint=tmp_path / "run.ckpt")
    for name in ("gated_temporal_covariance", "gated_variance_stderr", "contrast"):
        np.testing.assert_allclose(parts[name], whole[name], rtol=1e-5)
        np.testing.assert_array_equal(resumed[name], parts[name])
    merged = mi_speckle.merge([whole, mi_speckle.render(scene, samples=9000, seed=1)])
    assert (merged["gated_variance_stderr"] < 0.85 * whole["gated_variance_stderr"]).all()
    for suffix in ("npz", "nc", "mat"):
        mi_speckle.save(whole, tmp_path / f"result.{suffix}")
        assert mi_speckle.load(tmp_path / f"result.{suffix}").identical(whole)
    assert len(mi_speckle.plots.plot(whole).axes) == 3


def test_a_fibre_that_few_walks_reach_is_marked():
    sensor = fibres([(3, 0, 0), (3, 0, -500)], direction=(0, 0, -1))
    with pytest.warns(SpeckleWarning, match="1 of 2 pairs are undersampled"):
        result = render(layer(tissue()), beam(0.1), sensor, samples=5000)
    assert result["undersampled"].values.tolist() == [[False, True]]


def test_a_thin_fibre_may_lie_on_a_face_far_from_the_origin():
    for top in (45.6, 70.7):
        shapes = [layer(tissue(), top, top + 5.3), layer(tissue(2.0), top + 5.3, top + 30)]
        source = fibres([(0, 0, top)], 0.0025, 0.2, "fibersource", direction=(0, 0, 1))
        assert (
            len(prepare(load(shapes, source, fibres([(5, 0, top)], 0.0025, 0.2, direction=(0, 0, -1))))[0].views) == 1
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled")
def test_older_files_of_a_ring_on_a_ball_are_not_used_in_silence(tmp_path, monkeypatch):
    source = fibres([(0, 0, -10)], 0.5, 0.3, kind="fibersource")
    scene = load(sphere(10.0, tissue(1.0, 0.02), index=1.4), source, fibres([(0, 0, -10)], 5.5, 0.4, inner_radius=5.0))
    with monkeypatch.context() as older:
        older.setattr(checkpoint, "FORMAT_VERSION", 2)
        result = mi_speckle.render(scene, samples=500, checkpoint=tmp_path / "ring.ckpt")
    with pytest.warns(SpeckleWarning, match="from version 0.1.0, which gave a ring"):
        mi_speckle.render(scene, samples=500, checkpoint=tmp_path / "ring.ckpt")
    with pytest.warns(SpeckleWarning, match="Result 2 is from version 0.1.0"):
        mi_speckle.merge([result, result.assign_attrs(seed=1, package_version="0.1.0")])
