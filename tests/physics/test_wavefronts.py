"""Wavefronts and tight foci against the sums of plane waves that they stand for. Lengths are in wavelengths."""

import numpy as np
import pytest

import mi_speckle
from helpers import (
    assert_agrees,
    beam,
    box,
    camera,
    estimator_of,
    far,
    image,
    load,
    medium,
    near,
    relative_distance,
    render,
    slow,
    transform,
    waves,
)
from mi_speckle import tuning
from mi_speckle.arrays import download, download_matrix
from mi_speckle.endpoints.beam import mixtures

K = 2 * np.pi
pytestmark = pytest.mark.filterwarnings("ignore:.*undersampled")


def random_image(*shape):
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))


def pupil(field, aperture, focus=(0, 0, 0), **more):
    return {
        "type": "wavefront",
        "field": field,
        "numerical_aperture": aperture,
        "to_world": transform().translate(list(focus)),
    } | more


def plane(field, pitch, centre=(0, 0, 0), **more):
    height, width = np.shape(field)[-2:]
    to_world = transform().translate(list(centre)).scale([pitch * width / 2, pitch * height / 2, 1])
    return {"type": "wavefront", "field": field, "to_world": to_world} | more


def plane_waves(source, reach, count, dimension=3):
    """Directions, and the weights with which their waves add up to an emitter's, by the manual's definitions."""
    line, step = np.linspace(-reach, reach, count, retstep=True)
    s = np.stack(np.meshgrid(line, line if dimension == 3 else [0]), axis=-1).reshape(-1, 2)
    s = s[np.linalg.norm(s, axis=1) <= reach]
    directions, sides = np.column_stack([s, np.sqrt(1 - np.square(s).sum(axis=1))]), dimension - 1

    def gaussian(offsets, radius):
        return np.exp(-np.square(offsets).sum(axis=-1) / radius**2) * (step / (np.sqrt(np.pi) * radius)) ** sides

    if source["type"] == "gaussianbeam":
        return directions, gaussian(s, 2 / (K * source["waist"])) * np.exp(
            -1j * K * directions @ np.array(source["focus"].split(), float)
        )
    field, to_world, spot = source["field"], np.array(source["to_world"].matrix, float), source.get("spot", 0.75)
    rows, columns = np.indices(field.shape)
    pixels = np.stack([columns - (field.shape[1] - 1) / 2, rows - (field.shape[0] - 1) / 2], axis=-1).reshape(-1, 2)
    if "numerical_aperture" in source:
        inside, pitch = (
            np.linalg.norm(pixels, axis=1) < field.shape[1] / 2,
            2 * source["numerical_aperture"] / field.shape[1],
        )
        axes = np.column_stack([pitch * pixels[inside], np.sqrt(1 - np.square(pitch * pixels[inside]).sum(axis=1))])
        cones = gaussian(np.cross(directions[:, None], axes), spot * pitch / np.sqrt(axes[:, 2]))
        spectrum = cones * (directions @ axes.T) @ field.ravel()[inside] / inside.sum() / directions[:, 2]
    else:
        pitch = 2 * to_world[0, 0] / field.shape[1]
        spectrum = (
            np.exp(-1j * K * pitch * s @ pixels.T)
            @ field.ravel()
            * gaussian(s, 2 / (K * spot * pitch))
            / (np.pi * spot**2) ** (sides / 2)
        )
    return directions, spectrum * np.exp(-1j * K * directions @ to_world[:3, 3])


SOURCES = {
    "a modulator": (plane(random_image(4, 5), 8.0, (2, 0, -60), spot=0.6), 0.2, 71),
    "an objective": (pupil(random_image(16, 16), 0.3, (1, 2, -5)), 0.39, 111),
    "the widest objective": (pupil(np.ones((32, 32)), 0.5, (0, 0, -5)), 0.58, 161),
    "a tight focus": (beam(1 / (np.pi * 0.35), (1, 0, -5)), 0.95, 201),
}


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("a modulator", 1.0),
        slow("a modulator", 1.4),
        slow("an objective", 1.4),
        slow("the widest objective", 1.4),
        slow("a tight focus", 1.4),
    ],
)
def test_what_a_vertex_scatters_is_the_sum_over_the_plane_waves(name, index):
    source, reach, count = SOURCES[name]
    shape, (directions, weights) = (
        box((3000, 3000, 30), medium(0.03, g=0.9), index=index),
        plane_waves(source, reach, count),
    )
    scene = load(shape, source, wavelength=1.0)
    shaped, summed = (
        estimator_of(scene),
        estimator_of(load(shape, waves(directions), wavelength=1.0, entries="diagonal")),
    )
    starts, shares = shaped.first_vertices(next(shaped.walker.walks(range(200), 0)))
    found, expected = (
        download_matrix(starts.connect(one.sources).amplitudes, starts.size, one.sources.size)
        for one in (shaped, summed)
    )
    # A sum over a lattice of directions repeats itself, so only its middle counts.
    in_middle = np.abs(download(starts.sites.position, starts.size)[:, :2]).max(axis=1) < count / reach / 4
    scale, light = shaped.problem.sources.amplitude[0], np.sqrt(shares) * in_middle
    assert relative_distance(found[:, 0] * scale * light, expected @ weights * light) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [pupil(random_image(2, 1, 24), 0.5), plane(random_image(2, 1, 6), 6.0, (0, 0, -40))],
    ids=["pupil", "plane"],
)
def test_the_covariance_and_the_mean_are_those_of_the_sum(source):
    shape, views = box((45, 45, 12), medium(0.05, 0.9, 0.6)), near([(3, 0, 40), (5, 0, 40)])
    options = {"wavelength": 1.0, "dimension": 2}
    sums = [
        plane_waves(source | {"field": field}, 0.6 if "numerical_aperture" in source else 0.25, 111, 2)
        for field in source["field"]
    ]
    mixing = np.kron([weights for _, weights in sums], np.eye(2))
    found = render(shape, source, views, samples=300_000, **options)
    runs = [render(shape, waves(sums[0][0]), views, samples=80_000, seed=seed, **options) for seed in range(12)]
    each = np.array([mixing @ run["covariance"].values.reshape(222, 222) @ mixing.conj().T for run in runs])
    errors, deviation = (
        np.hypot(each.std(axis=0) / 11**0.5, found["covariance_stderr"].values.reshape(4, 4)),
        found["variance"].values.ravel() ** 0.5,
    )
    assert_agrees(
        found["covariance"].values.reshape(4, 4), errors, each.mean(axis=0), scale=np.outer(deviation, deviation)
    )
    assert relative_distance(found["mean"].values.ravel(), mixing @ runs[0]["mean"].values.ravel()) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a modulator", "an objective", "a tight focus"])
def test_the_mean_far_away_and_in_a_camera(name):
    """Through a faint, wide slab, each plane wave is only dimmed."""
    (source, reach, count), shape = SOURCES[name], box((3000, 3000, 5), medium(0.01))
    directions, weights = plane_waves(source, reach, count)
    weights = weights * np.exp(-0.05 / directions[:, 2])
    options = {"wavelength": 1.0, "integrator": "speckle_field", "samples": 2}
    views, step = slice(None, None, 37), 2 * reach / (count - 1)
    far_field = -1j * weights * directions[:, 2] / step**2
    assert (
        relative_distance(render(shape, source, far(directions[views]), **options)["mean"][0], far_field[views]) < 0.02
    )
    seen = render(shape, source, camera(0.45, 4.0, 8), **options)
    passes = np.hypot(*directions.T[:2]) < 0.45
    expected = np.exp(1j * K * seen["views"].values @ directions[passes].T) @ weights[passes]
    assert relative_distance(seen["mean"][0], expected) < 0.03


@pytest.mark.slow
def test_a_camera_images_an_object_of_large_pixels():
    source, options = (
        plane(np.array([[1, 1j, -1, 0.5]] * 4), 200.0),
        {"wavelength": 1.0, "integrator": "speckle_field", "samples": 2},
    )
    shape = box((3000, 3000, 5), medium(0.01), centre=(0, 0, -20))
    seen = render(shape, source, camera(0.3, 30.0, 4, centre=(20, 0, 0)), **options)
    assert (
        relative_distance(
            seen["mean"], render(shape, source, near(seen["views"].values), **options)["mean"].values.reshape(1, 4, 4)
        )
        < 0.01
    )


@pytest.mark.slow
def test_images_mixed_afterwards_are_those_mixed_in_kernels_and_those_of_the_matrix(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_CHANCE", 1.0)
    images, shape = random_image(10, 3, 3), box((300, 300, 20), medium(0.05, g=0.5))
    options = {
        "sensor": image(3.0, 3),
        "wavelength": 1.0,
        "integrator": "speckle_field",
        "samples": 500,
        "include_mean": True,
    }
    afterwards = render(shape, plane(images, 30.0), **options)
    bare = {key: value for key, value in plane(images, 30.0).items() if key != "field"} | {"width": 3}
    matrix = mi_speckle.analysis.transmission_matrix(render(shape, bare, **options))
    monkeypatch.setattr(mixtures, "_MIXED_IN_KERNELS", 100)
    fields = afterwards["field"].values.reshape(10, 9)
    assert (
        relative_distance(render(shape, plane(images, 30.0), **options)["field"].values.reshape(10, 9), fields) < 1e-3
    )
    assert relative_distance(images.reshape(10, 9) @ matrix.values.T, fields) < 1e-3
    np.testing.assert_allclose(afterwards["source_image"], images, atol=1e-6)
