"""Foci and focal planes that are given where they really lie, against the closed forms of paraxial optics."""

import mitsuba as mi
import numpy as np
import pytest
from mi_speckle.scenes.bumpy import bumpy_body

from helpers import beam, box, camera, load, medium, mesh, near, render, ring, sphere, transform, waves
from meshes import uv_sphere
from mi_speckle import SpeckleError
from mi_speckle.arrays import download, upload_vectors
from mi_speckle.paths.flight import flight_of
from mi_speckle.rendering import prepare

TISSUE = box((5, 5, 0.5), medium(), centre=(0, 0, 0.5), index=1.4)
STACK = [box((5, 5, 0.1), None, centre=(0, 0, -0.2), index=1.5), TISSUE]
STACK_DEPTH = -0.3 + 0.2 / 1.5 + 0.1  # where the tissue's face seems to lie


def problem_of(*args, **settings):
    return prepare(load(*args, **settings))[0]


def nominal(shapes, foci, direction=(0, 0, 1), **settings):
    return problem_of(shapes, beam(0.01, foci, direction, in_sample=True), **settings).sources.focus


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_stack_divides_each_depth_by_its_index(dimension):
    depths = np.append(np.linspace(0, 1, 300), [1.5, -0.3, -2])
    foci = np.stack([np.sin(np.arange(303)), 0 * depths, depths], axis=1)
    expected = foci.copy()
    expected[:-2, 2] = STACK_DEPTH + np.minimum(depths, 1)[:-2] / 1.4 + np.maximum(depths - 1, 0)[:-2]
    assert nominal(STACK, foci, dimension=dimension) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("degrees", [20, 70])
def test_a_slanted_beam_has_its_two_focal_lines_about_the_point(degrees, dimension):
    outer = np.radians(degrees)
    inner = np.arcsin(np.sin(outer) / 1.4)
    tangential, sagittal = 1.4 * (np.cos(inner) / np.cos(outer)) ** 2, 1.4  # true distances over nominal ones
    distance = 0.6 / np.cos(inner) / (tangential if dimension == 2 else (tangential + sagittal) / 2)
    expected = (-0.6 * np.tan(inner), 0, 0) + distance * ring(degrees)
    assert nominal(TISSUE, (0, 0, 0.6), ring(degrees), dimension=dimension)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_spherical_surface_images_the_point(dimension):
    depths = np.linspace(0.1, 1.9, 10)
    found = nominal(sphere(1, medium(), index=1.4), np.outer(depths - 1, (0, 0, 1)), dimension=dimension)
    assert found == pytest.approx(np.outer(1 / (1.4 / depths - 0.4) - 1, (0, 0, 1)), abs=1e-4)


@pytest.mark.slow
def test_off_its_axis_a_sphere_obeys_coddington_and_so_does_a_smooth_mesh(tmp_path):
    outer = np.linspace(0.05, 0.6, 40)
    inner, length = np.arcsin(np.sin(outer) / 1.4), 0.8
    entries, bending = -ring(np.degrees(outer)), 1.4 * np.cos(inner) - np.cos(outer)
    foci = entries + length * ring(np.degrees(outer - inner))
    tangential = np.cos(outer) ** 2 / (1.4 * np.cos(inner) ** 2 / length - bending)
    ball = sphere(1, medium(), index=1.4)
    assert nominal(ball, foci, dimension=2) == pytest.approx(entries + np.outer(tangential, (0, 0, 1)), abs=1e-4)
    faceted = mesh(tmp_path / "ball.obj", *uv_sphere(1, 48, 96), medium(), face_normals=False, index=1.4)
    assert nominal(faceted, foci) == pytest.approx(nominal(ball, foci), abs=0.01)


@pytest.mark.slow
def test_every_point_under_a_bumpy_surface_is_found_on_its_chief_ray(tmp_path):
    body, foci = bumpy_body(), np.random.default_rng(0).uniform((-1.5, -1.5, -3), (1.5, 1.5, -2), (500, 3))
    shape = mesh(tmp_path / "bumpy.obj", body.vertices, body.faces, medium(), face_normals=False, index=1.4)
    problem = problem_of(shape, beam(0.01, foci, in_sample=True))
    starts, flight = problem.sources.focus * (1, 1, 0) - (0, 0, 20), flight_of(problem)
    origin, direction = upload_vectors(starts), mi.Vector3d(0, 0, 1)
    hit = problem.caster.cast(origin, direction, mi.Vector3f(0), mi.Bool(True))
    entry = origin + direction * hit.distance
    onward = download(flight.interface(hit, entry, direction).onward(mi.Bool(False)), len(foci))
    assert np.abs(np.cross(foci - download(entry, len(foci)), onward)).max() < 1e-4


def test_a_point_on_the_first_face_stays_where_it_is():
    foci = -ring(np.linspace(-70, 70, 200))
    assert nominal(sphere(1, medium(), index=1.4), foci) == pytest.approx(foci, abs=1e-6)


def test_only_the_emitters_that_ask_for_it_are_moved():
    point, turn = (0, 0, 0.7), transform().translate([0, 0, 0.7])
    pupil = {"type": "wavefront", "numerical_aperture": 0.3, "amplitude": np.ones((8, 8)), "to_world": turn}
    emitters = [beam(0.01, point), beam(0.01, point, in_sample=True), waves(), pupil | {"in_sample": True}, pupil]
    emitters.append(beam(0.0005, point, in_sample=True))
    assert problem_of(TISSUE, emitters).sources.focus[:, 2] == pytest.approx([0.7, 0.5, 0, 0.5, 0.7, 0.5])


@pytest.mark.parametrize("settings", [{}, {"exposures": 1.0}])
@pytest.mark.filterwarnings("ignore:.*mov")
def test_a_camera_is_the_one_at_the_apparent_depth(settings):
    true = camera(0.1, 0.01, 4, centre=(0.1, 0, 0.7), degrees=180) | {"in_sample": True}
    apparent = camera(0.1, 0.01, 4, centre=(0.1, 0, STACK_DEPTH + 0.5), degrees=180)
    found, expected = (problem_of(STACK, waves(), sensor, **settings).views for sensor in (true, apparent))
    assert found.vectors == pytest.approx(expected.vectors, abs=1e-6)
    assert found.camera.centre == pytest.approx(expected.camera.centre, abs=1e-6)
    assert np.array_equal(found.grid.x, expected.grid.x)


REFUSED = {
    "behind a rough face": (TISSUE | {"bsdf": {"type": "roughdielectric"}}, (0, 0, 0.5)),
    "reached by no refracted ray": (sphere(1, medium(), index=1.5), (0.9, 0, 0.3)),
    "focus parallel light": (sphere(1, medium(), index=1.5), (0, 0, 1.5)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_point_without_a_focus_is_refused(cause):
    with pytest.raises(SpeckleError, match=f"gaussianbeam: in_sample .*{cause}.*set in_sample to false"):
        nominal(*REFUSED[cause])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:leg_threshold", "ignore:.*undersampled")  # only the direct beam matters
def test_a_beam_is_brightest_at_its_point():
    depths = np.linspace(0.55, 0.65, 41)
    source, sensor = beam(0.002, (0, 0, 0.6), in_sample=True), near(np.outer(depths, (0, 0, 1)))
    clear = TISSUE | {"interior": medium(1e-3)}
    result = render(clear, source, sensor, entries="diagonal", samples=64, leg_threshold=0.3)
    # The face's spherical aberration moves the peak, but by under a tenth of the Rayleigh range.
    assert depths[np.abs(result["mean"].values).argmax()] == pytest.approx(0.6, abs=0.0035)
    assert result["source_focus"].values[0, 2] == pytest.approx(0.6 / 1.4)
