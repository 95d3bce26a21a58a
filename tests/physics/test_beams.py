"""Gaussian beams against the sums of plane waves that they stand for. Lengths are in wavelengths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mi_speckle
from helpers import (
    across,
    assert_agrees,
    assert_same_variance,
    beads,
    beam,
    box,
    estimator_of,
    far,
    intensity,
    lamp,
    load,
    medium,
    moving,
    near,
    relative_distance,
    render,
    ring,
    slab,
    text,
    transform,
    waves,
)
from mi_speckle import analysis
from mi_speckle.arrays import download, download_matrix

K = 2 * np.pi


def plane_waves(waist, focus, degrees, count, dimension=3, k=K):
    """Directions, and the weights with which their waves add up to a beam."""
    divergence = 2 / (k * waist)
    t, step = np.linspace(-3, 3, count, retstep=True)
    t = np.stack(np.meshgrid(t, t if dimension == 3 else [0]), axis=-1).reshape(-1, 2)
    t = t[np.linalg.norm(t, axis=1) <= 3]
    squares = np.square(t).sum(axis=1)
    directions = np.column_stack([t * divergence, np.sqrt(1 - squares * divergence**2)]) @ across(degrees)
    return directions, np.exp(-squares - 1j * k * directions @ focus) * (step / np.sqrt(np.pi)) ** (dimension - 1)


def transport_of(*scene, **options):
    return estimator_of(load(*scene, wavelength=1.0, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    "waist, degrees, index, particles, dimension",
    [
        (1.6, 0, 1.0, 0.9, 3),
        (2.0, 30, 1.4, 0.5, 3),
        (3.2, 0, 1.4, 0.9, 3),
        (4.0, 35, 1.4, 0.5, 3),
        (40.0, 50, 1.4, 0.9, 3),
        (1.6, 20, 1.3, 0.7, 2),
        (2.0, 20, 1.33, beads(1.33), 3),
    ],
)
def test_what_a_vertex_scatters_is_the_sum_over_the_plane_waves(waist, degrees, index, particles, dimension):
    """``particles`` is a phase function, or Henyey and Greenstein's g."""
    interior = medium(0.03, phase=particles) if isinstance(particles, dict) else medium(0.03, g=particles)
    shape, focus = box((2000, 2000, 30), interior, index=index), np.array([3.0, 0, -5])
    directions, weights = plane_waves(waist, focus, degrees, 91 if dimension == 3 else 401, dimension)
    focused = transport_of(shape, beam(waist, focus, ring(degrees)), dimension=dimension)
    summed = transport_of(shape, waves(directions), dimension=dimension)
    terms = next(focused.pilot_terms(range(300), seed=1))
    expected = (
        download_matrix(terms.connector.connect(summed.sources).amplitudes, terms.rows.size, len(weights)) @ weights
    )
    first = terms.rows.singles
    near_axis = np.abs(download(terms.connector.vertices.position, terms.rows.size)[first]).max(axis=1) < 60 + 3 * waist
    assert near_axis.sum() > 100
    assert relative_distance(terms.on_host().source[first[near_axis], 0], expected[first[near_axis]]) < 0.01


@pytest.mark.slow
def test_the_covariance_is_that_of_the_coherent_sum():
    """With reversed paths, motion and a second wavelength, beside another kind of source."""
    phase = moving({"type": "hg", "g": 0.5}, velocity=(2, 0, 0.02), diffusion=0.002)
    shape, views = box((15, 1, 6), medium(0.08, 0.9, phase=phase)), far(ring([15, 195]))
    options = {"dimension": 2, "wavelength": None, "wavelengths": "1, 1.002", "times": "0, 0.5", "samples": 250_000}
    foci = np.array([[0, 0, -2.0], [1.5, 0, -2.0]])
    result = render(shape, [beam(3.0, foci, ring(15)), waves(ring([15]))], views, **options)
    directions = plane_waves(3.0, foci[0], 15, 25, 2)[0]
    summed = render(shape, waves(directions), views, **options)

    def mixing(k):
        """The directions are those of the first wavelength."""
        t = directions @ ring(105) * k * 3.0 / 2
        rows = [np.exp(-(t**2) - 1j * k * directions @ focus) * abs(t[1] - t[0]) / np.sqrt(np.pi) for focus in foci]
        return np.array([*rows, np.arange(25) == 12])

    scale = np.sqrt(np.multiply.outer(*[result["variance"].values] * 2))
    for name, k in (("temporal_covariance", K), ("spectral_covariance", K / 1.002)):
        expected = np.einsum("as,svtwf,bt->avbwf", mixing(K), summed[name].values, mixing(k).conj())[..., 1]
        assert_agrees(
            result[name][..., 1], np.sqrt(2) * result[f"{name}_stderr"][..., 1], expected, limit=0.02, scale=scale
        )


def test_a_thin_clear_layer_takes_the_beams_power_in_absolute_units():
    shape = box((500, 500, 50), medium(1e-5))
    result = intensity(shape, beam(2.0, (0, 0, 20), irradiance=3.0), far(ring([60])), wavelength=1.0, samples=100_000)
    # Oblique waves have further to go, and the spectrum's power is a little over the paraxial one; both are 0.3%.
    expected = 3.0 * np.pi * 2.0**2 / 2 * 1e-3 / (4 * np.pi)
    assert_agrees(result["variance"], result["variance_stderr"], expected, limit=0.02)


@pytest.mark.slow
def test_a_focused_beam_lights_tissue_as_a_plane_wave_of_its_power_does():
    shape, views = box((1e5, 1e5, 100), medium(0.02, 0.9, g=0.5), index=1.4), far(ring([50, 150]))
    options = {"wavelength": 1.0, "samples": 150_000, "leg_threshold": 0.05}
    focused, plane = (intensity(shape, source, views, **options) for source in (beam(10.0, (0, 0, -50)), waves()))
    names = ["variance", "variance_stderr"]
    assert_same_variance(focused[names] / (np.pi * 10**2 / 2), plane[names] / 2e5**2)


@pytest.mark.slow
def test_a_wide_beam_has_the_plane_waves_memory_curve():
    tilts = ring([0, 0.004, 0.008, 0.016])
    shape, options = slab(medium(10.0, g=0.9)), {"paired": True, "samples": 150_000}
    wide = {"type": "gaussianbeam", "waist": 30.0, "directions": text(tilts)}
    ours, plane = (
        analysis.memory_curve(render(shape, source, far(tilts), **options)) for source in (wide, waves(tilts))
    )
    assert float(plane[-1]) < 0.6
    np.testing.assert_allclose(ours, plane, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("motion", [{"velocity": (40, 0, 0)}, {"diffusion": 300.0}])
def test_a_movie_stays_as_bright_and_as_gaussian_when_new_particles_enter_the_beam(motion):
    shape, views = box((4000, 4000, 200), medium(0.003, phase=moving(**motion))), far(ring(np.linspace(30, 100, 32)))
    options = {"integrator": "speckle_field", "times": "0, 1", "wavelength": 1.0, "dimension": 2, "max_depth": 1}
    movie = render(shape, beam(8.0), views, realizations=1000, samples=1000, **options)["field"].values[:, :, 0]
    first, last = (np.abs(movie[:, frame]) ** 2 for frame in range(2))
    error = np.std(last.mean(axis=1) - first.mean(axis=1)) / np.sqrt(len(first))
    assert_agrees(last.mean(), error, first.mean())
    assert analysis.contrast(last, axis=0).mean() == pytest.approx(analysis.contrast(first, axis=0).mean(), abs=0.03)


@pytest.mark.slow
def test_a_small_medium_in_a_wide_clear_body_is_found_and_sampled_as_well_as_alone():
    def variance(width):
        host = box((width, width, 100), None, index=1.33)
        cell = box((60, 60, 40), medium(0.01), index=1.5)
        cell["bsdf"]["ext_ior"] = 1.33
        return render([host, cell], beam(10.0), far([(0, 0, -1)]), wavelength=1.0, max_depth=1, samples=20_000)

    assert_same_variance(variance(100), variance(40_000))


def test_a_beam_near_the_critical_angle_keeps_the_power_that_fresnel_passes():
    shape = box((4000, 1, 4000), medium(0.0), index=1.3)
    inside = np.arccos(np.sin(np.arcsin(1 / 1.3) - np.radians(1.5)))  # to the first face; the second is at right angles
    degrees, angles = np.degrees(np.arcsin(1.3 * np.sin(inside))), np.linspace(0.1, 30, 3000)
    powers = []
    for waist in (15.0, 17.0):  # either side of the switch from rays to diffraction
        source = beam(waist, (3000, 0, -4000), ring(degrees))
        mean = render(shape, source, far(ring(angles)), wavelength=1.0, dimension=2, entries="diagonal")["mean"].values[
            0
        ]
        powers.append(np.trapezoid(abs(mean) ** 2, np.radians(angles)) / (np.sqrt(np.pi / 2) * waist))
    assert powers[0] > 0.3 and powers[1] == pytest.approx(powers[0], rel=0.02)


def clear(half_size, index=1.0, sigma_t=0.01):
    return box(half_size, medium(sigma_t, albedo=0.0), index=index)


@settings(max_examples=10)
@given(st.floats(1.6, 50), st.floats(-40, 40), st.floats(-300, 300), st.sampled_from([2, 3]))
def test_the_free_beam_is_its_sum_of_plane_waves(waist, degrees, depth, dimension):
    focus, radius = np.array([1.0, 0, 2]), np.hypot(waist, depth / (np.pi * waist))
    depth = np.clip(depth, -20 * waist**2, 20 * waist**2)
    points = focus + np.array(
        [[0, 0, depth], [radius / 3, 0, depth], [-0.4 * radius, 0.2 * radius * (dimension - 2), depth]]
    ) @ across(degrees)
    shape = box((1, 1, 1), medium(0.0), centre=(5000, 0, 0))
    mean = render(shape, beam(waist, focus, ring(degrees)), near(points), wavelength=1.0, dimension=dimension)["mean"]
    directions, weights = plane_waves(waist, focus, degrees, 201, dimension)
    assert relative_distance(mean[0], np.exp(1j * K * points @ directions.T) @ weights) < 0.005


@pytest.mark.parametrize("waist, dimension", [(3.0, 3), (30.0, 3), (3.0, 2), (30.0, 2)])
def test_the_far_mean_behind_and_before_glass_is_the_etalons(waist, dimension):
    """Each plane wave is passed and reflected by the slab as a whole."""
    focus, t = np.array([2.0, 0, -4]), np.linspace(-2, 2, 9)
    incident = ring(25 + np.degrees(t / (np.pi * waist)))
    views = np.concatenate([incident, incident * (1, 1, -1)])
    shape, source = clear((3000, 3000, 10), 1.5), beam(waist, focus, ring(25))
    mean = render(shape, source, far(views), wavelength=1.0, dimension=dimension, leg_threshold=1e-4)["mean"].values[0]
    outside, inside = incident[:, 2], np.sqrt(1 - incident[:, 0] ** 2 / 1.5**2)
    reflectance = (
        ((outside - 1.5 * inside) / (outside + 1.5 * inside)) ** 2
        + ((1.5 * outside - inside) / (1.5 * outside + inside)) ** 2
    ) / 2
    across_once = np.exp(20 * (1j * K * 1.5 * inside - 0.005 / inside))
    passed = (1 - reflectance) * across_once / (1 - reflectance * across_once**2)
    reflected = np.sqrt(reflectance) * (passed * across_once - 1)
    cosine = incident @ ring(25)
    free = np.exp(-(1 - cosine**2) * (np.pi * waist) ** 2 - 1j * K * incident @ focus) * cosine
    free *= -1j * (np.pi * waist**2 if dimension == 3 else np.sqrt(1j * np.pi) * waist) * np.exp(-20j * K * outside)
    assert relative_distance(mean[:9], free * passed) < 0.005
    assert relative_distance(mean[9:], free * reflected) < 0.005


def test_a_beam_that_overfills_a_body_has_its_shadow_beside_the_free_beam():
    shape, views = clear((20, 30, 2), sigma_t=0.3), far(ring([0.3, 0.7, 2.0, 0]))
    wide, plane = (render(shape, source, views, wavelength=1.0)["mean"].values[0] for source in (beam(2000.0), waves()))
    assert relative_distance(wide[:3], plane[:3]) < 0.01
    assert wide[3] == pytest.approx(plane[3] - 1j * np.pi * 2000**2, abs=0.01 * abs(plane[3]))


def test_lists_of_foci_and_to_world():
    source = beam(5.0, [(1, 0, 0), (2, 0, 0)], to_world=transform().translate([0, 0, 3]).rotate([0, 1, 0], 90))
    result = render(clear((9, 9, 9)), [lamp((0, 0, -20)), source], wavelength=1.0)
    np.testing.assert_allclose(result["source_focus"][1:], [(0, 0, 2), (0, 0, 1)], atol=1e-6)
    np.testing.assert_allclose(result["sources"][1:], [(1, 0, 0)] * 2, atol=1e-6)
    assert result["source_waist"].values.tolist() == [0, 5, 5]


@pytest.mark.parametrize(
    "shape, source, options, message",
    [
        (None, {"type": "gaussianbeam"}, {}, "waist is missing"),
        (None, beam(0.5), {}, "numerical aperture of 0.637, and 0.5 is the limit. Give 0.6366"),
        (None, beam(5.0, [(0, 0, 0), (1, 0, 0)], tilts="0, 1, 2"), {}, "2 foci and 3 directions"),
        (None, beam(5.0, (0, 1, 0)), {"dimension": 2}, "focus of source 0 leaves the plane"),
        (box((500, 500, 10), medium(0.05, g=0.998)), beam(1.6), {}, "Give a wider waist"),
    ],
)
def test_refusals(shape, source, options, message):
    with pytest.raises((mi_speckle.SpeckleError, RuntimeError), match=message):
        render(shape or clear((9, 9, 9)), source, wavelength=1.0, **options)


@pytest.mark.slow
def test_a_beam_that_misses_draws_a_warning():
    with pytest.warns(mi_speckle.SpeckleWarning, match="No scattered light"):
        render(box((9, 9, 9), medium(0.01)), beam(5.0, (300, 0, 0)), wavelength=1.0, samples=100)
