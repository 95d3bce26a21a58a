"""Flow grids, and cameras that gather power, against analog photons and the full sum."""

import json

import mitsuba as mi
import numpy as np
import pytest

import mi_speckle
from helpers import (
    DATA,
    assert_agrees,
    box,
    camera,
    far,
    load,
    medium,
    moving,
    pooled,
    relative_distance,
    render,
    ring,
    slow,
    sphere,
    transform,
    waves,
)
from mi_speckle import analysis
from tissues import fibres

VESSEL = json.loads((DATA / "vessel.json").read_text())  # by analog photons, with contrasts good to 0.01


def volume(values, **more):
    """Over the cube from -2 to 2; ``values`` are by z, y, x and channel."""
    data, to_world = mi.TensorXf(np.array(values, np.float32)), transform().translate([-2] * 3).scale(4)
    return {"type": "gridvolume", "data": data, "to_world": to_world, "raw": True} | more


@pytest.mark.slow
def test_a_vessel_against_analog_photons():
    tissue, blood = ({"mu_a": VESSEL["sigma_a"][n], "mu_s": VESSEL["sigma_s"][n], "g": VESSEL["g"][n]} for n in (0, 1))
    network = [(0, -5, 0.5), (0, 5, 0.5)], [(0, 1)], VESSEL["radius"], VESSEL["peak_speed"]
    inside = mi_speckle.vessel_medium(
        *network, bounds=[(-4, -4, 0), (4, 4, 3)], voxel_size=(0.04, 8, 0.04), tissue=tissue, blood=blood
    )
    sensor = camera(VESSEL["numerical_aperture"], 1.6, 32, 1, degrees=180)
    sensor["to_world"] = transform().rotate([0, 1, 0], 180).scale([1.6, 2, 1])
    options = {"wavelength": VESSEL["wavelength"], "exposures": VESSEL["exposures"], "samples": 300_000}
    result = render(box((4, 4, 1.5), inside, centre=(0, 0, 1.5), index=1.4), waves(), sensor, **options)
    bins = result.isel(source=0, y=0).groupby_bins(abs(result["x"]), VESSEL["abs_x_edges"]).mean()
    assert np.abs(bins["contrast"].transpose("exposure", ...).values - VESSEL["contrast"]).max() < 0.02
    np.testing.assert_allclose(bins["variance"] / bins["variance"][-1], VESSEL["relative_intensity"], rtol=0.04)


ENDS = {
    "legs": (far(ring([40, 40.01])), {}),
    "a movie": (far(ring([40])), {"integrator": "speckle_field", "realizations": 3}),
    "photons": (far(ring([40])), {"method": "photons", "entries": "diagonal", "tolerance": 0.3}),
    "a fibre": (fibres([(0, 0, 0.6)]), {}),
}


@pytest.mark.parametrize("ends", ["legs", "a fibre", slow("a movie"), slow("photons")])
def test_grids_of_one_value_give_the_result_of_that_value(ends):
    velocity, diffusion, (sensor, options) = np.array([5e-5, -2e-5, 1e-5]), 2e-10, ENDS[ends]
    grids = {"velocity": volume(np.tile(velocity, (2, 2, 2, 1))), "diffusion": volume(np.full((2, 2, 2, 1), diffusion))}
    phases = moving(velocity=velocity, diffusion=diffusion), {"type": "moving"} | grids
    plain, gridded = (
        render(box((1, 0.8, 0.6), medium(2.0, phase=phase)), waves(), sensor, times="0 2", samples=900, **options)
        for phase in phases
    )
    name = "field" if "field" in plain else "temporal_covariance"
    # With photons a vector also carries the speckle across their cones, which a grid does not.
    assert relative_distance(gridded[name], plain[name].values) < (0.02 if ends == "photons" else 1e-3)
    assert relative_distance(plain[name].isel(time=1), plain[name].isel(time=0).values) > 0.3


def test_a_flow_grid_is_two_bodies_that_flow_apart():
    """Along the first and the last of the grid's axes, which must not be confused."""
    flows, ends = np.array([(8e-5, 0, 0), (0, 0, -6e-5)]), (waves(), far(ring([50])))
    halves = [
        box((1, 1, 0.5), medium(1.5, phase=moving(velocity=v)), (0, 0, z))
        for v, z in zip(flows, (-0.5, 0.5), strict=True)
    ]
    phase = {"type": "moving", "velocity": volume(flows.reshape(2, 1, 1, 3), filter_type="nearest")}
    one, two = (
        render(shapes, *ends, times="0 1 2", samples=50_000)
        for shapes in (box((1, 1, 1), medium(1.5, phase=phase)), halves)
    )
    errors = np.hypot(one["temporal_covariance_stderr"], two["temporal_covariance_stderr"]).values
    assert_agrees(
        one["temporal_covariance"].values, errors, two["temporal_covariance"].values, scale=two["variance"].item()
    )


@pytest.mark.slow
@pytest.mark.parametrize("focus", [0.0, 4.0])
def test_gathered_power_is_the_full_sum_at_a_slant_and_out_of_focus(focus):
    """The full sum of a wide, even glow is its radiance times the aperture's area, to which a far view leads."""
    motion = moving({"type": "hg", "g": 0.5}, diffusion=1e-9, velocity=(1e-4, 0, 0))
    shape, source, options = (
        box((300, 300, 0.5), medium(3.0, 0.9, phase=motion), index=1.4),
        waves(ring([30])),
        {"times": "0 1"},
    )
    view = render(shape, source, far(ring([160])), entries="diagonal", target_error=0.005, **options)
    sensor = camera(0.05, 200.0, 1, centre=focus * ring(160), degrees=160)
    image = render(shape, source, sensor, method="local", target_error=0.008, **options)
    scale = np.pi * 0.05**2 / (600**2 * np.cos(np.radians(20)))
    errors = np.hypot(image["temporal_covariance_stderr"].values, scale * view["temporal_covariance_stderr"].values)
    expected = scale * view["temporal_covariance"].values
    assert_agrees(image["temporal_covariance"].values, errors, expected, scale=scale * view["variance"].item())


@pytest.mark.slow
def test_the_image_of_a_ball_adds_up_to_its_far_view():
    """All far views at 70 degrees to the source are alike."""
    shape, turns = sphere(1.0, medium(1.5, 0.95, 0.5), index=1.33), np.radians(np.arange(0, 360, 15))
    sine, _, cosine = ring(70)
    alike = far([(sine * np.cos(turn), sine * np.sin(turn), cosine) for turn in turns])
    view, view_error = pooled(render(shape, waves(), alike, entries="diagonal", samples=10_000, method="photons"))
    image = render(shape, waves(ring([70])), camera(0.1, 1.3, 1), method="local", target_error=0.008)
    scale = 2.6**2 / (np.pi * 0.1**2)
    assert_agrees(scale * image["variance"].item(), np.hypot(scale * image["variance_stderr"].item(), view_error), view)


@pytest.fixture(scope="module")
def boiling():
    shape = box((3, 3, 0.2), medium(5.0, phase=moving(diffusion=4e-10, velocity=(2e-4, 0, 0))))
    return shape, waves(ring([10])), camera(0.01, 0.6, 96)


@pytest.mark.slow
def test_frames_from_local_statistics_are_like_those_of_the_full_sum(boiling):
    options = {"integrator": "speckle_field", "frames": 4, "time_step": 1.0, "realizations": 3}
    full, local = (render(*boiling, method=method, **options) for method in ("auto", "local"))
    assert (full.attrs["method"], local.attrs["method"]) == ("fourier", "local")
    first, second = (abs(result["field"]) ** 2 for result in (full, local))
    assert second.mean().item() == pytest.approx(first.mean().item(), rel=0.04)
    assert analysis.contrast(second) == pytest.approx(1, abs=0.04)  # three errors, for 7,000 grains
    assert np.abs(analysis.g1(local) - analysis.g1(full)).max() < 0.04
    assert np.abs(analysis.g1(full).imag).max() > 0.15
    grains = (
        np.mean([analysis.autocorrelation(frame, reach=4) for frame in part.values[:, 0, 0]], axis=0)
        for part in (first, second)
    )
    np.testing.assert_allclose(*grains, atol=0.06)


@pytest.mark.slow
def test_exposed_frames_have_the_expected_contrast(boiling):
    movie = render(*boiling, integrator="speckle_field", method="local", frames=41, time_step=0.25, realizations=8)
    expected = render(*boiling[:2], camera(0.01, 0.6, 1), exposures=[2.0, 10.0], target_error=0.01)
    for exposure in (2.0, 10.0):
        found = [analysis.contrast(frame) for frame in analysis.expose(movie, exposure)]
        wanted, error = (expected[name].sel(exposure=exposure).item() for name in ("contrast", "contrast_stderr"))
        assert_agrees(np.mean(found), np.hypot(np.std(found, ddof=1) / 8**0.5, error), wanted)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(passes for contrast|undersampled)")
def test_a_local_movies_speckle_comes_from_its_seed_and_not_from_its_sums(boiling):
    first, longer, other = (
        render(*boiling, integrator="speckle_field", method="local", samples=samples, seed=seed)["field"].values.ravel()
        for samples, seed in ((200_000, 1), (210_000, 1), (200_000, 2))
    )
    assert abs(np.corrcoef(first, longer)[0, 1]) > 0.99 and abs(np.corrcoef(first, other)[0, 1]) < 0.1


def test_a_flow_grid_is_live():
    phase = {"type": "moving", "velocity": volume(np.zeros((2, 2, 2, 3)))}
    scene = load(box((1, 1, 1), medium(phase=phase)), waves(), far(ring([90])), times="0 1", samples=900)
    parameters = mi.traverse(scene)
    parameters["shape0.interior_medium.phase_function.velocity.data"] = mi.TensorXf(
        np.tile([1.25e-4, 0, 0], (2, 2, 2, 1))
    )
    parameters.update()
    assert analysis.g1(mi_speckle.render(scene))[0, 0, 1].item() == pytest.approx(1j, abs=0.01)  # a quarter wave


def test_the_background_of_a_contrast_image_is_dark_and_not_undersampled():
    shape = box((1, 1, 0.2), medium(3.0, phase=moving(diffusion=1e-9)))
    result = render(shape, waves(), camera(0.1, 6.0, 6, 2), exposures=[1.0, 5.0], samples=9000)
    assert result["contrast"][0, 0, :, 0].notnull().values.tolist() == [False, False, True, True, False, False]
    assert not result["undersampled"].any()
    assert [axes.get_title() for axes in mi_speckle.plots.plot(result).axes[:2]] == ["exposure 1", "exposure 5"]
