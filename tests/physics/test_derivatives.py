"""Derivatives against closed forms, analog photons, and central differences of large renders."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

import mi_speckle
from helpers import (
    SIGMAS,
    assert_agrees,
    blend,
    box,
    far,
    load,
    medium,
    ring,
    slab,
    slow,
    sphere,
    waves,
)
from tissues import CASES, load_case

TABLE = {"type": "tabphase", "values": "1, 0.6, 0.8, 2, 5"}


def hg(g):
    return {"type": "hg", "g": g}


def difference(make, name, value, step, variable, samples):
    """Central, with its error."""
    above, below = (
        mi_speckle.render(make(**{name: value + side * step}), samples=samples, seed=2 + side) for side in (1, -1)
    )
    error = np.hypot(above[f"{variable}_stderr"].values, below[f"{variable}_stderr"].values)
    return (above[variable].values - below[variable].values) / (2 * step), error / (2 * step)


def assert_differences(make, steps, variable, samples, samples_of_differences):
    """``steps`` has each parameter's value and step. Entries are judged on the scale of the largest."""
    found = mi_speckle.derivatives(make(), list(steps), samples=samples)
    for name, (value, step) in steps.items():
        expected, error = difference(make, name.replace(".", "_"), value, step, variable, samples_of_differences)
        slope, own_error = (found[f"d_{variable}{end}"].sel(parameter=name).values for end in ("", "_stderr"))
        print(
            name,
            np.max(own_error) / abs(expected).max(),
            np.max(error) / abs(expected).max(),
            abs(slope - expected).max() / abs(expected).max(),
        )
        assert_agrees(slope, np.hypot(own_error, error), expected, scale=np.abs(expected).max())


def assert_modes_agree(scene, key, **options):
    """Forward and backward on the same walks, for a random tangent and random weights."""
    parameters, rng = mi.traverse(scene), np.random.default_rng(0)
    start = type(parameters[key])(parameters[key])
    held = type(start)(dr.detach(start))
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
    parameters.update({key: start})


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


@pytest.mark.parametrize(("number", "count", "samples"), [(0, 2, 250_000), slow(0, 3, 4_000_000), slow(1, 2, 600_000)])
def test_fibres_against_analog_photons(number, count, samples):
    case = CASES[number] | {key: CASES[number][key][:count] for key in ("separations", "fibres")}
    layers = range(len(case["bottoms"]))
    names = [f"shape{n}.{name}" for name in ("sigma_a", "sigma_s", "diffusion") for n in layers]
    found = mi_speckle.derivatives(load_case(case), names, samples=samples).isel(source=0)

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


def mixture(sigma_t=1.2, albedo=0.8, g=0.5, weight=0.4, index=1.0, **settings):
    inside = medium(sigma_t, albedo, phase=blend(weight, hg(g), hg(-0.5) if settings.get("dimension") else TABLE))
    ends = waves(ring([0, 0.006])), far(ring([0.006, 180]))
    return load(box((1, 1, 0.6), inside, index=index), *ends, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"dimension": 2}, {"index": 1.4}], ids=str)
def test_a_covariance_by_legs(settings):
    steps = {"sigma_t": (1.2, 0.12), "albedo": (0.8, 0.06), "g": (0.5, 0.04), "weight": (0.4, 0.1)}
    if "index" in settings:
        steps = {name: steps[name] for name in ("albedo", "g")} | {"sigma_t": (0.4, 0.04)}
        settings = settings | {"sigma_t": 0.4}
    samples = 1_000_000 if "index" in settings else 4_000_000
    assert_differences(lambda **values: mixture(**settings | values), steps, "covariance", samples // 4, samples)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["photons", "legs"])
def test_a_ball_with_a_core(method):
    def make(shape1_sigma_a=0.3, shape0_g=0.3):
        outer = medium(0.5, 1.0, shape0_g)
        core = sphere(0.6, medium(1 + shape1_sigma_a, 1 / (1 + shape1_sigma_a)), exterior=outer)
        return load([sphere(1.0, outer, index=1.2), core], sensor=far(ring([25])), method=method, tolerance=0.03)

    steps = {"shape1.sigma_a": (0.3, 0.2), "shape0.g": (0.3, 0.1)}
    assert_differences(make, steps, "variance", 50_000, 200_000)


@pytest.mark.slow
def test_photons_with_legs_through_the_medium():
    def make(sigma_t=0.5, g=0.3):
        return load(box((1, 1, 1), medium(sigma_t, 0.9, g)), sensor=far(ring([40])), method="photons", tolerance=0.03)

    assert_differences(make, {"g": (0.3, 0.08), "sigma_t": (0.5, 0.0)}, "variance", 50_000, 200_000)
