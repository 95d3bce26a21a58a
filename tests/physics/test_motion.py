"""Moving particles, against closed forms, still media that stand for them, and the wave solver."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mi_speckle
from helpers import (
    assert_agrees,
    blend,
    box,
    estimator_of,
    far,
    image,
    intensity,
    load,
    medium,
    moving,
    relative_distance,
    render,
    ring,
    slab,
    sphere,
    strong_error,
    text,
    transform,
    unit,
    volpath_intensity,
    waves,
)
from mi_speckle import analysis, tuning
from mi_speckle.arrays import download_matrix
from mi_speckle.reference import Species, ensemble

K = 2 * np.pi / 0.0005
HG = {"type": "hg", "g": 0.6}


def over_time(result):
    """Pairs x pairs x times, and its errors."""
    size = result["variance"].size
    return (
        result[name].values.reshape(size, size, -1) for name in ("temporal_covariance", "temporal_covariance_stderr")
    )


@pytest.mark.parametrize("index", [1.0, 1.4])
def test_single_scattering_decays_as_dynamic_light_scattering_says(index):
    angles, times, diffusion = np.array([20, 60, 130, 175]), np.array([2, 2.001, 2.003, 2.006]), 1e-6
    # Behind glass, so thick and wide that no leg comes back off a face or leaves by a side.
    angles = angles if index == 1 else angles[2:]
    shape = slab(medium(1.0 if index == 1 else 30.0, phase=moving(HG, diffusion=diffusion)), width=20_000, index=index)
    result = render(shape, waves(), far(ring(angles)), max_depth=1, times=text(times), entries="diagonal", samples=2000)
    inside = np.sqrt(1 - (np.sin(np.radians(angles)) / index) ** 2) * np.sign(np.cos(np.radians(angles)))
    expected = np.exp(-diffusion * np.outer(2 * (K * index) ** 2 * (1 - inside), times - 2))
    np.testing.assert_allclose(analysis.g1(result)[0], expected, rtol=0.002)


@settings(max_examples=6)
@given(st.tuples(*[st.floats(-0.004, 0.004)] * 3).filter(any), st.booleans(), st.sampled_from(["all", "diagonal"]))
def test_a_uniform_flow_is_a_rigid_shift_at_every_order(velocity, reverse, entries):
    sources, views, times = unit([[0, 0, 1], [0.5, 0.2, 1]]), unit([[0, 0, -1], [1, 1, 0.3]]), np.array([0, 1, -0.4])
    shape = box((1, 1, 1), medium(3.0, phase=moving(HG, velocity=velocity)))
    result = render(
        shape, waves(sources), far(views), times=text(times), samples=500, reverse_paths=reverse, entries=entries
    )
    shift = np.exp(-1j * K * ((sources[:, None] - views) @ velocity)[..., None] * times)
    still = result["covariance" if entries == "all" else "variance"].values[..., None]
    np.testing.assert_allclose(result["temporal_covariance"], still * shift, atol=2e-4 * still.real.max())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "direct"])
def test_a_flow_along_a_glass_slab_shifts_its_fields_rigidly(method):
    velocity, source = np.array([0.02, -0.03, 0]), ring([20])
    shape = slab(medium(2.0, 0.7, phase=moving(HG, velocity=velocity)), width=4000, index=1.4)
    sensor = image(0.002, 16, to_world=transform().rotate([0, 1, 0], 200))
    result = render(shape, waves(source), sensor, integrator="speckle_field", times="0, 1", samples=200, method=method)
    assert result["field"].dims == ("realization", "time", "source", "y", "x")
    before, after = result["field"].values[0, :, 0]
    assert relative_distance(after, before * np.exp(1j * K * (source - result["views"].values) @ velocity)) < 0.002


@pytest.mark.slow
def test_brownian_motion_acts_as_a_still_medium_that_absorbs_wide_turns():
    """Of each turn, e^(-D q^2 t) is left: a narrower phase function and a lower albedo."""
    cosine, rate, share = np.linspace(-1, 1, 2001), 0.15, 0.6
    kept = 1 - share + share * np.exp(-2 * rate * (1 - cosine))
    phase = blend(share, {"type": "isotropic"}, moving(diffusion=rate / K**2))
    ends = waves(), far(ring([30, 100, 160]))
    moved = intensity(box((1, 1, 1), medium(2.0, phase=phase)), *ends, times="0, 1", samples=200_000).isel(time=1)
    stand_in = medium(2.0, np.trapezoid(kept, cosine).item() / 2, phase={"type": "tabphase", "values": text(kept)})
    still = intensity(box((1, 1, 1), stand_in), *ends, samples=200_000, seed=1)
    error = np.hypot(moved["temporal_covariance_stderr"], still["variance_stderr"])
    assert_agrees(moved["temporal_covariance"], error, still["variance"].values)


@pytest.mark.slow
def test_a_thick_slab_follows_diffusing_wave_theory():
    thickness, g, lags = 20, 0.5, np.array([0, 1e-3, 3e-3, 6e-3, 1e-2])  # in transport lengths, and in 1 / (D k^2)
    shape = slab(medium(thickness / (1 - g), phase=moving({"type": "hg", "g": g}, diffusion=1 / K**2)))
    result = render(shape, waves(), far(ring([10])), times=text(lags), entries="diagonal", samples=150_000)
    expected = analysis.diffusing_wave_g1(lags, 0.0005, 1 / K**2, 1 / thickness, 1.0)
    assert expected[-1] < 0.1
    np.testing.assert_allclose(analysis.g1(result).values.ravel(), expected, atol=0.015)


def test_each_medium_has_its_own_motion():
    shapes = [
        box((1, 1, 1), medium(0.5, phase=phase), centre=(x, 0, 0))
        for x, phase in ((-2, HG), (2, moving(moving(HG, velocity=(0, 0, 1e-4)), velocity=(0, 0, 2.5e-5))))
    ]
    result = render(shapes, waves(), far([(0, 0, -1)]), times="0, 0.5, 1", max_depth=1, samples=100_000)
    covariance, error = (part.ravel() for part in over_time(result))
    assert_agrees(covariance, error, covariance[0] * np.array([1, 0.5 - 0.5j, 0]), scale=covariance[0].real)


@pytest.mark.slow
def test_against_the_wave_solver_on_moving_clouds():
    sources, views, lags = ring([0, 4]), ring([30, 34, 90, 94, 150, 154, 180, 184]), [0.3, 1.0]
    species = [
        Species(0.03 * np.pi / 2, [-1]),
        Species(0.03 * np.pi / 2, [-1], diffusion=0.006),
        Species(0.02 * np.pi / 2, [-1], velocity=(0.05, 0, 0.1)),
    ]
    exact = ensemble(1.0, (16, 0, 16), species, sources, views, runs=12_000, lags=lags)
    phase = blend(0.25, blend(0.5, {"type": "isotropic"}, moving(diffusion=0.006)), moving(velocity=(0.05, 0, 0.1)))
    shape = box((8, 1, 8), medium(0.08, phase=phase))
    result = render(shape, waves(sources), far(views), wavelength=1.0, dimension=2, times="0, 0.3, 1", samples=100_000)
    for number in range(2):
        truth, ours = exact.temporal_covariance[..., number], result["temporal_covariance"].values[..., number + 1]
        assert strong_error(ours, truth, exact.variance) < 0.06
    assert strong_error(exact.covariance, truth, exact.variance) > 0.3


@pytest.mark.slow
def test_movies_have_the_temporal_covariance_between_any_two_frames():
    phase = blend(0.5, moving(HG, diffusion=0.2 / K**2), moving(HG, velocity=(0.5 / K, 0, 0.5 / K)))
    scene = box((0.5, 0.5, 0.5), medium(3.0, phase=phase)), waves(), far(ring([40, 180]))
    covariance = render(*scene, times="0, 1, -1, 2", entries="diagonal", samples=200_000)
    movie = render(*scene, times="1, 0, 2", integrator="speckle_field", samples=20, realizations=40_000)
    field, variance = movie["field"].isel(source=0), covariance["variance"].values[0]
    for first, second in ((0, 1), (1, 2), (1, 0), (0, 2), (2, 2)):
        products = (field.sel(time=first) * field.sel(time=second).conj()).values
        expected = covariance.sel(time=second - first).isel(source=0)
        error = np.hypot(products.std(axis=0) / np.sqrt(len(products)), expected["temporal_covariance_stderr"])
        assert_agrees(products.mean(axis=0), error, expected["temporal_covariance"].values, scale=variance)


@pytest.mark.slow
def test_a_movie_is_the_same_by_fft_and_in_any_chunks_and_begins_with_the_still_field(monkeypatch):
    shape = slab(medium(4.0, phase=moving(HG, diffusion=1e-9, velocity=(0.01, 0, 0))), width=20)
    scene = shape, waves(ring([0, 0.01])), image(0.3, 32)
    options = {"integrator": "speckle_field", "samples": 150, "realizations": 2}
    frames = {"frames": 10, "time_step": 1.0, "wavelengths": "0.0005, 0.000499", "wavelength": None}
    fast, still = render(*scene, **options, **frames), render(*scene, **options)
    monkeypatch.setattr(tuning, "LEGS_IN_MEMORY", 2**19)
    monkeypatch.setattr(tuning, "VERTICES_IN_MEMORY", 1000)
    direct = render(*scene, **options, **frames, method="direct")
    assert fast.attrs["method"] == "fourier"
    assert relative_distance(fast["field"], direct["field"].values) < 0.01
    assert relative_distance(fast["field"][:, 0, 0], still["field"].values) < 0.01
    assert relative_distance(fast["field"][:, 0, 1], still["field"].values) > 0.5


def test_volpath_sees_the_nested_phase_function():
    source, view = unit([0, 0.2, 1]), unit([0.3, 0, 1])
    (wrapped, _), (bare, _) = (
        volpath_intensity({"body": box((1, 1, 1), medium(1.0, phase=phase))}, source, view, spp=64)
        for phase in (moving(HG, diffusion=1.0), HG)
    )
    assert wrapped == pytest.approx(bare, rel=1e-4)


@pytest.mark.parametrize(
    "phase, options, message",
    [
        (moving(), {}, "moving.*: no motion is given"),
        (moving(diffusion=-1.0), {}, "diffusion is -1"),
        (moving(velocity=(1, 0)), {}, "velocity holds 2 numbers"),
        (moving(HG, diffusion=1.0) | {"other": HG}, {}, "holds one phase function"),
        (moving(diffusion=1.0) | {"speed": 2.0}, {}, "speed"),
        (moving(velocity=(0, 1, 0)), {"dimension": 2}, "velocity leaves the plane"),
        (moving(diffusion=1.0), {"times": "0, 1, 1"}, "times holds 1 twice"),
        (moving(diffusion=1.0), {"frames": 3}, "time_step is missing"),
        (moving(diffusion=1.0), {"frames": 3, "time_step": 1.0, "times": "0"}, "exclude each other"),
        (moving(diffusion=1.0), {"times": "0, soon"}, "times"),
    ],
)
def test_refusals(phase, options, message):
    with pytest.raises((mi_speckle.SpeckleError, RuntimeError), match=message):
        render(box((1, 1, 1), medium(phase=phase)), **options)


@pytest.mark.parametrize(
    "phase, message", [(HG, "nothing moves"), (moving(velocity=(3, 0, 0)), "move by up to 3 within")]
)
def test_warnings(phase, message):
    with pytest.warns(mi_speckle.SpeckleWarning, match=message):
        render(box((1, 1, 1), medium(phase=phase)), times="0, 1", samples=10)


@pytest.mark.slow
def test_behind_a_curved_interface_a_later_frame_has_the_legs_of_the_moved_vertices():
    def transport_at(**frames):
        shape = sphere(1.0, medium(0.5, phase=moving(HG, velocity=velocity)), index=1.3)
        return estimator_of(load(shape, waves(), far(ring([50])), times="0, 1", **frames))

    velocity = np.array([2e-4, -1e-4, 1.5e-4])
    now, redder = transport_at(wavelength=None, wavelengths="0.0005, 0.0005001"), transport_at(wavelength=0.0005001)
    terms = next(now.pilot_terms(range(200), seed=1))
    vertices = terms.connector.vertices
    moved = redder._connector(replace(vertices, position=vertices.position + velocity.tolist()))
    last = list(now.frames.of_field(terms))[-1][1].on_host()
    for ours, legs in ((last.source, redder.sources), (last.view, redder.views)):
        expected = download_matrix(moved.connect(legs).amplitudes, terms.rows.size, 1)
        # Not a norm: on a caustic, a ray's amplitude changes without bound within a wavelength.
        assert np.quantile(abs(ours - expected), 0.9) < 0.01 * np.median(abs(expected))
