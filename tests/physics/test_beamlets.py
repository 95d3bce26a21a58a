"""Beams as traced beamlets: against exact waves in a disk, against sums of plane waves, and against photons."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mi_speckle.scenes.bumpy import bumpy_body
from scipy.special import h1vp, hankel1, jv, jvp

import mi_speckle
from helpers import (
    assert_agrees,
    assert_same_variance,
    beam,
    box,
    far,
    load,
    matrix,
    medium,
    mesh,
    moving,
    near,
    relative_distance,
    render,
    ring,
    sphere,
    transform,
    waves,
)
from mi_speckle import SpeckleError, SpeckleWarning, tuning
from mi_speckle.calibration import leg_pilots
from mi_speckle.legs.beamlets.tracing import BeamletSums
from mi_speckle.mean import mean_field
from mi_speckle.rendering import prepare

K, CONFOCAL = 2 * np.pi, {"type": "confocal"}
IN_WAVELENGTHS = {"wavelength": 1.0, "dimension": 2}


def plane_waves(waist, focus, count=201):
    """The directions and weights of a beam along z, in 2D and for a wavelength of 1."""
    t = np.linspace(-4, 4, count)
    directions = ring(np.degrees(np.arcsin(t / (np.pi * waist))))
    return directions, np.exp(-(t**2) - 1j * K * directions @ focus) * (t[1] - t[0]) / np.sqrt(np.pi)


def exact_disk(radius, index, waist, focus):
    """The orders of the cylindrical waves, and their coefficients inside the disk and in all that leaves it."""
    directions, weights = plane_waves(waist, np.array(focus), 801)
    order, x = np.arange(-int(0.7 * K * radius), int(0.7 * K * radius)), K * radius
    incident = 1j ** (order % 4) * (
        np.exp(-1j * np.outer(order, np.arctan2(directions[:, 0], directions[:, 2]))) @ weights
    )
    inner, slope = jv(order, index * x), index * jvp(order, index * x)
    scattered = (slope * jv(order, x) - inner * jvp(order, x)) / (inner * h1vp(order, x) - slope * hankel1(order, x))
    return order, incident * (jv(order, x) + scattered * hankel1(order, x)) / inner, incident * (scattered + 0.5)


@pytest.mark.parametrize("waist", [4.0, 40.0])
def test_the_mean_in_and_behind_a_disk_is_the_exact_wave(waist):
    """The narrow beam is one beamlet or a few, and the wide one must be split by position."""
    radius, index, focus = 400.0, 1.2, (60.0, 0, -330.0)
    order, inside, leaving = exact_disk(radius, index, waist, focus)
    disk, x = sphere(radius, medium(1e-9), index=index), np.linspace(48, 68, 9)
    points = np.column_stack([x, 0 * x, 0 * x - 310])
    waves_there = jv(order, index * K * np.linalg.norm(points, axis=1)[:, None])
    expected = (waves_there * np.exp(1j * np.outer(np.arctan2(x, -310), order))) @ inside
    found = mean_field(prepare(load(disk, beam(waist, focus), near(points), **IN_WAVELENGTHS))[0])[0]
    assert relative_distance(found, expected) < 0.02

    degrees = np.linspace(-5, -1, 9)
    far_waves = (-1j) ** (order % 4) * np.exp(1j * np.outer(np.radians(degrees), order)) * np.sqrt(2 / (1j * np.pi * K))
    found = mean_field(prepare(load(disk, beam(waist, focus), far(ring(degrees)), **IN_WAVELENGTHS))[0])[0]
    assert relative_distance(found, far_waves @ leaving) < 0.02


@pytest.mark.filterwarnings("ignore:The field of a beam .* by about [12]\\.")  # its waist is only three wavelengths
def test_confocal_beams_in_a_disk_have_the_variance_of_exact_waves():
    """The figures are of an exact solution for isotropic points, which is good to 2%."""
    beams = beam(3.0, [(0, 0, -25), (12, 0, -20), (20, 0, -10)])
    scene = sphere(40.0, medium(0.012), index=1.4), beams, CONFOCAL
    result = render(*scene, entries="diagonal", samples=200_000, compute_mean=False, **IN_WAVELENGTHS)
    assert_agrees(result["variance"].values, result["variance_stderr"].values, [0.03965, 0.04003, 0.03818], 0.01)


@settings(max_examples=20)
@given(st.sampled_from([-4, -3, -2, 2, 3, 4]), st.sampled_from([2, 3]), st.floats(0, 1.5), st.floats(0.95, 1.05))
def test_a_split_beam_has_the_same_field_at_its_focus(order, dimension, offset, wavelength):
    own = prepare(load(box((9, 9, 9), medium()), beam(5.0), dimension=dimension, wavelength=1.0))[0]
    whole = BeamletSums(np.array([[0.0, 0, 1]]), np.zeros((1, 3)), np.array([5.0]), np.ones((1, 1)))
    parts, point = whole.split(order, own.settings), np.array([5 * offset, 0, 0])
    away = point - parts.focus
    fields = np.exp(-np.square(away).sum(axis=1) / parts.waist**2 + 1j * K / wavelength * parts.direction @ point)
    fields = np.ravel(fields * parts.retuned(np.arange(len(fields)), [wavelength], own.settings))
    assert abs((parts.weights @ fields)[0] - np.exp(-(offset**2))) < 0.01


def lump(folder, inside):
    """A smooth, bumpy mesh with a radius of about 1."""
    shape = bumpy_body(50_000)
    vertices = shape.vertices / np.linalg.norm(shape.vertices, axis=1).mean()
    return mesh(folder / "lump.obj", vertices, shape.faces, inside, face_normals=False, index=1.4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The field of a beam", "ignore:.*undersampled")  # both have the same walks
@pytest.mark.parametrize(("is_mesh", "allowed"), [(False, 0.005), (True, 0.045)])
def test_a_wavefront_that_spells_a_beam_gives_its_field_behind_a_curved_surface(is_mesh, allowed, tmp_path):
    """On the bumpy mesh, the kinks between triangles put errors of 4% and 8% on the two fields, as the render warns."""
    inside = medium(3.0, 0.5, 0.5)
    focus, x = (0.1, 0.05, -0.9), (np.arange(16) - 7.5) * 0.004
    image = np.exp(-(x**2 + x[:, None] ** 2) / (0.012**2 - 0.003**2)) / (1 - (0.003 / 0.012) ** 2)
    spelled = {
        "type": "wavefront",
        "amplitude": image,
        "to_world": transform().translate(focus).scale([0.032, 0.032, 1]),
    }
    scene = (
        lump(tmp_path, inside) if is_mesh else sphere(1.0, inside, index=1.4),
        [beam(0.012, focus), spelled],
        CONFOCAL,
    )
    covariance = matrix(render(*scene, samples=2000, compute_mean=False))
    assert covariance[1, 1].real == pytest.approx(covariance[0, 0].real, rel=allowed)
    assert abs(covariance[0, 1]) ** 2 > (1 - allowed) * covariance.diagonal().real.prod()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled", "ignore:The field has only")
def test_exchanging_a_beam_and_a_far_view_gives_the_same_field():
    """As a view, the beam is a sum of far views, whose legs are found by Newton's method."""
    focus, other = np.array([50.0, 0, -250]), ring([170])
    directions, weights = plane_waves(8.0, focus, 321)
    scene = sphere(300.0, medium(0.01, 0.8), index=1.3), [beam(8.0, focus), waves(-other)], far([*other, *-directions])
    settings = {"method": "legs", "samples": 300, "realizations": 6, "compute_mean": False, "leg_threshold": 0.5}
    field = render(*scene, "speckle_field", **settings, **IN_WAVELENGTHS)["field"].values
    assert relative_distance(field[:, 0, 0], field[:, 1, 1:] @ weights) < 0.03


@pytest.mark.slow
def test_a_beam_in_a_sphere_scatters_as_its_photons_do():
    scene = sphere(1.0, medium(1.5, 0.8), index=1.4), beam(0.01, (0.3, 0, -0.5)), far(ring([60, 140]))
    legs = render(*scene, method="legs", entries="diagonal", samples=40_000)
    assert_same_variance(legs, render(*scene, method="photons", entries="diagonal", samples=200_000))


def test_on_flat_faces_beamlets_agree_with_the_sum_of_plane_waves(monkeypatch):
    """The lobe is so narrow that a beamlet needs its spread of directions."""
    tilted = ring([15])[0]
    scene = box((400, 400, 100), medium(0.005, 0.9, 0.9), index=1.4), beam(8.0, direction=tilted), far(ring([10, 150]))
    options = {"wavelength": 1.0, "samples": 1000, "realizations": 4, "compute_mean": False}
    fields = []
    for order in (0, -1, 5):
        monkeypatch.setattr(leg_pilots, "choose_order", lambda *_, order=order: order)
        with pytest.warns(SpeckleWarning):  # so few walks are undersampled
            fields.append(render(*scene, "speckle_field", **options)["field"].values)
    assert relative_distance(fields[1], fields[2]) < 0.01 < relative_distance(fields[0], fields[2])


@pytest.mark.filterwarnings("ignore:The field of the unscattered light")  # the estimate is cautious in so faint a tail
def test_the_echo_of_a_tilted_beam_is_the_sum_of_its_far_fields():
    block, axis, focus = box((400, 400, 100), medium(0.003), index=1.4), ring([10])[0], np.array([0, 0, -20.0])
    t = np.linspace(-4, 4, 401)
    directions = ring(10 + np.degrees(np.arcsin(t / (np.pi * 2.5))))
    fields, echo = (
        mean_field(prepare(load(block, beam(2.5, focus, axis), sensor, **IN_WAVELENGTHS))[0])[0]
        for sensor in (far(-directions), CONFOCAL)
    )
    weights = np.exp(-(t**2) - 1j * K * directions @ focus) * (t[1] - t[0]) / np.sqrt(np.pi)
    assert relative_distance(echo, fields @ weights) < 0.02


def scan(beams, **settings):
    tissue = box((5, 5, 0.15), medium(8.0, 0.95, 0.6), centre=(0, 0, 0.15), index=1.4)
    foci = [(0.2 * number, 0, 0.1) for number in range(beams)]
    return render(tissue, beam(0.2, foci), CONFOCAL, entries="diagonal", compute_mean=False, **settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled")
def test_a_scan_with_aimed_turns_and_its_own_roulette_is_unbiased(monkeypatch):
    """Paths of three or more scatterings, of which the turns are aimed. The plain render uses none of the shortcuts."""
    quick = scan(8, samples=800_000, min_depth=3).mean("pair")
    monkeypatch.setattr(tuning, "AIMED_BACK", 0.0)
    monkeypatch.setattr(leg_pilots, "choose_probes", lambda *_: None)
    monkeypatch.setattr(leg_pilots, "choose_order", lambda *_: 1)
    assert_same_variance(quick, scan(1, samples=800_000, min_depth=3).mean("pair"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled", "ignore:The field has only", "ignore:leg_threshold")
@pytest.mark.parametrize("is_curved", [False, True])
def test_a_spectrum_with_times_is_that_of_each_wavelength_traced(is_curved, monkeypatch):
    inside = medium(3.0, 0.9, phase=moving({"type": "hg", "g": 0.5}, diffusion=1e-6, velocity=(0, 0, 0.003)))
    shape = sphere(2.0, inside, (0, 0, 2), index=1.4) if is_curved else box((2, 2, 0.3), inside, (0, 0, 0.3), index=1.4)
    band = {"wavelength": None, "wavelengths": 1 / np.linspace(1 / 0.00127, 1 / 0.00133, 9), "times": "0 1"}
    scene = load(shape, beam(0.02, [(0.1, 0, 0.1), (0.11, 0, 0.1)]), CONFOCAL, "speckle_field", samples=2000, **band)
    monkeypatch.setattr(leg_pilots, "choose_probes", lambda *_: None)
    found = mi_speckle.render(scene)["field"].values
    monkeypatch.setattr(tuning, "MOST_TRACED_WAVELENGTHS", 100)
    expected = mi_speckle.render(scene)["field"].values
    assert relative_distance(expected[:, :, 1], expected[:, :, 0]) > 1
    assert relative_distance(found, expected) < 0.01


@pytest.mark.slow
def test_a_beam_that_beamlets_cannot_follow_says_so():
    """It grazes the rim of a small disk."""
    scene = sphere(12.0, medium(0.02), index=1.5), beam(3.0, (11, 0, 0)), CONFOCAL
    with pytest.raises((SpeckleError, SpeckleWarning), match="is off by about"):
        render(*scene, samples=100, **IN_WAVELENGTHS)


def test_a_beam_far_wider_than_a_body_is_not_taken_for_one_that_misses_it():
    scene = sphere(20.0, medium(0.02), (150, 0, 0), index=1.5), beam(20_000.0), CONFOCAL
    with pytest.raises(SpeckleError, match="is off by about"):
        render(*scene, samples=100, **IN_WAVELENGTHS)
