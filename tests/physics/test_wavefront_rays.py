"""Wavefronts and tight foci with sensors that add powers, against the Gaussian beams that they spell."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from helpers import assert_agrees, beam, camera, load, render, transform, unit
from mi_speckle import SpeckleWarning, analysis
from mi_speckle.arrays import download
from mi_speckle.paths.free_waves import rays_of
from mi_speckle.rendering import prepare
from mi_speckle.run.flaws import warn_of_limits
from tissues import fibres, layer, tissue

WAVELENGTH, SPOT, RAYS = 0.0005, 0.75, 2**17
K = 2 * np.pi / WAVELENGTH


def plane(field, step, z=0.0, **more):
    height, width = field.shape[-2:]
    to_world = transform().translate([0, 0, z]).scale([width * step / 2, height * step / 2, 1])
    return {"type": "wavefront", "field": field, "to_world": to_world} | more


def centres(count, step):
    return (np.arange(count) - (count - 1) / 2) * step


def spelled_beam(waist, place, tilt, step=0.002, shape=(96, 128)):
    """The image whose Gaussian pixels add up to the beam."""
    y, x = np.meshgrid(*(centres(count, step) for count in shape), indexing="ij")
    spot, offsets = SPOT * step, np.stack([x - place[0], y - place[1]], axis=-1)
    narrowed, slope = waist**2 - spot**2, K * np.array(tilt)
    exponent = -np.square(offsets - 0.5j * waist**2 * slope).sum(axis=-1) / narrowed - waist**2 * slope @ slope / 4
    return plane(np.exp(exponent) * waist**2 / narrowed, step)


def spelled_focus(waist, place, aperture=0.4, width=128):
    """The pupil whose beamlets add up to the displaced focus."""
    step = 2 * aperture / width
    y, x = np.meshgrid(*[centres(width, step)] * 2, indexing="ij")
    field = np.exp(-(x**2 + y**2) * (K * waist / 2) ** 2 - 1j * K * (x * place[0] + y * place[1]))
    dimming = np.exp(-np.square(place).sum() * (K * SPOT * step / 2) ** 2)
    field *= (np.hypot(x, y) < aperture).sum() / np.abs(field).sum() / dimming
    return {"type": "wavefront", "field": field, "numerical_aperture": aperture}


def drawn(emitters, row=0, depth=0.0, inside=None):
    """A source's power, and its rays' places at a depth, directions and optical paths there."""
    problem = prepare(load(layer(inside or tissue(1)), emitters, fibres([(3, 0, 0)])))[0]
    rays, source = rays_of(problem.sources, problem), dr.opaque(mi.UInt32, row, RAYS)
    origin, direction, weight = rays.draw(source, mi.PCG32(RAYS))
    run = (depth - origin.z) / direction.z
    parts = origin + direction * run, direction, rays.path_at(source, origin, direction) + run, weight
    places, directions, paths, weights = (download(part, RAYS) for part in parts)
    power = rays.powers[row] * problem.sources.amplitude[row] ** 2 * weights.mean()
    return power, places[:, :2], directions[:, :2], paths


@pytest.mark.slow
def test_an_image_of_a_beam_has_its_power_place_and_tilt():
    power, places, directions, paths = drawn([beam(0.1), spelled_beam(0.03, (0.04, -0.02), (0.03, 0.01))], row=1)
    assert power == pytest.approx(np.pi * 0.03**2 / 2, rel=2e-3)
    assert places.mean(axis=0) == pytest.approx((0.04, -0.02), abs=3e-4)
    assert directions.mean(axis=0) == pytest.approx((0.03, 0.01), abs=3e-4)
    assert np.abs(paths).max() < 1e-9


@pytest.mark.slow
def test_a_ramp_in_a_pupil_moves_the_focus():
    power, places, directions, _ = drawn(spelled_focus(0.0012, (0.01, -0.005)), inside=tissue(5))
    assert power == pytest.approx(drawn(beam(0.0012))[0], rel=0.01)
    assert places.mean(axis=0) == pytest.approx((0.01, -0.005), abs=3e-4)
    blur = 0.23 * 10 * 0.8 / 128  # of a window of 10 pixels
    assert directions.std(axis=0) == pytest.approx([np.hypot(1 / (K * 0.0012), blur)] * 2, rel=0.01)


@pytest.mark.slow
def test_each_image_has_its_own_rays_and_a_lens_converges_them():
    y, x = np.meshgrid(*[centres(64, 0.004)] * 2, indexing="ij")
    images = plane(np.stack([np.ones_like(x), np.exp(-1j * K * (x**2 + y**2) / (2 * 5.0))]), 0.004, z=-5.0)
    flat, lens = (np.subtract(*np.percentile(drawn(images, row)[1], (75, 25), axis=0)) for row in range(2))
    assert flat == pytest.approx([0.256 / 2] * 2, rel=0.1)
    assert lens == pytest.approx(
        [1.35 * 0.52 * (WAVELENGTH * 6) ** 0.5] * 2, rel=0.15
    )  # the quartiles of the blur alone


def test_separate_pixels_send_light_into_the_orders_of_their_grid():
    power, _, directions, _ = drawn(plane(np.ones((64, 64)), 0.005, spot=0.3))
    strengths = np.exp(-2 * (np.pi * 0.3 * np.arange(-3, 4)) ** 2)
    assert power == pytest.approx((0.32 * strengths.sum()) ** 2, rel=0.01)
    assert np.mean(np.abs(directions[:, 0] - 0.1) < 0.05) == pytest.approx(strengths[4] / strengths.sum(), rel=0.05)


def test_a_blur_near_the_transport_length_warns():
    problem = prepare(load(layer(tissue(10)), plane(np.ones((4, 4)), 0.1), fibres([(3, 0, 0)])))[0]
    with pytest.warns(SpeckleWarning, match="rays blur the light by 0.09.*transport length of 0.1"):
        warn_of_limits(problem.sources, problem)


SPELLED = {
    "plane": (spelled_beam(0.03, (0.04, 0), (0.03, 0)), beam(0.03, (0.04, 0, 0), unit((0.03, 0, 1)))),
    "pupil": (spelled_focus(0.0012, (0.01, 0)), beam(0.0012, (0.01, 0, 0))),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SPELLED)
def test_a_fibre_takes_the_power_and_g1_of_the_spelled_beam(kind):
    inside, sensor = tissue(20, 2, diffusion=1e-6), fibres([(0.15, 0, 0), (-0.08, 0, 0)], 0.05)
    result = render(layer(inside), list(SPELLED[kind]), sensor, times="0 0.0002 0.001", samples=2_000_000)
    power, errors = result["variance"].values, np.hypot(*result["variance_stderr"].values)
    assert_agrees(power[0], errors, power[1])
    g1 = np.abs(analysis.g1(result).transpose("source", ...).values)
    assert g1.min() < 0.5 and np.abs(g1[0] - g1[1]).max() < 0.01


@pytest.mark.slow
def test_a_tight_focus_brings_its_power_into_a_fibre():
    waists = np.array([0.0005, 0.002])
    emitters = [beam(waist, irradiance=1 / waist**2) for waist in waists.tolist()]
    result = render(layer(tissue(1, 0.05)), emitters, fibres([(4, 0, 0)], 2.0), samples=600_000)
    power, errors = result["variance"].values, np.hypot(*result["variance_stderr"].values)
    assert_agrees(power[0], errors, power[1] * (1 - 1 / (K * waists[0]) ** 2))  # the mean cosine of its rays


@pytest.mark.slow
def test_a_camera_that_gathers_rays_sees_the_spelled_beam():
    inside, sensor = tissue(20, 2, diffusion=1e-6), camera(0.5, 0.3, 2, 1, centre=(0.04, 0, 0), degrees=180)
    result = render(layer(inside), list(SPELLED["plane"]), sensor, exposures=1e-3, samples=1_000_000)
    power, errors = result["variance"].values, np.hypot(*result["variance_stderr"].values)
    assert_agrees(power[0], errors, power[1])
