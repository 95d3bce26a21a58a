"""Derivatives against closed forms, analog photons, and central differences of large renders."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

import mi_speckle
from helpers import (
    SIGMAS,
    assert_agrees,
    beads,
    beam,
    blend,
    box,
    camera,
    far,
    grid,
    load,
    medium,
    moving,
    near,
    pooled,
    relative_distance,
    repeated,
    ring,
    slab,
    slow,
    sphere,
    transform,
    uneven,
    waves,
)
from tissues import CASES, PENCIL, assert_meets, fibres, layer, load_case, nearest, tissue

TABLE = {"type": "tabphase", "values": "5, 2, 0.8, 0.6, 0.3"}


def hg(g):
    return {"type": "hg", "g": g}


def difference(make, name, value, step, variable, samples, repeats=12):
    """Central, with its error. Both sides have the same seeds, so that most of their noise cancels."""
    above, below = (
        np.array([result[variable] for result in repeated(scene, range(1, repeats + 1), samples // repeats)])
        for scene in (make(**{name: value + step}), make(**{name: value - step}))
    )
    slopes = (above - below) / (2 * step)
    return slopes.mean(axis=0), slopes.std(axis=0, ddof=1) / np.sqrt(repeats)


def assert_differences(make, steps, variable, samples, samples_of_differences):
    """``steps`` has each parameter's value and step. Entries are judged on the scale of the largest."""
    found = mi_speckle.derivatives(make(), list(steps), samples=samples)
    for name, (value, step) in steps.items():
        expected, error = difference(make, name.replace(".", "_"), value, step, variable, samples_of_differences)
        slope, own_error = (found[f"d_{variable}{end}"].sel(parameter=name).values for end in ("", "_stderr"))
        assert_agrees(slope, np.hypot(own_error, error), expected, scale=np.abs(expected).max())


def assert_modes_agree(scene, ending, **options):
    """Forward and backward on the same walks, for a random tangent and random weights."""
    parameters, rng = mi.traverse(scene), np.random.default_rng(0)
    key = next(key for key, _ in parameters if key.endswith(ending))
    held = type(parameters[key])(parameters[key])
    tangent = rng.uniform(0.2, 1, np.shape(held))
    dr.enable_grad(held)
    parameters.update({key: held})
    dr.set_grad(held, type(held)(tangent))
    forward = dr.forward_to(mi.render(scene, parameters, **options)).numpy()
    weights = np.sign(forward) * rng.uniform(-0.3, 1, forward.shape)
    dr.clear_grad(held)
    dr.backward(dr.sum(mi.render(scene, parameters, **options) * mi.TensorXf(weights), axis=None))
    assert np.vdot(dr.grad(held).numpy(), tangent) == pytest.approx(np.vdot(forward, weights), rel=2e-4)
    assert forward.any()


def test_single_scattering_in_a_slab_has_its_closed_form():
    sigma_t, albedo, g, area, cosine = 1.3, 0.8, 0.4, 600.0**2, np.cos(np.radians(150))

    def closed(sigma_t, albedo, g):
        phase, rate = (1 - g * g) / (4 * np.pi * (1 + g * g - 2 * g * cosine) ** 1.5), 1 - 1 / cosine
        return area * albedo * phase * -np.expm1(-sigma_t * rate) / rate

    scene = load(slab(medium(sigma_t, albedo, g)), sensor=far(ring([150])), max_depth=1)
    found = mi_speckle.derivatives(scene, ["sigma_t", "albedo", "g", "sigma_s", "sigma_a"], samples=300_000)
    by_sigma_t, by_albedo, by_g = (closed(*((sigma_t, albedo, g) + 1e-20j * step)).imag * 1e20 for step in np.eye(3))
    by_sigma_s, by_sigma_a = by_sigma_t + by_albedo * np.array([1 - albedo, -albedo]) / sigma_t
    expected = np.array([by_sigma_t, by_albedo, by_g, by_sigma_s, by_sigma_a])
    assert_agrees(found["d_variance"].values.ravel(), found["d_variance_stderr"].values.ravel(), expected)


@pytest.mark.parametrize(("number", "count", "samples"), [(0, 2, 250_000), slow(0, 3, 1_500_000), slow(1, 2, 660_000)])
def test_fibres_against_analog_photons(number, count, samples):
    case = nearest(CASES[number], count)
    layers = range(len(case["bottoms"]))
    names = [f"shape{n}.{name}" for name in ("sigma_a", "sigma_s", "diffusion") for n in layers]
    result = mi_speckle.derivatives(load_case(case), names, samples=samples)
    found = result.isel(source=0)
    if len(layers) > 1:
        assert_meets(result, case)

    def expected(key):
        return np.swapaxes([fibre[key] for fibre in case["fibres"]], 0, 1)

    (by_absorption, by_scattering, _), errors = (
        np.split((found[name] / found["variance"]).values, 3) for name in ("d_variance", "d_variance_stderr")
    )
    # The reference states no error for absorption. It is a mean length, and so about as good as the power.
    theirs = np.array([fibre["power_relative_error"] for fibre in case["fibres"]])
    deepest = expected("dlog_power_dsigma_a").sum(axis=0)
    allowed = SIGMAS * np.hypot(errors[0], theirs * deepest)
    assert (abs(by_absorption - expected("dlog_power_dsigma_a")) <= allowed).all()
    assert abs(by_absorption.sum(axis=0) / deepest - 1).max() < 0.025
    allowed = SIGMAS * np.hypot(errors[1], expected("dlog_power_dsigma_s_error"))
    assert (abs(by_scattering - expected("dlog_power_dsigma_s")) <= allowed).all()
    by_flow, error = (
        found[name].values[-len(layers) :] * np.reshape(case["diffusion"], (-1, 1, 1))
        for name in ("d_g1", "d_g1_stderr")
    )
    scale = abs(expected("dg1_dlog_diffusion")).max(axis=(0, 2))[:, None]
    assert_agrees(by_flow, error, expected("dg1_dlog_diffusion"), theirs[:, None] / 2, scale=scale)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled")
def test_the_values_beside_the_derivatives_are_those_of_a_render():
    scene = load_case(nearest(CASES[1], 1))
    found, rendered = (
        mi_speckle.derivatives(scene, "shape0.sigma_a", samples=3000),
        mi_speckle.render(scene, samples=3000),
    )
    for name in ("variance", "temporal_covariance", "gated_variance", "gated_temporal_covariance"):
        for part in (name, f"{name}_stderr"):
            np.testing.assert_allclose(found[part], rendered[part], rtol=1e-9)


def mixture(sigma_t=0.3, albedo=0.8, phase_0_g=0.4, weight=0.4, table=TABLE, index=1.0, **settings):
    inside = medium(sigma_t, albedo, phase=blend(weight, hg(phase_0_g), table))
    return load(box((1, 1, 0.6), inside, index=index), waves(ring([0, 0.006])), far(ring([0.006, 180])), **settings)


STEPS = {"sigma_t": (0.3, 0.05), "albedo": (0.8, 0.15), "phase_0.g": (0.4, 0.035), "weight": (0.4, 0.3)}


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"dimension": 2}, {"index": 1.4}], ids=str)
def test_a_covariance_by_legs(settings):
    samples = 480_000 if "dimension" in settings else 360_000
    assert_differences(lambda **values: mixture(**settings | values), STEPS, "covariance", 200_000, samples)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_tabulated_phase_function(dimension):
    def make(last=5.0):
        return mixture(weight=0.95, table={"type": "tabphase", "values": f"3, 4, 2, 6, {last}"}, dimension=dimension)

    for view in range(2):
        found = mi_speckle.sensitivity(make(), "values", at={"source": 0, "view": view}, samples=300_000)
        expected, error = (part[0, view] for part in difference(make, "last", 5.0, 0.75, "variance", 1_200_000))
        slope, own_error = (found[name].sel(cosine=1).item() for name in ("sensitivity", "sensitivity_stderr"))
        assert_agrees(slope, np.hypot(own_error, error), expected)
        assert abs(found["sensitivity"] @ found["cosine"].copy(data=[3, 4, 2, 6, 5])) < 1e-4 * found["value"]


@pytest.mark.slow
@pytest.mark.parametrize("index", [1.0, 1.2])
def test_photons_against_legs(index):
    """Where nothing refracts, their own last legs lead through the medium."""
    outer = medium(0.4, 0.7, 0.3)
    shapes = [box((1, 1, 1), outer, index=index), box((0.7, 0.7, 0.5), medium(0.6, 0.8), exterior=outer)]
    names, view = ["shape0.sigma_a", "shape1.sigma_a", "shape0.albedo", "shape0.g"], ring([25])
    # Four views that are alike by symmetry. A photon reaches at most one, so their errors are independent.
    alike = far([view, view * (-1, 1, 1), view[:, [1, 0, 2]], view[:, [1, 0, 2]] * (1, -1, 1)])
    photons = mi_speckle.derivatives(
        load(shapes, sensor=alike, method="photons", tolerance=0.03), names, samples=62_000
    )
    legs = mi_speckle.derivatives(load(shapes, sensor=far(view), method="legs"), names, samples=200_000)
    found, error = pooled(photons, "d_variance")
    expected, their_error = pooled(legs, "d_variance")
    assert_agrees(found, np.hypot(error, their_error), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled")
def test_guided_walks_are_absorbed_by_their_length():
    """The phase between two wavelengths gives the same walks' mean length."""
    wavelengths = np.array([0.0005, 0.0005 + 1e-12])
    scene = load(
        layer(tissue(), index=1),
        PENCIL,
        near([(12, 0, 1)]),
        wavelength=None,
        wavelengths=wavelengths,
        output="variance",
    )
    found = mi_speckle.derivatives(scene, "sigma_a", samples=10_000).squeeze()
    length = np.angle(found["spectral_covariance"][1]) / (2 * np.pi * (1 / wavelengths[0] - 1 / wavelengths[1]))
    assert found.attrs["guided"]
    assert (found["d_variance"] / found["variance"]).item() == pytest.approx(-length, rel=0.002)
    assert_modes_agree(scene, "sigma_t.value.value", spp=3000)


def by_quadrature(make, name, value):
    above, below = (mi_speckle.single_scattering(make(**{name: value * by}), tolerance=0.02) for by in (1.02, 0.98))
    return (above["covariance"] - below["covariance"]).values / (0.04 * value)


@pytest.mark.slow
def test_particles_that_delay_the_wave():
    """The second source reaches each particle through more of the medium, so the delay is in their covariance."""

    def make(sigma_s=0.02, sigma_a=0.01, density=1.0):
        inside = medium(density * (sigma_s + sigma_a), sigma_s / (sigma_s + sigma_a), phase=beads(1.33))
        return load(
            box((1000, 1000, 10), inside),
            waves(ring([0, 50])),
            far(ring([0, 50])),
            wavelength=1 / 1.33,
            paired=True,
            max_depth=1,
        )

    found = mi_speckle.derivatives(make(), ["sigma_s", "sigma_a", "sigma_t"], samples=200_000)
    expected = [
        by_quadrature(make, "sigma_s", 0.02),
        by_quadrature(make, "sigma_a", 0.01),
        by_quadrature(make, "density", 1.0) / 0.03,
    ]
    for slope, error, own in zip(
        found["d_covariance"].values, found["d_covariance_stderr"].values, expected, strict=True
    ):
        assert_agrees(slope, error, own, 0.002, scale=abs(own).max())
    assert abs(expected[0].imag).max() > 0.1 * abs(expected[0]).max()


@pytest.mark.slow
def test_legs_through_a_curved_interface():
    def make(sigma_a=0.8):
        return load(
            sphere(1.0, medium(0.2 + sigma_a, 0.2 / (0.2 + sigma_a)), index=1.1),
            sensor=far(ring([60])),
            max_depth=1,
            method="legs",
        )

    found = mi_speckle.derivatives(make(), "sigma_a", samples=30_000)
    assert_agrees(
        found["d_covariance"][0].values,
        found["d_covariance_stderr"][0].values,
        by_quadrature(make, "sigma_a", 0.8),
        0.004,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "filter_type"),
    [("sigma_t", "trilinear"), ("albedo", "trilinear"), ("weight", "nearest")],
)
def test_grids_behind_glass(name, filter_type):
    """From an even grid, which does not show its filter, along an uneven tangent."""
    tangent, start = np.zeros((3, 1, 2)), {"sigma_t": 0.3, "albedo": 0.5, "weight": 0.5}
    tangent[1, 0, 0], tangent[0, 0, 1] = 1, 0.5

    def make(step=0.0):
        given = start | {name: grid(start[name] + step * tangent, (1, 1, 0.6), filter_type)}
        sigma_t = given["sigma_t"] if name == "sigma_t" else grid(np.full((1, 1, 1), 0.3), (1, 1, 0.6))
        inside = uneven(sigma_t, given["albedo"], phase=blend(given["weight"], hg(-0.6), hg(0.6)))
        return load(box((1, 1, 0.6), inside, index=1.3), beam(0.1, (0.15, 0, 0)), far(ring([20])))

    found = mi_speckle.sensitivity(make(), name, samples=150_000)
    slope, own_error = ((found[part] * tangent).sum().item() for part in ("sensitivity", "sensitivity_stderr"))
    expected, error = difference(make, "step", 0.0, 0.15 if name == "sigma_t" else 0.3, "variance", 120_000, 8)
    assert_agrees(slope, np.hypot(own_error, error), expected)
    assert_modes_agree(make(), f"{name}.data", spp=2000)


def flowing(kind, diffusion=2e-9, speed=2e-5, albedo=0.9, **settings):
    """Scenes for each estimator, at times over which both motions count."""
    inside = medium(1.5, albedo, phase=moving(hg(0.3), diffusion=diffusion, velocity=np.array([0.6, 0, 0.8]) * speed))
    block, settings = box((1, 1, 0.6), inside), {"times": "0 1 2"} | settings
    scenes = {
        "legs": lambda: load(block, waves(ring([0, 0.005])), far(ring([0, 180])), **settings),
        "beam": lambda: load(box((1, 1, 0.6), inside, index=1.3), beam(0.002), near([(0, 0, -2)]), **settings),
        "camera": lambda: load(block, sensor=camera(0.002, 0.2, 2, degrees=40), **settings),
        "photons": lambda: load(
            sphere(1.0, inside, index=1.3),
            waves(ring([0, 0.005])),
            far(ring([40])),
            method="photons",
            tolerance=0.05,
            **settings,
        ),
        "fibre": lambda: load(
            block, PENCIL, fibres([(0.5, 0, -0.6)], 0.3), gates="0 0.5 30", exposures="1 4", **settings
        ),
        "pixels": lambda: load(block, sensor=camera(0.3, 0.5, 2), gates="0 1.5 30", exposures="1 4", **settings),
    }
    return scenes[kind]()


KINDS = ["legs", "fibre", slow("beam"), slow("camera"), slow("photons"), slow("pixels")]


@pytest.mark.filterwarnings("ignore:.*undersampled")
@pytest.mark.parametrize("kind", KINDS)
def test_motion_changes_no_walk_so_differences_on_one_seed_are_exact(kind):
    found = mi_speckle.derivatives(flowing(kind), ["diffusion", "speed"], samples=3000)
    for name, value in (("diffusion", 2e-9), ("speed", 2e-5)):
        above, below = (mi_speckle.render(flowing(kind, **{name: value * by}), samples=3000) for by in (1.01, 0.99))
        for variable in {"temporal_covariance", "gated_temporal_covariance", "contrast"} & set(above):
            expected = (above[variable] - below[variable]).values / (0.02 * value)
            assert relative_distance(found[f"d_{variable}"].sel(parameter=name), expected) < 0.005
        by_g1 = (abs(mi_speckle.analysis.g1(above)) - abs(mi_speckle.analysis.g1(below))).values / (0.02 * value)
        assert abs(found["d_g1"].sel(parameter=name) - by_g1).max() < 0.001 / value


@pytest.mark.filterwarnings("ignore:.*undersampled")
@pytest.mark.parametrize("kind", KINDS)
def test_three_scatterings_go_as_the_cube_of_the_albedo(kind):
    wavelengths = {"wavelength": None, "wavelengths": "0.0005 0.0005001"}
    found = mi_speckle.derivatives(flowing(kind, min_depth=3, max_depth=3, **wavelengths), "albedo", samples=3000)
    for name in ("variance", "temporal_covariance", "spectral_covariance", "spectral_variance"):
        assert relative_distance(found[f"d_{name}"][0], found[name].values * 3 / 0.9) < 1e-4


@pytest.mark.filterwarnings("ignore:.*undersampled")
@pytest.mark.parametrize(
    ("kind", "output", "ending"),
    [
        ("legs", "auto", "sigma_t.value.value"),
        ("fibre", "contrast", "diffusion"),
        slow("legs", "auto", "velocity"),
        slow("legs", "covariance", ".g"),
        slow("camera", "auto", "sigma_t.value.value"),
        slow("photons", "auto", "velocity"),
        slow("photons", "variance", "sigma_t.value.value"),
        slow("fibre", "gated_temporal_covariance", "velocity"),
        slow("pixels", "contrast", "albedo.value.value"),
    ],
)
def test_forward_and_backward_agree(kind, output, ending):
    scene = flowing(kind, output=output, samples=2000)
    assert_modes_agree(scene, ending)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "channels"), [("diffusion", 1), ("velocity", 3)])
def test_grids_of_motion_from_rest(name, channels):
    """What stands still is differentiated all the same."""
    tangent = np.random.default_rng(0).uniform(0, 1, (2, 1, 3, channels)) * (1e-9 if channels == 1 else 1e-5)

    def make(step):
        volume = grid(np.zeros((3, 1, 2)), (1, 1, 1), raw=True) | {"data": mi.TensorXf(step * tangent)}
        phase = {"type": "moving", "velocity": "0 0 1e-5"} if channels == 1 else {"type": "moving", "diffusion": 1e-9}
        return load(box((1, 1, 1), medium(1.5, phase=phase | {name: volume})), sensor=far(ring([70])), times="0 1")

    scene, key = make(0), f"shape0.interior_medium.phase_function.{name}.data"
    parameters = mi.traverse(scene)
    dr.enable_grad(parameters[key])
    dr.set_grad(parameters[key], mi.TensorXf(tangent))
    found = dr.forward_to(mi.render(scene, parameters, seed_grad=7, spp=4000)).numpy()
    at_rest, moved, further = (mi.render(make(step), seed=7, spp=4000).numpy() for step in (0, 0.02, 0.04))
    assert relative_distance(found, (4 * moved - further - 3 * at_rest) / 0.04) < 0.005
    assert_modes_agree(scene, key, spp=2000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*gated values")  # the two modes are compared on the same few walks
def test_a_label_volume_is_its_layers():
    case, labels = CASES[1], np.full((60, 60, 40), 2)
    labels[:, :, :2] = 1
    shape = {"type": "labelvolume", "labels": labels, "to_world": transform().translate([-30, -30, 0])}
    shape |= {"mu_a": case["sigma_a"], "mu_s": case["sigma_s"], "g": case["g"], "diffusion": case["diffusion"]}
    shape["bsdf"] = {"type": "dielectric", "int_ior": 1.4, "ext_ior": 1.0}
    scene, fibre = load_case(case | {"separations": [3]}, [shape]), case["fibres"][0]
    found = mi_speckle.derivatives(scene, ["label1.mu_a", "label2.mu_a", "label2.diffusion"], samples=100_000).squeeze()
    lengths, errors = ((found[name][:2] / found["variance"]).values for name in ("d_variance", "d_variance_stderr"))
    assert (abs(lengths - fibre["dlog_power_dsigma_a"]) < np.minimum(SIGMAS * errors, 0.6)).all()
    gap = abs(found["d_g1"][2] * 6e-6 - fibre["dg1_dlog_diffusion"][1])
    assert (gap <= SIGMAS * found["d_g1_stderr"][2] * 6e-6).all()
    assert_modes_agree(scene, "shape0.mu_s", spp=5000)


@pytest.mark.parametrize(
    ("kind", "of", "at"),
    [
        ("fibre", "g1", {"time": 2}),
        slow("legs", "g1", {"source": 1, "view": 0, "time": 1}),
        slow("legs", "intensity_correlation", {"source": 1, "view": 0}),
        slow("fibre", "gated_g1", {"time": 1, "gate": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*undersampled")
def test_a_map_adds_up_to_the_derivative(kind, of, at):
    found = mi_speckle.sensitivity(flowing(kind), "sigma_s", of, at=at, shape=(5, 2, 3), samples=3000)
    whole = mi_speckle.derivatives(flowing(kind), "sigma_s", samples=3000).isel(at)
    assert found["sensitivity"].sum().item() == pytest.approx(whole[f"d_{of}"].item(), rel=1e-3)
    assert found["value"].item() == pytest.approx(whole[of].item(), rel=1e-5)


@pytest.mark.slow
def test_a_map_of_depths_is_that_of_the_layers():
    scene, bounds = load_case(CASES[1] | {"separations": [3]}), [(-100, -100, 0), (100, 100, 40)]
    found = mi_speckle.sensitivity(
        scene, "diffusion", "g1", at={"time": 5}, shape=(1, 1, 20), bounds=bounds, samples=20_000
    )
    layers = mi_speckle.derivatives(scene, ["shape0.diffusion", "shape1.diffusion"], samples=20_000)["d_g1"]
    depths = found["sensitivity"].squeeze()
    assert [depths.sel(z=1), depths[1:].sum()] == pytest.approx(layers.isel(time=5).values.ravel(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled")
@pytest.mark.parametrize("kind", ["legs", "fibre"])
def test_errors_match_the_scatter_over_seeds(kind):
    scene = flowing(kind)
    runs = [mi_speckle.derivatives(scene, ["sigma_s", "g"], samples=4000, seed=seed) for seed in range(30)]
    for name in ("d_variance", "d_g1"):
        scatter = np.std([run[name] for run in runs], axis=0, ddof=1)
        stated = np.sqrt(np.square([run[f"{name}_stderr"] for run in runs]).mean(axis=0))
        assert scatter.sum() / stated.sum() == pytest.approx(1, abs=0.25)
